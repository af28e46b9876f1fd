import warnings

import numpy as np
import pytest

import rkf
from rkf.systems import compartments

# Steady tr P (forecast) from an independent implementation, by (case, order, sensor variance):
# none, FOKF, KFEBRM, LKF, LKFRBT, then LKFCOLC, LKFCCLC, OLSS, CLSS.
TABLE = {
    (1, 5, 3): "131.578947 33.383196 33.383196 106.636288 106.636288"
    " 38.320881 52.207584 35.088159 49.130627",
    (2, 5, 3): "53.931597 49.417710 49.569247 49.597085 49.597085"
    " 49.493798 49.428648 49.723236 49.418507",
    (1, 5, 1): "131.578947 28.444520 28.444520 105.136176 105.136176"
    " 29.435203 52.139901 28.790150 47.558526",
    (1, 10, 1): "131.578947 28.444520 28.444520 85.737308 28.444520"
    " 29.425270 28.551911 28.790150 28.548076",
    (2, 5, 1): "53.931597 48.221249 48.521203 48.397090 48.397090"
    " 48.327270 48.225996 48.463676 48.221986",
    (2, 10, 1): "53.931597 48.221249 48.221255 48.224906 48.221268"
    " 48.222340 48.221574 48.463676 48.221249",
}
WRONG_Q = {
    1: [68.998355, 92.819979, 51.134560, 90.988407],
    2: [48.379766, 48.355439, 52.557129, 49.937916],
}


def case(number, variance=1, **options):
    disturbance = {1: "common", 2: "independent"}[number]
    return compartments.model(disturbance=disturbance, sensor_variance=variance, **options)


def static_family(model, order, **options):
    return [
        rkf.LocalizedFilter(model, range(order), "open-loop", **options),
        rkf.LocalizedFilter(model, range(order), "closed-loop", **options),
        rkf.StaticFilter(model, "open-loop", **options),
        rkf.StaticFilter(model, "closed-loop", local=range(order), **options),
    ]


def costs(filters):
    return [np.trace(rkf.exact_error(f).forecast) for f in filters]


@pytest.mark.parametrize("number, order, variance", TABLE)
def test_reference_costs(number, order, variance):
    model = case(number, variance)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rkf.OrderWarning)
        filters = [
            rkf.FixedGainFilter(model),
            rkf.KalmanFilter(model),
            rkf.BalancedFilter(model, order),
            rkf.LocalizedFilter(model, range(order)),
            rkf.ResidualBalancedFilter(model, range(5), order - 5),
            *static_family(model, order),
        ]
    expected = [float(word) for word in TABLE[number, order, variance].split()]
    np.testing.assert_allclose(costs(filters), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("number", WRONG_Q)
def test_reference_costs_with_a_wrong_static_q(number):
    filters = static_family(case(number), 5, static_Q=0.01)
    np.testing.assert_allclose(costs(filters), WRONG_Q[number], rtol=0, atol=1e-6)


def test_reference_hankel_values():
    expected = [4.45506627, 2.44490166, 1.91408716, 1.25997027, 1.077422]
    np.testing.assert_allclose(rkf.balance(case(2)).hsv[:5], expected, atol=1e-7)
    expected = [8.54131, 0.706010, 0.254075]
    np.testing.assert_allclose(rkf.balance(case(1, ends="open")).hsv[:3], expected, rtol=2e-6)


@pytest.mark.parametrize("n", [6, 25, 60, 150])
def test_a_common_disturbance_excites_one_mode(n):
    model = case(1, n_cells=n)
    for same in (model, model.replace(G=None, Q=np.ones((n, n)))):
        with pytest.warns(rkf.OrderWarning, match="minimal order 1,"):
            bal = rkf.balance(same, 5)
        assert bal.order == 1
        assert bal.hsv[0] == pytest.approx(np.sqrt(5) / 0.19)


def test_impossible_fractions_are_refused():
    with pytest.raises(ValueError, match="exchange is 0.5"):
        compartments.model(exchange=0.5)
