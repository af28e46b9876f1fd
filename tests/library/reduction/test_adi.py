import numpy as np
import pytest
import sparse_models as sm
from helpers import close, outside_data
from scipy import sparse
from scipy.io import loadmat
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.linalg import aslinearoperator

import rkf
from rkf.models import adi, shifts


def agree(model, order, **options):
    """ADI gives the Hankel values and the projection of python-control's dense route."""
    found = rkf.balance(model, order, method="low-rank", **options)
    dense = rkf.balance(model, order, method="dense", **options)
    assert found.residual <= 1e-12 and dense.residual is None
    close(found.hsv[: order + 2], dense.hsv[: order + 2], 1e-6)
    close(found.right @ found.left.T, dense.right @ dense.left.T, 1e-4)
    close(found.left.T @ found.right, np.eye(order))
    close(np.poly(found.A / np.abs(dense.A).max()), np.poly(dense.A / np.abs(dense.A).max()), 1e-4)


@pytest.mark.parametrize("name", ["CDplayer", "build", "heat-cont", "pde"])
def test_published_hankel_values(name):
    data = loadmat(outside_data(f"slicot/{name}.mat"))
    bal = rkf.balance((data["A"], data["B"], data["C"]), 3, continuous=True, method="low-rank")
    close(np.pad(bal.hsv, (0, 15))[:15], np.sort(data["hsv"].ravel())[::-1][:15], 1e-9)


@pytest.mark.slow
def test_the_rail_has_pymors_hankel_values():
    path = outside_data("rail/rail_5177.mat")
    bal = rkf.balance(rkf.io.load_model(path, dt=10, Q=1, R=1), 20, inputs="B")
    close(bal.hsv[:4], [0.18881717, 0.034096035, 0.03200711, 0.018511115], 1e-6)
    assert np.linalg.eigvals(bal.A).real.max() < 0


@pytest.mark.parametrize("kind", [sm.rod, sm.stream, sm.string])
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({}, {"inputs": "both", "input_size": 30}),
        ({"G": None, "Q": np.linspace(1, 3, 60)}, {}),
        ({}, {"outputs": "identity"}),
    ],
)
def test_it_agrees_with_the_dense_route(kind, changes, options):
    agree(sm.model(kind(60), **changes), 6, **options)


@pytest.mark.parametrize("seed", range(6))
def test_the_reported_residual_is_the_lyapunov_equations(seed):
    rng = np.random.default_rng(seed)
    M, E = rng.standard_normal((30, 30)), np.eye(30) + 0.05 * rng.standard_normal((30, 30))
    M -= (np.linalg.eigvals(M).real.max() + 0.1) * np.eye(30)
    model = rkf.ContinuousModel(A=E @ M, E=E, B=rng.standard_normal(30), C=np.ones(30), Q=1, R=1)
    side = adi.Side(model.rates.B, False, model.pencil.E)
    residual = adi.solve(model.pencil, [side], 1e-8, "")
    P, drive = side.factor @ side.factor.T, model.B @ model.B.T
    left = model.A @ P @ E.T + E @ P @ model.A.T + drive
    assert np.linalg.norm(left) / np.linalg.norm(drive) == pytest.approx(residual, abs=1e-11)
    close(P, solve_continuous_lyapunov(M, -model.rates.B @ model.rates.B.T), 1e-6)


def test_units_do_not_matter():
    model = sm.model(sm.stream(250))
    usual = rkf.balance(model, 5)
    other = model.replace(A=1e-9 * model.A, E=1e6 * model.E, G=1e20 * model.G, C=1e-7 * model.C)
    close(rkf.balance(other, 5).hsv[:5] / 1e22, usual.hsv[:5], 1e-8)


def test_the_last_columns_of_a_basis_do_not_spoil_the_first():
    model = sm.model(sm.stream(210, 20))
    whole, few = (rkf.balance(model, order, inputs="identity") for order in (None, 4))
    close(whole.right[:, :4] @ whole.left[:, :4].T, few.right @ few.left.T, 1e-4)


def test_nearly_massless_nodes():
    def hsv(mass):
        E = sparse.diags_array(np.where(np.arange(250) % 5, 1, mass))
        return rkf.balance(sm.model(sm.rod(250), E=E), 4).hsv[:4]

    close(hsv(1e-14), hsv(1e-7), 1e-5)


@pytest.mark.parametrize(
    "hidden", [[[1]], [[1e-6]], [[0]], [[1e9]], [[0, 50], [-50, 0]], [[0.01, 500], [-500, 0.01]]]
)
def test_a_mode_that_does_not_decay_is_found_where_nothing_touches_it(hidden):
    rod, k = sm.model(sm.rod(220)), len(hidden)
    model = rkf.ContinuousModel(
        A=sparse.block_diag([rod.A, np.array(hidden, dtype=float)]),
        E=sparse.block_diag([rod.E, np.eye(k)]),
        G=np.pad(rod.G, ((0, k), (0, 0))),
        C=np.pad(rod.C, ((0, 0), (0, k))),
        Q=1,
        R=1,
    )
    with pytest.raises(rkf.UnstableError, match="A is unstable"):
        rkf.balance(model, 4)


def test_an_insulated_part_is_named():
    A = sm.rod(2500)["A"]
    with pytest.raises(rkf.UnstableError, match="insulated"):
        rkf.balance(sm.model(sm.rod(2500), A=A - sparse.diags_array(A.sum(axis=1))), 4)


def test_failure_to_converge_is_bounded_and_a_small_model_goes_dense(monkeypatch):
    monkeypatch.setattr(adi, "PATIENCE", 10)
    model = sm.model(sm.string(220, friction=0))
    with pytest.raises(rkf.ConvergenceError, match="its residual is"):
        rkf.balance(model, 4, method="low-rank")
    with pytest.warns(UserWarning, match="dense"):
        assert rkf.balance(model, 4).residual is None


def test_stability_that_cannot_be_shown_is_reported(monkeypatch):
    monkeypatch.setattr(shifts, "from_remainder", lambda *_: [100.0])
    A = sparse.block_diag([sm.rod(50)["A"], [[0, 5.0], [-5, 0]]])
    with pytest.warns(UserWarning, match="could not be shown"):
        rkf.balance((A, np.eye(52, 1), np.eye(1, 52)), 2, continuous=True, method="low-rank")


def test_a_state_at_the_limit_of_accuracy_does_not_make_the_result_unstable():
    A, E, B, C = (loadmat(outside_data("rail/rail_371.mat"))[name] for name in "AEBC")
    model = rkf.ContinuousModel(A=A, E=E, G=B, C=C, Q=1e4, R=0.01, x0=1, P0=0)
    bal = rkf.balance(model, inputs="all")  # a 55th state would grow at the rate 0.3
    assert bal.order > 45 and np.linalg.eigvals(bal.A).real.max() < 0


def test_what_has_no_low_rank():
    with pytest.raises(ValueError, match="at most 100 of one or the other"):
        rkf.balance(sm.model(sm.rod(2100), G=None, Q=1), 4, outputs="identity")
    with pytest.raises(ValueError, match="needs an A that is a matrix"):
        rkf.balance((aslinearoperator(np.eye(1) / 2), 1, 1), method="low-rank")
    for silent in ({"Q": 0}, {"G": None, "Q": 0}, {"C": np.zeros(220)}):
        with pytest.raises(ValueError, match="every Hankel value is zero"):
            rkf.ReducedModelFilter(sm.model(sm.rod(220), **silent))
