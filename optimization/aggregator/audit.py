"""Turn a solver's answer into a plan: tidy its schedules, check them, and cost them afresh."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from optimization.aggregator.day import Day
from optimization.aggregator.market import settle
from optimization.aggregator.plan import Accounts, Plan, Totals, settle_accounts
from optimization.batteries import Schedule, check_schedule
from optimization.batteries.coupling import FleetSolution
from optimization.twostage import NoPlanError

_SHORT_FROM_KWH = 1e-6


def audit(day: Day, solution: FleetSolution, method: str) -> Plan:
    """Raise NoPlanError unless every limit holds and the solver's objective is borne out."""
    bids_kw = solution.first_stage + 0.0
    totals, netted = _net_overlap(day, solution, bids_kw)
    accounts = settle_accounts(day, totals, bids_kw)
    _check_grid(accounts)
    claimed = solution.outcome
    objective = day.settings.risk.blend(accounts.penalised_costs, day.scenarios.probability)
    slack = 1e-5 * max(1, abs(objective), np.abs(list(accounts.parts.values())).max())
    if not claimed.bound - slack <= objective <= claimed.objective + slack:
        raise NoPlanError(
            f"the plan failed its check: its schedules cost {objective:.6f}, but the solver "
            f"claims from {claimed.bound:.6f} to {claimed.objective:.6f}"
        )
    outcome = replace(claimed, objective=objective, bound=float(min(claimed.bound, objective)))
    return Plan(outcome, method, bids_kw, accounts, lambda s: solution.schedule(s).without_overlap(netted[s]))


def add_up(day: Day, schedules: Iterable[Schedule]) -> Totals:
    """Check and sum each scenario's schedule."""
    return _stack([_summed(day, s, schedule) for s, schedule in enumerate(schedules)])


def _summed(day: Day, scenario: int, schedule: Schedule) -> Totals:
    check_schedule(schedule)
    charge_kw, discharge_kw, unmet_kwh = schedule.charge_kw, schedule.discharge_kw, schedule.unmet_kwh()
    by_slot = charge_kw, discharge_kw, schedule.wear(), np.minimum(charge_kw, discharge_kw)
    charge_kw, discharge_kw, wear, overlap_kw = (schedule.by_period(each)[None] for each in by_slot)
    short = np.flatnonzero(unmet_kwh > _SHORT_FROM_KWH)
    who = np.column_stack([np.full(len(short), scenario), day.fleets.spans[scenario, 0] + short])
    net_kw = schedule.net_kw(day.fleets.nodes).T[None]
    return Totals(charge_kw, discharge_kw, wear, overlap_kw, net_kw, unmet_kwh[short], who)


def _stack(parts: list[Totals]) -> Totals:
    return Totals(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _net_overlap(day: Day, solution: FleetSolution, bids_kw: np.ndarray) -> tuple[Totals, np.ndarray]:
    """Net a car's charging against its discharging, in each period where that costs nothing.

    Netting changes no battery's energy, so each period can be judged alone.
    """
    pairs = []
    for s in range(len(day.scenarios)):
        schedule = solution.schedule(s)
        summed = _summed(day, s, schedule)
        pairs.append((summed, _summed(day, s, schedule.without_overlap()) if summed.overlap_kw.any() else summed))
    solved, netted = (_stack(list(each)) for each in zip(*pairs, strict=True))

    def cost(totals: Totals) -> np.ndarray:
        positions = settle(day.market, bids_kw, totals.charge_kw, totals.discharge_kw)
        return positions.cost(day.market, bids_kw) + totals.wear

    free = (cost(netted) <= cost(solved) + 1e-10) & ~day.grid.state(netted.net_kw).violated
    names = "charge_kw", "discharge_kw", "wear", "overlap_kw"
    chosen = {name: np.where(free, getattr(netted, name), getattr(solved, name)) for name in names}
    net_kw = np.where(free[:, None], netted.net_kw, solved.net_kw)
    return replace(solved, **chosen, net_kw=net_kw), free


def _check_grid(accounts: Accounts) -> None:
    if accounts.grid.violated.any():
        scenarios, (s, t) = accounts.day.scenarios, np.argwhere(accounts.grid.violated)[0]
        raise NoPlanError(
            f"the plan failed its check: it breaks a limit of the grid in scenario "
            f"{scenarios.names[s]} at {scenarios.times[t].isoformat()}"
        )
