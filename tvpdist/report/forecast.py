"""Forecasts of y from known regressors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.docstrings import documented
from tvpdist.noise import Covariances
from tvpdist.noise.factors import error_variances
from tvpdist.panel.layout import Layout
from tvpdist.report.labels import equation_index, interval
from tvpdist.run.options import critical_value

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Predictions of y.

    Parameters
    ----------
    mean, se : DataFrame
        The predictions and their standard errors, each h × G.
    """

    mean: pd.DataFrame
    se: pd.DataFrame

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal prediction intervals.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            With columns (equation, "lower" or "upper").
        """
        return interval(self.mean, critical_value(alpha) * self.se.to_numpy())

    def __repr__(self) -> str:
        return f"Forecast\nmean\n{self.mean}\nse\n{self.se}"


def labelled(layout: Layout, time: pd.Index, mean: Floats, variance: Floats) -> Forecast:
    columns = equation_index(layout)
    return Forecast(pd.DataFrame(mean, time, columns), pd.DataFrame(np.sqrt(variance), time, columns))


def predict(
    layout: Layout, posterior: "Posterior", noise: Covariances, x: Floats, ahead: Ints, scale: Floats | None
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
