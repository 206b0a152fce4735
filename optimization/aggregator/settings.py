"""The parameters of the aggregator model."""

from pydantic import Field

from optimization.grid.settings import GridSettings
from optimization.twostage import RiskSettings, SolverSettings
from scenarios.settings import Settings


class FleetSettings(Settings):
    wear_factor: float = Field(default=1, ge=0)
    unmet_per_mwh: float = Field(default=5000, ge=0)


class MarketSettings(Settings):
    buyback_fee_per_mwh: float = Field(default=5, ge=0)


class ServiceSettings(Settings):
    enabled: bool = True
    price_factor: float = Field(default=1.1, ge=0)
    cap_factor: float = Field(default=1.9, ge=0)


class RetailSettings(Settings):
    """The paper's accounting for uncoordinated charging: New York's tariff in winter 2015."""

    meter_fee_per_month: float = Field(default=19.87, ge=0)
    peak_per_kwh: float = Field(default=0.0713, ge=0)
    off_peak_per_kwh: float = Field(default=0.0136, ge=0)
    off_peak_h: tuple[float, float] = (0, 7)


class AggregatorSettings(Settings):
    """Grouped and named as in `params.yaml`."""

    fleet: FleetSettings = FleetSettings()
    market: MarketSettings = MarketSettings()
    service: ServiceSettings = ServiceSettings()
    retail: RetailSettings = RetailSettings()
    risk: RiskSettings = RiskSettings()
    grid: GridSettings = GridSettings()
    solver: SolverSettings = SolverSettings()
