import numpy as np
import pytest
from helpers import close, random_model, record

import rkf
from rkf.engine.linear_recurrence import recur


def family(model):
    triangular, _, order = rkf.block_triangular(model, lambda z: z.imag != 0)
    return {
        "kalman": lambda: rkf.KalmanFilter(model),
        "steady": lambda: rkf.KalmanFilter(model).steady(),
        "balanced": lambda: rkf.BalancedFilter(model, 3),
        "localized": lambda: rkf.LocalizedFilter(model, [3, 0, 1]),
        "open-loop": lambda: rkf.LocalizedFilter(model, [3, 0, 1], "open-loop"),
        "closed-loop": lambda: rkf.LocalizedFilter(model, [3, 0, 1], "closed-loop"),
        "residual": lambda: rkf.ResidualBalancedFilter(model, [0, 1], 2),
        "static": lambda: rkf.StaticFilter(model),
        "fixed": lambda: rkf.FixedGainFilter(model, 0.1 * model.C.T),
        "reduced-model": lambda: rkf.ReducedModelFilter(model, 3, inputs="both"),
        "constrained": lambda: rkf.ConstrainedFilter(model, np.eye(6, 2)),
        "ensemble": lambda: rkf.EnsembleFilter(model, 5),
        "reduced-rank": lambda: rkf.ReducedRankFilter(model, 3),
        "downdate": lambda: rkf.DowndateFilter(model, 3),
        "one-step": lambda: rkf.OptimalProjectionFilter(model, np.eye(2, 6)),
        "two-step": lambda: rkf.OptimalProjectionFilter(model, np.eye(2, 6), "two-step"),
        "optimal": lambda: rkf.OptimalProjectionFilter(model, np.eye(2, 6), "steady"),
        "subspace": lambda: rkf.SubspaceFilter(triangular, order, np.eye(order, 6), "two-step"),
    }


MODEL = random_model(3, n=6, inputs=2, correlated=True)
MODEL = MODEL.replace(A=0.7 * MODEL.A, C=np.eye(2, 6))
FAMILY = family(MODEL)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("name", FAMILY)
def test_stepping_gives_the_results_of_run(name):
    f = FAMILY[name]()
    y, u = record(MODEL, 700)
    y[200:203] = y[400:600, 1] = np.nan
    before = y.copy()
    est, stream = f.run(y, u), f.stream()
    updates = [stream.step(*row) for row in zip(y, u, strict=True)]
    close([update.forecast for update in updates], est.forecast)
    close([update.innovation for update in updates], est.innovations)
    if est.analysis is not None:
        close([update.analysis for update in updates], est.analysis)
    assert stream.loglik == pytest.approx(est.loglik, rel=1e-10)
    np.testing.assert_array_equal(y, before)
    np.testing.assert_array_equal(f.run(y, u).forecast, est.forecast)
    close(f.run(y, u, keep=[1, 0]).forecast, est.forecast[:, [1, 0]])


@pytest.mark.parametrize("name", FAMILY)
def test_exact_error_is_that_of_the_running_filter(name):
    """Every filter is affine in y, so its error follows from runs on unit readings."""
    f, steps = FAMILY[name](), 4
    missing = np.zeros((steps, 2), dtype=bool)
    missing[1, 0] = missing[2] = True
    u = np.random.default_rng(0).standard_normal((steps, 2))
    x, y = rkf.simulate(f.model, steps, u, seed=1, runs=100_000)

    def last_forecast(readings):
        return f.run(np.where(missing, np.nan, readings.reshape(steps, 2)), u).forecast[-1]

    offset = last_forecast(np.zeros(2 * steps))
    response = np.array([last_forecast(unit) - offset for unit in np.eye(2 * steps)]).T
    target = f.target_at(steps - 1)
    truth = x[-1] if target is None else target @ x[-1]
    error = truth - offset[:, None] - response @ y.reshape(2 * steps, -1)
    exact = rkf.exact_error(f, steps - 1, u=u, missing=missing)
    close(error @ error.T / error.shape[1], exact.forecast[-1], 0.02)


def test_a_settled_gain_is_not_recomputed():
    calls = []

    class Counting(rkf.KalmanFilter):
        def advance(self, k, P, gap):
            calls.append(k)
            return super().advance(k, P, gap)

    y, u = record(MODEL, 5000)
    y[2500] = np.nan
    Counting(MODEL).run(y, u)
    assert len(calls) < 150
    assert {2500, 2501, 2502} <= set(calls)


@pytest.mark.parametrize("steps", [1, 2, 15, 16, 17, 1000])
def test_the_blocked_recursion_is_the_plain_one(steps):
    rng = np.random.default_rng(steps)
    gain, signal = rng.standard_normal((6, 2)), rng.standard_normal((steps, 2))
    z = [np.ones(6)]
    for row in signal:
        z.append(MODEL.A @ z[-1] + gain @ row)
    close(recur(MODEL.A, gain, signal, z[0]), z, 1e-13)


def test_covariances_are_stored_only_on_request():
    y, u = record(MODEL, 200)
    f = FAMILY["localized"]()
    assert f.run(y, u).forecast_cov is None
    full = f.run(y, u, keep=[3, 0], covariances=True).analysis_cov
    diagonal = f.run(y, u, covariances="diagonal").analysis_cov
    close(diagonal[:, [3, 0]], np.einsum("kii->ki", full))
    assert np.isnan(diagonal[:, 2]).all()  # the filter knows nothing of this state's variance


def test_masked_and_pandas_readings_are_gaps():
    import pandas as pd

    y, u = record(MODEL, 20, gaps=0.2)
    f = FAMILY["kalman"]()
    masked = np.ma.array(np.nan_to_num(y), mask=np.isnan(y))
    for same in (masked, pd.DataFrame(y), pd.DataFrame(y).astype("Float64")):
        close(f.run(same, pd.DataFrame(u)).analysis, f.run(y, u).analysis)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(y=np.zeros((5, 3)), u=0), r"y has shape \(5, 3\); expected \(steps, 2\)"),
        (dict(y=np.zeros(2), u=0), r"y has shape \(2,\)"),
        (dict(y=[[0, 0], [0, np.inf]], u=0), r"y has an infinite value at \[1, 1\]"),
        (dict(y=[[0, 1j]], u=0), "y has complex"),
        (dict(y=[[0, 0], [0]], u=0), r"y at step 1 has shape \(1,\)"),
        (dict(y=np.zeros((0, 2)), u=0), "y has no rows"),
        (dict(y=np.zeros((5, 2))), "u is missing"),
        (dict(y=np.zeros((5, 2)), u=np.zeros((4, 2))), "u has 4 rows; expected 5"),
        (dict(y=[[0, 0]], u=[[0, np.nan]]), "u has NaN"),
        (dict(y=[[0, 0]], u=0, keep=[6]), "keep holds 6"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        FAMILY["kalman"]().run(**arguments)


def test_a_refused_reading_leaves_the_stream_as_it_was():
    y, u = record(MODEL, 2)
    stream = FAMILY["kalman"]().stream()
    stream.step(y[0], u[0])
    with pytest.raises(ValueError, match="infinite"):
        stream.step([np.inf, 0], u[1])
    close(stream.step(y[1], u[1]).analysis, FAMILY["kalman"]().run(y, u).analysis[1])


def test_a_short_sequence_is_named():
    model = random_model(0, steps=5)
    with pytest.raises(ValueError, match="A is given for 5 steps, but 6"):
        rkf.KalmanFilter(model).run(np.zeros((6, 2)))


def test_overflow_is_an_error_and_never_nan():
    f = rkf.FixedGainFilter(rkf.Model(A=1, C=1, Q=1, R=1), 5)
    with pytest.raises(rkf.UnstableError, match="overflowed by step 51[0-9]"):
        f.run(np.ones(2000))
