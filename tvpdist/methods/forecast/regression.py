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
    """The mean x β and the variance x (P + h Q) xᵀ + σ, h periods ahead; NaN where x is.

    With forgetting, P / λʰ stands for P + h Q.
    """
    unknown = np.logical_or.reduceat(np.isnan(x), layout.offsets[:-1], axis=1)
    x = np.nan_to_num(x)
    mean, variance = posterior.project(x)
    errors = error_variances(noise.sigma) * (1.0 if scale is None else scale**2)
    if noise.forgetting is not None:
        variance = variance / noise.forgetting ** ahead[:, None]
    variance = variance + ahead[:, None] * _drift_variance(layout, noise.drift_blocks, x) + errors
    return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, variance)


def _drift_variance(layout: Layout, blocks: Floats, x: Floats) -> Floats:
    """x_i Q_i x_iᵀ for each row of x and each equation. A block's columns beyond k_i hold zeros."""
    starts = np.repeat(layout.offsets[:-1], layout.widths)
    product = np.zeros_like(x)
    for place in range(blocks.shape[1]):
        product += blocks[:, place] * x.take(starts + place, axis=1, mode="clip")
    return np.add.reduceat(product * x, layout.offsets[:-1], axis=1)
