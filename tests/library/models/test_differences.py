"""Slopes by finite differences are right, or are said not to be."""

import math
import pickle
import warnings

import numpy as np
import pytest
from helpers import close

import rkf
from rkf.systems import lorenz63, lorenz96

pytestmark = pytest.mark.filterwarnings("error")
FILTERS = {
    "extended": rkf.ExtendedKalmanFilter,
    "reduced": lambda model: rkf.ReducedRankFilter(model, model.n_states),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)


def bisected(x):
    """The root z of z³ + z = x, to a tolerance of 1e-6."""
    low, high = -8.0, 8.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if middle**3 + middle < x else (low, middle)
    return low


RIGHT = {  # the function, the point, its spread, the slope, and the slope's relative tolerance
    "offset": (lambda x: 1.5e11 + x, 0, 1, 1, 1e-4),
    "smaller offset": (lambda x: 1e8 + 2 * x, 0.3, 1, 2, 1e-4),
    "larger offset": (lambda x: 1e13 - x, 5, 1, -1, 2e-3),
    "curved offset": (lambda x: 1e9 + math.sin(x), 1, 0.5, math.cos(1), 2e-3),
    "hidden offset": (lambda x: (1e11 + x) - 1e11, 0.3, 1, 1, 3e-3),
    "wrap": (lambda x: x % 360, 0, 2, 1, 1e-6),
    "before a wrap": (lambda x: x % 360, 360 - 1e-9, 2, 1, 1e-5),
    "after a wrap": (lambda x: (x + 10) % 360, 350 + 1e-7, 0.01, 1, 1e-5),
    "bearing": (lambda x: math.atan2(x, -2), 0, 0.1, -0.5, 1e-5),
    "near a kink": (abs, -1e-7, 1, -1, 1e-6),
    "near a jump": (lambda x: x + np.sign(x), 1e-8, 1, 1, 1e-3),
    "saturated": (lambda x: min(x, 1), 1.2, 1, 0, 0),
    "constant": (lambda x: 3, 1, 1, 0, 0),
    "rounded away": (lambda x: round(0.9 * x, 6), 0.3, 0.01, 0.9, 1e-4),
    "rounded": (lambda x: round(0.9 * x, 6), 0.3, 1, 0.9, 1e-4),
    "coarsely rounded": (lambda x: round(0.9 * x, 3), 0.3, 1, 0.9, 1e-3),
    "single": (lambda x: float(np.sin(np.float32(x))), 1, 0.1, math.cos(1), 2e-3),
    "hidden single": (lambda x: 0.1 * float(np.sin(np.float32(x))), 1, 0.1, 0.054030, 3e-3),
    "iterative": (bisected, 2, 0.3, 0.25, 5e-3),
    "NaN beyond": (lambda x: x + 1 - np.float64(x) ** 1.5, 0, 1, 1, 1e-4),
    "complex beyond": (lambda x: x + 1 - float(x) ** 1.5, 0, 1, 1, 1e-4),
    "error beyond": (lambda x: x - math.sqrt(1 - x) ** 3, 1, 1, 1, 1e-4),
    "near an edge": (math.log, 1e-7, 1, 1e7, 1e-4),
    "narrow domain": (math.asin, 0.6, 1e6, 1.25, 1e-4),
    "wide prior": (math.sin, 1, 1e6, math.cos(1), 1e-4),
    "steep": (math.exp, 1, 1e4, math.e, 1e-4),
}
DOUBTFUL = {  # the function, the point and its spread
    "kink": (abs, 0, 1),
    "clip": (lambda x: min(max(x, 0), 1), 1, 0.1),
    "sign": (np.sign, 0, 1),
    "infinite slope": (math.sqrt, 0, 1),
    "cube root": (np.cbrt, 0, 1),
    "stairs": (lambda x: round(x), 0.2, 1.3),
}


def lifted(function, units, vectorized):
    """A function of a number as one of a state, with both in other units."""
    each = np.vectorize(lambda x: units * function(x / units), otypes=[complex])
    return lambda x, u, k: np.real_if_close(each(x), 1e-300) if x.ndim == 1 + vectorized else None


def believed(make, place, function, x0, spread, units=1.0, vectorized=False):
    """The size of the slope, from the variance that the filter gives the function's value."""
    start = dict(x0=units * x0, P0=(units * spread) ** 2, vectorized=vectorized)
    function, R = lifted(function, units, vectorized), (0.1 * units * spread) ** 2
    if place == "step":
        stream = make(rkf.NonlinearModel(function, C=1, R=R, **start)).stream()
        stream.step(None)
        return stream.spread[0] / (units * spread)
    R = (0.01 * units) ** 2
    model = rkf.NonlinearModel(lambda x, u, k: x, measurement=function, R=R, **start)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*P0")
        variance = make(model).stream().expect()[1][0]
    return max(variance - R, 0) ** 0.5 / (units * spread)


@each_filter
@pytest.mark.parametrize("place", ["step", "measurement"])
@pytest.mark.parametrize("name", RIGHT)
def test_a_slope_that_can_be_had_is_right(make, place, name):
    *case, slope, tolerance = RIGHT[name]
    for units, vectorized in (1.0, False), (2.0**-40, True), (2.0**30, False):
        found = believed(make, place, *case, units, vectorized)
        assert found == pytest.approx(abs(slope), rel=tolerance)


@each_filter
@pytest.mark.parametrize(("place", "prefix"), [("step", ""), ("measurement", "measurement_")])
@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_slope_that_cannot_be_had_names_the_argument(make, place, prefix, name):
    with pytest.warns(UserWarning, match=f"{place} cannot be trusted.* a {prefix}linearization"):
        assert believed(make, place, *DOUBTFUL[name]) < 2


@each_filter
def test_a_function_of_one_point_is_refused(make):
    with pytest.raises(ValueError, match=r"both sides.* a linearization"):
        believed(make, "step", lambda x: math.sqrt(-x * x), 0, 1)


@each_filter
def test_a_reading_with_a_large_offset(make):
    model = rkf.NonlinearModel(lambda x, u, k: x, measurement=lambda x, u, k: 1.5e11 + x, x0=0, R=1)
    found = make(model).run([1.5e11 + 1], covariances=True)
    close([found.analysis.item(), found.analysis_cov.item()], [0.5, 0.5], 1e-4)


@each_filter
@pytest.mark.parametrize(
    ("step", "x0", "A"),
    [
        (lambda x: x + 1 - x**1.5, [0, 0], [[1, 0], [0, 1]]),
        (lambda x: [(x[0] + x[1]) % 360, x[1]], [359, 1], [[1, 1], [0, 1]]),
        (lambda x: [x[0] + x[1], x[1]], [1.5e11, 0], [[1, 1], [0, 1]]),
        (lambda x: [round(x[0] - x[1], 4), x[1]], [2, 1], [[1, -1], [0, 1]]),
    ],
)
@pytest.mark.parametrize("P0", [[[1, -0.5], [-0.5, 2]], [[0, 0], [0, 1]]])
def test_several_states_of_which_one_may_be_certain(make, step, x0, A, P0):
    model = rkf.NonlinearModel(lambda x, u, k: step(x), C=[1, 0], x0=x0, P0=P0, R=1)
    found = make(model).run([None, None], covariances=True).forecast_cov[1]
    close(found, A @ np.array(P0) @ np.transpose(A), 5e-4)


def test_rounding_of_any_coarseness_is_right_or_told():
    rng, right = np.random.default_rng(0), 0
    for x, digits in zip(rng.uniform(-3, 3, 200), rng.uniform(0, 12, 200), strict=True):
        stair = 10**-digits
        model = rkf.NonlinearModel(
            lambda x, u, k, stair=stair: stair * np.round((x + 0.3 * np.sin(x)) / stair),
            C=1,
            x0=x,
            vectorized=True,
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            slope = model.linearize([x], k=1, spread=np.ones(1))[1].item()
        assert caught or slope == pytest.approx(1 + 0.3 * np.cos(x), rel=0.05)
        right += not caught
    assert right > 120


@pytest.mark.parametrize(
    "function",
    [
        np.square,
        np.cos,
        np.tanh,
        lambda x: 1 + x**3,
        lambda x: 1 + x**8,
        lambda x: np.exp(-x * x),
        lambda x: np.hypot(x, 1),
        lambda x: np.sin(x) ** 2 + np.cos(x) ** 2 - 1,
        lambda x: np.logaddexp(x, 0),
    ],
)
def test_a_smooth_function_never_warns(function):
    model = rkf.NonlinearModel(lambda x, u, k: function(x), C=1, x0=0, vectorized=True)
    for x in (0, 1e-9, 0.7, 25):
        slope = (function(x + 1e-5) - function(x - 1e-5)) / 2e-5
        for spread in (0, 1e-20, 1e-9, 1e-4, 1, 30, 1e3):
            found = model.linearize([x], k=1, spread=np.array([spread]))[1].item()
            assert found == pytest.approx(slope, rel=0.02, abs=1e-2) or spread < 1e-4


@pytest.mark.parametrize(
    ("model", "rank"),
    [(lorenz63.model(substeps=5), None), (lorenz96.model(12), None), (lorenz96.model(12), 8)],
)
def test_a_smooth_model_is_run_twice_for_each_direction_and_once_more(model, rank):
    steps, y = [], rkf.simulate(model, 30, seed=0).y
    counted = model.replace(
        step=lambda x, u, k: steps.append(k) or model.step(x, u, k), vectorized=False
    )
    (rkf.ReducedRankFilter(counted, rank) if rank else rkf.ExtendedKalmanFilter(counted)).run(y)
    assert set(np.bincount(steps)) == {2 * (rank or model.n_states) + 1}


def distance(x, u, k):
    return np.abs(x[0])


def outward(x, u, k):
    return [1, 0]


def halved(x, u, k):
    return x / 2


@each_filter
def test_a_measurement_linearization_is_used(make):
    parts = dict(x0=[0, 0], R=1, P0=[[1, 0.5], [0.5, 1]])
    model = rkf.NonlinearModel(
        halved, measurement=distance, measurement_linearization=outward, **parts
    )
    linear, y = rkf.Model(A=np.eye(2) / 2, C=[1, 0], Q=0, **parts), [1.0, 2.0, 0.5]
    for same in (model, model.replace(Q=0), pickle.loads(pickle.dumps(model))):
        close(make(same).run(y).analysis, rkf.KalmanFilter(linear).run(y).analysis)
    assert model.replace(C=[1, 0]).measurement_linearization is None
    assert model.replace(measurement=distance).measurement_linearization is None
    with pytest.raises(ValueError, match=r"measurement_linearization at step 0 has shape \(2, 2\)"):
        make(model.replace(measurement_linearization=lambda x, u, k: np.eye(2))).run(y)
    with pytest.raises(ValueError, match="measurement_linearization is given with C"):
        model.replace(C=[1, 0], measurement_linearization=outward)


def test_a_model_pickled_without_a_measurement_linearization_takes_one():
    state = vars(rkf.NonlinearModel(halved, measurement=distance, x0=[1, 0], R=1))
    del state["measurement_linearization"], state["_given"]["measurement_linearization"]
    model = object.__new__(rkf.NonlinearModel)
    model.__setstate__(state)
    found = rkf.ExtendedKalmanFilter(model).run([2.0]).analysis
    model.measurement_linearization = outward
    close(rkf.ExtendedKalmanFilter(model.replace(Q=0)).run([2.0]).analysis, found, 1e-8)
    assert model.replace(Q=0).measurement_linearization is outward
