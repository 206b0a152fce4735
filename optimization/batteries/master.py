"""One scenario's Dantzig-Wolfe master: its Pyomo block, with the fleet as a mix of columns.

A column is the summed plan of one group of batteries. HiGHS sees power in units of about one
group's size and prices in units of about one typical price; all else here is in kW and money.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from optimization.batteries.coupling import FleetProblem, NodeLimits
from optimization.batteries.pricing import Prices, Sums
from optimization.twostage import NoPlanError
from optimization.twostage.solving import INFINITY, CompiledModel

_OPTIONS = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_strategy": 0}
_ROUNDS_UNUSED = 8
_ZERO = 1e-9


@dataclass(frozen=True)
class Units:
    power_kw: float
    price_per_kw: float  # for one period
    delay_price: float  # just enough to break ties toward charging early, in HiGHS's units

    @property
    def money(self) -> float:
        return self.power_kw * self.price_per_kw


@dataclass(eq=False)
class Column:
    """Keeps the prices that made it, not its batteries' plans. None stands for idle batteries."""

    job: int
    prices: Prices | None
    net_kw: np.ndarray
    delay_cost: float
    rounds_unused: int = 0


@dataclass(frozen=True, eq=False)
class Duals:
    """Prices on the batteries, and what the block earns at them.

    At any first stage x, the scenario costs at least `constant + slope @ x` plus the least that the
    batteries cost at these prices. Any weighted mean of such duals is as valid.
    """

    prices: np.ndarray  # on own cost, charge by period, discharge by period, and each limit
    constant: float
    slope: np.ndarray


@dataclass(frozen=True, eq=False)
class Mix:
    """A solution of the master. It is a real plan only where `slack_kw` is all zero."""

    cost: float
    first_stage: np.ndarray
    columns: list[Column]
    weights: np.ndarray
    slack_kw: np.ndarray
    duals: Duals
    job_value: np.ndarray  # a column that costs less than its job's value improves the mix
    margin_cost: float


class Master:
    def __init__(self, problem: FleetProblem, scenario: int, units: Units) -> None:
        self.jobs = np.flatnonzero(problem.fleets.jobs[:, 2] == scenario)
        self.limits = NodeLimits.none(problem.fleets.nodes)
        self._units = units
        self._compile(problem, scenario)
        self._job_rows = self._add_rows(np.zeros((len(self.jobs), 0)), np.zeros(0), 1, 1)
        # What follows the block's own variables: columns, and the slack of the box as None.
        self._added: list[Column | None] = []
        self._slack_at = np.zeros((2, 0), np.int32)
        self._add_slack(self._priced_rows[1:])

    def _compile(self, problem: FleetProblem, scenario: int) -> None:
        model = pyo.ConcreteModel()
        model.first_stage = problem.first_stage_variable()
        model.block = block = problem.scenario_block(scenario, model.first_stage)
        totals = [block.own_cost, *block.charge_kw.values(), *block.discharge_kw.values()]
        model.links = pyo.Constraint(range(len(totals)), rule=lambda _, k: totals[k] == 0)
        model.cost = pyo.Objective(expr=block.cost)
        self._model = CompiledModel(model, _OPTIONS)
        self._model.rescale(self._units.power_kw, self._units.price_per_kw)
        self._highs = self._model.highs
        self._first_stage = self._model.columns(model.first_stage.values())
        self._priced_rows = self._model.rows(model.links.values())
        self._links, self._own = len(totals), self._highs.getNumCol()

    def add_columns(self, jobs: np.ndarray, sums: Sums, prices: Prices | None) -> None:
        """Add the plans `sums` of this scenario's `jobs`, counted from 0."""
        totals = -np.column_stack([sums.own_cost, sums.charge_kw, sums.discharge_kw])
        entries = np.hstack([totals, self.limits.load_kw(sums.net_kw)]) / self._units.power_kw
        delay_cost = self._units.delay_price * sums.delay / self._units.power_kw
        self._model.add_columns(
            np.hstack([entries, np.eye(len(self.jobs))[jobs]]),
            np.concatenate([self._priced_rows, self._job_rows]),
            delay_cost,
        )
        self._added += [
            Column(job, prices, net_kw.copy(), cost)
            for job, net_kw, cost in zip(self.jobs[jobs], sums.net_kw, delay_cost, strict=True)
        ]

    def add_limits(self, limits: NodeLimits) -> None:
        at = np.array([k for k, column in enumerate(self._added) if column])
        load_kw = limits.load_kw(np.array([column.net_kw for column in self._added if column]))
        most = (limits.limit_kw - limits.margin_kw) / self._units.power_kw
        rows = self._add_rows(load_kw.T / self._units.power_kw, self._own + at, -INFINITY, most)
        self._priced_rows = np.concatenate([self._priced_rows, rows])
        self.limits += limits
        self._add_slack(rows)

    def narrow_margins(self) -> None:
        self.limits = replace(self.limits, margin_kw=self.limits.margin_kw / 2)
        most = (self.limits.limit_kw - self.limits.margin_kw) / self._units.power_kw
        rows = self._priced_rows[self._links :]
        self._highs.changeRowsBounds(len(rows), rows, np.full(len(rows), -INFINITY), most)

    def fix(self, first_stage: np.ndarray) -> None:
        value = first_stage / self._units.power_kw
        self._highs.changeColsBounds(len(value), self._first_stage, value, value)

    def box(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        """Hold the duals in a box, by trading slack on each priced row at the box's edges."""
        costs = np.concatenate([highest, -lowest]) / self._units.price_per_kw
        self._highs.changeColsCost(len(costs), self._slack_at.ravel(), costs)

    def unbox(self) -> None:
        """Allow no slack from now on, so that every mix is a real plan."""
        zeros = np.zeros(self._slack_at.size)
        self._highs.changeColsBounds(len(zeros), self._slack_at.ravel(), zeros, zeros)

    def solve(self) -> Mix:
        try:
            self._model.run(INFINITY)
        except NoPlanError:
            # The master always has an optimum, so the old basis has lost its precision.
            self._highs.clearSolver()
            self._model.set_options({"simplex_scale_strategy": 2})
            self._model.run(INFINITY)
        solution = self._highs.getSolution()
        reduced_cost = np.array(solution.col_dual)
        mix = self._read(np.array(solution.col_value), reduced_cost, np.array(solution.row_dual))
        self._drop_unused(reduced_cost[self._own :])
        return mix

    def _read(self, value: np.ndarray, reduced_cost: np.ndarray, dual: np.ndarray) -> Mix:
        units = self._units
        used = np.flatnonzero(value[self._own :] > _ZERO)
        pairs = [(column, value[self._own + k]) for k in used if (column := self._added[k])]
        objective = self._highs.getObjectiveValue() * units.money
        first_stage = value[self._first_stage] * units.power_kw
        prices = dual[self._priced_rows] * units.price_per_kw
        slope = reduced_cost[self._first_stage] * units.price_per_kw
        job_value = dual[self._job_rows] * units.money
        margin_cost = float(-prices[self._links :] @ self.limits.margin_kw)
        constant = objective - job_value.sum() - slope @ first_stage - margin_cost
        slack = value[self._slack_at[0]] - value[self._slack_at[1]]
        return Mix(
            cost=objective - units.money * sum(column.delay_cost * part for column, part in pairs),
            first_stage=first_stage,
            columns=[column for column, _ in pairs],
            weights=np.array([part for _, part in pairs]),
            slack_kw=np.where(abs(slack) > _ZERO, slack, 0) * units.power_kw,
            duals=Duals(prices, constant, slope),
            job_value=job_value,
            margin_cost=margin_cost,
        )

    def _drop_unused(self, reduced_cost: np.ndarray) -> None:
        """Idle columns stay, since they keep the master feasible."""
        dropped = []
        for k, (column, priced_out) in enumerate(
            zip(self._added, reduced_cost > _ZERO, strict=True)
        ):
            if column and column.prices:
                column.rounds_unused = column.rounds_unused + 1 if priced_out else 0
                if column.rounds_unused > _ROUNDS_UNUSED:
                    dropped.append(k)
        at = self._own + np.array(dropped, np.int32)
        self._highs.deleteCols(len(at), at)
        self._slack_at -= np.searchsorted(at, self._slack_at).astype(np.int32)
        for k in reversed(dropped):
            del self._added[k]

    def _add_rows(
        self, entries: np.ndarray, at: np.ndarray, lower: float, upper: float | np.ndarray
    ) -> np.ndarray:
        first = self._highs.getNumRow()
        self._model.add_rows(entries, at, lower, upper)
        return np.arange(first, first + len(entries), dtype=np.int32)

    def _add_slack(self, rows: np.ndarray) -> None:
        first, count = self._highs.getNumCol(), len(rows)
        self._model.add_columns(
            np.vstack([np.eye(count), -np.eye(count)]), rows, np.zeros(2 * count)
        )
        at = np.arange(first, first + 2 * count, dtype=np.int32).reshape(2, count)
        self._slack_at = np.hstack([self._slack_at, at])
        self._added += [None] * (2 * count)
