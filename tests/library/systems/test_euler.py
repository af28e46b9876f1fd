import numpy as np
import pytest
from helpers import close
from scipy.optimize import brentq

from rkf.systems import euler, flow


def gas(density, velocity, pressure):
    return np.column_stack(
        [density, density * velocity, pressure / 0.4 + density * velocity**2 / 2]
    )


def rough(n=30):
    """Subsonic and supersonic cells, moving both ways."""
    rng = np.random.default_rng(0)
    return gas(rng.uniform(0.7, 1.3, n), 2 * np.sin(np.arange(n) / 4), rng.uniform(0.7, 1.3, n))


def tube(n, drift=0.0, **options):
    """The centres and densities of Sod's shock tube at time 0.2."""
    x = (np.arange(n) + 0.5) / n
    left = x < (0.3 if drift else 0.5)
    cells = gas(np.where(left, 1, 0.125), drift * left, np.where(left, 1, 0.1))
    for _ in range(n):
        cells = euler.step(np.vstack([cells[0], cells, cells[-1]]), 0.2, **options)
    return x, cells[:, 0]


def exact_sod(x, t=0.2, g=1.4):
    c, mu = np.sqrt(g), (g - 1) / (g + 1)

    def behind_shock(p):
        return (p - 0.1) * np.sqrt(2 / (g + 1) / 0.125 / (p + mu * 0.1))

    p = brentq(lambda p: behind_shock(p) - 2 * c / (g - 1) * (1 - p ** ((g - 1) / 2 / g)), 0.1, 1)
    assert p == pytest.approx(0.30313, abs=1e-5)  # the published plateau
    u, shocked = behind_shock(p), 0.125 * (p + mu * 0.1) / (mu * p + 0.1)
    speed = (x - 0.5) / t
    fan = np.clip(2 / (g + 1) - mu * speed / c, 0, 1) ** (2 / (g - 1))
    regions = [speed < u, speed < u * shocked / (shocked - 0.125)]
    return np.select(regions, [np.maximum(fan, p ** (1 / g)), shocked], 0.125)


def test_mass_momentum_and_energy_are_conserved():
    cells = start = rough(25)
    for _ in range(200):
        cells = euler.step(np.vstack([cells[-1], cells, cells[0]]), 0.1)
    close(cells.sum(axis=0), start.sum(axis=0), 1e-13)
    assert np.abs(cells - start).max() > 0.5


def test_convergence_to_the_exact_shock_tube():
    errors = [
        np.abs(density - exact_sod(x)).mean() for x, density in map(tube, (100, 200, 400, 800))
    ]
    assert (np.array(errors[1:]) < 0.7 * np.array(errors[:-1])).all()
    assert errors[-1] < 0.005


def test_the_entropy_fix_removes_the_expansion_shock():
    def jump(n, fix):
        x, density = tube(n, drift=0.75, entropy_fix=fix)
        return np.abs(np.diff(density[np.abs(x - 0.3) < 0.04])).max()

    assert jump(400, False) > 0.1
    assert jump(400, True) < 0.6 * jump(200, True) < 0.02


def test_the_factorization_is_exact():
    close(euler.factorization(rough(), 0.1) @ rough().ravel(), euler.step(rough(), 0.1).ravel())


def test_in_supersonic_flow_the_factorization_is_the_jacobian():
    model = flow.model(8, [3])
    x, u = flow.simulate(model, 20, seed=0)[-1], flow.inflow(1)[0]
    slopes = [model.step(x + d, u, 0) - model.step(x - d, u, 0) for d in 1e-6 * np.eye(18)]
    close(model.linearization(x, u, 0), np.array(slopes).T / 2e-6, 1e-7)


def test_the_reference_state_of_the_duct():
    cell = flow.rows([19]) @ flow.simulate(flow.model(), 101, 0)[100]
    np.testing.assert_allclose(cell, [0.998757, 12.0221, 87.5724], rtol=5e-6)


@pytest.mark.parametrize(
    "row, ratio, message",
    [
        ([1, 0, 2.5], 0.9, "CFL number is .* in cell"),
        ([-1, 0, 2.5], 0.1, "density in cell 4 is -1"),
        ([1, 3, 2.5], 0.1, "pressure in cell 4 is -0.8"),
        ([1, np.nan, 2.5], 0.1, "cells has NaN"),
    ],
)
def test_impossible_steps_are_refused(row, ratio, message):
    cells = rough()
    cells[3] = row
    with pytest.raises(ValueError, match=message):
        euler.step(cells, ratio)
