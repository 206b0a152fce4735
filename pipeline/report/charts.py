"""Draw quantities that hold for a whole period, and format figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def steps(axes: Any, times: pd.DatetimeIndex, values: ArrayLike, **style: Any) -> None:
    """A line that holds each value from its period's start to its end."""
    axes.plot(_edges(times), _held(values), drawstyle="steps-post", **style)


def band(axes: Any, times: pd.DatetimeIndex, low: ArrayLike, high: ArrayLike, **style: Any) -> None:
    """Fill between two such lines."""
    low, high = np.broadcast_arrays(low, high)
    axes.fill_between(_edges(times), _held(low), _held(high), step="post", linewidth=0, **style)


def legend_above(axes: Any, columns: int = 5) -> None:
    """Outside the plot, where it can hide no data."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.2)


def amount(value: float, unit: str = "", decimals: int | None = None) -> str:
    """With decimals only where the figure is small, and never a negative zero."""
    if decimals is None:
        decimals = 0 if abs(value) >= 100 else 2
    return f"{round(value, decimals) + 0.0:,.{decimals}f} {unit}".rstrip()


def energy(kwh: float) -> str:
    return amount(kwh / 1000, "MWh") if abs(kwh) >= 1000 else amount(kwh, "kWh")


def shown(table: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    """The columns in `labels`, under those labels. A column's figures have the same decimals."""

    def cells(column: pd.Series) -> pd.Series:
        if not pd.api.types.is_numeric_dtype(column):
            return column
        decimals = 0 if column.abs().max() >= 1000 else 1 if column.abs().max() >= 100 else 2
        return column.map(lambda value: "" if pd.isna(value) else amount(value, "", decimals))

    return pd.DataFrame({label: cells(table[name]) for name, label in labels.items()})


def bars(axes: Any, times: pd.DatetimeIndex, values: ArrayLike, **style: Any) -> Any:
    """A bar across each period."""
    edges = _edges(times)
    return axes.bar(times, values, 0.9 * (edges[1] - edges[0]), align="edge", **style)


def _edges(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    step = times[1] - times[0] if len(times) > 1 else pd.Timedelta(hours=1)
    return times.append(times[-1:] + step)


def _held(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    return np.append(array, array[-1])
