"""A day-ahead schedule of generators, markets and batteries. After Soares et al. (2016)."""

from optimization.resources.builtin import builtin_case
from optimization.resources.solving import ResourcePlan, plan_resources, value_of_planning
from optimization.resources.terms import ResourceTerms

__all__ = ["ResourcePlan", "ResourceTerms", "builtin_case", "plan_resources", "value_of_planning"]
