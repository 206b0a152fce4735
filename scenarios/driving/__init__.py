"""When cars plug in and what they need: by Monte Carlo, or from like days of a charging log."""

from scenarios.driving.drivers import Drivers, draw_fleets
from scenarios.driving.logged import LoggedDrivers
from scenarios.driving.placement import Placement, place_chargers
from scenarios.driving.settings import BatterySettings, DrivingSettings
from scenarios.driving.simulated import SimulatedDrivers

__all__ = [
    "BatterySettings",
    "Drivers",
    "DrivingSettings",
    "LoggedDrivers",
    "Placement",
    "SimulatedDrivers",
    "draw_fleets",
    "place_chargers",
]
