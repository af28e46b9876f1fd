"""Random structural models with a diffuse start, and their results in high precision."""

from typing import NamedTuple

import mpmath
import numpy as np
from scipy.linalg import block_diag

import rkf


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def harmonics(period, count, Q=0.01):
    """A trend, and a season as a sum of waves."""
    turns = [turn(2 * np.pi * j / period) for j in range(1, count + 1)]
    return rkf.Model(A=block_diag([[1, 1], [0, 1]], *turns), C=[1, 0] * (count + 1), Q=Q, R=1)


def companion(row):
    return np.vstack([row, np.eye(len(row) - 1, len(row))])


def _component(kind, rng):
    """A block of A. The sensors read its first state."""
    if kind == "trend":
        size = rng.integers(1, 4)
        return np.eye(size) + np.eye(size, k=1)
    if kind == "waves":
        period = rng.choice([4, 6, 7, 12])
        return turn(2 * np.pi * rng.integers(1, (period + 1) // 2) / period)
    if kind == "dummies":
        return companion(-np.ones(rng.integers(2, 5)))
    if kind == "autoregression":  # with roots that contract or grow
        roots = rng.choice([-0.8, -0.25, 0.125, 0.5, 0.75, 1.25, 1.5], rng.integers(1, 3), False)
        return companion(-np.poly(roots)[1:])
    if kind == "arma":  # A is singular
        return companion([rng.choice([-0.6, 0, 0.3, 0.9]), *np.zeros(rng.integers(1, 3))]).T
    return np.eye(1)  # the coefficient of a regressor


def draw(seed, leads=(0, 0, 1, 3, 40, 120)):
    """A model, in random units for every other seed, and a record with gaps.

    The record opens with as many missing steps as one of ``leads``.
    """
    rng = np.random.default_rng(seed)
    kinds = ["trend", "waves", "dummies", "autoregression", "arma", "regressor", "regressor"]
    kinds = rng.choice(kinds, rng.integers(1, 4), replace=False)
    blocks = [_component(kind, rng) for kind in kinds]
    A, firsts = block_diag(*blocks), np.cumsum([0, *map(len, blocks)])[:-1]
    n, p, lead = len(A), rng.integers(1, 4), rng.choice(leads)
    steps = lead + 2 * n + 12
    C = np.zeros((steps, p, n))
    C[:, :, firsts] = rng.choice([0, 0.25, 1, -2], (p, len(firsts)))
    C[:, 0, firsts] = 1
    for j in firsts[kinds == "regressor"]:  # some are zero at first
        C[:, :, j] *= rng.standard_normal((steps, 1))
        C[: lead + rng.choice([0, 7]), :, j] = 0
    G = np.diag(rng.choice([0, 0.01, 0.3, 3], n))
    for kind, j, block in zip(kinds, firsts, blocks, strict=True):
        if kind == "arma":
            G[j : j + len(block), j : j + len(block)] = 0
            G[j : j + len(block), j] = [1, *rng.uniform(-1.5, 1.5, len(block) - 1)]
    mixing = np.eye(n + p)
    if rng.random() < 0.3:  # the sensors' noises are correlated, with each other and with w
        mixing[n:] += 0.3 * rng.standard_normal((p, n + p))
    elif G[firsts, firsts][kinds != "regressor"].any() and rng.random() < 0.2:
        mixing[n] = 0  # an exact sensor
    joint = mixing @ mixing.T
    A = A * np.ones((steps, 1, 1))
    if varying := rng.random() < 0.2:
        A *= rng.choice([0.5, 1, 1, 1, 2], (steps, 1, 1))
    # Powers of two change the units and no digit, so what cancels exactly still does.
    states, sensors = (2.0 ** (seed % 2 * rng.integers(-25, 26, (size, 1))) for size in (n, p))
    A, C = states * A / states.T, sensors * C / states.T
    diffuse = np.ones(n, dtype=bool)
    for kind, j, block in zip(kinds, firsts, blocks, strict=True):
        if kind != "autoregression" and rng.random() < 0.25:
            diffuse[j : j + len(block)] = False
    model = rkf.Model(
        A=A if varying else A[0],
        C=C if "regressor" in kinds else C[0],
        G=states * G,
        Q=1,
        R=sensors * joint[n:, n:] * sensors.T,
        S=joint[:n, n:] * sensors.T if joint[:n, n:].any() else None,
        B=states * rng.standard_normal((n, 1)),
        D=sensors * rng.standard_normal((p, 1)),
        x0=states[:, 0] * rng.standard_normal(n),
        P0=states[:, 0] ** 2 * rng.choice([1, 1, 1e12]),
        diffuse=np.flatnonzero(diffuse),
    )
    y = sensors.T * (10 + 3 * rng.standard_normal((steps, p)))
    y[rng.random(y.shape) < rng.choice([0, 0.2, 0.5])] = np.nan
    y[:lead] = np.nan
    return model, y, rng.standard_normal((steps, 1))


class Exact(NamedTuple):
    """Means and variances, (steps, states), and the log-likelihood less that of the prior."""

    analysis: tuple
    smoothed: tuple
    loglik: float


def _unrounded(A, number):
    """The factors that make the rotations in A turn by exact fractions of a circle."""
    factors = np.full(A.shape, number(1))
    for j in np.flatnonzero(A.diagonal(1) * A.diagonal(-1) < 0):
        cos, sin = A[j, j], np.sign(A[j, j + 1]) * np.sqrt(-A[j, j + 1] * A[j + 1, j])
        parts, size = (
            np.arctan2(sin, cos) / np.pi * 42,
            2.0 ** np.round(np.log2(np.hypot(cos, sin))),
        )
        if cos == A[j + 1, j + 1] and abs(parts - round(parts)) < 1e-12:
            angle = mpmath.mpf(round(parts)) / 42
            a, b = mpmath.cospi(angle) * size / cos, mpmath.sinpi(angle) * size / sin
            factors[j : j + 2, j : j + 2] = [
                [number(str(v)) for v in row] for row in ((a, b), (b, a))
            ]
    return factors


def exactly(model, y, u=None, digits=300, smooth=True, number=mpmath.mpf):
    """The textbook filter and smoother, with a variance of 10^digits for each diffuse state.

    A variance is infinite if it is beyond the square root of that.
    """
    big = np.vectorize(lambda entry: number(float(entry)), otypes=[object])
    log = mpmath.log if number is mpmath.mpf else number.ln
    with mpmath.workdps(3 * digits + 100):
        kappa, n, rows, loglik = number(10) ** digits, model.n_states, [], 0.0
        x, P = big(model.x0), big(model.P0)
        P[model.diffuse, model.diffuse], factors = kappa, _unrounded(model.at(0).A, number)
        for k, reading in enumerate(y):
            # The noise v is made a part of the state, so that sensors can be read one at a time.
            m, p = model.at(k), len(reading)
            A, C, G = (
                big(m.A) * factors,
                big(np.hstack([m.C, np.eye(p)])),
                big(np.eye(n) if m.G is None else m.G),
            )
            GS = G @ big(np.zeros((len(m.Q), p)) if m.S is None else m.S)
            z = np.concatenate([x, big(np.zeros(p + n))])
            V, zero = G @ big(m.Q) @ G.T, big(np.zeros((n, n + p)))
            Z = np.block([[P, zero], [zero.T[:p], big(m.R), GS.T], [zero[:, :n], GS, V]])
            first, updates = (x, P), []
            for i in np.flatnonzero(~np.isnan(reading)):
                cross = Z[:, : n + p] @ C[i]
                variance = C[i] @ cross[: n + p]
                e = (
                    number(float(reading[i]))
                    - C[i] @ z[: n + p]
                    - (0 if u is None else big(m.D[i]) @ big(u[k]))
                )
                gain = cross / variance
                z, Z = z + gain * e, Z - np.outer(gain, cross)
                spent = variance / kappa if variance**2 > kappa else variance
                loglik -= (float(log(spent) + e * e / variance) + np.log(2 * np.pi)) / 2
                updates.append((np.concatenate([C[i], zero[0, :n]]), gain, e, variance))
            rows.append((z[:n], Z.diagonal()[:n].copy(), first, A, updates))
            x = A @ z[:n] + z[n + p :] + (0 if u is None else big(m.B) @ big(u[k]))
            moved = A @ Z[:n] + Z[n + p :]
            P = moved[:, :n] @ A.T + moved[:, n + p :]
        r, N, smoothed = big(np.zeros(n)), big(np.zeros((n, n))), []
        for _, _, (x, P), A, updates in reversed(rows if smooth else []):
            F = np.hstack([A, big(np.eye(n, p + n, p))])
            r, N = F.T @ r, F.T @ N @ F
            for c, gain, e, variance in reversed(updates):
                r, NK = r + c * (e / variance - gain @ r), N @ gain
                N = N - np.outer(c, NK) + np.outer(c * (gain @ NK + 1 / variance) - NK, c)
            r, N = r[:n], N[:n, :n]
            smoothed.append((x + P @ r, P.diagonal() - ((P @ N) * P).sum(axis=1)))

        def rounded(series):
            means, variances = (np.array([row[i] for row in series]) for i in (0, 1))
            return means.astype(float), np.where(variances**2 > kappa, np.inf, variances).astype(
                float
            )

        return Exact(rounded(rows), rounded(smoothed[::-1]), loglik)


def errors(mean, variances, exact):
    """The worst errors of the means, in deviations, and of the variances, and whether the same
    variances are infinite. A deviation counts as at least 1e-4 of that state's others.
    """
    true_mean, true = exact
    finite = np.isfinite(true) & np.isfinite(variances)
    if not finite.any():
        return 0.0, 0.0, bool((np.isinf(true) == np.isinf(variances)).all())
    sizes = np.where(finite, np.maximum(np.sqrt(np.abs(true)), 1e-4 * np.abs(true_mean)), 0)
    sizes = np.maximum(sizes, 1e-4 * np.where(sizes > 0, sizes, np.inf).min(axis=0))[finite]
    return (
        (np.abs(mean[finite] - true_mean[finite]) / sizes).max(),
        (np.abs(variances[finite] - true[finite]) / sizes**2).max(),
        bool((np.isinf(true) == np.isinf(variances)).all()),
    )
