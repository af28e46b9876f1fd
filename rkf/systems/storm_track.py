"""A quasi-geostrophic Eady channel with a fluctuating wind: a model that varies in time.

Notes:
    Source: Farrell and Ioannou, after Eady (1949). The paper gives few details of its model.
    The sponge, damping and wind here are ours.

    Cost: a step is an operator, which forms no n×n array unless ``matrices`` asks for one.

    Chapter: :doc:`/notebooks/storm_track`.

See Also:
    `rkf.BalancedFilter` and `rkf.closed_loop_basis`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator

from rkf.models.linear import Model
from rkf.support.matrices import EPS, Array, integer, positive


class Channel:
    """Perturbations of a zonal wind U(z), periodic in x, between lids at z = 0 and 1.

    With streamfunction ψ and potential vorticity q = (∂xx - l² + ∂zz) ψ::

        ∂q/∂t = -U ∂x q + (∂zz U) ∂x ψ - r(x) q + diffusion ∂xx q - Ekman pumping

    The state is (-∇²)^½ ψ, level by level, so that its squared length is the energy.

    Args:
        nx: The number of Fourier points along the channel.
        nz: The number of levels.
        length: Of the channel, in Rossby radii.
        meridional: The wavenumber l across the channel.
        sponge: The strength of the damping r(x) at the ends, which absorbs passing waves.
        diffusion: Along the channel.
        ekman: The friction at the ground.

    Example:
        >>> from rkf.systems import storm_track
        >>> storm_track.Channel(nx=8, nz=3).operator().shape
        (24, 24)
    """

    def __init__(
        self,
        nx: int = 40,
        nz: int = 10,
        *,
        length: float = 4 * np.pi,
        meridional: float = 1.0,
        sponge: float = 0.28,
        diffusion: float = 0.01,
        ekman: float = 0.2,
    ) -> None:
        self.shape = integer("nz", nz, 2), integer("nx", nx, 3)
        self.n_states, self.length = nx * nz, positive("length", length)
        self.x, self.z = length * np.arange(nx) / nx, (np.arange(nz) + 0.5) / nz
        self.mean_wind = 0.2 + self.z

        k = 2 * np.pi * np.fft.rfftfreq(nx, length / nx)
        modes = np.fft.rfft(np.eye(nx))
        self._dx = np.fft.irfft(1j * k * modes, nx)  # for rows; zero at the Nyquist mode
        dxx = np.fft.irfft(-(k**2) * modes, nx)
        difference = np.diff(np.eye(nz), axis=0) * nz
        self._dzz = -difference.T @ difference  # no flux through the lids
        horizontal = dxx - positive("meridional", meridional) ** 2 * np.eye(nx)
        along, self._Vx = np.linalg.eigh(horizontal)
        upward, self._Vz = np.linalg.eigh(self._dzz)
        self._root = np.sqrt(-(upward[:, None] + along))

        ramps = np.tanh((self.x - 7 * length / 8) / 1.5) - np.tanh((self.x - length / 16) / 1.5)
        self.sponge = positive("sponge", sponge, zero=True) * (2 + ramps)
        self._damping = positive("diffusion", diffusion, zero=True) * dxx - np.diag(self.sponge)
        self._pumping = -positive("ekman", ekman, zero=True) * nz * horizontal
        self._rates = k[-1], np.abs(self._damping).sum(axis=0).max()

    def _scaled(self, fields: Array, weights: Array) -> Array:
        return self._Vz @ (self._Vz.T @ fields @ self._Vx * weights) @ self._Vx.T

    def streamfunction(self, state: Array) -> Array:
        """Give the field ψ that a state stands for.

        Args:
            state: One state, (states,), or several, (steps, states).

        Returns:
            ψ, as (nz, nx) or (steps, nz, nx).
        """
        return self._scaled(state.reshape(*state.shape[:-1], *self.shape), 1 / self._root)

    def tendency(self, U: Array, states: Array) -> Array:
        """Multiply by A(U), the matrix of d(state)/dt, without forming it.

        Args:
            U: The wind at each level, (nz,).
            states: One state, (states,), or several, (states, columns).

        Returns:
            The products, in the shape of ``states``.
        """
        fields = states.T.reshape(*states.shape[1:], *self.shape)
        psi, q = self._scaled(fields, 1 / self._root), -self._scaled(fields, self._root)
        change = ((self._dzz @ U)[:, None] * psi - U[:, None] * q) @ self._dx + q @ self._damping
        change[..., 0, :] += psi[..., 0, :] @ self._pumping
        return -self._scaled(change, 1 / self._root).reshape(states.T.shape).T

    def adjoint_tendency(self, U: Array, states: Array) -> Array:
        """Multiply by the transpose of A(U), without forming it.

        Args:
            U: The wind at each level, (nz,).
            states: One state, (states,), or several, (states, columns).

        Returns:
            The products, in the shape of ``states``.
        """
        change = -self._scaled(states.T.reshape(*states.shape[1:], *self.shape), 1 / self._root)
        moved = change @ self._dx.T
        psi, q = (self._dzz @ U)[:, None] * moved, change @ self._damping.T - U[:, None] * moved
        psi[..., 0, :] += change[..., 0, :] @ self._pumping.T
        fields = self._scaled(psi, 1 / self._root) - self._scaled(q, self._root)
        return fields.reshape(states.T.shape).T

    def operator(self, U: Array | None = None) -> Array:
        """Form A(U), the matrix of d(state)/dt.

        Args:
            U: The wind at each level, (nz,). The default is the mean wind.

        Returns:
            An array, (states, states).
        """
        return self.tendency(self.mean_wind if U is None else U, np.eye(self.n_states))

    def evolve(self, U: Array, dt: float, states: Array, *, adjoint: bool = False) -> Array:
        """Advance states under a steady wind, by a Taylor series that is summed to round-off.

        Args:
            U: The wind at each level, (nz,).
            dt: The time to advance by.
            states: One state, (states,), or several, (states, columns).
            adjoint: True applies the transpose.

        Returns:
            exp(A(U) dt) times ``states``.
        """
        tendency = self.adjoint_tendency if adjoint else self.tendency
        pieces = int(dt * (np.abs(U).max() * self._rates[0] + self._rates[1]) / 5) + 1
        for _ in range(pieces):
            term, j, negligible = states, 0, EPS * np.abs(states).max()
            while np.abs(term).max() > negligible:
                j += 1
                term = tendency(U, term) * (dt / pieces / j)
                states = states + term
        return states

    def sensor(self, x: float, z: float) -> Array:
        """Give the row of C that reads ψ at a point: Fourier in x, and linear between levels.

        Args:
            x: The place along the channel, from 0 to its length.
            z: The height, from 0 to 1.

        Returns:
            An array, (1, states).

        Raises:
            ValueError: If the point is outside the channel.
        """
        if not (0 <= x <= self.length and 0 <= z <= 1):
            raise ValueError(
                f"the sensor at x = {x}, z = {z} is outside the channel; expected x from 0 to "
                f"{self.length:.4g} and z from 0 to 1"
            )
        nz, nx = self.shape
        along = np.fft.irfft(np.exp(-2j * np.pi * np.fft.rfftfreq(nx, self.length / nx) * x), nx)
        upward = [np.interp(z, self.z, level) for level in np.eye(nz)]
        return self._scaled(np.outer(upward, along), 1 / self._root).reshape(1, -1)


class Wind(NamedTuple):
    """What `wind` returns. U(z) at step k is ``mean + amplitudes[k] @ shapes``, held for ``dt``.

    Example:
        >>> from rkf.systems import storm_track
        >>> storm_track.wind(storm_track.Channel(), steps=50).profiles.shape
        (50, 10)
    """

    mean: Array  #: the constant wind at each level
    shapes: Array  #: the profiles that fluctuate, as (shapes, levels)
    amplitudes: Array  #: their sizes, as (steps, shapes)
    dt: float  #: the length of a step

    @property
    def profiles(self) -> Array:
        """U as (steps, levels)."""
        return self.mean + self.amplitudes @ self.shapes


def wind(
    channel: Channel,
    steps: int,
    *,
    dt: float = 0.5,
    rms: float = 0.3,
    memory: float = 0.9,
    harmonics: Sequence[float] = (1.0, 1.0),
    seed: Any = 0,
) -> Wind:
    """Draw a wind: a constant shear, plus red noise on the shapes 1 - cos jπz and sin jπz.

    Args:
        channel: The `Channel`.
        steps: The length of the record.
        dt: The length of a step.
        rms: The record is scaled so that the fluctuation's r.m.s. over height and time is this.
        memory: The time over which the fluctuation loses its correlation.
        harmonics: The weights of j = 1, 2, ...
        seed: The same seed gives the same wind.

    Returns:
        The `Wind`.

    Raises:
        ValueError: If every weight is zero.

    Example:
        >>> from rkf.systems import storm_track
        >>> wind = storm_track.wind(storm_track.Channel(), steps=50, rms=0.2)
        >>> print(np.sqrt(np.mean((wind.profiles - wind.mean) ** 2)).round(3))
        0.2
    """
    angles = np.pi * np.outer(np.arange(1, len(harmonics) + 1), channel.z)
    shapes = np.vstack([1 - np.cos(angles), np.sin(angles)]) * np.tile(harmonics, 2)[:, None]
    if not shapes.any():
        raise ValueError(f"harmonics is {harmonics}; expected at least one weight that is not 0")
    kept = np.exp(-positive("dt", dt) / positive("memory", memory))
    noise = np.random.default_rng(seed).standard_normal((integer("steps", steps, 1), len(shapes)))
    for k in range(1, steps):
        noise[k] = kept * noise[k - 1] + np.sqrt(1 - kept**2) * noise[k]
    noise *= positive("rms", rms, zero=True) / np.sqrt(np.mean((noise @ shapes) ** 2))
    return Wind(channel.mean_wind, shapes, noise, dt)


def model(
    channel: Channel,
    wind: Wind,
    *,
    sensors: Sequence[Sequence[float]] = ((4.0, 0.8),),
    forcing: float = 0.01,
    sensor_variance: float = 0.01,
    matrices: bool = False,
    split: bool = False,
) -> Model:
    """Make the model of a channel under one wind, with ψ read at every step.

    Args:
        channel: The `Channel`.
        wind: The `Wind`.
        sensors: Their places (x, z), as (sensors, 2).
        forcing: The noise's variance for each unit of time.
        sensor_variance: Of each sensor.
        matrices: True stores each A[k] as an array, which suits the full Kalman filter. Otherwise
            it is an operator that integrates one state.
        split: True lets the sponge act for half a step before and after the rest of the physics.
            That changes the default channel's A[k] by about 3%, and is many times quicker.

    Returns:
        A `rkf.Model`, whose A varies.

    Example:
        >>> from rkf.systems import storm_track
        >>> channel = storm_track.Channel()
        >>> storm_track.model(channel, storm_track.wind(channel, steps=50))
        Model(400 states, 1 sensor, varying A)
    """
    n = channel.n_states
    if split:
        A: Any = _split_steps(channel, wind)
        A = [step @ np.eye(n) for step in A] if matrices else A
    elif matrices:
        A = list(map(propagators(channel, wind), range(len(wind.amplitudes))))
    else:
        steps = [partial(channel.evolve, U, wind.dt) for U in wind.profiles]
        A = [_operator(n, step, partial(step, adjoint=True)) for step in steps]
    C = np.vstack([channel.sensor(*place) for place in sensors])
    return Model(A=A, C=C, Q=forcing * wind.dt, R=sensor_variance)


def propagators(
    channel: Channel, wind: Wind, left: Array | None = None, right: Array | None = None
) -> Callable[[int], Array]:
    """Give the propagator of each step, reduced before the exponential is taken.

    A is affine in the wind, so its few terms are reduced once, and a step then works only on
    matrices of the reduced size. The result can be the ``reduced_A`` of `rkf.BalancedFilter`.

    Args:
        channel: The `Channel`.
        wind: The `Wind`.
        left: The basis that reduces a state, (states, order). The default is ``right``.
        right: The basis that lifts one, (states, order). The default is I, for the full propagator.

    Returns:
        The function k → exp(left' A(t) right dt).

    Example:
        >>> from rkf.systems import storm_track
        >>> channel = storm_track.Channel()
        >>> wind = storm_track.wind(channel, steps=50)
        >>> storm_track.propagators(channel, wind, right=np.eye(400, 5))(0).shape
        (5, 5)
    """
    right = np.eye(channel.n_states) if right is None else right
    left = right if left is None else left
    mean = left.T @ channel.tendency(wind.mean, right)
    terms = np.array([left.T @ channel.tendency(wind.mean + f, right) - mean for f in wind.shapes])
    return lambda k: expm(wind.dt * (mean + np.tensordot(wind.amplitudes[k], terms, 1)))


def _operator(n: int, times: Callable, transposed: Callable) -> LinearOperator:
    return LinearOperator((n, n), times, transposed, times, float, transposed)


def _split_steps(channel: Channel, wind: Wind) -> list[LinearOperator]:
    """Strang's splitting of each step: half the sponge, all the rest, and half the sponge.

    The sponge keeps the vertical modes apart, and the rest keeps the wavenumbers apart. So
    both exponentials are stacks of small matrices.
    """
    (nz, nx), n, Vz, Vx = channel.shape, channel.n_states, channel._Vz, channel._Vx
    to_q = Vx * channel._root[:, None] @ Vx.T  # for each vertical mode, up to its sign
    sponge = np.linalg.solve(to_q, channel.sponge[:, None] * to_q)
    half = np.linalg.solve(to_q, np.exp(-channel.sponge * wind.dt / 2)[:, None] * to_q)

    # The rest is the same at every x, so its response to each mode at x = 0 says all.
    impulses = np.kron(Vz, np.eye(nx, 1))
    undamped = np.einsum("jx,jl->jxl", sponge[:, :, 0], np.eye(nz))

    def rest(U: Array) -> Array:
        response = np.tensordot(Vz.T, channel.tendency(U, impulses).reshape(nz, nx, nz), 1)
        return np.fft.rfft(response + undamped, axis=1).swapaxes(0, 1)

    fourier = np.fft.rfft(np.eye(nx), axis=0)
    waves = np.stack([fourier.real, fourier.imag], axis=1).reshape(-1, nx)
    into, back = waves @ half, half @ np.linalg.pinv(waves)
    operators = []
    for U in wind.profiles:
        E = expm(wind.dt * rest(U))
        E = np.block([[E.real, -E.imag], [E.imag, E.real]])
        times = partial(_split_step, Vz, into, E, back)
        operators.append(_operator(n, times, partial(_split_step, Vz, back.mT, E.mT, into.mT)))
    return operators


def _split_step(Vz: Array, into: Array, middle: Array, back: Array, states: Array) -> Array:
    nz, waves, nx = into.shape
    modes = (Vz.T @ states.reshape(nz, -1)).reshape(nz, nx, -1)
    spectrum = np.empty((waves, nz, modes.shape[2]))
    np.matmul(into, modes, out=spectrum.swapaxes(0, 1))
    spectrum = (middle @ spectrum.reshape(len(middle), 2 * nz, -1)).reshape(spectrum.shape)
    return (Vz @ (back @ spectrum.swapaxes(0, 1)).reshape(nz, -1)).reshape(states.shape)
