import pickle
import warnings

import cantilever
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close, random_model, record
from scipy import sparse
from scipy.optimize import minimize

import rkf
from rkf.tuning.likelihood.variances import Variances

NILE = sm.datasets.nile.load().data.volume.to_numpy()
PUBLISHED = np.array([1469.1, 15099])  # Durbin and Koopman's, to the digits that they print
FORMS = {  # the variances from the parameters, the reverse, and the bounds
    "bounded": (lambda p: p, lambda v: v, (0, None)),
    "unbounded": (lambda p: p, lambda v: v, None),
    "log": (np.exp, np.log, None),
    "root": (np.square, np.sqrt, None),
}


def level(variances):
    return rkf.Model(A=1, C=1, Q=variances[0], R=variances[1], diffuse=True)


def quietly(*arguments, **options):
    """A fit, whose notes must be the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = rkf.fit(*arguments, **options)
    assert [(w.category, str(w.message)) for w in caught] == [
        (rkf.FitWarning, note) for note in found.notes
    ]
    return found


def in_form(form, build, y, variances):
    """The fit, and its variances."""
    if form == "model":
        found = quietly(build(np.array(variances)), y, Q="diagonal")
        return found, found.parameters
    there, back, bounds = FORMS[form]
    found = quietly(lambda p: build(there(p)), y, start=back(variances), bounds=bounds)
    return found, there(found.parameters)


@pytest.mark.parametrize(
    ("form", "unit", "wrong"),
    [("model", unit, wrong) for unit in (1e-7, 1e7) for wrong in ([1e6, 1e-6], [1e-6, 1e6])]
    + [("model", 1, [1e6, 1e6]), ("model", 1e-9, [1e18, 1e18]), ("log", 1e7, [1e-6, 1e6])]
    + [("bounded", 1e-7, [1e6, 1e-6]), ("unbounded", 1e7, [1e6, 1e6]), ("root", 1, [1e-6, 1e-6])],
)
def test_the_nile_from_far_away_in_any_units(form, unit, wrong):
    found, variances = in_form(form, level, NILE * unit, PUBLISHED * wrong * unit**2)
    np.testing.assert_allclose(variances / unit**2, PUBLISHED, rtol=1e-4)
    assert found.converged and not found.notes
    assert found.loglik == pytest.approx(rkf.KalmanFilter(found.model).run(NILE * unit).loglik)


@pytest.mark.slow
@pytest.mark.parametrize(("trend", "season"), [("llevel", None), ("lltrend", 4)])
def test_likelihood_errors_and_forecast_are_statsmodels(trend, season):
    y = NILE.copy()
    if season:
        rng = np.random.default_rng(1)
        slope, steps, noise, swing = rng.standard_normal((4, 160))
        y = np.cumsum(np.cumsum(0.2 * slope) + steps) + noise
        y += np.cumsum(swing.reshape(-1, 4), axis=0).ravel()
    y[[1, 40, 41]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, trend, seasonal=season, use_exact_diffuse=True)
    theirs = peer.fit(disp=False)
    parts = {"A": peer["transition"], "C": peer["design"], "G": peer["selection"]}
    found = quietly(rkf.Model(**parts, Q=1, R=1, diffuse=True), y, Q="diagonal")
    assert theirs.llf - 1e-7 < found.loglik < theirs.llf + 1e-2 and not found.notes
    there = peer.smooth(np.roll(found.parameters, 1), cov_type="approx")
    np.testing.assert_allclose(np.roll(found.errors, 1), there.bse, rtol=3e-3)
    ahead, expected = rkf.KalmanFilter(found.model).forecast(y, 9), there.get_forecast(9)
    close(ahead.sensors[:, 0], expected.predicted_mean)
    close(ahead.sensors_std[:, 0], expected.se_mean)


@pytest.mark.slow
def test_errors_are_the_scatter_of_many_fits_and_no_alarm_is_false():
    truth, fits = rkf.Model(A=0.9, C=1, Q=1, R=1, P0=5), []
    for seed in range(60):
        fits.append(quietly(truth, rkf.simulate(truth, 400, seed=seed).y))
    assert not any(found.notes for found in fits)
    values, errors = (np.array([getattr(f, n) for f in fits]) for n in ("parameters", "errors"))
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.25)
    assert 0.88 < np.mean(abs(values - 1) < 2 * errors) < 1


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 60])
def test_gaps_inputs_correlations_and_varying_matrices(steps):
    model = random_model(3, n=2, d=1, inputs=1, correlated=True, steps=steps)
    y, u = record(model, 60, gaps=0.1)
    found = quietly(model, y, u, R="diagonal")
    m, fitted = model.at(7), found.model.at(7)

    def correlations(m):
        joint = np.block([[m.Q, m.S], [m.S.T, m.R]])
        return joint / np.sqrt(np.outer(joint.diagonal(), joint.diagonal()))

    close(correlations(fitted), correlations(m))
    assert found.names[1] == ("R[0] factor" if steps else "R[0]")
    given = np.append(m.Q, m.R.diagonal()) if steps else 1
    close(np.append(fitted.Q, fitted.R.diagonal()), found.parameters * given)
    build = Variances(model, "scale", "diagonal", y, u, {}).build
    cost = lambda p: -rkf.KalmanFilter(build(p)).run(y, u).loglik  # noqa: E731
    better = minimize(cost, found.parameters, method="Nelder-Mead", options={"maxfev": 40})
    assert found.loglik > -better.fun - 1e-6


def test_what_is_not_fitted_is_kept():
    model = rkf.Model(A=np.diag([0.9, 0.5, 0.2]), C=[[1, 1, 1]], Q=[2, 0, 1], R=0.3)
    y = record(model, 200)[0]
    found = quietly(model, y, Q="diagonal", R=None)
    assert found.names == ("Q[0]", "Q[2]") and found.model.R == 0.3
    close(found.model.Q, np.diag(np.insert(found.parameters, 1, 0)))
    found = quietly(model, y)
    assert found.names == ("Q factor", "R")
    close(found.model.Q, found.parameters[0] * model.Q)
    assert "Q factor" in str(pickle.loads(pickle.dumps(found)))


def test_a_regression_has_its_textbook_errors_though_they_are_correlated():
    u = np.column_stack([np.ones(40), np.arange(1980.0, 2020)])
    y = u @ [-3e8, 2e5] + 1e5 * np.random.default_rng(0).standard_normal(40)
    build = lambda p: rkf.Model(A=0, C=0, D=[p[:2]], Q=0, R=np.exp(p[2]))  # noqa: E731
    found, ols = quietly(build, y, u, start=[0, 0, 0]), sm.OLS(y, u).fit()
    np.testing.assert_allclose(found.parameters[:2], ols.params, rtol=1e-5)
    np.testing.assert_allclose(found.errors[:2], ols.bse * np.sqrt(38 / 40), rtol=1e-2)
    assert not found.notes


@pytest.mark.parametrize(
    ("form", "unit"), [("model", 1e-8), ("model", 1e8), *((f, 1e3) for f in FORMS)]
)
def test_a_variance_at_zero_is_told(form, unit):
    y = unit * np.random.default_rng(0).standard_normal(31)
    y = np.diff(y)  # even steadier than a constant level allows
    found, variances = in_form(form, level, y, np.array([1.0, 1.0]) * unit**2)
    (note,) = found.notes
    assert note.startswith(found.names[0]) and "zero" in note and found.converged
    assert form != "log" or (found.parameters[0] > -100 and not found.refusal)
    close(variances, [0, y.var(ddof=1)], 1e-4)
    assert np.isnan(found.errors[0]) and found.errors[1] > 0


@pytest.mark.slow
def test_the_higher_of_two_peaks_is_found():
    y = sm.datasets.sunspots.load().data.SUNACTIVITY.to_numpy()
    lower = rkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[577, 1e-9], R=1e-9, diffuse=True)
    found, peer = (
        quietly(lower, y, Q="diagonal"),
        sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True),
    )
    assert found.loglik > rkf.KalmanFilter(lower).run(y).loglik + 16
    assert found.loglik > peer.fit(disp=False).llf - 1e-6


def test_a_tiny_variance_is_not_zero():
    model = rkf.Model(A=np.eye(2), C=np.eye(2), Q=[1e-14, 1e6], R=[1e-14, 1e6], diffuse=True)
    y = record(model.replace(diffuse=None, P0=0), 150)[0]
    found = quietly(model.replace(Q=1, R=1), y, Q="diagonal", R="diagonal")
    assert not found.notes
    assert (abs(found.parameters - [1e-14, 1e6] * 2) < 3 * found.errors).all()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_parameters_that_stand_in_for_each_other(unit):
    y = NILE[:50] * unit
    twice = rkf.Model(A=1, G=[[1, 3]], C=1, Q=1, R=1, diffuse=True)
    found, single = quietly(twice, y, Q="diagonal"), quietly(level([1, 1]), y)
    assert "cannot tell Q[0] and Q[1] apart" in found.notes[-1]
    assert found.loglik == pytest.approx(single.loglik, abs=1e-6)
    assert found.errors[2] == pytest.approx(single.errors[1], rel=1e-2)

    found = quietly(lambda p: level([p[0] * p[1], p[2]]), y, start=[unit, 5 * unit, unit**2])
    assert "cannot tell p[0] and p[1] apart" in found.notes[0] and len(found.notes) == 1
    assert np.isinf(found.errors[:2]).all()

    # Only the first reading separates these two.
    white = rkf.Model(A=0, C=1, Q=1, R=1, P0=unit**2)
    found = quietly(white, unit * np.random.default_rng(2).normal(0, 2, 300))
    assert "cannot tell Q and R apart" in found.notes[-1]


def test_a_parameter_without_effect_and_one_that_is_held():
    bounds = [(0, None), (15099, 15099), (None, None)]
    found = quietly(level, NILE, start=[1e3, 15099, 1], bounds=bounds, names=["q", "r", "spare"])
    assert len(found.notes) == 1 and "cannot tell the value of spare:" in found.notes[0]
    assert found.parameters[0] == pytest.approx(1469.1, rel=1e-3)
    assert np.isnan(found.errors[1]) and np.isinf(found.errors[2])


def test_no_convergence_is_told():
    found = quietly(level([1e6, 1]), NILE, max_evaluations=3)
    assert not found.converged and "not converged" in found.notes[0] and "not conv" in str(found)
    # The likelihood of a constant record rises for ever as the noises shrink.
    endless = level([1, 1]).replace(diffuse=None)
    assert not quietly(endless, np.full(8, 0.5), max_evaluations=200).converged
    jumping = quietly(lambda p: level([1e3 * round(p[0]), p[1]]), NILE[:40], start=[9, 1e4])
    assert not jumping.converged


def test_readings_far_from_zero_keep_their_errors():
    near, far = (quietly(level([1, 1]), NILE + offset) for offset in (0, 1e12))
    np.testing.assert_allclose(far.parameters, near.parameters, rtol=0.02)
    np.testing.assert_allclose(far.errors, near.errors, rtol=0.05)


@pytest.mark.slow
def test_noises_that_are_functions_or_change_size():
    model = rkf.Model(A=0.8, C=[[1], [2]], Q=1, R=1)
    y = record(model, 80)[0]
    for how in ("scale", "diagonal"):
        fixed, called = (quietly(m, y, R=how) for m in (model, model.replace(R=lambda k: 2.0)))
        close(called.model.at(5).R, fixed.model.R, 1e-3)
    ragged = rkf.multirate(-1, [[1], [1]], [2, 3], 10, intensity=2, R=0.3).model
    y = rkf.simulate(ragged, ragged.horizon, seed=0).y
    assert quietly(ragged, y).loglik > rkf.KalmanFilter(ragged).run(y).loglik
    with pytest.raises(ValueError, match="changes size"):
        rkf.fit(ragged, y, R="diagonal")


def test_a_start_that_contradicts_the_record_is_told():
    found = quietly(rkf.Model(A=1, C=1, Q=1, R=1), NILE + 1e4)
    assert "first reading" in found.notes[-1]


def test_a_function_that_raises():
    def walled(error):
        def build(p):
            if p[0] > 500:
                raise error
            return level(p)

        return build

    found = quietly(walled(ValueError("too rough")), NILE, start=[100, 1e4])
    assert "too rough" in found.notes[0] and "too rough" in str(found)
    held = quietly(level([500, 1]), NILE, Q=None)
    assert found.loglik == pytest.approx(held.loglik, abs=1e-2)
    with pytest.raises(KeyError, match="typo") as caught:
        rkf.fit(walled(KeyError("typo")), NILE, start=[100, 1e4])
    assert "raised this for [" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="too rough"):
        rkf.fit(walled(ValueError("too rough")), NILE, start=[600, 1e4])
    with pytest.raises(ValueError, match="gave a NoneType"):
        rkf.fit(lambda p: level(p) if p[0] < 500 else None, NILE, start=[100, 1e4])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (level([1, 1]), {"Q": "full"}, "expected one of"),
        (level([1, 1]), {"Q": None, "R": None}, "both None"),
        (level([0, 1]), {}, "Q is zero"),
        (level([1, 1]), {"start": [1]}, "only for a function"),
        (level([1, 1]), {"metod": 1}, "metod"),
        (level([1, 1]), {"y": [1, np.nan, 2]}, "y has 1 reading"),
        (level([1, 1]), {"y": np.full(9, 0.1)}, "exactly"),
        (level([1, 1]), {"y": np.ones((9, 2))}, "one column for each sensor"),
        (level, {}, "start is missing"),
        (level, {"start": [1, 1], "Q": None}, "Q or R is given"),
        (level, {"start": [1, 1], "bounds": [(2, 3), (0, 9)]}, r"p\[0\] starts at 1"),
        (level, {"start": [1, 1], "bounds": [1, 2, 3]}, "a pair"),
        (level, {"start": [1, 1], "names": ["q"]}, "a list of 2"),
        ("nile", {}, "is a str"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ValueError, match=message):
        rkf.fit(model, **{"y": NILE} | options)


def chain(kind, Q, R):
    n = 30
    A = sparse.diags_array([0.3, 0.3, 0.35], offsets=[-1, 0, 1], shape=(n, n))
    parts = {"C": np.eye(n)[[3, 20]], "G": np.eye(n)[:, [2, 22]], "Q": Q, "R": R, "P0": 0}
    if kind == "discrete":
        return rkf.Model(A=A, **parts)
    return rkf.ContinuousModel(A=A - sparse.eye_array(n), E=2 * sparse.eye_array(n), dt=3, **parts)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_through_a_reduced_model(kind):
    y = rkf.simulate(chain(kind, [40, 90], 0.3), 150, seed=0).y
    for how in ("scale", "diagonal"):
        full, small = (quietly(chain(kind, 1, 1), y, Q=how, order=n) for n in (None, 10))
        np.testing.assert_allclose(small.parameters, full.parameters, rtol=2e-3)
        assert type(small.model) is type(chain(kind, 1, 1)) and small.model.n_states == 30
        assert full.loglik == pytest.approx(rkf.KalmanFilter(full.model).run(y).loglik)
    built = quietly(lambda p: chain(kind, p[:2], p[2]), y, start=full.parameters * 1.2, order=10)
    np.testing.assert_allclose(built.parameters, full.parameters, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"diffuse": True}, {"diffuse": [1]}, {"P0": 1e15}, {}])
def test_the_compiled_likelihood_is_the_filters(start, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("RKF_COMPILED", "1")
    model = random_model(0, n=3, d=2, inputs=1).replace(Q=[1, 2], R=[3, 4])
    y, u = record(model, 40, gaps=0.2)
    problem = Variances(model.replace(**start), "diagonal", "diagonal", y, u, {})
    rng = np.random.default_rng(0)
    for p in 10 ** rng.uniform(-3, 3, (12, 4)) * (rng.random((12, 4)) > [0.3, 0, 0.3, 0]):
        run = rkf.KalmanFilter(problem.build(p)).run(y, u)
        with monkeypatch.context() as patch:
            patch.delattr(Variances, "_run")
            point = problem.evaluate(p)
        assert point.loglik == pytest.approx(run.loglik, rel=1e-8)
        close(point.standardized, np.nan_to_num(run.standardized).ravel(), 1e-7)


def test_one_variance_for_sensors_that_come_and_go():
    model = rkf.Model(A=0.9, C=[np.ones((2 - k % 2, 1)) for k in range(40)], Q=1, R=1)
    y = rkf.simulate(model, 40, seed=0).y
    padded = [np.append(row, np.nan)[:2] for row in y]
    close(
        rkf.fit(model, y).parameters, rkf.fit(model.replace(C=[[1], [1]]), padded).parameters, 1e-4
    )
    with pytest.raises(ValueError, match="R at step 1"):
        rkf.fit(model, y, R="diagonal")


@pytest.mark.slow
def test_a_fit_on_a_mesh_is_that_in_modal_coordinates():
    mesh, modes = cantilever.nodal(20)[0], cantilever.modal(20, 40)[0]
    y = rkf.simulate(modes, 60, seed=0).y
    assert rkf.fit(mesh, y).parameters == pytest.approx(rkf.fit(modes, y).parameters, rel=1e-4)
