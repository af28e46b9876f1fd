"""The three filters on nonlinear models."""

import pickle
import warnings

import numpy as np
import pytest
from helpers import close, random_model, record

import rkf
from rkf.systems import flow, lorenz63, lorenz96

FILTERS = {
    "extended": lambda model: rkf.ExtendedKalmanFilter(model, inflation=1.02),
    "reduced": lambda model: rkf.ReducedRankFilter(model, 3, inflation=1.02),
    "ensemble": lambda model: rkf.EnsembleFilter(model, 6, inflation=1.02, seed=4),
    "tapered": lambda model: rkf.EnsembleFilter(model, 6, localization=taper(model)),
    "local": lambda model: rkf.EnsembleFilter(
        model, 6, localization=taper(model), analysis="local"
    ),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
SERIES = "forecast", "analysis", "innovations", "standardized", "forecast_cov", "analysis_cov"


def taper(model):
    return rkf.sparse_taper(range(model.n_states), range(model.n_sensors), 60)


def wrapped(model, form="plain"):
    """A linear model in disguise."""

    def step(x, u, k):
        m = model.at(k)
        return ((m.A @ x).T + m.B @ u).T

    def measurement(x, u, k):
        return ((model.at(k).C @ x).T + model.at(k).D @ u).T

    return rkf.NonlinearModel(
        step,
        (lambda x, u, k: model.at(k).A) if form == "linearized" else None,
        **({"C": model.C} if model.D is None else {"measurement": measurement}),
        **{name: getattr(model, name) for name in ("G", "Q", "R", "x0", "P0", "n_inputs")},
        vectorized=form == "vectorized",
    )


def same(found, expected, tol):
    for name in SERIES:
        close(getattr(found, name), getattr(expected, name), tol)
    assert found.loglik == pytest.approx(expected.loglik, rel=tol)


@pytest.mark.parametrize(
    ("form", "steps"), [("plain", None), ("vectorized", 15), ("linearized", 15)]
)
@pytest.mark.parametrize("function", [False, True])
def test_a_linear_model_in_disguise_gives_the_linear_results(form, function, steps):
    model = random_model(0, n=5, d=3, inputs=2, steps=steps)
    model = model if function else model.replace(D=None)
    y, u = record(model, 15, gaps=0.3)
    disguised = wrapped(model, form)
    for ours, linear in zip(
        *(rkf.simulate(m, 15, u, seed=1) for m in (disguised, model)), strict=True
    ):
        close(ours, linear)
    pairs = [(rkf.ExtendedKalmanFilter, rkf.KalmanFilter)]
    pairs += [
        (FILTERS[name],) * 2 for name in ["reduced", "ensemble"] + ["tapered"] * (not function)
    ]
    for make, linear in pairs:
        expected = linear(model).run(y, u, covariances=True)
        same(make(disguised).run(y, u, covariances=True), expected, 1e-7)


def test_the_extended_filter_takes_a_linear_model_whose_sensors_come_and_go():
    model = random_model(1)
    model = model.replace(C=[model.C[: 1 + k % 2] for k in range(8)], R=0.5)
    y = rkf.simulate(model, 8, seed=0).y
    found, expected = rkf.ExtendedKalmanFilter(model).run(y), rkf.KalmanFilter(model).run(y)
    close(found.analysis, expected.analysis)
    close(np.concatenate(found.standardized), np.concatenate(expected.standardized))


def pendulum(units=(1.0, 1.0), offset=0.0):
    """A pendulum of which the sine of the angle is read, in any units and from any origin."""
    units = np.array(units)

    def step(x, u, k):
        angle, speed = x / units - offset
        return units * (offset + np.array([angle + 0.1 * speed, speed - 0.1 * np.sin(angle)]))

    return rkf.NonlinearModel(
        step,
        measurement=lambda x, u, k: np.sin(x[0] / units[0] - offset),
        x0=units * (offset + np.array([1.0, 0.0])),
        Q=1e-4 * units**2,
        R=0.01,
        P0=0.05 * units**2,
    )


@pytest.mark.parametrize(("units", "offset"), [((1, 1), 0), ((1e-9, 1e8), 0), ((1, 1), 1e5)])
def test_the_extended_filter_against_its_equations_with_exact_jacobians(units, offset):
    y = rkf.simulate(pendulum(), 40, seed=0).y
    x, P, expected = np.array([1.0, 0.0]), 0.05 * np.eye(2), []
    for reading in y:
        C = np.array([[np.cos(x[0]), 0]])
        K = P @ C.T / (C @ P @ C.T + 0.01)
        x, P = x + K @ (reading - np.sin(x[0])), P - K @ C @ P
        expected.append(x)
        A = np.array([[1, 0.1], [-0.1 * np.cos(x[0]), 1]])
        x, P = pendulum().step(x, None, 0), 1.05**2 * (A @ P @ A.T + 1e-4 * np.eye(2))
    found = rkf.ExtendedKalmanFilter(pendulum(units, offset), inflation=1.05).run(y)
    close(found.analysis / units - offset, expected, 1e-6)


def test_full_rank_is_the_extended_filter():
    y = rkf.simulate(pendulum(), 30, seed=0).y
    filters = rkf.ReducedRankFilter(pendulum(), 2), rkf.ExtendedKalmanFilter(pendulum())
    same(*(f.run(y, covariances=True) for f in filters), 1e-7)


def test_the_ensemble_finds_the_moments_that_linearizing_misses():
    model = rkf.NonlinearModel(lambda x, u, k: x * x, C=1, x0=1, R=1, P0=4, vectorized=True)
    found = rkf.EnsembleFilter(model, 200_000).run([None, None], covariances="diagonal")
    close([found.forecast[1, 0], found.forecast_cov[1, 0]], [1 + 4, 4 * 4 + 2 * 4**2], 0.02)


@each_filter
def test_streaming_keep_and_a_second_run_agree(make):
    model = lorenz63.model(substeps=2)
    y = record(model, 20, gaps=0.3)[0]
    f = make(model)
    whole = f.run(y, covariances=True)
    part = pickle.loads(pickle.dumps(f)).run(y, keep=[2, 0], covariances="diagonal")
    close(part.analysis, whole.analysis[:, [2, 0]])
    close(part.analysis_cov, whole.analysis_cov[:, [2, 0], [2, 0]])
    assert (np.isnan(whole.standardized) == np.isnan(y)).all()
    stream = f.stream()
    for k, reading in enumerate(y):
        with pytest.raises(ValueError, match=f"y at step {k} has shape"):
            stream.step([1.0])
        close(stream.spread**2, whole.forecast_cov[k].diagonal())
        update = stream.step(reading)
        close(update.analysis, whole.analysis[k])
        update.forecast[:] = update.analysis[:] = np.nan
    assert isinstance(stream, rkf.Stream) and stream.loglik == pytest.approx(whole.loglik)


@each_filter
def test_a_forecast_is_a_run_on_missing_readings(make):
    f = make(lorenz63.model(substeps=2))
    y = rkf.simulate(f.model, 10, seed=0).y
    ahead = f.forecast(y, 4, keep=[1])
    whole = f.run([*y, *[None] * 4], covariances="diagonal")
    close(ahead.states, whole.forecast[10:, [1]])
    close(ahead.states_std**2, whole.forecast_cov[10:, [1]])
    close(ahead.sensors, whole.forecast[10:])
    close(ahead.sensors_std**2, whole.forecast_cov[10:] + 2)


@each_filter
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x * np.nan, "returned NaN at step 3"),
        (lambda x: np.ma.masked_all(2), "returned NaN at step 3"),
        (lambda x: x + np.inf, "an infinite value at step 3"),
        (lambda x: x[:1], r"returned shape \(1,\) at step 3; expected \(2,\)"),
        (lambda x: x + 1j, "complex128 entries at step 3"),
        (lambda x: None, "object entries at step 3"),
        (lambda x: float("one"), "model's step at step 3"),
    ],
)
def test_a_bad_step_is_reported_with_its_number(make, fault, message):
    model = rkf.NonlinearModel(lambda x, u, k: fault(x) if k == 3 else x, C=[1, 0], x0=[0, 0], R=1)
    with pytest.raises(ValueError, match=message):
        make(model).run(np.zeros(6))
    with pytest.raises(ValueError, match=message):
        rkf.simulate(model, 6)


@each_filter
def test_overflow_is_called_instability(make):
    model = rkf.NonlinearModel(lambda x, u, k: 1e40 * x, C=[1, 1], x0=[1, 1], R=1)
    with pytest.raises(rkf.UnstableError, match="step"):
        make(model).run([None] * 5 + [1.0] * 5)


@each_filter
def test_lasting_surprise_draws_one_warning_and_outliers_draw_none(make):
    model = rkf.NonlinearModel(lambda x, u, k: x / 2, C=1, x0=0, Q=0.01, R=1)
    y = rkf.simulate(model, 60, seed=0).y
    y[::7] = 30
    with warnings.catch_warnings(action="error"):
        make(model).run(y)
    y[10:] = 30
    with pytest.warns(rkf.DivergenceWarning, match=r"diverged by step [12]\d") as caught:
        make(model).run(y)
    assert [warning.filename for warning in caught] == [__file__]


@each_filter
def test_what_needs_gains_in_advance_is_refused(make):
    f = make(lorenz63.model())
    for ask in (f.steady, f.steady_step, lambda: rkf.exact_error(f), lambda: rkf.exact_error(f, 3)):
        with pytest.raises(ValueError, match="gains depend on the readings"):
            ask()
    with pytest.raises(ValueError, match="R is not given"):
        make(flow.model())


@pytest.mark.parametrize(
    "make",
    [
        rkf.KalmanFilter,
        rkf.FixedGainFilter,
        rkf.StaticFilter,
        lambda model: rkf.BalancedFilter(model, 2),
        lambda model: rkf.ReducedModelFilter(model, 2),
        lambda model: rkf.ResidualBalancedFilter(model, [0], 1),
        lambda model: rkf.LocalizedFilter(model, [0]),
        lambda model: rkf.ConstrainedFilter(model, np.eye(3, 1)),
        lambda model: rkf.OptimalProjectionFilter(model, np.eye(1, 3)),
        lambda model: rkf.SubspaceFilter(model, 1, np.eye(1, 3)),
    ],
)
def test_the_other_filters_name_the_three(make):
    with pytest.raises(ValueError, match="ExtendedKalmanFilter, EnsembleFilter and ReducedRank"):
        make(lorenz63.model())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda model: rkf.EnsembleFilter(model, 24, inflation=1.02), 0.19),
        (lambda model: localized(model, inflation=1.03), 0.235),
        (lambda model: localized(model, inflation=1.045, analysis="local"), 0.235),
        (lambda model: rkf.ExtendedKalmanFilter(model, inflation=1.06), 0.23),
    ],
)
def test_the_published_scores_on_lorenz_96(make, limit):
    model = lorenz96.model()
    x, y = rkf.simulate(model, 1400, seed=101)
    found = make(model).run(y, covariances="diagonal")
    error = np.sqrt(np.square(found.analysis - x).mean(axis=1))[400:].mean()
    assert 0.16 < error < limit
    assert 0.8 < np.sqrt(found.analysis_cov[400:].mean()) / error < 1.4


@pytest.mark.slow
def test_from_a_sharp_start_half_the_rank_is_as_good_as_all_of_it():
    model = lorenz96.model().replace(P0=1e-6)
    x, y = rkf.simulate(model, 800, seed=101)
    runs = (rkf.ReducedRankFilter(model, rank, inflation=1.06).run(y) for rank in (20, 40))
    half, whole = (np.std((found.analysis - x)[400:]) for found in runs)
    assert half == pytest.approx(whole, rel=0.05)


def localized(model, **options):
    return rkf.EnsembleFilter(model, 7, localization=lorenz96.taper(40, 14), **options)


def test_too_few_members_diverge_on_lorenz_96():
    model = lorenz96.model()
    with pytest.warns(rkf.DivergenceWarning):
        rkf.EnsembleFilter(model, 7, inflation=1.04).run(rkf.simulate(model, 150, seed=0).y)


@each_filter
def test_a_heading_is_followed_through_north(make):
    def compass(x, u, k):
        return u[0] + (x[0] - u[0] + 180) % 360 - 180

    A, parts = np.array([[1, 1], [0, 1]]), dict(x0=[350, 5], Q=[0, 0.01], R=9, P0=[100, 4])
    plain = rkf.NonlinearModel(lambda x, u, k: A @ x, measurement=lambda x, u, k: x[0], **parts)
    y = rkf.simulate(plain, 90, seed=0).y
    y[::7] = np.nan
    found = make(plain.replace(measurement=compass, n_inputs=1)).run(
        y % 360, np.nan_to_num(y % 360)
    )
    assert np.ptp(found.analysis[:, 0]) > 180
    close(found.analysis, make(plain).run(y).analysis, 1e-6)


@pytest.mark.parametrize(
    "make",
    [
        *FILTERS.values(),
        lambda model: rkf.BalancedFilter(model, 2),
        lambda model: rkf.LocalizedFilter(model, range(model.n_states)),
        lambda model: rkf.KalmanFilter(model).steady(),
        lambda model: rkf.AdaptiveEstimator(model, np.eye(1, model.n_states), nc=1),
    ],
)
def test_a_filter_without_a_smoother_names_those_with_one(make):
    model = random_model(0).replace(R=1)
    with pytest.raises(ValueError, match="no smoother; KalmanFilter and ReducedModelFilter"):
        make(model).smooth(record(model, 3)[0], covariances=True)
