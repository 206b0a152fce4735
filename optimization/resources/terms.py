"""The keys of the resource schedule's `case.yaml`."""

from pydantic import Field

from optimization.assets.terms import Assets


class ResourceTerms(Assets):
    vehicle_discharge_per_mwh: float = Field(default=0, ge=0)
