"""Reduced-order Kalman filters."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rkf.support import moved

if TYPE_CHECKING:
    from rkf.engine.exact_error import Errors as Errors
    from rkf.engine.exact_error import exact_error as exact_error
    from rkf.engine.forecast import Forecast as Forecast
    from rkf.engine.linear_filter import LinearFilter as LinearFilter
    from rkf.engine.loop import Stream as Stream
    from rkf.engine.nonlinear import DivergenceWarning as DivergenceWarning
    from rkf.engine.record import Estimates as Estimates
    from rkf.filters.adaptive import AdaptiveEstimator as AdaptiveEstimator
    from rkf.filters.adaptive import StabilityWarning as StabilityWarning
    from rkf.filters.balanced import BalancedFilter as BalancedFilter
    from rkf.filters.balanced import ReducedModelFilter as ReducedModelFilter
    from rkf.filters.constrained import ConstrainedFilter as ConstrainedFilter
    from rkf.filters.downdate import DowndateFilter as DowndateFilter
    from rkf.filters.ensemble import EnsembleFilter as EnsembleFilter
    from rkf.filters.extended import ExtendedKalmanFilter as ExtendedKalmanFilter
    from rkf.filters.kalman import KalmanFilter as KalmanFilter
    from rkf.filters.localized import LocalizedFilter as LocalizedFilter
    from rkf.filters.localized import ResidualBalancedFilter as ResidualBalancedFilter
    from rkf.filters.reduced_rank import ReducedRankFilter as ReducedRankFilter
    from rkf.filters.static import FixedGainFilter as FixedGainFilter
    from rkf.filters.static import StaticFilter as StaticFilter
    from rkf.filters.tapers import gaspari_cohn as gaspari_cohn
    from rkf.filters.tapers import sparse_taper as sparse_taper
    from rkf.filters.targeted.optimal_projection import (
        OptimalProjectionFilter as OptimalProjectionFilter,
    )
    from rkf.filters.targeted.steady_design import ConvergenceError as ConvergenceError
    from rkf.filters.targeted.subspace import SubspaceFilter as SubspaceFilter
    from rkf.filters.targeted.subspace import TargetWarning as TargetWarning
    from rkf.filters.targeted.subspace import block_triangular as block_triangular
    from rkf.models.continuous import ContinuousModel as ContinuousModel
    from rkf.models.linear import Model as Model
    from rkf.models.nonlinear import NonlinearModel as NonlinearModel
    from rkf.models.sampling import discretize as discretize
    from rkf.models.sampling import multirate as multirate
    from rkf.models.simulation import simulate as simulate
    from rkf.reduction.balancing import Balancing as Balancing
    from rkf.reduction.balancing import OrderWarning as OrderWarning
    from rkf.reduction.balancing import balance as balance
    from rkf.reduction.balancing import balance_gramians as balance_gramians
    from rkf.support.memory import TooLargeError as TooLargeError
    from rkf.support.stability import UnstableError as UnstableError
    from rkf.tuning.closed_loop import closed_loop_basis as closed_loop_basis
    from rkf.tuning.fit import Fit as Fit
    from rkf.tuning.fit import FitWarning as FitWarning
    from rkf.tuning.fit import fit as fit

__version__ = "0.1.0"

# First, or a moved package's modules would be loaded a second time under their old names.
sys.meta_path.insert(0, moved.Finder())

# Names load on first use, so that the command line starts without NumPy and SciPy.
_HOMES = {
    "AdaptiveEstimator": "filters.adaptive",
    "BalancedFilter": "filters.balanced",
    "Balancing": "reduction.balancing",
    "ConstrainedFilter": "filters.constrained",
    "ContinuousModel": "models.continuous",
    "ConvergenceError": "filters.targeted.steady_design",
    "DivergenceWarning": "engine.nonlinear",
    "DowndateFilter": "filters.downdate",
    "EnsembleFilter": "filters.ensemble",
    "Errors": "engine.exact_error",
    "Estimates": "engine.record",
    "ExtendedKalmanFilter": "filters.extended",
    "Fit": "tuning.fit",
    "FitWarning": "tuning.fit",
    "FixedGainFilter": "filters.static",
    "Forecast": "engine.forecast",
    "KalmanFilter": "filters.kalman",
    "LinearFilter": "engine.linear_filter",
    "LocalizedFilter": "filters.localized",
    "Model": "models.linear",
    "NonlinearModel": "models.nonlinear",
    "OptimalProjectionFilter": "filters.targeted.optimal_projection",
    "OrderWarning": "reduction.balancing",
    "ReducedModelFilter": "filters.balanced",
    "ReducedRankFilter": "filters.reduced_rank",
    "ResidualBalancedFilter": "filters.localized",
    "StabilityWarning": "filters.adaptive",
    "StaticFilter": "filters.static",
    "Stream": "engine.loop",
    "SubspaceFilter": "filters.targeted.subspace",
    "TargetWarning": "filters.targeted.subspace",
    "TooLargeError": "support.memory",
    "UnstableError": "support.stability",
    "balance": "reduction.balancing",
    "balance_gramians": "reduction.balancing",
    "block_triangular": "filters.targeted.subspace",
    "closed_loop_basis": "tuning.closed_loop",
    "discretize": "models.sampling",
    "exact_error": "engine.exact_error",
    "fit": "tuning.fit",
    "gaspari_cohn": "filters.tapers",
    "multirate": "models.sampling",
    "simulate": "models.simulation",
    "sparse_taper": "filters.tapers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("filters", "io", "systems"):
        return import_module(f"rkf.{name}")
    if name not in _HOMES:
        return moved.attribute(__name__, name)
    globals()[name] = value = getattr(import_module(f"rkf.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
