"""Of the errors against simulated truths, 95% lie within 1.96 true standard deviations."""

import numpy as np
import pytest
from scipy import sparse

import rkf
from rkf.systems import plume

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rkf.TargetWarning")]


def coverage(f, steps, runs, covariances="true", smooth=False):
    """A tenth of the readings are missing. The first step, whose error may be 0, is left out."""
    x, y = rkf.simulate(f.model, steps, seed=1, runs=runs)
    y[np.random.default_rng(2).random(y.shape[:2]) < 0.1] = np.nan
    x = x if f.target_at(0) is None else f.target_at(0) @ x

    def found(readings, **options):
        if smooth:
            return (result := f.smooth(readings, **options)).mean, result.cov
        est = f.run(readings, **options)
        stage = "forecast" if est.analysis is None else "analysis"
        return getattr(est, stage), getattr(est, f"{stage}_cov")

    bars = 1.96 * np.sqrt(found(y[..., 0], covariances=covariances)[1])
    errors = np.array([x[..., i] - found(y[..., i])[0] for i in range(runs)])
    return (np.abs(errors) <= bars)[:, 1:].mean()


def triangular(model):
    turned, _, order = rkf.block_triangular(model.replace(A=model.A.toarray()), modes=6)
    return rkf.SubspaceFilter(turned, order, target=np.eye(order, model.n_states))


ANY_SIZE = {
    "balanced": lambda model, near: rkf.BalancedFilter(model, 6),
    "reduced model": lambda model, near: rkf.ReducedModelFilter(model, 6),
    "localized": lambda model, near: rkf.LocalizedFilter(model, near),
    "complemented": lambda model, near: rkf.LocalizedFilter(model, near, "open-loop"),
    "residual": lambda model, near: rkf.ResidualBalancedFilter(model, near, 4),
    "static": lambda model, near: rkf.StaticFilter(model),
    "ensemble": lambda model, near: rkf.EnsembleFilter(model, 8),
    "reduced rank": lambda model, near: rkf.ReducedRankFilter(model, 6),
    "downdate": lambda model, near: rkf.DowndateFilter(model, 6),
}
DENSE = {
    "constrained": lambda model: rkf.ConstrainedFilter(model, np.eye(49, 10)),
    "projection": lambda model: rkf.OptimalProjectionFilter(model, np.eye(49)[::6], "two-step"),
    "subspace": triangular,
}


@pytest.mark.parametrize("name", DENSE)
def test_the_filters_that_need_arrays(name):
    assert 0.93 < coverage(DENSE[name](plume.model(7, decay=0.2).replace(P0=1)), 25, 60) < 0.97


def elements(size=46):
    """Bilinear elements for a substance that drifts, spreads and decays, with 25 sources."""
    h = 1 / (size + 1)

    def band(*entries):
        return sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(size, size))

    mass, stiffness, slope = (
        band(h / 6, 2 * h / 3, h / 6),
        band(-1 / h, 2 / h, -1 / h),
        band(-0.5, 0.0, 0.5),
    )
    E = sparse.kron(mass, mass)
    along, across = (0.01 * stiffness + speed * slope for speed in (0.5, 0.2))
    A = -sparse.kron(mass, along) - sparse.kron(across, mass) - 8 * E
    bumps = np.exp(
        -(((np.arange(1, size + 1)[:, None] * h - np.linspace(0.1, 0.9, 5)) / 0.12) ** 2)
    )
    C = sparse.eye_array(size**2, format="csr")[plume.cells(size)]
    return {"A": A, "E": E, "G": E @ np.kron(bumps, bumps), "C": C, "Q": 1, "R": 1e-3, "P0": 0}


def explicit_elements(dt=0.01):
    """The same, with a lumped mass and Euler's steps."""
    parts = elements()
    lumped = sparse.diags_array(1 / parts.pop("E").sum(axis=1))
    A = sparse.eye_array(46**2) + dt * lumped @ parts["A"]
    assert abs(A - A.T).max() > 0.1 and A.shape[0] > 2000
    return rkf.Model(**parts | {"A": A, "G": lumped @ parts["G"], "Q": dt})


@pytest.mark.parametrize("name", ANY_SIZE)
def test_finite_elements_in_discrete_time(name):
    assert 0.93 < coverage(ANY_SIZE[name](explicit_elements(), plume.near(46, 1)), 25, 25) < 0.97


def test_the_smoother_and_the_bars_that_the_filter_believes():
    f = rkf.ReducedModelFilter(explicit_elements(), 6)
    assert 0.93 < coverage(f, 25, 25, smooth=True) < 0.97
    assert coverage(f, 25, 25, "diagonal") < 0.8


@pytest.mark.parametrize("family", [rkf.BalancedFilter, rkf.ReducedModelFilter])
def test_finite_elements_in_continuous_time(family):
    assert 0.93 < coverage(family(rkf.ContinuousModel(**elements(), dt=0.02), 6), 3, 40) < 0.97
