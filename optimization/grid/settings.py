"""The parameters of the grid."""

from pydantic import ConfigDict, Field

from scenarios.settings import Settings


class GridSettings(Settings):
    """The last four describe a feeder given as CSV tables; a pandapower network has its own."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    transformer_kw: float = Field(default=5500, ge=0)
    feeder: str = "ieee34"
    min_voltage_pu: float = Field(default=0.95, gt=0, le=1.1)
    max_voltage_pu: float = Field(default=1.05, ge=1)
    nominal_kv: float = Field(default=20.8, gt=0)
    power_factor: float = Field(default=0.95, gt=0, le=1)
    source_bus: str = "1"
    pv_bus: str = "24"
