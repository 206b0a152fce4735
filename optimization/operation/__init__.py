"""Operate a day: from firm bids and what has been seen, a setpoint for each car.

Names load on first use, so that reading the parameters does not import the solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optimization.operation.dispatching import Dispatch, dispatch, join
    from optimization.operation.outlook import Commitment, Outlook, Readings, look_ahead
    from optimization.operation.settings import DispatchSettings

__all__ = [
    "Commitment",
    "Dispatch",
    "DispatchSettings",
    "Outlook",
    "Readings",
    "dispatch",
    "join",
    "look_ahead",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{each}") for each in ("outlook", "dispatching"))
    return next(getattr(module, name) for module in modules if hasattr(module, name))
