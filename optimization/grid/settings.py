"""The parameters of the grid."""

from pydantic import Field

from scenarios.settings import Settings


class GridSettings(Settings):
    transformer_kw: float = Field(default=5500, gt=0)
    feeder: str = "ieee34"
    min_voltage_pu: float = Field(default=0.95, gt=0, le=1)
    max_voltage_pu: float = Field(default=1.05, ge=1)
