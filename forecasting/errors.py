"""Whole days of a forecaster's errors on days that it did not learn from."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

_SIMILAR_DAYS = 80


@dataclass(frozen=True)
class PastErrors:
    """Tables with one row for each date.

    Attributes:
        relative: Actual minus forecast, over the hour's error scale. Column `24 * lead + slot`
            holds the error on that date, when it was the operating day or the day after.
        likeness: The date's traits.
    """

    relative: pd.DataFrame
    likeness: pd.DataFrame

    def like(self, likeness: np.ndarray, column: np.ndarray) -> pd.DataFrame:
        """Paths through the given columns, from the dates most like a day with these traits."""
        paths = self.relative.iloc[:, :24]
        if column.max() >= 24:
            day_after = self.relative.iloc[:, 24:].rename(index=lambda day: day - timedelta(days=1))
            # Where no two dates adjoin, a date's own error at the longer lead has to do.
            joined = paths.join(day_after, how="inner")
            paths = joined if len(joined) > 1 else self.relative
        distance = ((self.likeness.loc[paths.index] - likeness) ** 2).sum(axis=1)
        nearest = distance.nsmallest(_SIMILAR_DAYS, keep="last").index.sort_values()
        return paths.loc[nearest].iloc[:, column]


def draw_paired_errors(
    first: pd.DataFrame, second: pd.DataFrame, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` rows of each of two tables of errors by date.

    Every row of a table is equally likely, and the two draws share their date as often as that
    allows: this is the maximal coupling of the two uniform distributions.
    """
    rows = rng.integers(len(first), size=count)
    partners = second.index.get_indexer(first.index)[rows]
    apart = (partners < 0) | (rng.random(count) >= len(first) / len(second))
    if apart.any():
        left = np.maximum(0, 1 / len(second) - second.index.isin(first.index) / len(first))
        partners[apart] = rng.choice(len(second), size=apart.sum(), p=left / left.sum())
    return first.to_numpy()[rows], second.to_numpy()[partners]
