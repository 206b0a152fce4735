"""The first stage: trades, reserve bids, and each vehicle's part in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optimization.batteries import Batteries
from optimization.batteries.arrays import Slots
from optimization.reserves.market import DIRECTIONS, Market


@dataclass(frozen=True, eq=False, kw_only=True)
class Bids:
    """What is fixed before the prices are known.

    Attributes:
        power_kw: The planned draw in each slot of the fleet; below zero it discharges.
        reserve_kw: Directions by slots.
        price_per_mw_h: Directions by periods. Minus infinity clears at any price; NaN is no bid.
        day_ahead_kw: By period. The rest of the planned draw is bought as imbalance.
    """

    fleet: Batteries
    power_kw: np.ndarray
    reserve_kw: np.ndarray
    price_per_mw_h: np.ndarray
    day_ahead_kw: np.ndarray

    @classmethod
    def traded(
        cls,
        fleet: Batteries,
        market: Market,
        power_kw: np.ndarray,
        reserve_kw: np.ndarray,
        price_per_mw_h: np.ndarray,
    ) -> Self:
        """Complete the vehicles' plans with the cheapest split between the two energy markets."""
        slots = fleet.slots()
        offered = np.stack([_total(slots, way, market.periods) for way in reserve_kw]) > 0
        return cls(
            fleet=fleet,
            power_kw=power_kw,
            reserve_kw=reserve_kw,
            price_per_mw_h=np.where(offered, price_per_mw_h, np.nan),
            day_ahead_kw=market.cheapest_day_ahead(_total(slots, power_kw, market.periods)),
        )

    @cached_property
    def slots(self) -> Slots:
        return self.fleet.slots()

    @property
    def imbalance_kw(self) -> np.ndarray:
        return self.by_period(self.power_kw) - self.day_ahead_kw

    def by_period(self, values: np.ndarray) -> np.ndarray:
        return _total(self.slots, values, self.fleet.periods)

    def table(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        """The fleet's bids. A quantity without a price clears at any price."""
        columns = {"day_ahead_kw": self.day_ahead_kw, "imbalance_kw": self.imbalance_kw}
        for way, kw, price in zip(DIRECTIONS, self.reserve_kw, self.price_per_mw_h, strict=True):
            columns[f"{way}_kw"] = self.by_period(kw)
            columns[f"{way}_price_per_mw_h"] = np.where(np.isfinite(price), price, np.nan)
        return pd.DataFrame({"time": times} | columns)

    def schedule(self, times: pd.DatetimeIndex, sessions: Sequence[str]) -> pd.DataFrame:
        """Each vehicle's part, for each period that its stay touches."""
        return pd.DataFrame(
            {
                "session": np.array(sessions, object)[self.slots.battery],
                "time": times[self.slots.period],
                "charge_kw": self.power_kw.clip(min=0),
                "discharge_kw": self.power_kw.clip(min=0) - self.power_kw,
            }
            | {f"{way}_kw": kw for way, kw in zip(DIRECTIONS, self.reserve_kw, strict=True)}
        )


def charge_on_arrival(
    fleet: Batteries, taper_from: float | None = None, allowed: np.ndarray | None = None
) -> Bids:
    """Full power until the target is met, all bought as imbalance, in the `allowed` periods."""
    slots, energy_kwh = fleet.slots(), fleet.arrival_kwh.copy()
    power_kw = np.zeros(len(slots.period))
    for at in slots_in_turn(slots):
        vehicle = slots.battery[at]
        short_kwh = (fleet.target_kwh - energy_kwh)[vehicle].clip(min=0)
        stored_per_kw = fleet.efficiency[vehicle] * fleet.step_h
        limit_kw = most_charge_kw(fleet, slots, at, energy_kwh[vehicle], taper_from)
        limit_kw *= True if allowed is None else allowed[slots.period[at]]
        power_kw[at] = np.minimum(limit_kw, short_kwh / stored_per_kw)
        energy_kwh[vehicle] += stored_per_kw * power_kw[at]
    return Bids(
        fleet=fleet,
        power_kw=power_kw,
        reserve_kw=np.zeros((2, len(power_kw))),
        price_per_mw_h=np.full((2, fleet.periods), np.nan),
        day_ahead_kw=np.zeros(fleet.periods),
    )


def slots_in_turn(slots: Slots) -> list[np.ndarray]:
    """Every stay's first slot, then every stay's second, and so on."""
    counts = np.diff(slots.offsets)
    return [slots.offsets[:-1][counts > turn] + turn for turn in range(counts.max(initial=0))]


def most_charge_kw(
    fleet: Batteries, slots: Slots, at: np.ndarray, energy_kwh: np.ndarray, taper_from: float | None
) -> np.ndarray:
    """The power that batteries holding `energy_kwh` can take throughout the slots `at`."""
    vehicle = slots.battery[at]
    rating_kw, capacity_kwh = (
        slots.share[at] * fleet.charge_kw[vehicle],
        fleet.capacity_kwh[vehicle],
    )
    room_kwh = (capacity_kwh - energy_kwh).clip(min=0)
    hours = fleet.efficiency[vehicle] * fleet.step_h
    if taper_from is not None:
        # Equation 20, solved for the power: its limit is that at the period's end.
        hours = hours + (1 - taper_from) * capacity_kwh / np.maximum(rating_kw, 1e-12)
    return np.minimum(rating_kw, room_kwh / hours)


def _total(slots: Slots, values: np.ndarray, periods: int) -> np.ndarray:
    return np.bincount(slots.period, values, periods).astype(float)
