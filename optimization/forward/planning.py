"""Choose the contracts and the two prices, in one piece or by cuts."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from optimization.forward.accounts import Book, Decision
from optimization.forward.model import add_cuts, add_purchases, build_model, read_decision
from optimization.forward.terms import ForwardTerms
from optimization.twostage import (
    Mapper,
    NoPlanError,
    Outcome,
    SolverSettings,
    Value,
    measure_value,
    solve_model,
)
from optimization.twostage.outcome import Status, relative_gap
from scenarios import ScenarioSet

_ONE_PIECE_UP_TO_CELLS = 2_000  # scenarios times periods
_PRECISION = 1e-8


@dataclass(frozen=True, eq=False)
class ForwardPlan:
    """A decision, with the case that it was made for. Every figure is settled from the decision."""

    book: Book
    first_stage: Decision
    outcome: Outcome

    @property
    def prices(self) -> pd.DataFrame:
        """The two prices to offer, and the share of the drivers' energy that takes each."""
        steps = {"charging": self.first_stage.charging, "discharging": self.first_stage.discharging}
        return pd.DataFrame([{"service": name} | step.model_dump() for name, step in steps.items()])

    @property
    def contracts(self) -> pd.DataFrame:
        """Every block on offer, and the power to sign."""
        book, signed_kw = self.book, self.first_stage.block_kw
        rows = [
            (contract.name, number, block.price_per_mwh, block.max_kw)
            for contract in book.terms.contracts
            for number, block in enumerate(contract.blocks, 1)
        ]
        return pd.DataFrame(rows, columns=["contract", "block", "price_per_mwh", "max_kw"]).assign(
            signed_kw=signed_kw,
            delivery_h=book.block_hours,
            energy_kwh=signed_kw * book.block_hours,
            cost=signed_kw * book.block_cost_per_kw,
        )

    @property
    def profits(self) -> pd.DataFrame:
        """Profit by scenario, with its parts."""
        return self.book.accounts(self.first_stage)

    @property
    def positions(self) -> pd.DataFrame:
        """The balance of power in each scenario and period."""
        book, decision, scenarios = self.book, self.first_stage, self.book.scenarios
        short_kw, count = book.short_kw(decision), len(scenarios)
        return pd.DataFrame(
            {
                "scenario": np.repeat(scenarios.names, len(scenarios.times)),
                "time": scenarios.times[np.tile(np.arange(len(scenarios.times)), count)],
                "charge_kw": (decision.charging.share * book.demand_kw).ravel(),
                "discharge_kw": (decision.discharging.share * book.offer_kw).ravel(),
                "forward_kw": np.tile(book.forward_kw(decision.block_kw), count),
                "earlier_kw": np.tile(book.earlier_kw, count),
                "pool_kw": short_kw.clip(min=0).ravel(),
                "surplus_kw": (short_kw.clip(min=0) - short_kw).ravel(),
            }
        )

    def figures(self) -> dict[str, float]:
        """The decision, its risk, and the expected value of each column of `profits`."""
        profits, decision = self.profits, self.first_stage
        mean, tail = self.book.mean_and_cvar(decision)
        parts = profits.drop(columns=["scenario", "probability", "profit"])
        return {
            "beta": self.book.terms.beta,
            "expected_profit": mean,
            "cvar": tail,
            "profit_std": float(np.sqrt(profits["probability"] @ (profits["profit"] - mean) ** 2)),
            "charge_price_per_mwh": decision.charging.price_per_mwh,
            "charge_share": decision.charging.share,
            "discharge_price_per_mwh": decision.discharging.price_per_mwh,
            "discharge_share": decision.discharging.share,
            "forward_kw": float(decision.block_kw.sum()),
        } | (profits["probability"] @ parts).to_dict()

    def settle(self, scenarios: ScenarioSet) -> pd.DataFrame:
        """What the same decision earns in other scenarios, in the form of `profits`."""
        return Book.of(scenarios, self.book.terms).accounts(self.first_stage)


def plan_forward(
    scenarios: ScenarioSet, terms: ForwardTerms, *, solver: SolverSettings | None = None
) -> ForwardPlan:
    """Find the blocks and prices that maximise expected profit + beta x CVaR."""
    started, solver = time.perf_counter(), solver or SolverSettings()
    book = Book.of(scenarios, terms)
    model = build_model(book)
    # The objective grows with beta. This keeps the expected profit within the gap too.
    gap = solver.gap / (1 + terms.beta)
    small = solver.method == "auto" and book.pool_per_mwh.size <= _ONE_PIECE_UP_TO_CELLS
    solve = _solve_whole if small or solver.method == "extensive" else _solve_by_cuts
    decision, bound = solve(model, book, gap, started + solver.time_limit_s)
    objective, seconds = book.objective(decision), time.perf_counter() - started
    if objective > bound + 1e-5 * max(1, abs(objective)):
        raise NoPlanError(
            f"the plan failed its check: it earns {objective}, above the bound {bound}"
        )
    bound = max(bound, objective)
    status: Status = "time_limit" if seconds >= solver.time_limit_s else "stalled"
    if relative_gap(objective, bound) <= solver.gap + _PRECISION:
        status = "optimal"
    outcome = Outcome(status=status, objective=objective, bound=bound, seconds=seconds, sense="max")
    return ForwardPlan(book, decision, outcome)


def trace_frontier(
    scenarios: ScenarioSet,
    terms: ForwardTerms,
    betas: Sequence[float] | None = None,
    *,
    solver: SolverSettings | None = None,
    mapper: Mapper = map,
) -> list[ForwardPlan]:
    """One plan for each weight, by default `terms.frontier`, in rising order.

    Each weight takes the best of all the decisions found. So expected profit never rises along
    the list and CVaR never falls, even where a solve stopped short of its optimum.
    """
    weights = sorted(set(terms.frontier if betas is None else betas))
    cases = [ForwardTerms(**dict(terms) | {"beta": beta}) for beta in weights]
    plans = list(mapper(partial(plan_forward, scenarios, solver=solver), cases))
    return [_best_for(plan, [each.first_stage for each in plans]) for plan in plans]


def value_of_planning(
    scenarios: ScenarioSet,
    terms: ForwardTerms,
    *,
    solver: SolverSettings | None = None,
    mapper: Mapper = map,
) -> Value:
    """VSS and EVPI. They are defined on expected profit, so `terms.beta` is left out."""
    solve = partial(_solve_or_settle, terms=terms.model_copy(update={"beta": 0}), solver=solver)
    return measure_value(solve, scenarios, mapper=mapper)


def _solve_whole(model: Any, book: Book, gap: float, deadline: float) -> tuple[Decision, float]:
    add_purchases(model, book)
    outcome = _solve(model, gap, deadline)
    decision = read_decision(model, book)
    if book.objective(decision) < outcome.objective - 1e-5 * max(1, abs(outcome.objective)):
        raise NoPlanError("the plan failed its check: it earns less than the solver claimed")
    return decision, outcome.bound


def _solve_by_cuts(model: Any, book: Book, gap: float, deadline: float) -> tuple[Decision, float]:
    """The L-shaped method. The first stage is small, so the horizon's length hardly matters."""
    best = Decision(book.terms.charging[0], book.terms.discharging[0], 0 * book.block_max_kw)
    bound = np.inf
    # Most cuts are found cheaply, while the binaries of negative prices are relaxed.
    for domain in (pyo.UnitInterval, pyo.Binary):
        for is_short in model.is_short.values():
            is_short.domain = domain
        for trial, proven in _cut_rounds(model, book, best, gap, deadline):
            best, bound = max(best, trial, key=book.objective), min(bound, proven)
            closed = relative_gap(book.objective(best), bound) <= max(gap, _PRECISION)
            if closed or time.perf_counter() >= deadline:
                return best, bound
    if np.isinf(bound):
        raise NoPlanError("no plan with a proven bound was found; raise solver.time_limit_s")
    return best, bound


def _cut_rounds(
    model: Any, book: Book, trial: Decision, gap: float, deadline: float
) -> Iterator[tuple[Decision, float]]:
    """Cut at each decision and solve again, until one comes back. Gives each with its bound."""
    tried = set()
    while (key := (trial.charging, trial.discharging, *trial.block_kw)) not in tried:
        tried.add(key)
        add_cuts(model, book, trial)
        try:
            bound = _solve(model, gap / 4, deadline).bound
        except NoPlanError:
            if time.perf_counter() < deadline:
                raise
            return
        trial = read_decision(model, book)
        yield trial, bound


def _solve(model: Any, gap: float, deadline: float) -> Outcome:
    left_s = max(deadline - time.perf_counter(), 0.05)
    # So few binaries are settled sooner by branching than by HiGHS's heuristics.
    names = ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    options = {f"mip_heuristic_run_{name}": False for name in names}
    return solve_model(model, SolverSettings(gap=gap, time_limit_s=left_s), options=options)


def _best_for(plan: ForwardPlan, decisions: Sequence[Decision]) -> ForwardPlan:
    best = max(decisions, key=plan.book.objective)
    objective = plan.book.objective(best)
    outcome = replace(plan.outcome, objective=objective, bound=max(plan.outcome.bound, objective))
    return ForwardPlan(plan.book, best, outcome)


def _solve_or_settle(
    scenarios: ScenarioSet,
    fixed: Decision | None,
    *,
    terms: ForwardTerms,
    solver: SolverSettings | None,
) -> ForwardPlan:
    if fixed is None:
        return plan_forward(scenarios, terms, solver=solver)
    book = Book.of(scenarios, terms)
    profit = book.objective(fixed)
    outcome = Outcome(status="optimal", objective=profit, bound=profit, seconds=0, sense="max")
    return ForwardPlan(book, fixed, outcome)
