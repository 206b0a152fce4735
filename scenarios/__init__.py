"""The scenario set and its files, and the ways to generate and reduce one."""

from scenarios.errors import InputError
from scenarios.files import read_set, write_set
from scenarios.scenario_set import ScenarioSet

__all__ = ["InputError", "ScenarioSet", "read_set", "write_set"]
