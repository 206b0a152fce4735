"""The feeder, its AC power flow, and its limits on a fleet."""

from optimization.grid.feeder import Feeder
from optimization.grid.files import load_feeder
from optimization.grid.pandapower_import import from_pandapower
from optimization.grid.settings import GridSettings

__all__ = ["Feeder", "GridSettings", "from_pandapower", "load_feeder"]
