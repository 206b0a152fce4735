from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from scenarios import InputError
from scenarios.sampling import (
    interval_normal,
    match_moments,
    normal_errors,
    normal_intervals,
    product_tree,
    roulette_wheel,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("persistence", [0, 0.8])
def test_normal_errors_have_the_mean_spread_and_persistence_asked_for(rng, persistence):
    forecast = np.array([10.0, 20, 40])
    draws = normal_errors(forecast, 0.1 * forecast, 40_000, rng, persistence=persistence)
    assert draws.mean(axis=0) == pytest.approx(forecast, rel=0.002)
    assert draws.std(axis=0) == pytest.approx([1, 2, 4], rel=0.02)
    assert np.corrcoef(draws.T)[0] == pytest.approx([1, persistence, persistence**2], abs=0.02)


def test_five_intervals_match_the_normal_table():
    centres, probability = normal_intervals()
    assert centres.tolist() == [-2, -1, 0, 1, 2]
    assert probability == pytest.approx([0.0668, 0.2417, 0.3829, 0.2417, 0.0668], abs=5e-5)


def test_each_interval_is_drawn_as_often_as_it_is_likely(rng):
    levels, counts = np.unique(interval_normal([100] * 10, 5, 2000, rng), return_counts=True)
    assert levels.tolist() == [90, 95, 100, 105, 110]
    assert stats.chisquare(counts, 20_000 * normal_intervals()[1]).pvalue > 0.01


def test_the_wheel_never_stops_on_a_zero_and_refuses_bad_weights(rng):
    assert set(roulette_wheel([2, 0, 6], 200, rng)) == {0, 2}
    with pytest.raises(InputError, match="not all zero"):
        roulette_wheel([0, 0], 1, rng)


def test_the_tree_by_hand():
    branches, probability = product_tree([[0.25, 0.75], [0.5, 0.3, 0.2]])
    assert branches.tolist() == [[0, 0, 0, 1, 1, 1], [0, 1, 2, 0, 1, 2]]
    assert probability == pytest.approx([0.125, 0.075, 0.05, 0.375, 0.225, 0.15])


def test_matched_subset_is_the_best_of_all_whatever_the_units(rng):
    draws = rng.lognormal(size=(12, 3))

    def error(rows):
        part = draws[list(rows)]
        apart = [part.mean(axis=0) - draws.mean(axis=0), part.std(axis=0) - draws.std(axis=0)]
        return ((apart / draws.std(axis=0)) ** 2).sum()

    rescaled = np.column_stack([draws * [1, 1e6, 1e-3], np.full(12, 0.1)])
    assert tuple(match_moments(rescaled, 4, rng)) == min(combinations(range(12), 4), key=error)


def test_matching_honours_probabilities_and_can_keep_all(rng):
    draws = [[-1], [1], [9], [11]]
    assert match_moments(draws, 2, rng, probability=[0, 0, 0.5, 0.5]).tolist() == [2, 3]
    assert match_moments(draws, 4, rng).tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="cannot keep 5 of 4"):
        match_moments(draws, 5, rng)
