import numpy as np
import pyomo.environ as pyo
import pytest

from optimization.twostage import RiskSettings, SolverSettings, cvar, solve_model
from optimization.twostage.risk import blend_costs


@pytest.mark.parametrize(("confidence", "tail"), [(0, 3.3), (0.8, 7), (0.9, 10), (0.99, 10)])
def test_cvar_by_hand(confidence, tail):
    costs, probability = np.array([4.0, 10, 1, 99]), np.array([0.4667, 0.1, 0.4333, 0])
    assert cvar(costs, probability, confidence) == pytest.approx(tail, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_the_lp_form_equals_the_sorted_one(seed):
    rng = np.random.default_rng(seed)
    costs, probability = rng.normal(size=6), rng.dirichlet(np.ones(6))
    risk = RiskSettings(weight=rng.choice([0.3, 1]), confidence=rng.uniform(0, 0.99))
    model = pyo.ConcreteModel()
    model.objective = pyo.Objective(expr=blend_costs(model, costs.tolist(), probability, risk))
    outcome = solve_model(model, SolverSettings())
    assert outcome.objective == pytest.approx(risk.blend(costs, probability))
