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


class AggregatorSettings(Settings):
    """Grouped and named as in `params.yaml`."""

    fleet: FleetSettings = FleetSettings()
    market: MarketSettings = MarketSettings()
    service: ServiceSettings = ServiceSettings()
    risk: RiskSettings = RiskSettings()
    grid: GridSettings = GridSettings()
    solver: SolverSettings = SolverSettings()
