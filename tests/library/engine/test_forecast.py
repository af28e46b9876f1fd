import numpy as np
import pytest
from helpers import close, conditioned, random_model, record

import rkf
from rkf.support.matrices import dense
from rkf.systems import compartments


@pytest.mark.parametrize("steps", [None, 9])
def test_a_forecast_is_the_conditional_gaussian(steps):
    model = random_model(0, inputs=2, correlated=True, steps=steps)
    y, u = record(model, 9, gaps=0.2)
    found = rkf.KalmanFilter(model).forecast(y[:6], 3, u, keep=[3, 1])
    for i, k in enumerate(range(6, 9)):
        (mean, cov), m = conditioned(model, y, u, k, 6), model.at(k)
        close(found.states[i], mean[[3, 1]])
        close(found.states_std[i] ** 2, cov.diagonal()[[3, 1]])
        close(found.sensors[i], m.C @ mean + m.D @ u[k])
        close(found.sensors_std[i] ** 2, np.diag(m.C @ cov @ m.C.T + m.R))


MODEL = compartments.model(8, 2)
MODEL = MODEL.replace(A=np.triu(MODEL.A) + 0.3 * np.eye(8))
L = np.eye(2, 8) + 0.01
FILTERS = {
    "steady": lambda: rkf.KalmanFilter(MODEL).steady(),
    "balanced": lambda: rkf.BalancedFilter(MODEL, 2),
    "reduced": lambda: rkf.ReducedModelFilter(MODEL, 2),
    "localized": lambda: rkf.LocalizedFilter(MODEL, range(4), "open-loop"),
    "ensemble": lambda: rkf.EnsembleFilter(MODEL, 5),
    "rank": lambda: rkf.ReducedRankFilter(MODEL, 3),
    "constrained": lambda: rkf.ConstrainedFilter(MODEL, L.T),
    "projection": lambda: rkf.OptimalProjectionFilter(MODEL, L),
    "two-step": lambda: rkf.OptimalProjectionFilter(MODEL, L, "two-step"),
    "subspace": lambda: rkf.SubspaceFilter(MODEL, 2, L),
    "static": lambda: rkf.StaticFilter(MODEL),
}


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_expects_what_its_run_would(name):
    f, y = FILTERS[name](), record(MODEL, 14)[0]
    found = f.forecast(y[:10], 4)
    y[10:13] = np.nan
    run = f.run(y, covariances="diagonal" if name != "static" else False)
    close(found.states, run.forecast[10:])
    close(found.sensors[3], y[13] - run.innovations[13])
    if name == "static":
        assert found.states_std is None and found.sensors_std is None
    elif name != "steady":
        close(found.states_std**2, run.forecast_cov[10:])
        close(found.sensors_std[3, 0], run.innovations[13, 0] / run.standardized[13, 0])
    else:
        kalman = rkf.KalmanFilter(MODEL).forecast(np.zeros((500, MODEL.n_sensors)), 4)
        close(found.states_std, kalman.states_std)
        close(found.sensors_std, kalman.sensors_std)


def test_a_steady_design_knows_its_error_for_one_step_only():
    f = rkf.SubspaceFilter(MODEL, 2, L, "steady")
    found = f.forecast(record(MODEL, 5)[0], 2)
    close(found.states_std[0] ** 2, rkf.exact_error(f).forecast.diagonal(), 1e-6)
    assert np.isnan(found.states_std[1]).all() and np.isfinite(found.states).all()


def test_a_state_that_is_never_pinned_down():
    model = rkf.Model(A=np.eye(2), C=[[1, 1]], Q=1, R=1, diffuse=True)
    found = rkf.KalmanFilter(model).forecast([1.0, 3.0], 2)
    total = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=2, R=1, diffuse=True)).forecast([1.0, 3.0], 2)
    assert np.isinf(found.states_std).all()
    close(found.sensors_std, total.sensors_std)
    close(found.sensors, total.sensors)


@pytest.mark.parametrize(
    ("make", "tol"),
    [
        (rkf.ExtendedKalmanFilter, 1e-5),
        (lambda m: rkf.ReducedRankFilter(m, 4), 1e-5),
        (lambda m: rkf.EnsembleFilter(m, 4000), 0.08),
    ],
)
def test_a_nonlinear_filter_on_a_linear_step(make, tol):
    m = random_model(1)
    noise = {"Q": m.noise(), "R": m.R, "x0": m.x0, "P0": m.P0}
    model = rkf.NonlinearModel(lambda x, u, k: dense(m.A) @ x, C=m.C, vectorized=True, **noise)
    y = record(m, 6)[0]
    found, exact = (f.forecast(y, 3, keep=[2, 0]) for f in (make(model), rkf.KalmanFilter(m)))
    for name in ("states", "sensors"):
        spread = getattr(exact, f"{name}_std")
        close(getattr(found, f"{name}_std"), spread, tol)
        assert (abs(getattr(found, name) - getattr(exact, name)) < 2 * tol * spread).all()


def test_the_future_must_be_given():
    model = random_model(0, inputs=1)
    y, u = record(model, 6)
    f = rkf.KalmanFilter(model)
    with pytest.raises(ValueError, match="future inputs"):
        f.forecast(y, 2, u)
    with pytest.raises(ValueError, match="ahead is 0"):
        f.forecast(y, 0, u)
    close(f.forecast(y, 2, 0.5).sensors, f.forecast(y, 2, np.full(8, 0.5)).sensors)
    with pytest.raises(ValueError, match="given for 6 steps, but 8"):
        rkf.KalmanFilter(random_model(0, steps=6)).forecast(y, 2)


def test_an_array_without_axes_is_refused_as_by_run():
    f = rkf.KalmanFilter(rkf.Model(A=1, B=1, C=1, Q=1, R=1))
    with pytest.raises(ValueError, match="u has 1 rows"):
        f.forecast([1, 2], 2, np.array(1.0))
