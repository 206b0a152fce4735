"""An hourly price for charging, set together with the supply. After Soares et al. (2017)."""

from optimization.tariff.builtin import builtin_case
from optimization.tariff.curves import CurveFit, fit_curves
from optimization.tariff.plan import TariffDecisions, TariffPlan
from optimization.tariff.solving import plan_tariff, value_of_planning
from optimization.tariff.terms import DriverGroup, TariffTerms

__all__ = [
    "CurveFit",
    "DriverGroup",
    "TariffDecisions",
    "TariffPlan",
    "TariffTerms",
    "builtin_case",
    "fit_curves",
    "plan_tariff",
    "value_of_planning",
]
