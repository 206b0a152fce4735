import numpy as np
import pandas as pd
import pytest

from optimization.tariff import fit_curves
from scenarios import InputError

PRICES = np.linspace(0.1, 0.3, 21)


def history(share, plugged_kw=50.0):
    columns = {"price_per_kwh": PRICES, "charge_kw": share * plugged_kw, "plugged_kw": plugged_kw}
    return pd.DataFrame({"group": "taxi"} | columns)


@pytest.mark.parametrize(
    ("shape", "curve"),
    [("linear", (0.9, -2)), ("quadratic", (0.8, 1, -9)), ("linear", (2.25, -9))],
    ids=["linear", "quadratic", "clipped at both ends"],
)
def test_a_curve_is_recovered(shape, curve):
    fit = fit_curves(history(np.polyval(curve[::-1], PRICES).clip(0, 1)), {"taxi": shape})["taxi"]
    assert fit.curve == pytest.approx(curve)
    assert fit.r_squared == pytest.approx(1)


def test_a_noisy_fit_agrees_with_numpy():
    rng = np.random.default_rng(0)
    share, plugged_kw = 0.9 - 2 * PRICES + rng.normal(0, 0.03, 21), rng.uniform(10, 90, 21)
    fit = fit_curves(history(share, plugged_kw), {"taxi": "linear"})["taxi"]
    curve, covariance = np.polyfit(PRICES, share, 1, w=plugged_kw**0.5, cov=True)
    assert fit.curve == pytest.approx(curve[::-1])
    assert fit.standard_errors == pytest.approx(np.diag(covariance)[::-1] ** 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"price_per_kwh": 0.2}, "21 rows at 1 different"),
        ({"group": "bus"}, "group taxi has 0 rows"),
        ({"charge_kw": 80}, "column charge_kw: 80 is above plugged_kw"),
        ({"charge_kw": -1}, "is negative"),
        ({"price_per_kwh": np.nan}, "is not a finite number"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        fit_curves(history(0.5).assign(**change), {"taxi": "linear"})
