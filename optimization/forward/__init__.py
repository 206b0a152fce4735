"""Forward contracts and retail prices, after Rashidizadeh-Kermani et al. (2018)."""

from optimization.forward.builtin import builtin_case, parking_lot_from_history
from optimization.forward.planning import (
    ForwardPlan,
    plan_forward,
    trace_frontier,
    value_of_planning,
)
from optimization.forward.terms import ForwardTerms

__all__ = [
    "ForwardPlan",
    "ForwardTerms",
    "builtin_case",
    "parking_lot_from_history",
    "plan_forward",
    "trace_frontier",
    "value_of_planning",
]
