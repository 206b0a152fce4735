"""The grid's limits in a period whose load and PV are not yet known."""

import numpy as np
import pandas as pd

from optimization.grid import Feeder
from optimization.grid.limits import make_grid
from optimization.operation.settings import DispatchSettings, OperationSettings
from scenarios import ScenarioSet

# A car that would otherwise leave short may use the grid up to this share of the margins.
NARROW = 1 / 3
_HALVINGS = 16


def with_margin(
    load_kw: np.ndarray, pv_kw: np.ndarray, settings: OperationSettings, share: float | np.ndarray
) -> dict[str, np.ndarray]:
    """More load and less PV, by `share` of the margins. A negative share gives the reverse."""
    return {
        "load_kw": load_kw + share * settings.load_margin * abs(load_kw),
        "pv_kw": pv_kw - share * settings.pv_margin * pv_kw,
    }


class Guard:
    """Judges a fleet's mean power by bus, with the town at both ends of its margins."""

    def __init__(
        self,
        time: pd.Timestamp,
        town_kw: tuple[float, float],
        settings: DispatchSettings,
        feeder: Feeder | None,
        share: float = 1,
    ) -> None:
        """`town_kw` holds the expected load and PV."""
        load_kw, pv_kw = np.reshape(town_kw, (2, 1))
        ends = ScenarioSet(
            names=("high load", "low load"),
            probability=np.full(2, 0.5),
            times=pd.DatetimeIndex([time]),
            series=with_margin(load_kw, pv_kw, settings.operation, np.array([[share], [-share]])),
        )
        self._grid = make_grid(ends, settings.grid, feeder)
        self.buses = self._grid.buses

    def allows(self, bus_kw: np.ndarray) -> bool:
        return not self._grid.state(np.tile(bus_kw[:, None], (2, 1, 1))).violated.any()

    def share_allowed(self, base_kw: np.ndarray, more_kw: np.ndarray) -> float:
        """How much of `more_kw` may come on top of `base_kw`, from 0 to 1."""
        if not more_kw.any() or self.allows(base_kw + more_kw):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.allows(base_kw + middle * more_kw) else (low, middle)
        return low
