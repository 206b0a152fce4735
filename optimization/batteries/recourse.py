"""Column generation for one scenario, with its prices kept from swinging.

Left alone, a master's duals jump between extremes and yield poor columns. So they are held in a
box around the duals of the best bound, and smoothed toward those before pricing. Each side of the
box grows while the duals keep pressing on it, and shrinks when they turn or leave it.
"""

import numpy as np

from optimization.batteries.coupling import FleetProblem, NodeLimits
from optimization.batteries.master import Duals, Master, Mix, Units
from optimization.batteries.pricing import Prices, Sums

_SMOOTHING = 0.3
_FIRST_BOX, _LEAST_BOX, _MOST_BOX = 0.2, 0.01, 1e5  # in typical prices


class Recourse:
    """A round is `solve`, then `next_prices`, then `learn` from the batteries' answer."""

    mix: Mix

    def __init__(self, problem: FleetProblem, scenario: int, units: Units) -> None:
        self.master = Master(problem, scenario, units)
        self._units, self._step_h = units, problem.fleets.batteries.step_h
        self._shape = problem.fleets.nodes, problem.fleets.batteries.periods
        charge, discharge, _, weight = (array[scenario] for array in problem.start_prices)
        prices = np.concatenate([[weight], self._step_h * charge, self._step_h * discharge])
        # The first round's box is a point, which turns the guessed prices into a proven bound.
        self._centre = Duals(prices, -np.inf, np.zeros(len(problem.lower)))
        self._centre_fleet_cost = 0.0
        self._box = np.zeros(len(prices) - 1)
        self._pressed = np.zeros(len(prices) - 1)
        self._smoothing = 0.0
        self._free_bounds: tuple[np.ndarray, np.ndarray] | None = (problem.lower, problem.upper)

    def fix(self, first_stage: np.ndarray) -> None:
        self.master.fix(first_stage)
        self._free_bounds = None

    def solve(self) -> None:
        centre = self._centre.prices[1:]
        self.master.box(centre - self._box, centre + self._box)
        self.mix = self.master.solve()

    @property
    def is_plan(self) -> bool:
        return not self.mix.slack_kw.any()

    @property
    def bound(self) -> float:
        """What the scenario costs at least, with the first stage as it is."""
        return self._least(self._centre) + self._centre_fleet_cost

    def net_kw(self) -> np.ndarray:
        """The mix's net power, as nodes by periods."""
        columns = np.reshape([column.net_kw for column in self.mix.columns], (-1, *self._shape))
        return np.tensordot(self.mix.weights, columns, 1)

    def next_prices(self) -> Prices:
        """The prices to put to the batteries, as one row."""
        centre, duals, keep = self._centre, self.mix.duals, self._smoothing
        self._trial = duals
        if keep:
            self._trial = Duals(
                keep * centre.prices + (1 - keep) * duals.prices,
                keep * centre.constant + (1 - keep) * duals.constant,
                keep * centre.slope + (1 - keep) * duals.slope,
            )
        return self._as_prices(self._trial)

    def learn(self, sums: Sums, prices: Prices, tolerance: float) -> tuple[Duals, bool]:
        """Take in the answer to `next_prices`.

        Returns:
            A cut on the scenario's cost, and whether another round may improve the mix.
        """
        row = np.zeros(len(sums.own_cost), int)
        fleet_cost = float(sums.cost(prices, row, self._step_h).sum())
        improved = self._least(self._trial) + fleet_cost > self.bound
        if improved:
            self._centre, self._centre_fleet_cost = self._trial, fleet_cost
        cost = sums.cost(self._as_prices(self.mix.duals), row, self._step_h)
        cost += self._units.delay_price * self._units.price_per_kw * sums.delay
        better = np.flatnonzero(cost < self.mix.job_value - 2e-7 * self._units.money)
        self.master.add_columns(better, sums.take(better), prices)
        hopeful = len(better) > 0 or self._smoothing > 0 or not self.is_plan
        self._smoothing = _SMOOTHING if len(better) else 0.0
        if self.mix.margin_cost > tolerance / 4:
            self.master.narrow_margins()
            hopeful = True
        self._resize_box(
            improved, solved=self.mix.cost - self.bound <= tolerance or not len(better)
        )
        cut = Duals(self._trial.prices, self._trial.constant + fleet_cost, self._trial.slope)
        return cut, hopeful

    def add_limits(self, limits: NodeLimits) -> None:
        """Add the rows that say more than those which the mix's slack already breaks."""
        known, net_kw = self.master.limits, self.net_kw()
        broken_kw = np.zeros(self._shape[1])
        np.maximum.at(broken_kw, known.period, known.load_kw(net_kw) - known.limit_kw)
        limits = limits.take(
            limits.load_kw(net_kw) - limits.limit_kw > 1.5 * broken_kw[limits.period]
        )
        if not len(limits):
            return
        self.master.add_limits(limits)
        zeros, centre = np.zeros(len(limits)), self._centre
        self._centre = Duals(np.append(centre.prices, zeros), centre.constant, centre.slope)
        self._box = np.append(self._box, zeros + _FIRST_BOX * self._units.price_per_kw)
        self._pressed = np.append(self._pressed, zeros)

    def _least(self, duals: Duals) -> float:
        """The block's part of the bound, over all first stages that are still open."""
        if self._free_bounds is None:
            return float(duals.constant + duals.slope @ self.mix.first_stage)
        return float(duals.constant + duals.slope @ np.where(duals.slope > 0, *self._free_bounds))

    def _resize_box(self, improved: bool, solved: bool) -> None:
        typical, pressed = self._units.price_per_kw, np.sign(self.mix.slack_kw)
        if not self._box.any():
            self._box += _FIRST_BOX * typical
            return
        trend = pressed * self._pressed
        factor = np.select(
            [pressed == 0, np.full(len(trend), solved), trend > 0, trend < 0],
            [0.9, 4, 2 if improved else 1, 0.5],
            1,
        )
        self._box = np.clip(self._box * factor, _LEAST_BOX * typical, _MOST_BOX * typical)
        self._pressed = pressed

    def _as_prices(self, duals: Duals) -> Prices:
        periods, limits = self._shape[1], self.master.limits
        per_kwh = duals.prices[1:] / self._step_h
        by_node = np.zeros(self._shape[::-1])
        np.subtract.at(by_node, limits.period, per_kwh[2 * periods :, None] * limits.weights)
        charge, discharge = per_kwh[: 2 * periods].reshape(2, 1, periods)
        return Prices(charge, discharge, by_node.T[None], duals.prices[:1])
