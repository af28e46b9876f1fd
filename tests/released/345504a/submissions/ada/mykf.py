"""My Kalman filtering library."""
import numpy as np


def draw_gaussian(mean, P, count, rng):
    """Return `count` draws from N(mean, P), one in each row."""
    F = np.linalg.cholesky(P)
    return mean + rng.standard_normal((count, len(mean))) @ F.T


def analyse(x, P, reading, C, R):
    """Return the mean and the covariance after one reading."""
    K = best_gain(P, C, R)
    return x + K @ (reading - C @ x), P - K @ (C @ P)


def best_gain(P, C, R):
    """Return the best gain, states by sensors, for a prior covariance P."""
    W = C @ P @ C.T + R
    return np.linalg.solve(W, C @ P).T


def forecast(x, P, A, V):
    """Return the mean and the covariance one step later."""
    return A @ x, A @ P @ A.T + V


def kalman_filter(y, A, C, V, R, x0, P0):
    """Return two arrays: the analyses and their covariances.

    They are steps by n, and steps by n by n. y has one row a step, and
    x0 and P0 are the forecast for the first row of y.
    """
    x, P, means, covs = x0, P0, [], []
    for reading in y:
        seen = ~np.isnan(reading)
        if seen.any():
            x, P = analyse(x, P, reading[seen], C[seen], R[np.ix_(seen, seen)])
        means.append(x)
        covs.append(P)
        x, P = forecast(x, P, A, V)
    return np.array(means), np.array(covs)


def honesty(errors, variance):
    """Compare errors with the variance that a filter believes them to have.

    Return their root mean square over the believed standard deviation, and the
    fraction of them (from 0 to 1) that are within two such deviations of zero.
    """
    deviation = np.sqrt(variance)
    ratio = np.sqrt(np.mean(errors**2)) / deviation
    return ratio, np.mean(np.abs(errors) <= 2 * deviation)
