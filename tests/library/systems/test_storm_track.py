import numpy as np
import pytest
from helpers import close
from scipy.linalg import expm

import rkf
from rkf.systems import storm_track


def growth(k, nz):
    """The growth rate of zonal wavenumber k with all damping off."""
    channel = storm_track.Channel(3, nz, length=2 * np.pi / k, sponge=0, diffusion=0, ekman=0)
    return np.linalg.eigvals(channel.operator()).real.max()


def eady(k):
    half = np.hypot(k, 1) / 2
    return k / (2 * half) * np.sqrt((1 / np.tanh(half) - half) * (half - np.tanh(half)))


@pytest.mark.parametrize("k", [0.5, 1.5, 2.0])
def test_growth_rates_converge_to_eady(k):
    errors = np.array([abs(growth(k, nz) - eady(k)) for nz in (10, 20, 40, 80)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.1)  # second order
    assert errors[-1] < 1e-4


def test_the_short_wave_cutoff():
    assert growth(np.sqrt((2.39936 - 0.005) ** 2 - 1), 80) > 0.01
    assert growth(np.sqrt((2.39936 + 0.005) ** 2 - 1), 80) < 1e-6


def test_the_state_is_in_energy_coordinates():
    channel = storm_track.Channel(16, 6, sponge=0, diffusion=0, ekman=0)
    A = channel.operator(np.full(6, 0.7))  # a uniform wind has no energy to give
    assert np.abs(A + A.T).max() < 1e-12
    state = np.random.default_rng(0).standard_normal(96)
    psi = channel.streamfunction(state)
    psi_x = np.fft.fft(psi) * 2 * np.pi * np.fft.fftfreq(16, channel.length / 16) / 4
    energy = (np.abs(psi_x) ** 2).sum() + (psi**2).sum() + ((6 * np.diff(psi, axis=0)) ** 2).sum()
    assert state @ state == pytest.approx(energy)
    assert channel.sensor(channel.x[5], channel.z[2]) @ state == pytest.approx(psi[2, 5])


def test_reference_values_of_the_mean_operator():
    A = storm_track.Channel(sponge=0.5, ekman=0.0632).operator()
    assert np.linalg.eigvals(A).real.max() == pytest.approx(-0.018, abs=5e-4)
    hsv = rkf.balance((A, np.eye(400), np.eye(400)), continuous=True).hsv
    np.testing.assert_allclose(hsv[[0, 9, 39, 99]], [142.5, 19.88, 6.70, 2.93], rtol=1e-3)


def test_the_operator_and_the_matrices_are_the_exponential():
    channel = storm_track.Channel(20, 4, sponge=0.6)
    wind = storm_track.wind(channel, 5, dt=2.0)
    assert np.sqrt(np.mean((wind.profiles - wind.mean) ** 2)) == pytest.approx(0.3)
    expected = expm(2.0 * channel.operator(wind.profiles[3]))
    close(storm_track.model(channel, wind).A[3] @ np.eye(80), expected, 1e-12)
    close(storm_track.model(channel, wind, matrices=True).A[3], expected, 1e-12)


def test_the_reduced_step_applies_the_full_model_to_one_vector(monkeypatch):
    channel = storm_track.Channel(20, 4, sponge=0.6)
    wind = storm_track.wind(channel, 12)
    model = storm_track.model(channel, wind)
    y = rkf.simulate(model, 12, seed=0).y
    bal = rkf.balance((channel.operator(), np.eye(80), np.eye(80)), continuous=True)
    whole = storm_track.propagators(channel, wind, bal.left, bal.right)
    expected = rkf.KalmanFilter(model).run(y).analysis
    close(rkf.BalancedFilter(model, basis=bal, reduced_A=whole).run(y).analysis, expected, 1e-8)

    small = storm_track.propagators(channel, wind, bal.left[:, :10], bal.right[:, :10])
    shapes, tendency = set(), channel.tendency
    monkeypatch.setattr(channel, "tendency", lambda U, x: shapes.add(x.shape) or tendency(U, x))
    monkeypatch.setattr(storm_track, "expm", lambda M: shapes.add(M.shape) or expm(M))
    rkf.BalancedFilter(model, 10, basis=bal, reduced_A=small).run(y)
    assert shapes == {(80,), (10, 10)}


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("nx", [12, 13])
def test_the_operators_have_transposes(nx, split):
    channel = storm_track.Channel(nx, 3)
    A = storm_track.model(channel, storm_track.wind(channel, 3), split=split).A[2]
    whole = A @ np.eye(3 * nx)
    close(A.T @ np.eye(3 * nx), whole.T, 1e-12)
    close(A.T @ whole[0], whole.T @ whole[0], 1e-12)


@pytest.mark.parametrize("nx", [12, 13])
def test_the_split_step_is_a_product_of_exponentials(nx):
    channel, bare = storm_track.Channel(nx, 4), storm_track.Channel(nx, 4, sponge=0)
    wind = storm_track.wind(channel, 3)
    half = expm(wind.dt / 2 * (channel.operator() - bare.operator()))
    expected = half @ expm(wind.dt * bare.operator(wind.profiles[2])) @ half
    close(storm_track.model(channel, wind, split=True, matrices=True).A[2], expected, 1e-12)
