"""The parameters of batteries and of driving. Defaults follow Hashemi et al. (2023)."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from scenarios.settings import Settings

# A mean and a standard deviation.
ClockTime = tuple[Annotated[float, Field(ge=0, le=24)], NonNegativeFloat]
Bus = Annotated[str, Field(coerce_numbers_to_str=True)]


class BatterySettings(Settings):
    efficiency: float = Field(default=0.9, gt=0, le=1)
    target_share: float = Field(default=0.9, gt=0, le=1)
    reserve_share: float = Field(default=0.2, ge=0, le=1)
    v2g: bool = True
    price_per_kwh: float = Field(default=100, ge=0)
    labour_cost: float = Field(default=240, ge=0)
    cycles: float = Field(default=5000, gt=0)
    depth_of_discharge: float = Field(default=0.8, gt=0, le=1)
    # For a charging log that does not give them.
    capacity_kwh: float = Field(default=60, gt=0)
    charge_kw: float = Field(default=7.4, gt=0)

    @model_validator(mode="after")
    def _reserve_below_target(self) -> Self:
        if self.reserve_share > self.target_share:
            raise ValueError("reserve_share is above target_share")
        return self

    def wear_per_kwh(self, capacity_kwh: Any) -> Any:
        """Equation 4: the cost of a new battery, over all the energy that it will give."""
        lifetime_kwh = self.cycles * capacity_kwh * self.depth_of_discharge
        return (self.price_per_kwh * capacity_kwh + self.labour_cost) / lifetime_kwh

    def discharge_kw(self, charge_kw: Any) -> Any:
        """The charger's rating holds at the battery, so less reaches the grid."""
        return charge_kw * self.efficiency * self.v2g


class VehicleTypes(Settings):
    """Table 3, with one entry for each type."""

    share: tuple[NonNegativeFloat, ...] = (13, 58, 6, 5, 4, 2, 9, 3)
    capacity_kwh: tuple[PositiveFloat, ...] = (100, 80, 60, 40, 20, 15, 10, 5)
    range_km: tuple[PositiveFloat, ...] = (490, 450, 320, 220, 110, 75, 45, 23)
    charge_kw: tuple[PositiveFloat, ...] = (11.5, 11.5, 7.2, 6.6, 6.6, 6.6, 3.3, 3.3)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len({len(entries) for _, entries in self}) > 1 or not sum(self.share):
            raise ValueError("the four lists must be equally long, and some share above 0")
        return self


class DrivingSettings(Settings):
    """Table 1, in hours of the local clock, and where the chargers are."""

    home_arrival_h: ClockTime = (20, 1.5)
    home_departure_h: ClockTime = (7.5, 0.75)
    business_arrival_h: ClockTime = (8.5, 0.5)
    business_departure_h: ClockTime = (14, 0.5)
    shopping_arrival_h: ClockTime = (16, 1)
    shopping_departure_h: ClockTime = (18, 1)
    log_distance_km: tuple[float, NonNegativeFloat] = (3.715, 0.6)
    station_share: float = Field(default=0.07, ge=0, le=1)
    business_buses: tuple[Bus, ...] | None = None
    shopping_buses: tuple[Bus, ...] | None = None
    home_buses: tuple[Bus, ...] | None = None
    types: VehicleTypes = VehicleTypes()
