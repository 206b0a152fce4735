from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from scenarios import InputError, ScenarioSet, read_set
from scenarios.reduction import backward_reduction, forward_selection, reduce_set
from scenarios.weighing import as_points

METHODS = pytest.mark.parametrize("method", [forward_selection, backward_reduction])


def cloud(seed, count):
    rng = np.random.default_rng(seed)
    return rng.lognormal(size=(count, 3)) + 1000, rng.dirichlet(np.ones(count))


def left(points, probability, kept):
    return probability @ cdist(points, points[list(kept)]).min(axis=1)


def plain_set(**series):
    count, periods = np.shape(next(iter(series.values())))
    return ScenarioSet(
        names=tuple("abcdefgh"[:count]),
        probability=np.full(count, 1 / count),
        times=pd.date_range("2026-01-01", periods=periods, freq="h", tz="UTC"),
        series=series,
    )


@METHODS
def test_by_hand(method):
    found = method([0, 1, 10], 2, probability=[0.5, 0.2, 0.3])
    assert dict(zip(found.kept, found.probability, strict=True)) == pytest.approx({0: 0.7, 2: 0.3})
    assert found.distance == pytest.approx(0.2)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(8, 130), st.integers(1, 7))
def test_forward_selection_takes_the_steps_of_brute_force(seed, count, keep):
    points, probability = cloud(seed, count)
    kept = list(forward_selection(points, keep, probability=probability).kept)
    for step in range(keep):
        best = min(left(points, probability, [*kept[:step], row]) for row in range(count))
        assert left(points, probability, kept[: step + 1]) == pytest.approx(best)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(8, 25), st.integers(1, 7))
def test_backward_reduction_takes_the_steps_of_brute_force(seed, count, keep):
    points, probability = cloud(seed, count)
    kept = range(count)
    while len(kept) > keep:
        kept = min(combinations(kept, len(kept) - 1), key=lambda k: left(points, probability, k))
    assert tuple(backward_reduction(points, keep, probability=probability).kept) == kept


@METHODS
def test_the_distance_is_that_of_optimal_transport(method):
    points, probability = cloud(1, 30)
    found = method(points, 4, probability=probability)
    transport = linprog(
        cdist(points, points[found.kept]).ravel(),
        A_eq=np.vstack([np.kron(np.eye(30), np.ones(4)), np.tile(np.eye(4), 30)]),
        b_eq=np.concatenate([probability, found.probability]),
    )
    assert found.distance == pytest.approx(transport.fun)


@METHODS
@pytest.mark.parametrize("keep", [2, 3, 5, 9])
def test_equal_rows_are_kept_once_each(method, keep):
    found = method([[1, 1], [1, 1], [4, 5], [1, 1], [4, 5]], keep)
    assert len(set(found.kept)) == min(keep, 5)
    assert found.distance == 0
    assert found.probability.min() >= 0.2
    assert found.probability.sum() == pytest.approx(1)


@METHODS
def test_bad_input_is_refused(method):
    with pytest.raises(InputError, match="at least 1"):
        method([1, 2], 0)
    with pytest.raises(InputError, match="not finite"):
        method([1, np.nan], 1)
    with pytest.raises(InputError, match="sum to 2"):
        method([1, 2], 1, probability=[1, 1])


def test_kinds_weigh_alike_and_values_of_one_unit_keep_their_size():
    points = as_points(plain_set(load_kw=[[0], [600]], pv_kw=[[0], [800]], a_per_mwh=[[1], [2]]))
    assert points[1] == pytest.approx([0.6, 0.8, 1])


def test_a_weight_shifts_the_choice():
    both = plain_set(x_kw=[[0], [0], [1], [1]], wind=[[0], [1], [0], [1]])
    for kind, column in [("power", "x_kw"), ("wind", "wind")]:
        reduced, _ = reduce_set(both, 2, weights={kind: 10})
        assert sorted(reduced.series[column].ravel()) == [0, 1]
    with pytest.raises(InputError, match="cannot weigh sun"):
        reduce_set(both, 2, weights={"sun": 1})


def test_scenarios_that_differ_only_in_their_fleet_are_told_apart(cases):
    whole = read_set(cases / "twelve_cars")
    alike = replace(whole, series={"load_kw": np.full((6, 24), 0.1)})
    reduced, distance = reduce_set(alike, len(set(whole.fleets)))
    assert set(reduced.fleets) == set(whole.fleets)
    assert distance == pytest.approx(0)
    assert reduce_set(alike, 1)[1] > 0.1
