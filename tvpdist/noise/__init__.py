"""The covariances of the errors and of the drift: as users give them, and as algorithms take them."""

from tvpdist.noise.checks import Covariances, checked, checked_prior, checked_start
from tvpdist.noise.estimation import Estimation
from tvpdist.noise.factors import FactorCovariance
from tvpdist.noise.given import Noise, changed, noise_of, record_of, with_scale
from tvpdist.noise.placing import extended, on_periods
from tvpdist.noise.prior import Prior
from tvpdist.noise.record import NoiseRecord
from tvpdist.noise.state_equation import StateEquation

__all__ = [
    "Covariances",
    "Estimation",
    "FactorCovariance",
    "Noise",
    "NoiseRecord",
    "Prior",
    "StateEquation",
    "changed",
    "checked",
    "checked_prior",
    "checked_start",
    "extended",
    "noise_of",
    "on_periods",
    "record_of",
    "with_scale",
]
