"""The checked (A, B, C) that `balance` works on, from a model or a state-space object."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rkf.models.continuous import ContinuousModel
from rkf.models.linear import Model
from rkf.models.noise import noise_input
from rkf.models.pencil import Pencil
from rkf.support.covariance import factor, symmetric
from rkf.support.matrices import Array, Matrix, choice, dense, matrix, positive


class Triple(NamedTuple):
    """A system whose state is driven by B, by a model's noise, or by both."""

    A: Matrix
    B: Matrix | None
    noisy: Model | None
    C: Matrix
    continuous: bool
    pencil: Pencil | None = None  # of a ContinuousModel, whose E⁻¹A is the A above

    @property
    def width(self) -> int:
        """The number of columns of B and G."""
        noises = 0 if self.noisy is None else self.noisy.compact(0).Q.shape[0]
        return noises + (0 if self.B is None else self.B.shape[1])

    def input_array(self) -> Array:
        """[B, G Q^½]."""
        parts = [self.B, None if self.noisy is None else noise_input(self.noisy.compact(0))]
        return np.hstack([dense(part) for part in parts if part is not None])

    def drive(self, X: Array) -> Array:
        """(B B' + G Q G') X."""
        if self.noisy is None:
            return self.B @ (self.B.T @ X)  # type: ignore[union-attr]
        noise = self.noisy.noise_times(X)
        return noise if self.B is None else noise + self.B @ (self.B.T @ X)

    def reduced_input(self, left: Array) -> Array:
        """left' B, beside a factor of left' G Q G' left."""
        parts = [] if self.B is None else [(self.B.T @ left).T]
        if self.noisy is not None and left.size:
            parts.append(factor(symmetric(left.T @ self.noisy.noise_times(left))))
        return np.hstack(parts) if parts else np.empty((0, 0))


def triple(
    system: Any, inputs: str | None, input_size: float, outputs: Any, continuous: bool | None
) -> Triple:
    """See `balance` for the arguments."""
    L = None
    if not isinstance(outputs, str | None):
        L, outputs = matrix("outputs", outputs, "row"), "identity"  # which leaves C unused too
    choice("outputs", outputs, "C", "weighted", "identity")
    noisy = pencil = None
    size = positive("input_size", input_size)
    if isinstance(system, ContinuousModel):
        if continuous not in (None, True):
            raise ValueError(f"continuous is {continuous}, but the system itself says True")
        if inputs in ("both", "all") and system.dt:
            size *= system.dt**0.5  # a u held for dt is like noise of intensity u² dt
        system, pencil, continuous = system.rates, system.pencil, True
    if isinstance(system, Model):
        inputs = "noise" if inputs is None else inputs
        choice("inputs", inputs, "noise", "B", "both", "all", "identity")
        if inputs == "all":  # the first state is added later, by `weights.add_start`
            inputs = "noise" if system.B is None else "both"
        used = {"noise": "GQ", "B": "B", "both": "BGQ", "identity": ""}[inputs]
        system.require_constant("A" + used + "C" * (outputs != "identity"), "balancing")
        if "B" in used and system.B is None:
            raise ValueError(f"inputs is {inputs!r}, but the model has no B")
        A, B, C, known = (
            system.A,
            system.B if "B" in used else None,
            system.compact(0).C,
            bool(continuous),
        )
        noisy = system if "Q" in used else None
    else:
        choice("inputs", inputs, None, "B", "identity")
        if outputs == "weighted":
            raise ValueError('outputs is "weighted", but the system has no R; expected a Model')
        if isinstance(system, tuple | list) and len(system) in (3, 4):
            (A, B, C), known = system[:3], bool(continuous)
        elif all(hasattr(system, name) for name in ("A", "B", "C", "dt")):
            A, B, C, known = system.A, system.B, system.C, not system.dt
        else:
            raise ValueError(
                f"system is a {type(system).__name__}; expected a Model, a state-space object "
                "or a tuple (A, B, C)"
            )
        A = matrix("A", A)
        B = None if inputs == "identity" else matrix("B", B, "column")
        C = None if outputs == "identity" else matrix("C", C, "row")
    if continuous not in (None, known):
        raise ValueError(f"continuous is {continuous}, but the system itself says {known}")

    n = A.shape[0]
    B = sparse.eye_array(n, format="csr") if inputs == "identity" else B
    if outputs == "identity":
        C = sparse.eye_array(n, format="csr") if L is None else L
    for name, M, axis in (("A", A, 1), ("B", B, 0), ("outputs", L, 1), ("C", C, 1)):
        if M is not None and M.shape[axis] != n:
            side = ("rows", "columns")[axis]
            raise ValueError(f"{name} has shape {M.shape}; expected {n} {side}, one a state")
    return Triple(A, None if B is None else size * B, noisy, C, known, pencil)
