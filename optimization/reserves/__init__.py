"""Energy trades and reserve bids with a price, after van der Linden et al. (2018)."""

from optimization.reserves.builtin import builtin_case, simulated_nights
from optimization.reserves.experiments import run_experiments
from optimization.reserves.planning import ReservePlan, plan_reserves, settle_on_arrival
from optimization.reserves.terms import ReserveTerms

__all__ = [
    "ReservePlan",
    "ReserveTerms",
    "builtin_case",
    "plan_reserves",
    "run_experiments",
    "settle_on_arrival",
    "simulated_nights",
]
