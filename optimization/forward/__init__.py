"""Forward contracts and retail prices, after Rashidizadeh-Kermani et al. (2018)."""

from optimization.forward.builtin import (
    parking_lot_day,
    parking_lot_from_history,
    parking_lot_terms,
)
from optimization.forward.planning import (
    ForwardPlan,
    measure_forward_value,
    plan_forward,
    trace_frontier,
)
from optimization.forward.terms import ForwardTerms

__all__ = [
    "ForwardPlan",
    "ForwardTerms",
    "measure_forward_value",
    "parking_lot_day",
    "parking_lot_from_history",
    "parking_lot_terms",
    "plan_forward",
    "trace_frontier",
]
