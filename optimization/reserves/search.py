"""Solve one model: round its relaxation, search around that plan, and only then branch on all.

The relaxation lets a bid be a curve of several prices. It is close to the optimum and uses one
price nearly everywhere, so rounding it gives in a second what HiGHS alone takes long to find.
"""

import time
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from optimization.reserves.model import UNITS_PER_MONEY, ReserveModel
from optimization.twostage.solving import CompiledModel, accept

_UNUSED_KW = 1e-7
_SETTLED = 1e30  # a use beside which any rounding error vanishes


@dataclass(frozen=True)
class Goal:
    """When to stop. Times are those of `time.time`, so that other processes can keep them.

    Attributes:
        gap: As everywhere in fleetbid, a share of the objective or of 1, whichever is larger.
        polish_until: One vehicle's night costs far less than 1. So until this time, the search
            goes on for the gap as a share of the objective itself.
    """

    gap: float
    deadline: float
    polish_until: float = 0


class Search:
    """The best plan so far, with its `objective`, and the best `bound`, both in money."""

    def __init__(self, model: ReserveModel, goal: Goal) -> None:
        self.objective, self.bound = np.inf, -np.inf
        self._goal, self._compiled = goal, CompiledModel(model.pyomo)
        self._highs = self._compiled.highs
        options = [option for choice in model.choices for option in choice]
        self._picked = self._compiled.columns(option.picked for option in options)
        self._starts = np.cumsum([0, *map(len, model.choices)])
        uses = self._compiled.columns(each for option in options for each in option.uses)
        ends = np.cumsum([0, *(len(option.uses) for option in options)])
        shape = (len(options), self._highs.getNumCol())
        self._uses = sparse.csr_array((np.ones(len(uses)), uses, ends), shape)
        self._seen = np.zeros(len(options), bool)
        self._best = np.zeros(0)

    def relax(self) -> bool:
        """Solve the linear relaxation for a bound, and tell whether there was time for it."""
        self._set_kind(highspy.HighsVarType.kContinuous)
        if finished := self._run(self._goal.deadline):
            self.bound = self._value()
        return finished

    def dive(self) -> bool:
        """Settle the clearest mixed choice and solve again, until no choice is mixed."""
        lower = np.zeros(len(self._picked))
        while True:
            leaders, doubt = self._leaders(settled=lower == 1)
            mixed = np.flatnonzero(doubt > 0)
            lower[leaders[mixed[doubt[mixed].argmin()]] if len(mixed) else leaders] = 1
            self._set_bounds(lower, np.ones(len(lower)))
            if not self._run(self._goal.deadline):
                return False
            if not len(mixed):
                self._seen[leaders] = True
                self._keep()
                return True

    def branch(self) -> None:
        """Reach the gap: among the options that the dive met if possible, else among all."""
        goal = self._goal
        self._improve(self._seen, floor=1, until=(time.time() + goal.deadline) / 2)
        self._improve(np.ones_like(self._seen), floor=1, until=goal.deadline)

    def polish(self) -> None:
        """Try for the gap as a share of the objective itself."""
        until = min(self._goal.polish_until, self._goal.deadline)
        self._improve(self._seen, floor=0, until=until)
        # Branching lifts the bound slowly, so it can close only a gap that is nearly closed.
        if self.objective - self.bound <= 2 * self._allowed(floor=0):
            self._improve(np.ones_like(self._seen), floor=0, until=until)

    def load(self) -> None:
        """Copy the best plan to the model's variables."""
        solution = highspy.HighsSolution()
        solution.col_value = self._best
        accept(self._highs.setSolution(solution), "the best plan")
        self._compiled.load_values()

    def _improve(self, options: np.ndarray, *, floor: float, until: float) -> None:
        """Branch on some options, until the gap to a share of max(floor, |objective|) is met."""
        allowed, whole = self._allowed(floor), options.all()
        if self.objective - self.bound <= allowed + 1e-9 or time.time() >= until:
            return
        gap = self._goal.gap / (1 if whole else 2)
        self._load_binaries(options)
        self._compiled.set_options(
            {
                "time_limit": max(until - time.time(), 1e-3),
                "objective_target": (self.bound + 0.95 * allowed) * UNITS_PER_MONEY,
                "mip_rel_gap": gap,
                "mip_abs_gap": max(gap * floor * UNITS_PER_MONEY, 1e-6),
                "mip_feasibility_tolerance": 1e-7,
            }
        )
        accept(self._highs.run(), "to solve")
        info = self._highs.getInfo()
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            self._keep()
        if whole and np.isfinite(info.mip_dual_bound):
            self.bound = max(self.bound, info.mip_dual_bound / UNITS_PER_MONEY)

    def _load_binaries(self, options: np.ndarray) -> None:
        """Start a new HiGHS, with a clock and a basis of its own, from the best plan."""
        model, self._highs = self._highs.getLp(), highspy.Highs()
        self._compiled.highs = self._highs
        self._compiled.set_options({"output_flag": False})
        accept(self._highs.passModel(model), "the model")
        self._set_kind(highspy.HighsVarType.kInteger)
        self._set_bounds(np.zeros(len(options)), options.astype(float))
        columns = np.arange(len(self._best), dtype=np.int32)
        accept(self._highs.setSolution(len(columns), columns, self._best), "the first plan")

    def _allowed(self, floor: float) -> float:
        return self._goal.gap * max(floor, abs(self.objective))

    def _leaders(self, settled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each choice's most used option, and the share of its use that falls on the others."""
        use = self._uses @ np.array(self._highs.getSolution().col_value)
        use[use < _UNUSED_KW] = 0
        self._seen |= use > 0
        use[settled] = _SETTLED
        by_choice = np.split(use, self._starts[1:])[:-1]
        leaders = self._starts[:-1] + np.array([each.argmax() for each in by_choice], int)
        total = np.array([each.sum() for each in by_choice])
        return leaders, (total - use[leaders]) / np.maximum(total, _UNUSED_KW)

    def _keep(self) -> None:
        if self._value() < self.objective:
            self.objective = self._value()
            self._best = np.array(self._highs.getSolution().col_value)

    def _value(self) -> float:
        return float(self._highs.getInfo().objective_function_value) / UNITS_PER_MONEY

    def _run(self, until: float) -> bool:
        return self._compiled.run(until - time.time())

    def _set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        accept(self._highs.changeColsBounds(len(lower), self._picked, lower, upper), "a bound")

    def _set_kind(self, kind: highspy.HighsVarType) -> None:
        kinds = np.full(len(self._picked), int(kind), np.uint8)
        accept(self._highs.changeColsIntegrality(len(kinds), self._picked, kinds), "the binaries")
