"""How far forecasts are from what happened."""

import numpy as np
import pandas as pd


def point_scores(kind: str, table: pd.DataFrame, peak_kw: float = 0) -> dict[str, dict[str, float]]:
    """Score each model's column against `actual`, on the rows that every one of them has.

    All kinds get `mae` and `rmse`, in their own unit. Load also gets `mape_percent`, without rows
    of zero load. PV gets `mse_share`, of peak power squared, and leaves out the night.
    """
    table = table.drop(columns="time").dropna()
    if kind == "pv":
        table = table[(table > 0).any(axis=1)]
    actual, scores = table["actual"], {}
    for model in table.columns.drop("actual") if len(table) else ():
        error = (table[model] - actual).abs()
        score = {"mae": error.mean(), "rmse": np.sqrt((error**2).mean())}
        if kind == "load" and actual.any():
            score["mape_percent"] = 100 * (error / actual.abs())[actual != 0].mean()
        if kind == "pv" and peak_kw:
            score["mse_share"] = (score["rmse"] / peak_kw) ** 2
        scores[model] = {name: float(value) for name, value in score.items()}
    return scores


def crps(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of equally likely draws x periods, by period.

    It is E|X - actual| - E|X - X'| / 2, with the second term from the sorted draws.
    """
    count = len(draws)
    weights = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(draws - actual).mean(axis=0) - weights @ np.sort(draws, axis=0)


def band_table(draws: np.ndarray, actual: np.ndarray) -> pd.DataFrame:
    """By period: the central 80% band of the draws, and their CRPS."""
    low, high = np.quantile(draws, [0.1, 0.9], axis=0)
    return pd.DataFrame({"low": low, "high": high, "crps": crps(draws, actual)})
