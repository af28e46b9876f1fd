"""Reduced-order Kalman filters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rkf.analysis import Errors as Errors
    from rkf.analysis import exact_error as exact_error
    from rkf.balancing import Balancing as Balancing
    from rkf.balancing import OrderWarning as OrderWarning
    from rkf.balancing import balance as balance
    from rkf.balancing import balance_gramians as balance_gramians
    from rkf.filters.adaptive import AdaptiveEstimator as AdaptiveEstimator
    from rkf.filters.adaptive import NonlinearModel as NonlinearModel
    from rkf.filters.adaptive import StabilityWarning as StabilityWarning
    from rkf.filters.balanced import BalancedFilter as BalancedFilter
    from rkf.filters.balanced import ReducedModelFilter as ReducedModelFilter
    from rkf.filters.base import LinearFilter as LinearFilter
    from rkf.filters.constrained import ConstrainedFilter as ConstrainedFilter
    from rkf.filters.kalman import KalmanFilter as KalmanFilter
    from rkf.filters.localized import LocalizedFilter as LocalizedFilter
    from rkf.filters.localized import ResidualBalancedFilter as ResidualBalancedFilter
    from rkf.filters.loop import Stream as Stream
    from rkf.filters.optimal_projection import OptimalProjectionFilter as OptimalProjectionFilter
    from rkf.filters.record import Estimates as Estimates
    from rkf.filters.square_root import EnsembleFilter as EnsembleFilter
    from rkf.filters.square_root import ReducedRankFilter as ReducedRankFilter
    from rkf.filters.square_root import gaspari_cohn as gaspari_cohn
    from rkf.filters.static import FixedGainFilter as FixedGainFilter
    from rkf.filters.static import StaticFilter as StaticFilter
    from rkf.filters.steady_design import ConvergenceError as ConvergenceError
    from rkf.filters.subspace import SubspaceFilter as SubspaceFilter
    from rkf.filters.subspace import TargetWarning as TargetWarning
    from rkf.filters.subspace import block_triangular as block_triangular
    from rkf.memory import TooLargeError as TooLargeError
    from rkf.model import Model as Model
    from rkf.sampling import discretize as discretize
    from rkf.sampling import multirate as multirate
    from rkf.simulation import simulate as simulate
    from rkf.stability import UnstableError as UnstableError

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without NumPy and SciPy.
_HOMES = {
    "AdaptiveEstimator": "filters.adaptive",
    "BalancedFilter": "filters.balanced",
    "Balancing": "balancing",
    "ConstrainedFilter": "filters.constrained",
    "ConvergenceError": "filters.steady_design",
    "EnsembleFilter": "filters.square_root",
    "Errors": "analysis",
    "Estimates": "filters.record",
    "FixedGainFilter": "filters.static",
    "KalmanFilter": "filters.kalman",
    "LinearFilter": "filters.base",
    "LocalizedFilter": "filters.localized",
    "Model": "model",
    "NonlinearModel": "filters.adaptive",
    "OptimalProjectionFilter": "filters.optimal_projection",
    "OrderWarning": "balancing",
    "ReducedModelFilter": "filters.balanced",
    "ReducedRankFilter": "filters.square_root",
    "ResidualBalancedFilter": "filters.localized",
    "StabilityWarning": "filters.adaptive",
    "StaticFilter": "filters.static",
    "Stream": "filters.loop",
    "SubspaceFilter": "filters.subspace",
    "TargetWarning": "filters.subspace",
    "TooLargeError": "memory",
    "UnstableError": "stability",
    "balance": "balancing",
    "balance_gramians": "balancing",
    "block_triangular": "filters.subspace",
    "discretize": "sampling",
    "exact_error": "analysis",
    "gaspari_cohn": "filters.square_root",
    "multirate": "sampling",
    "simulate": "simulation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("io", "systems"):
        return import_module(f"rkf.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rkf' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"rkf.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
