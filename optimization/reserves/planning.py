"""Plan reserve bids by any of the four methods, and score a plan on any scenarios."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optimization.reserves.bids import Bids, charge_on_arrival
from optimization.reserves.fleet import read_fleet
from optimization.reserves.market import ANY_PRICE, SERIES, Market, Menu, single_prices
from optimization.reserves.model import Problem
from optimization.reserves.search import Goal
from optimization.reserves.settlement import check_bids, settle
from optimization.reserves.solving import Found, solve_by_vehicle, solve_whole
from optimization.reserves.terms import ReserveTerms
from optimization.twostage import Mapper, NoPlanError, Outcome, SolverSettings
from optimization.twostage.outcome import Status, relative_gap
from scenarios import InputError, ScenarioSet
from scenarios.sampling import match_moments

DEFAULT_GAP = 0.01
_WHOLE_UP_TO_VEHICLES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class ReservePlan:
    """Bids that passed their check.

    Attributes:
        fitted: The scenarios that the plan was made from.
        unreachable_kwh: The part of the targets that full power cannot reach. It is not penalised.
    """

    outcome: Outcome
    terms: ReserveTerms
    fitted: ScenarioSet
    first_stage: Bids
    sessions: list[str]
    unreachable_kwh: float

    @property
    def bids(self) -> pd.DataFrame:
        """The trades and the reserve bids of each period."""
        return self.first_stage.table(self.fitted.times)

    @property
    def schedule(self) -> pd.DataFrame:
        """Each vehicle's planned power and its part of the reserves."""
        return self.first_stage.schedule(self.fitted.times, self.sessions)

    def settle(self, scenarios: ScenarioSet) -> pd.DataFrame:
        """The cost by part in each scenario of a set with the same periods, on any dates."""
        if (len(scenarios.times), scenarios.step) != (len(self.fitted.times), self.fitted.step):
            raise InputError("the scenarios to settle must have the periods of the plan")
        return _settled(self.first_stage, scenarios, self.terms)


def plan_reserves(
    scenarios: ScenarioSet,
    terms: ReserveTerms | None = None,
    *,
    solver: SolverSettings | None = None,
    polish: bool = True,
    seed: int = 0,
    mapper: Mapper = map,
    show: Callable[[str], None] = lambda state: None,
) -> ReservePlan:
    """Find the trades and bids of least expected cost for the set's vehicles.

    Args:
        solver: By default a gap of 1%. Its method `auto` decomposes fleets of more than four.
        polish: The gap is a share of the objective or of 1, whichever is larger, which is loose
            for a few vehicles. This spends some seconds more on their plan.
        seed: For the choice of `terms.fit_scenarios`.
    """
    started = time.time()
    terms, solver = terms or ReserveTerms(), solver or SolverSettings(gap=DEFAULT_GAP)
    fleet, sessions, unreachable_kwh = read_fleet(scenarios, terms)
    fitted = matched_subset(scenarios, terms.fit_scenarios, seed=seed)
    market, menu, fixed_price = _outlook(Market.of(fitted, day_ahead=terms.day_ahead), terms)
    problem = Problem(fleet=fleet, market=market, menu=menu, taper_from=terms.taper_from)
    goal = Goal(solver.gap, started + solver.time_limit_s, polish)
    large = solver.method == "auto" and len(fleet) > _WHOLE_UP_TO_VEHICLES
    if (large or solver.method == "decomposition") and fleet.slot_counts().any():
        found = solve_by_vehicle(problem, goal, mapper, show)
    else:
        found = solve_whole(problem, goal)
    bids, objective = found.bids, _checked_cost(found, market, terms)
    if fixed_price is not None:
        offered = ~np.isnan(bids.price_per_mw_h)
        bids = replace(bids, price_per_mw_h=np.where(offered, fixed_price, np.nan))
    # A fleet that is never plugged in has only one plan.
    bound = min(found.bound, objective) if fleet.slot_counts().any() else objective
    status = _status(relative_gap(objective, bound), goal)
    return ReservePlan(
        outcome=Outcome(
            status=status, objective=objective, bound=bound, seconds=time.time() - started
        ),
        terms=terms,
        fitted=fitted,
        first_stage=bids,
        sessions=sessions,
        unreachable_kwh=unreachable_kwh,
    )


def settle_on_arrival(scenarios: ScenarioSet, terms: ReserveTerms | None = None) -> pd.DataFrame:
    """The baseline, in the form of `ReservePlan.settle`: charging at once at real-time prices."""
    terms = terms or ReserveTerms()
    fleet = read_fleet(scenarios, terms)[0]
    return _settled(charge_on_arrival(fleet, terms.taper_from), scenarios, terms)


def matched_subset(scenarios: ScenarioSet, keep: int | None, *, seed: int = 0) -> ScenarioSet:
    """Equally likely scenarios whose mean and variance match the whole set's."""
    Market.of(scenarios)  # refuses bad series, even in scenarios that are left out
    if keep is None or keep >= len(scenarios):
        return scenarios
    draws = np.hstack([scenarios.series[name] for name in SERIES])
    rng = np.random.default_rng(seed)
    chosen = match_moments(draws, keep, rng, probability=scenarios.probability)
    return scenarios.select(chosen, np.full(keep, 1 / keep))


def _outlook(market: Market, terms: ReserveTerms) -> tuple[Market, Menu, np.ndarray | None]:
    """The market as the method sees it, its menu, and any prices that it sets beforehand."""
    always = np.full((2, market.periods), ANY_PRICE if terms.reserves else np.nan)
    priced = terms.bids == "priced" and terms.reserves
    if terms.model == "deterministic":
        price = market.price_to_clear(terms.acceptance) if priced else always
        return market.expected(price), single_prices(always), price
    return (
        market,
        market.price_levels(terms.price_levels) if priced else single_prices(always),
        None,
    )


def _checked_cost(found: Found, market: Market, terms: ReserveTerms) -> float:
    """Settle the bids apart from the solver, which must have claimed no better and no worse."""
    check_bids(found.bids, market, terms.taper_from)
    cost = float(market.probability @ settle(found.bids, market, terms)["cost"])
    slack = 1e-6 * max(1, abs(cost), len(found.bids.fleet))
    if not found.bound - slack <= cost <= found.claimed + slack:
        raise NoPlanError(
            f"the plan failed its check: it settles at {cost:.6f}, but the solver put it between "
            f"{found.bound:.6f} and {found.claimed:.6f}"
        )
    return cost


def _status(gap: float, goal: Goal) -> Status:
    if gap <= goal.gap + 1e-8:
        return "optimal"
    return "time_limit" if time.time() >= goal.deadline - 0.1 else "stalled"


def _settled(bids: Bids, scenarios: ScenarioSet, terms: ReserveTerms) -> pd.DataFrame:
    labels = pd.DataFrame({"scenario": scenarios.names, "probability": scenarios.probability})
    return labels.join(settle(bids, Market.of(scenarios), terms))
