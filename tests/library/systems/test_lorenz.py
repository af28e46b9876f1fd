import numpy as np
import pytest
from helpers import close
from scipy.integrate import solve_ivp

import rkf
from rkf.systems import lorenz63, lorenz96


def test_lorenz_63_against_an_adaptive_integrator():
    def rate(t, s):
        return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 / 3 * s[2]]

    model = lorenz63.model()
    close(model.move(model.x0), solve_ivp(rate, (0, 0.25), model.x0, rtol=1e-10).y[:, -1], 1e-5)


def test_lorenz_96_against_an_adaptive_integrator():
    def rate(t, x):
        return [(x[(i + 1) % 9] - x[i - 2]) * x[i - 1] - x[i] + 5 for i in range(9)]

    model = lorenz96.model(9, forcing=5, dt=0.01, substeps=10)
    close(model.move(model.x0), solve_ivp(rate, (0, 0.1), model.x0, rtol=1e-10).y[:, -1], 1e-5)


@pytest.mark.parametrize(
    ("model", "rate"), [(lorenz63.model(), 41 / 3), (lorenz96.model(dt=0.01, substeps=25), 40)]
)
def test_volumes_shrink_at_the_known_rate(model, rate):
    assert np.linalg.slogdet(model.linearize(model.x0)[1])[1] == pytest.approx(-rate / 4, rel=1e-4)


def test_lorenz_96_starts_in_its_published_climate():
    x0 = lorenz96.model(2000).x0
    close([x0.mean(), x0.std()], [2.3, 3.6], 0.05)


def test_the_taper_follows_the_sensors_around_the_ring():
    model, taper = lorenz96.model(10, [9, 4]), lorenz96.taper(10, 2, [9, 4])
    close(model.read(np.arange(10.0)), [9, 4])
    assert taper.toarray()[:, 0].nonzero()[0].tolist() == [0, 8, 9]


def test_a_reduced_rank_start_keeps_the_last_of_equal_variances():
    spread = rkf.ReducedRankFilter(lorenz96.model(), 5).stream().spread
    close(spread**2, 0.1 * (np.arange(40) >= 35))
