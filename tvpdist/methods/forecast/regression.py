"""Forecasts of y from known regressors."""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.protocol import Posterior
from tvpdist.noise import Covariances
from tvpdist.noise.factors import error_variances
from tvpdist.panel.layout import Layout


def predict(
    layout: Layout, posterior: Posterior, noise: Covariances, x: Floats, ahead: Ints, scale: Floats | None
) -> tuple[Floats, Floats]:
    """The mean and the variance of x β + ε, so many periods `ahead`; NaN where x is."""
    unknown = np.logical_or.reduceat(np.isnan(x), layout.offsets[:-1], axis=1)
    x = np.nan_to_num(x)
    mean, variance = np.empty((2, len(x), len(layout.widths)))
    for step, periods in enumerate(ahead.tolist()):
        equation = noise.state_equation.advanced(periods)
        now = slice(step, step + 1)
        mean[now], variance[now] = posterior.project(equation.carried_back(x[now]))
        variance[now] = equation.growth * variance[now] + equation.drift_variance(x[now])
    variance += error_variances(noise.sigma) * (1.0 if scale is None else scale**2)
    return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, variance)
