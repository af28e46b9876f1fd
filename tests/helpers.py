"""Random models, independent oracles and outside data for the tests."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import rkf

ROOT = Path(__file__).resolve().parent.parent


def outside_data(name):
    """The path of a file in the folder that RKF_DATA names, or a skip."""
    folder = os.environ.get("RKF_DATA")
    if not folder or not (path := ROOT / Path(folder).expanduser() / name).exists():
        pytest.skip(f"needs {name} in the folder that RKF_DATA names; see book/contributing.md")
    return path


def stable(rng, n, radius=0.9):
    A = rng.standard_normal((n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def positive(rng, n):
    X = rng.standard_normal((n, n + 2))
    return X @ X.T / n


def random_parts(seed, n=4, p=2, d=None, inputs=0, correlated=False, steps=None):
    """The arguments of a random Model; with steps, every matrix is a sequence of that length."""
    rng = np.random.default_rng(seed)
    d = d or n

    def one():
        joint = positive(rng, d + p)
        parts = dict(A=stable(rng, n), C=rng.standard_normal((p, n)), Q=joint[:d, :d])
        parts.update(G=rng.standard_normal((n, d)), R=joint[d:, d:])
        if correlated:
            parts["S"] = joint[:d, d:]
        if inputs:
            parts.update(B=rng.standard_normal((n, inputs)), D=rng.standard_normal((p, inputs)))
        return parts

    parts = one()
    if steps:
        draws = [one() for _ in range(steps)]
        parts = {name: np.array([draw[name] for draw in draws]) for name in parts}
    return parts | dict(x0=rng.standard_normal(n), P0=positive(rng, n))


def random_model(seed, **options):
    return rkf.Model(**random_parts(seed, **options))


def record(model, steps, seed=0, gaps=0.0):
    """Simulated readings with a fraction missing, and the inputs (or None) that drove them."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((steps, model.n_inputs)) if model.n_inputs else None
    y = rkf.simulate(model, steps, u, seed=seed).y
    y[rng.random(y.shape) < gaps] = np.nan
    return y, u


def conditioned(model, y, u, k, upto):
    """The mean and covariance of x[k] given y[:upto], by conditioning one joint Gaussian."""
    ms = [model.at(j) for j in range(len(y))]
    joints = []
    for m in ms:
        S = np.zeros((m.Q.shape[0], len(m.R))) if m.S is None else m.S
        joints.append(np.block([[m.Q, S], [S.T, m.R]]))
    cov = block_diag(model.P0, *joints)
    unit, at = np.eye(len(cov)), model.n_states
    X, mean, states, rows, residuals = unit[:at], model.x0, [], [], []
    for j, m in enumerate(ms):
        d, p = len(m.Q), len(m.R)
        w, v, at = unit[at : at + d], unit[at + d : at + d + p], at + d + p
        states.append((X, mean))
        if j < upto:
            seen = ~np.isnan(y[j])
            rows.append((m.C @ X + v)[seen])
            residuals.append((y[j] - m.C @ mean - (0 if m.D is None else m.D @ u[j]))[seen])
        X = m.A @ X + (w if m.G is None else m.G @ w)
        mean = m.A @ mean + (0 if m.B is None else m.B @ u[j])
    X, mean = states[k]
    if not rows:
        return mean, X @ cov @ X.T
    Y = np.vstack(rows)
    gain = np.linalg.solve(Y @ cov @ Y.T, Y @ cov @ X.T).T
    return mean + gain @ np.concatenate(residuals), (X - gain @ Y) @ cov @ X.T


def close(actual, expected, tol=1e-9):
    """Equal to tol, relative to the largest expected entry."""
    expected = np.asarray(expected, dtype=float)
    assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.nanmax(np.abs(expected)))
