"""The covariances of the errors and of the drift: as users give them, and as algorithms take them."""

from tvpdist.noise.checks import Covariances, Prior, checked, checked_prior, checked_start
from tvpdist.noise.factors import FactorCovariance
from tvpdist.noise.given import Noise, extended, on_periods
from tvpdist.noise.record import Estimation

__all__ = [
    "Covariances",
    "Estimation",
    "FactorCovariance",
    "Noise",
    "Prior",
    "checked",
    "checked_prior",
    "checked_start",
    "extended",
    "on_periods",
]
