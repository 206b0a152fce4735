import numpy as np
import pytest

from optimization.grid import Feeder, GridSettings, load_feeder


@pytest.fixture(scope="session")
def ieee34():
    return load_feeder(GridSettings())


@pytest.fixture(scope="session")
def one_line():
    """10 ohm at 10 kV: a load of P kW sees v (1 - v) = P / 10,000, and collapses past 2,500."""
    return Feeder(
        buses=("source", "end"),
        ends=np.array([[0, 1]]),
        impedance_ohm=np.array([10 + 0j]),
        load_share=np.array([0, 1 + 0j]),
        pv_share=np.array([0, 1.0]),
        nominal_kv=10,
    )
