"""Gradient-boosted trees, stored as plain arrays so that no pickle has to be trusted."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from forecasting.inputs.examples import Examples
from forecasting.inputs.snow_history import snow_history

_SPLITS = (
    "feature_idx",
    "num_threshold",
    "missing_go_to_left",
    "left",
    "right",
    "is_leaf",
    "value",
)


class Boosting:
    """scikit-learn's histogram boosting on the LSTM's inputs.

    Args:
        cover: Also read the fitted snow cover model's output.
    """

    def __init__(self, *, cover: bool = False) -> None:
        self.cover = cover
        self.arrays: dict[str, np.ndarray] = {}

    def fit(self, past: Examples) -> None:
        from sklearn.ensemble import HistGradientBoostingRegressor

        seen = self._values(past)[past.first_day_mask]
        tracked = np.flatnonzero(np.char.startswith(past.inputs.names, "snow_tracked"))
        read = np.setdiff1d(
            np.flatnonzero(~np.isnan(seen).all(axis=0)), [] if self.cover else tracked
        )
        regressor = HistGradientBoostingRegressor(
            **self._options(len(seen)), early_stopping=False, random_state=0
        )
        with threadpool_limits(1):
            regressor.fit(seen[:, read], past.target[past.first_day_mask])
        # scikit-learn has no public way to export these trees.
        trees = [tree.nodes for (tree,) in regressor._predictors]
        nodes = np.concatenate(trees)
        self.arrays = {name: nodes[name].copy() for name in _SPLITS} | {
            "roots": np.cumsum([0, *map(len, trees[:-1])]),
            "start": np.ravel(regressor._baseline_prediction),
            "read": read,
        }

    def predict(self, asked: Examples) -> np.ndarray:
        values, arrays = self._values(asked)[..., self.arrays["read"]], self.arrays
        rows = np.ascontiguousarray(values.reshape(-1, values.shape[-1]))
        splits = (arrays[name] for name in _SPLITS)
        return arrays["start"] + _compiled()(rows, arrays["roots"], *splits)

    def save(self, folder: Path) -> None:
        for name, values in self.arrays.items():
            np.save(folder / f"{name}.npy", values)

    def load(self, folder: Path) -> None:
        names = (*_SPLITS, "roots", "start", "read")
        self.arrays = {name: np.load(folder / f"{name}.npy") for name in names}

    def _values(self, examples: Examples) -> np.ndarray:
        return examples.inputs.values

    def _options(self, rows: int) -> dict[str, float]:
        trees = int(np.clip(rows // 60, 60, 300))
        return {"max_iter": trees, "learning_rate": 0.07, "max_features": 0.3}


class SnowBoosting(Boosting):
    """Also reads the cover model and the snow's history.

    Snowy days are few, so each split sees only a few inputs, and no one of them can dominate.
    """

    def __init__(self) -> None:
        super().__init__(cover=True)

    def _values(self, examples: Examples) -> np.ndarray:
        return examples.inputs.followed_by(snow_history(examples.record, examples.windows))

    def _options(self, rows: int) -> dict[str, float]:
        slow = {"max_iter": int(np.clip(rows // 8, 100, 400)), "learning_rate": 0.04}
        return slow | {"max_features": 0.06, "min_samples_leaf": 10, "max_bins": 63}


@cache
def _compiled() -> Callable[..., np.ndarray]:
    from numba import njit  # Slow to import, and the default forecaster does without it.

    try:
        return njit(cache=True, boundscheck=True)(_sum_of_leaves)
    except RuntimeError:  # No folder is writable, so every process compiles it anew.
        return njit(boundscheck=True)(_sum_of_leaves)


def _sum_of_leaves(
    rows: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    missing_left: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    is_leaf: np.ndarray,
    value: np.ndarray,
) -> np.ndarray:
    total = np.zeros(len(rows))
    for row in range(len(rows)):
        for root in roots:
            node = root
            while not is_leaf[node]:
                given = rows[row, feature[node]]
                goes_left = missing_left[node] == 1 if np.isnan(given) else given <= threshold[node]
                node = root + (left[node] if goes_left else right[node])
            total[row] += value[node]
    return total
