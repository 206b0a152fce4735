"""What the resource schedule and the tariff share: generators, markets, storage, load control."""

from optimization.assets.settlement import Balancing
from optimization.assets.terms import (
    Generator,
    LoadControl,
    Program,
    Renewable,
    SaleMarket,
    Storage,
)

__all__ = ["Balancing", "Generator", "LoadControl", "Program", "Renewable", "SaleMarket", "Storage"]
