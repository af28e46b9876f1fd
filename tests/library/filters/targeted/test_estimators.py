"""The optimal-projection and subspace estimators."""

import warnings

import numpy as np
import pytest
from helpers import close, positive, random_model, record
from scipy.linalg import block_diag, solve_discrete_lyapunov

import rkf
from rkf.filters.targeted import descent
from rkf.systems import beam, masses

pytestmark = pytest.mark.filterwarnings("ignore::rkf.filters.targeted.subspace.TargetWarning")

SMALL = rkf.Model(
    A=[[0.9, 0.3, 0.1, 0], [-0.3, 0.8, 0, 0.2], [0, 0, 0.5, 0.4], [0, 0, -0.4, 0.6]],
    C=[[1, 0, 1, 0]],
    Q=1,
    R=1,
    S=[[0.5], [0], [0.3], [0]],
)
SMALL_L = np.array([[1, 0, 0.5, 0], [0, 1, 0, 0.5]])

# From an independent implementation: the cost after 10 readings and at the last step, for the
# Kalman, one-step and two-step estimators, and then the steady optimum.
REFERENCE = {
    ("small", "reduced", 2): "4.62959 4.63025 4.65532 4.67500 4.76095 4.77741 4.67393",
    ("small", "subspace", 2): "4.62959 4.63025 4.74729 4.74848 4.84269 4.84286 4.73373",
    ("fixed", "reduced", 8): "48.1815 27.2835 61.8055 98.4812 64.9420 99.6474 47.0758",
    ("fixed", "reduced", 16): "34.1258 32.8418 52.0485 44.4868 57.0836 46.6400 41.7873",
    ("fixed", "physical", 8): "48.1815 27.2835 2.03433e6 1.21678e6 2.79847e6 1.71492e6 69.4823",
    ("fixed", "physical", 16): "34.1258 32.8418 9377.04 6531.54 54384.9 13170.5 60.8315",
    ("fixed", "modal", 8): "316.804 96.6024 404.208 116.251 410.897 119.093 107.124",
    ("fixed", "modal", 16): "62.2572 50.5195 71.5326 54.3372 79.7481 56.2045 52.4295",
    ("free", "modal", 4): "1713.00 403.704 1965.55 730.319 1977.31 729.523 653.117",
    ("free", "modal", 8): "1946.76 473.215 2093.98 533.662 2109.16 528.854 513.947",
}


def make(kind, model, order, L, form, **options):
    if kind == "reduced":
        return rkf.OptimalProjectionFilter(model, L, form, **options)
    return rkf.SubspaceFilter(model, order, L, form, **options)


@pytest.mark.parametrize("system, kind, order", REFERENCE)
@pytest.mark.slow
def test_reference_costs(system, kind, order):
    model, L, last = SMALL, SMALL_L, 300
    if system != "small":
        sensors = order if system == "fixed" else 2
        model = masses.model(10, sensors, ends=system, modal=kind != "reduced")
        L = masses.target(order) @ (masses.modes() if kind == "physical" else np.eye(20))
        last = 20_000 if kind == "reduced" else 3000
    kalman = rkf.KalmanFilter(model)
    found = [rkf.exact_error(kalman, 10).forecast[10], rkf.exact_error(kalman).forecast]
    found = [np.trace(L @ P @ L.T) for P in found]
    for form in ("one-step", "two-step"):
        found.extend(make(kind, model, order, L, form).costs(last)[[10, last]])
    *expected, optimum = map(float, REFERENCE[system, kind, order].split())
    np.testing.assert_allclose(found, expected, rtol=1e-5)

    steady = make(kind, model, order, L, "steady")
    assert any(cost == pytest.approx(optimum, rel=1e-5) for cost in steady.solution.costs)
    assert steady.solution.cost < optimum * (1 + 1e-5)
    assert np.trace(rkf.exact_error(steady).forecast) == pytest.approx(steady.solution.cost)
    assert steady.solution.residual < 1e-6


def test_a_steady_subspace_optimum_below_the_reference():
    """The reference value 60.8315 is a local optimum. SciPy confirms the lower one."""
    model, L = masses.model(10, 16, modal=True), masses.target(16) @ masses.modes()
    gain = np.eye(20, 16) @ rkf.SubspaceFilter(model, 16, L, "steady").steady_step().J
    closed = model.A - gain @ model.C
    assert np.abs(np.linalg.eigvals(closed)).max() < 1
    P = solve_discrete_lyapunov(closed, np.eye(20) + gain @ gain.T)
    assert np.trace(L @ P @ L.T) == pytest.approx(60.71165, rel=1e-6)


@pytest.mark.parametrize(
    "rates, expected",
    [
        ((50, 30), [0.00149102, 0.0281973, 0.0357035]),
        ((50, 50), [0.00131799, 0.0233205, 0.0314269]),
        ((30, 30), [0.00212112, 0.0418907, 0.0636953]),
    ],
)
def test_reference_beam_costs(rates, expected):
    model, times, _ = beam.sampled(rates)
    L, steps = beam.deflection(0.65), len(times) - 1
    kalman = (L @ rkf.exact_error(rkf.KalmanFilter(model), steps).forecast @ L.T).ravel()
    ours = [make("reduced", model, 1, L, form).costs(steps) for form in ("one-step", "two-step")]
    found = [costs[times > 9.9 + 1e-9].mean() for costs in (kalman, *ours)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def changing(seed, steps=7, driven=False):
    """A block-triangular model with correlated noise, in which every size changes."""
    rng = np.random.default_rng(seed)
    n, p, r = (rng.integers(*span, steps + 1) for span in ((4, 7), (1, 3), (1, 4)))
    A = [0.5 * rng.standard_normal((n[k + 1], n[k])) for k in range(steps)]
    for k in range(steps):
        A[k][r[k + 1] :, : r[k]] = 0
    joint = [positive(rng, n[k + 1] + p[k]) for k in range(steps)]
    model = rkf.Model(
        A=A,
        B=[rng.standard_normal((n[k + 1], 1)) for k in range(steps)] if driven else None,
        C=[rng.standard_normal((p[k], n[k])) for k in range(steps)],
        Q=[M[: -p[k], : -p[k]] for k, M in enumerate(joint)],
        R=[M[-p[k] :, -p[k] :] for k, M in enumerate(joint)],
        S=[M[: -p[k], -p[k] :] for k, M in enumerate(joint)],
        x0=rng.standard_normal(n[0]) * (seed % 2),
        P0=positive(rng, n[0]) * (seed % 3 > 0),
    )
    return model, r, [rng.standard_normal((r[k], n[k])) for k in range(steps + 1)]


FINITE = [(kind, form) for kind in ("reduced", "subspace") for form in ("one-step", "two-step")]


@pytest.mark.parametrize("kind, form", FINITE)
@pytest.mark.parametrize("seed", range(6))
def test_the_recursion_knows_its_true_error_when_sizes_change(kind, form, seed):
    driven = seed > 3
    model, order, L = changing(seed, driven=driven)
    f, u = make(kind, model, order, L, form), 3.0 if driven else None
    y = rkf.simulate(model, 7, u, seed=seed).y
    y[2][0] = y[4][:] = np.nan
    est = f.run(y, u, covariances=True)
    exact = rkf.exact_error(f, 7, u=u, missing=[np.isnan(row) for row in y])
    for k in range(1, 7):
        close(est.forecast_cov[k], exact.forecast[k], 1e-7)
        if form == "two-step":
            close(est.analysis_cov[k], exact.analysis[k], 1e-7)
    close(f.costs(7), [np.trace(P) for P in rkf.exact_error(f, 7).forecast], 1e-7)
    stream = f.stream()
    for k in range(7):
        np.testing.assert_allclose(stream.step(y[k], u).forecast, est.forecast[k])


@pytest.mark.parametrize("kind, form", FINITE)
@pytest.mark.parametrize("seed", range(3))
def test_no_perturbed_gain_lowers_the_cost_of_a_step(kind, form, seed):
    model, order, L = changing(seed)
    f, rng = make(kind, model, order, L, form), np.random.default_rng(seed)
    advance, best = f.advance, rkf.exact_error(f, 5)
    free = {"one-step": ["J"], "two-step": ["K"]}[form] + ["F", "H"] * (kind == "reduced")
    for name in free * 8:

        def perturbed(k, memory, gap, name=name):
            step, memory = advance(k, memory, gap)
            M = getattr(step, name)
            noise = (k == 4) * 0.01 * rng.standard_normal(M.shape)
            return step._replace(**{name: M + noise}), memory

        f.advance = perturbed
        err = rkf.exact_error(f, 5)
        if form == "two-step" and name != "F":
            assert np.trace(err.analysis[4]) >= np.trace(best.analysis[4]) * (1 - 1e-12)
        else:
            assert np.trace(err.forecast[5]) >= np.trace(best.forecast[5]) * (1 - 1e-12)


@pytest.mark.parametrize("kind", ["reduced", "subspace"])
@pytest.mark.parametrize("form", ["one-step", "two-step", "steady"])
@pytest.mark.parametrize("inputs", [0, 2])
def test_the_identity_target_gives_the_kalman_predictor(kind, form, inputs):
    model = random_model(1, inputs=inputs, correlated=form != "two-step")
    y, u = record(model, 60, gaps=0.2)
    kalman = rkf.KalmanFilter(model)
    expected = (kalman.steady() if form == "steady" else kalman).run(y, u)
    f = make(kind, model, 4, np.eye(4), form)
    close(f.run(y, u).forecast, expected.forecast, 1e-6)
    close(f.projector(3), np.eye(4), 1e-6)


@pytest.mark.parametrize("kind", ["reduced", "subspace"])
@pytest.mark.parametrize("form", ["one-step", "two-step", "steady"])
def test_units_do_not_matter(kind, form):
    y, _ = record(SMALL, 300)
    tiny = SMALL.replace(Q=1e-14, R=1e-14, S=1e-14 * SMALL.S, P0=1e-14)
    f, scaled = (make(kind, model, 2, SMALL_L, form) for model in (SMALL, tiny))
    close(1e7 * scaled.run(1e-7 * y).forecast, f.run(y).forecast, 1e-5)
    close(f.projector(5) @ f.projector(5), f.projector(5), 1e-6)


def test_a_weight_is_a_rescaled_target():
    L = np.vstack([SMALL_L, [1, 1, 1, -1]])
    weighted = rkf.SubspaceFilter(SMALL, 2, L, weight=[1, 4, 9])
    close(weighted.projector(), rkf.SubspaceFilter(SMALL, 2, np.diag([1, 2, 3]) @ L).projector())


def test_a_bad_target_draws_a_warning():
    model, L = masses.model(modal=True), masses.target(8) @ masses.modes()
    with pytest.warns(rkf.TargetWarning, match="times that of ignoring the readings"):
        rkf.SubspaceFilter(model, 8, L)
    with pytest.warns(rkf.TargetWarning):
        rkf.SubspaceFilter(model, 8, lambda k: L).run(np.zeros((30, 8)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rkf.SubspaceFilter(model, 8, masses.target(8))


@pytest.mark.parametrize("modes, order", [("unstable", 2), (4, 4), (lambda z: z.real > 0.9, 6)])
def test_block_triangular_form_keeps_the_system(modes, order):
    model = masses.model(10, 2, ends="free")
    turned, basis, found = rkf.block_triangular(model, modes)
    assert found == order
    close(basis @ turned.A @ basis.T, model.A)
    close(turned.C @ basis.T, model.C)
    f = rkf.SubspaceFilter(turned, order, np.eye(order, 20), "steady")
    assert np.trace(rkf.exact_error(f).forecast) == pytest.approx(f.solution.cost)


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(descent, "MOST_ITERATIONS", 1)
    with pytest.raises(rkf.ConvergenceError, match="least residual"):
        rkf.OptimalProjectionFilter(masses.model(), masses.target(8), "steady")


def test_a_target_with_more_rows_than_the_kalman_filter_needs():
    model = rkf.Model(A=block_diag(0.9, 0.5, 0.2), C=[[1, 0, 0]], Q=1, R=1)
    f = rkf.OptimalProjectionFilter(model, np.eye(2, 3), "steady")
    close(rkf.exact_error(f).forecast, rkf.exact_error(rkf.KalmanFilter(model)).forecast[:2, :2])


FREE = masses.model(10, 2, ends="free", modal=True)
GROWING = SMALL.replace(A=np.diag([0.5, 0.5, 1.1, 0.5]))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rkf.SubspaceFilter(masses.model(), 8, masses.target(8)), "not block triangular"),
        (lambda: rkf.SubspaceFilter(SMALL, 2, SMALL_L[:1]), "full column rank"),
        (lambda: rkf.SubspaceFilter(SMALL, 5, SMALL_L), "order is 5"),
        (lambda: rkf.SubspaceFilter(SMALL, 2, SMALL_L, weight=[1, 0]), "weight has"),
        (lambda: rkf.SubspaceFilter(GROWING, 2, SMALL_L, "steady"), "outside the subspace"),
        (lambda: rkf.OptimalProjectionFilter(SMALL, np.ones((2, 4))), "full row rank"),
        (lambda: rkf.OptimalProjectionFilter(SMALL, np.eye(3)), "expected 4 columns"),
        (lambda: rkf.OptimalProjectionFilter(SMALL, SMALL_L, "both"), "form is 'both'"),
        (lambda: rkf.OptimalProjectionFilter(FREE, masses.target(4), "steady"), "SubspaceFilter"),
        (lambda: rkf.block_triangular(SMALL, 1), "complex pair"),
    ],
)
def test_refusals_give_the_reason(build, message):
    with pytest.raises(ValueError, match=message):
        build()
