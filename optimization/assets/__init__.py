"""What the resource schedule and the tariff share: generators, markets, storage, load control."""

from optimization.assets.settlement import Dispatch
from optimization.assets.terms import (
    Generator,
    LoadControl,
    Market,
    Program,
    Renewable,
    Storage,
)

__all__ = ["Dispatch", "Generator", "LoadControl", "Market", "Program", "Renewable", "Storage"]
