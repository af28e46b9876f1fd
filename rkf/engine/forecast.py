"""Forecasts beyond a record: the filter goes on, with every reading missing."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rkf.engine import augmented, loop
from rkf.engine.downdated import Downdated
from rkf.engine.record import Recorder, requested
from rkf.engine.schedule import Schedule
from rkf.engine.step import Root, Step
from rkf.engine.true_error import TrueError
from rkf.models import signals
from rkf.models.signals import Series
from rkf.support.matrices import Array, dense, integer


@dataclass(frozen=True)
class Forecast:
    """What a filter expects after its last reading. Row 0 is the first step beyond the record.

    The standard deviations are the true ones if ``covariances="true"`` was asked for. Otherwise
    they are those that the filter believes: None if it has no covariance, and NaN where its
    covariance says nothing. They are infinite for what a diffuse start still leaves unknown.

    See Also:
        `LinearFilter.forecast`, which returns one, and `Estimates`.

    Example:
        The best guess for a random walk stays where it is, and its variance grows by Q a step.

        >>> f = rkf.KalmanFilter(rkf.Model(A=1, C=1, Q=1, R=1))
        >>> ahead = f.forecast([4], ahead=3)
        >>> ahead.states.ravel(), ahead.states_std.ravel() ** 2
        (array([2., 2., 2.]), array([1.5, 2.5, 3.5]))
    """

    states: Series  #: the estimate of x, or of L x, (ahead, states)
    states_std: Series  #: the standard deviations of its error
    sensors: Series  #: the readings to expect, (ahead, sensors)
    sensors_std: Series  #: the standard deviations of their errors, with the sensors' own noise
    #: the typical relative error of a true standard deviation that was sampled; 0 if none was
    sampling_error: float = 0.0


def forecast(
    f: Any,
    y: Any,
    ahead: int,
    u: Any,
    keep: Any,
    covariances: bool | str = "diagonal",
    then: Schedule | None = None,
) -> Forecast:
    """See `LinearFilter.forecast`. Another schedule may ``then`` take over for the steps ahead."""
    y, u = signals.oldest_first(y=y, u=u)
    y = signals.readings(f.model, y)
    past, end = len(y), len(y) + integer("ahead", ahead, 1)
    signals.check_horizon(f.model, end)
    if f.model.n_inputs and hasattr(u, "__len__") and getattr(u, "ndim", 1) and len(u) != end:
        raise ValueError(
            f"u has {len(u)} rows; expected {end}: a forecast needs the future inputs too, so "
            f"give {past} for the readings and then {ahead} for the steps ahead"
        )
    u = signals.inputs(f.model, u, end)
    record, covariances = Recorder(f, ahead, keep, "diagonal"), requested(f, covariances)
    believed = covariances and covariances != "true"
    stream = f.stream()
    if not (nonlinear := hasattr(stream, "expect")):
        stream = loop.resume(f, y, None if u is None else u[:past])
    for k in range(stream.k, past):
        stream.step(y[k], None if u is None else u[k])
    if then is not None:
        stream.schedule = copy(then)
    rows = []
    for k in range(past, end):
        row = None if u is None else u[k]
        if nonlinear:  # there is no `Step`
            sensors, spread = stream.expect(row)
            variances: Any = (record._covariance(k, stream.P), spread) if believed else (None, None)
            states = record._estimate(k, stream.forecast)
            rows.append((states, _root(variances[0]), sensors, _root(variances[1])))
            stream.step(None, row)
            continue
        z = stream._z
        stream.step(None, row)
        step = stream.schedule.step
        sensors = step.H.dot(z) if step.D is None else step.H.dot(z) + step.D.dot(row)
        variances = None, None
        if believed and step.Pf is not None:
            variances = record._covariance(k, record.held(step)[0]), _sensor_variances(f, k, step)
            if k > past and getattr(f, "form", None) == "steady":  # its P holds for one step only
                variances = [part * np.nan for part in variances]
        rows.append((record._estimate(k, z), _root(variances[0]), sensors, _root(variances[1])))
    found = Forecast(*map(_series, zip(*rows, strict=True)))
    if covariances != "true":
        return found
    y = [*y, *(np.full(len(row), np.nan) for row in found.sensors)]
    true = TrueError(f, y, u, keep, then and (past, then))
    both = true.variances("forecast", "innovation", first=past)
    states, sensors = (_series(tuple(map(_root, series))) for series in both)
    return replace(
        found, states_std=states, sensors_std=sensors, sampling_error=true.sampling_error
    )


def _sensor_variances(f: Any, k: int, step: Step) -> Array:
    """The diagonal of C P C' + R, from P in whatever form the filter holds it."""
    m, P = f.model.at(k), step.Pf
    if isinstance(step, augmented.DiffuseStep):  # what is infinite may be hidden from a sensor
        H, (S, X, Y) = dense(step.H), step.before[:3]
        return step.before._replace(S=H @ S, X=H @ X, Y=H @ Y).total().diagonal() + m.R.diagonal()
    if isinstance(P, Downdated):
        return P.W.diagonal()
    if isinstance(P, Root):
        return np.square(step.H.dot(P.columns)).sum(axis=1) + m.R.diagonal()
    if f.target_at(k) is not None:  # P is the error of the whole state
        H = dense(m.C)
    elif (basis := f.covariance_basis(k)) is f.readout(k):
        H = dense(step.H)
    else:
        H = m.C @ dense(basis)
    return np.einsum("ij,ij->i", H @ P, H) + m.R.diagonal()


def _root(variances: Array | None) -> Array | None:
    return None if variances is None else np.sqrt(np.maximum(variances, 0))


def _series(rows: tuple[Any, ...]) -> Series:
    return None if rows[0] is None else signals.stack(list(rows))
