"""A weighted mean of several models, with weights that suit the kind of day."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from forecasting.inputs.examples import Examples
from forecasting.models.correction import corrected
from forecasting.models.protocol import HeldOut, Mapper, Model, Progress, fit_and_check, outputs
from forecasting.settings import LstmSettings

_SIMILAR_DAYS = 150
_NEIGHBOURS = 20
_OWN_SPELL_DAYS = 7
_PULL_TO_PRIOR = 1.0


class Blend:
    """Stacking (Breiman 1996): weights are not negative, sum to 1, and fit held-out errors.

    Args:
        members: The models, by name.
        prior: Their weights where the held-out days say nothing.
    """

    def __init__(
        self,
        members: Mapping[str, Model],
        prior: np.ndarray,
        settings: LstmSettings,
        mapper: Mapper = map,
        progress: Progress | None = None,
    ) -> None:
        self.members, self.prior, self.settings = members, prior, settings
        self.mapper, self.progress = mapper, progress
        self.weights = pd.DataFrame()
        self.held_out = HeldOut(np.empty(0), np.empty(0))
        self.checks: dict[str, HeldOut] = {}

    def fit(self, past: Examples) -> None:
        for name, member in self.members.items():
            if self.progress:
                self.progress(f"blend, {name}")
            self.checks[name] = fit_and_check(member, past, self.settings, self.mapper)
        # The fitted model may be sent to other processes, which these two cannot follow.
        self.mapper, self.progress = map, None
        self.weigh(past)

    def weigh(self, past: Examples) -> None:
        """For each past day, fit weights to the held-out errors of the days most like it."""
        held_out = np.stack([check.output for check in self.checks.values()], axis=-1)
        errors = held_out - past.target[..., None]
        errors = np.where(np.isnan(errors).any(axis=-1, keepdims=True), 0, errors)
        products = errors.swapaxes(1, 2) @ errors
        if past.kind == "load":  # Load is judged by its absolute error, so bad days count less.
            products /= np.sqrt(np.trace(products, axis1=1, axis2=2))[:, None, None] + 1e-12
        count = len(products) // 2
        days, likeness = past.windows.day[:count], past.inputs.likeness[:count]
        usable = products[:count].any(axis=(1, 2))
        weights = np.empty((count, len(self.members)))
        for row in range(count):
            # Without its own spell of weather, so that the blend's errors stay out-of-sample.
            others = np.flatnonzero(usable & (abs(days - days[row]) > _OWN_SPELL_DAYS))
            distance = ((likeness[others] - likeness[row]) ** 2).sum(axis=1)
            similar = others[np.argsort(distance, kind="stable")[:_SIMILAR_DAYS]]
            weights[row] = stacking_weights(products[similar].sum(axis=0), self.prior)
        self.weights = (
            pd.concat(
                [
                    pd.DataFrame(weights, columns=list(self.members)),
                    pd.DataFrame(likeness, dtype=float).add_prefix("trait_"),
                ],
                axis=1,
            )
            .round(4)
            .set_axis(pd.Index(past.dates[:count], name="date"))
        )
        first_fold = np.stack([check.first_fold for check in self.checks.values()], axis=-1)
        shares = np.tile(weights, (2, 1))[:, None]
        self.held_out = HeldOut(*((each * shares).sum(axis=-1) for each in (held_out, first_fold)))

    def shares(self, likeness: np.ndarray) -> np.ndarray:
        """The members' weights, on a last axis in place of the traits."""
        traits = self.weights.filter(like="trait_").to_numpy()
        distance = (traits**2).sum(axis=1) - 2 * likeness @ traits.T
        nearest = np.argsort(distance, axis=-1, kind="stable")[..., :_NEIGHBOURS]
        weights = self.weights[list(self.members)].to_numpy()[nearest].sum(axis=-2)
        return weights / weights.sum(axis=-1, keepdims=True)

    def predict(self, asked: Examples) -> np.ndarray:
        if asked.kind == "pv":
            return corrected(self.mean, asked, self.settings)
        return self.mean(asked)  # The forecaster follows the drift of load, whatever the model.

    def mean(self, asked: Examples) -> np.ndarray:
        """The members' weighted mean."""
        each = np.stack([outputs(member, asked) for member in self.members.values()], axis=-1)
        return (each * self.shares(asked.inputs.likeness)[..., None, :]).sum(axis=-1)

    def save(self, folder: Path) -> None:
        for name, member in self.members.items():
            (folder / name).mkdir()
            member.save(folder / name)
        self.weights.to_csv(folder / "blend.csv")

    def load(self, folder: Path) -> None:
        for name, member in self.members.items():
            member.load(folder / name)
        weights = pd.read_csv(folder / "blend.csv", index_col="date", float_precision="round_trip")
        if weights[list(self.members)].empty or weights.isna().any(axis=None):
            raise ValueError("cut short")
        self.weights = weights


def stacking_weights(products: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Minimise w'Pw + c|w - prior|^2 over w >= 0 with sum 1, where P holds the errors' products."""
    if not (size := products.diagonal().min()) > 0:
        return prior
    # On the simplex, w - prior = (I - prior 1')w, so the whole objective is one quadratic form.
    away = np.eye(len(prior)) - prior[:, None]
    values, vectors = np.linalg.eigh(products / size + _PULL_TO_PRIOR * away.T @ away)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    # The form is homogeneous, so a soft constraint on the sum changes only the solution's length.
    weights, _ = nnls(np.vstack([root, np.ones(len(prior))]), np.r_[np.zeros(len(prior)), 1])
    return weights / weights.sum()
