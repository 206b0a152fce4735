"""The parameters of operation."""

from pydantic import Field

from optimization.aggregator.settings import AggregatorSettings
from scenarios.settings import Settings


class OperationSettings(Settings):
    load_margin: float = Field(default=0.03, ge=0, le=1)
    pv_margin: float = Field(default=0.5, ge=0, le=1)
    day_ahead_published_h: int = Field(default=14, ge=5, le=24)
    spread_days: int = Field(default=180, ge=1, le=3660)
    gap: float = Field(default=5e-4, ge=0, lt=1)


class DispatchSettings(AggregatorSettings):
    """Grouped and named as in `params.yaml`."""

    operation: OperationSettings = OperationSettings()
