"""Solve a `FleetProblem` by decomposition, with a proven gap.

Batteries meet only in their totals, and scenarios only in the first stage. So each scenario has a
small master of its own, whose columns come from the kernel (Dantzig-Wolfe). Each pricing pass
proves a cut on that scenario's cost, and the cuts steer the first stage and bound the whole.
"""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from optimization.batteries.arrays import Batteries, Schedule
from optimization.batteries.coupling import FleetProblem, FleetSolution
from optimization.batteries.fleets import Fleets
from optimization.batteries.master import Mix, Units
from optimization.batteries.pricing import Prices, Sums, mixed_schedule, sum_plans
from optimization.batteries.recourse import Recourse
from optimization.twostage import NoPlanError, Outcome, SolverSettings
from optimization.twostage.cuts import CuttingPlanes
from optimization.twostage.outcome import Status

# Given all batteries, makes a function that answers like `sum_plans` without its first argument.
Pricer = Callable[[Batteries], Callable[[np.ndarray, Prices], Sums]]

_LEAST_GAP = 1e-7  # what HiGHS's tolerances allow
_ROUNDS_BETWEEN_GRID_CHECKS = 3
_ROUNDS_BETWEEN_BOUNDS = 10
_ROUNDS_WITHOUT_PROGRESS = 200
_LAST_GRID_CHECKS = 100


@dataclass(frozen=True)
class Round:
    """The state after one round. The estimate becomes a plan's objective only toward the end."""

    number: int
    estimate: float
    bound: float


def price_here(batteries: Batteries) -> Callable[[np.ndarray, Prices], Sums]:
    return partial(sum_plans, batteries)


def decompose(
    problem: FleetProblem,
    settings: SolverSettings,
    *,
    on_round: Callable[[Round], None] | None = None,
    pricer: Pricer = price_here,
) -> FleetSolution:
    """Solve to `settings.gap`. At the time limit, give the best plan that the columns hold."""
    started = time.perf_counter()
    with ThreadPoolExecutor(min(os.cpu_count() or 1, len(problem.fleets))) as threads:
        search = _Search(problem, max(settings.gap, _LEAST_GAP), pricer, threads)
        status = search.run(started + settings.time_limit_s, on_round)
    seconds = time.perf_counter() - started
    outcome = Outcome(
        status=status, objective=search.objective, bound=search.bound, seconds=seconds
    )
    mixes = search.best
    return FleetSolution(outcome, mixes[0].first_stage, partial(_schedule, problem.fleets, mixes))


class _Search:
    """`best` holds the best real plan so far, one mix for each scenario."""

    def __init__(
        self, problem: FleetProblem, gap: float, pricer: Pricer, threads: ThreadPoolExecutor
    ) -> None:
        self._problem, self._gap, self._threads = problem, gap, threads
        self._answer = pricer(problem.fleets.batteries)
        units = _units(problem, gap)
        self._scenarios = [Recourse(problem, s, units) for s in range(len(problem.fleets))]
        self._cuts: CuttingPlanes | None = None
        self._holding = False
        self.best: list[Mix] = []
        self.objective, self.bound = np.inf, -np.inf
        net_kw = self._add_first_columns()
        # A single scenario chooses the first stage in its own master.
        if len(self._scenarios) > 1 and (problem.lower < problem.upper).any():
            self._cuts = CuttingPlanes(
                problem.lower,
                problem.upper,
                problem.probability,
                problem.risk,
                unit=units.power_kw,
                unit_price=units.price_per_kw,
            )
            self._fix(np.clip(problem.start(net_kw), problem.lower, problem.upper))

    def run(self, deadline: float, on_round: Callable[[Round], None] | None) -> Status:
        last_progress = 0
        for number in count(1):
            before = self.objective, self.bound
            self._solve_masters()
            self._check(thorough=number % _ROUNDS_BETWEEN_GRID_CHECKS == 2)
            if self._is_done():
                return "optimal"
            estimate = self._blend([each.mix.cost for each in self._scenarios])
            hopeful = self._price(self._tolerance(estimate))
            hopeful |= self._steer(number, estimate, hopeful)
            if on_round:
                on_round(Round(number, estimate, self.bound))
            if self._is_done():
                return "optimal"
            if before[0] - self.objective > 0 or self.bound - before[1] > 1e-3 * self._tolerance(
                estimate
            ):
                last_progress = number
            late = time.perf_counter() > deadline
            if late or not hopeful or number - last_progress > _ROUNDS_WITHOUT_PROGRESS:
                break
        self._force_plan()
        close = self.objective - self.bound <= self._tolerance(self.objective)
        return "optimal" if close else "time_limit" if late else "stalled"

    def _add_first_columns(self) -> np.ndarray:
        """Idle batteries, and their answer to the guessed prices, whose net power is returned."""
        problem, fleets = self._problem, self._problem.fleets
        sums = self._answer(fleets.jobs, problem.start_prices)
        batteries = fleets.batteries
        need_kwh = np.maximum(batteries.target_kwh - batteries.arrival_kwh, 0)
        penalty = np.concatenate([[0], np.cumsum(need_kwh)]) * batteries.unmet_per_kwh
        own_cost = penalty[fleets.jobs[:, 1]] - penalty[fleets.jobs[:, 0]]
        zeros = np.zeros_like(sums.charge_kw)
        idle = Sums(zeros, zeros, np.zeros_like(sums.net_kw), own_cost, np.zeros_like(own_cost))
        for s, each in enumerate(self._scenarios):
            jobs, own = each.master.jobs, np.arange(len(each.master.jobs))
            each.master.add_columns(own, idle.take(jobs), None)
            row = Prices(*(array[[s]] for array in problem.start_prices))
            each.master.add_columns(own, sums.take(jobs), row)
        return np.array([sums.net_kw[each.master.jobs].sum((0, 1)) for each in self._scenarios])

    def _solve_masters(self) -> None:
        if len(self._scenarios) == 1:
            self._scenarios[0].solve()
        else:
            list(self._threads.map(Recourse.solve, self._scenarios))

    def _check(self, *, thorough: bool) -> bool:
        """Cut off the mixes' violations of the limits, or keep them if they are the best plan."""
        is_plan = all(each.is_plan for each in self._scenarios)
        if self._problem.find_limits and (is_plan or thorough or self._holding):
            limits = self._problem.find_limits(np.array([e.net_kw() for e in self._scenarios]))
            for s in np.unique(limits.scenario):
                each = self._scenarios[s]
                each.add_limits(limits.take(limits.scenario == s))
                each.solve()
            is_plan &= not len(limits)
        objective = self._blend([each.mix.cost for each in self._scenarios])
        # A tie within rounding goes to the later plan, whose scenarios of no weight are better.
        if is_plan and objective <= self.objective + 0.01 * self._tolerance(objective):
            self.best, self.objective = [each.mix for each in self._scenarios], objective
            self._best_bounds = np.array([each.bound for each in self._scenarios])
        return is_plan

    def _price(self, tolerance: float) -> bool:
        """One pricing pass over the scenarios that need it. Tells whether any may still improve."""
        moving = self._cuts is not None and not self._holding
        open_ = [
            s
            for s, each in enumerate(self._scenarios)
            if moving or not each.is_plan or each.mix.cost - each.bound > tolerance / 10
        ]
        if not open_:
            return not self.best
        scenarios = [self._scenarios[s] for s in open_]
        prices = [each.next_prices() for each in scenarios]
        jobs = self._problem.fleets.jobs[np.concatenate([each.master.jobs for each in scenarios])]
        jobs[:, 2] = np.searchsorted(open_, jobs[:, 2])
        sums = self._answer(jobs, Prices.stack(prices))
        cuts, hopeful = zip(
            *(
                each.learn(sums.take(np.flatnonzero(jobs[:, 2] == k)), prices[k], tolerance)
                for k, each in enumerate(scenarios)
            ),
            strict=True,
        )
        if self._cuts:
            constants, slopes = [cut.constant for cut in cuts], [cut.slope for cut in cuts]
            self._cuts.add(np.array(open_), np.array(constants), np.array(slopes))
        if self.best and (self.best[0].first_stage == scenarios[0].mix.first_stage).all():
            self._best_bounds = np.maximum(self._best_bounds, [e.bound for e in self._scenarios])
        return any(hopeful) or not self.best

    def _steer(self, number: int, estimate: float, hopeful: bool) -> bool:
        """Raise the bound. Move the first stage, or hold it while the mixes become a real plan.

        Tells whether it moved.
        """
        bound_here = self._blend([each.bound for each in self._scenarios])
        if self._cuts is None:
            self.bound = max(self.bound, bound_here)
            return False
        tolerance, here = self._tolerance(estimate), self._scenarios[0].mix.first_stage
        nearby, there = (bound_here, here) if self._holding else self._cuts.step(here)
        if number % _ROUNDS_BETWEEN_BOUNDS == 1 or estimate - nearby < 2 * tolerance:
            self.bound = max(self.bound, self._cuts.bound())
        if self._holding:
            self._holding = bound_here - self.bound < 0.8 * tolerance and (
                hopeful or self._is_close()
            )
            return not self._holding or hopeful
        self._holding = max(estimate, bound_here) - self.bound < 0.6 * tolerance
        if not self._holding:
            self._fix(there)
        return True

    def _force_plan(self) -> None:
        """Turn the columns at hand into a real plan."""
        for _ in range(_LAST_GRID_CHECKS):
            for each in self._scenarios:
                each.master.unbox()
            self._solve_masters()
            if self._check(thorough=True):
                return
        if not self.best:
            raise NoPlanError(
                "no plan that keeps the grid's limits was found in time; raise solver.time_limit_s"
            )

    def _is_close(self) -> bool:
        return bool(self.best) and self.objective - self.bound <= self._tolerance(self.objective)

    def _is_done(self) -> bool:
        """Scenarios that carry no weight must be solved as well as the others."""
        if not self._is_close():
            return False
        gaps = np.array([mix.cost for mix in self.best]) - self._best_bounds
        return bool(gaps.mean() <= 2 * self._tolerance(self.objective))

    def _fix(self, first_stage: np.ndarray) -> None:
        for each in self._scenarios:
            each.fix(first_stage)

    def _blend(self, costs: Sequence[float]) -> float:
        return self._problem.risk.blend(np.array(costs), self._problem.probability)

    def _tolerance(self, objective: float) -> float:
        return 0.98 * self._gap * max(1.0, abs(objective))


def _units(problem: FleetProblem, gap: float) -> Units:
    fleets, batteries = problem.fleets, problem.fleets.batteries
    rating_kw = np.concatenate(
        [[0], np.cumsum(np.maximum(batteries.charge_kw, batteries.discharge_kw))]
    )
    group_kw = rating_kw[fleets.jobs[:, 1]] - rating_kw[fleets.jobs[:, 0]]
    typical_per_kwh = max(float(np.abs(problem.start_prices.discharge_per_kwh).mean()), 0.01)
    return Units(
        power_kw=max(group_kw.sum() / max(len(group_kw), 1) / 3, 1.0),
        price_per_kw=typical_per_kwh * batteries.step_h,
        delay_price=min(gap / 10, 1e-5) / batteries.periods,
    )


def _schedule(fleets: Fleets, mixes: Sequence[Mix], scenario: int) -> Schedule:
    """Regenerate the columns in use from their prices. Each battery gets its group's mix."""
    mix = mixes[scenario]
    job = np.array([column.job for column in mix.columns], int)
    weights = mix.weights / np.bincount(job, mix.weights)[job]
    busy = np.array([k for k in np.argsort(job, kind="stable") if mix.columns[k].prices], int)
    spans = fleets.jobs[job[busy], :2] - fleets.spans[scenario, 0]
    periods = np.zeros((0, fleets.batteries.periods))
    rows = [Prices.everywhere(periods, periods, fleets.nodes)]
    rows += [prices for k in busy if (prices := mix.columns[k].prices)]
    jobs = np.column_stack([spans, np.arange(len(busy))])
    return mixed_schedule(fleets.of(scenario), jobs, Prices.stack(rows), weights[busy])
