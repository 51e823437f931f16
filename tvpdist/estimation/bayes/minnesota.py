"""The Minnesota prior of a VAR (Litterman; Doan, Litterman and Sims).

Lag l of series j, in the equation of series i, has the deviation  tightness · σ_i / (l σ_j),  where σ is
the residual deviation of a series' own autoregression. One tightness serves own lags, another the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.bayes.robust import after_wild_values, sticky
from tvpdist.estimation.kernels.outliers import CLIP_MULTIPLE
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import var_columns

#: The values at which the marginal likelihood is found, for own lags and for the others.
TIGHTNESS = np.geomspace([0.02, 0.002], [3.0, 2.0], 8).T
FIRST_TIGHTNESS = (0.3, 0.1)
_MOST_OWN_LAGS = 4


class Minnesota(NamedTuple):
    """For each of the K coefficients, in the user's units."""

    mean: Floats
    #: The deviation at a tightness of 1; zero for the intercept and exogenous regressors.
    deviation: Floats
    own: Flags
    #: (T,): the periods that the estimation leaves out, because a wild value is among their lags.
    left_out: Flags

    def select(self, columns: slice | Ints) -> "Minnesota":
        return Minnesota(self.mean[columns], self.deviation[columns], self.own[columns], self.left_out)


def minnesota_for(panel: Panel, outliers: float | None = None) -> Minnesota:
    """With `outliers`, errors well beyond so many deviations have no say in a series' σ."""
    count = len(panel.layout.equations)
    width = int(panel.layout.widths[0])
    lags = np.arange(1, panel.lags + 1)
    columns = np.arange(width)[var_columns(panel.layout).lags].reshape(panel.lags, count).T
    x = panel.read_raw(equations=slice(0, 1))[1]
    y = np.column_stack([panel.read_raw(equations=slice(i, i + 1))[0] for i in range(count)])
    limits = np.where(sticky(y), np.inf, CLIP_MULTIPLE * (outliers or np.inf))
    fits = [_autoregression(y[:, i], x[:, columns[i]], limits[i]) for i in range(count)]
    deviations, leading = np.array(fits).T
    mean, deviation, own = np.zeros((3, count, width))
    deviation[:, columns] = (deviations[:, None] / deviations)[:, :, None] / lags
    each = np.arange(count)
    own[each[:, None], columns] = 1.0
    # A persistent series is one whose first own coefficient is nearer to 1 than to 0.
    mean[each, columns[:, 0]] = leading > 0.5
    left_out = np.zeros(len(y), bool)
    if outliers:
        left_out = after_wild_values(y - x[:, columns[:, 0]], panel.lags)
    return Minnesota(mean.ravel(), deviation.ravel(), own.ravel() > 0, left_out)


def posterior_tightness(llf: Floats, nodes: Floats) -> float:
    """The posterior's geometric mean, under a prior that is flat in the logarithm."""
    logs = np.linspace(np.log(nodes[0]), np.log(nodes[-1]), 200)
    curve = CubicSpline(np.log(nodes), llf)(logs)
    weights = np.exp(curve - curve.max())
    return float(np.exp(weights @ logs / weights.sum()))


def _autoregression(y: Floats, lags: Floats, limit: float, trims: int = 3) -> tuple[float, float]:
    """The residual deviation and the first coefficient, with five observations or more to a lag.

    A residual beyond `limit` deviations is left out, with the periods whose lag it is, up to `trims` times.
    """
    order = int(np.clip(np.isfinite(y).sum() // 5, 1, min(lags.shape[1], _MOST_OWN_LAGS)))
    table = np.column_stack([y, lags[:, :order]])
    periods = np.flatnonzero(np.isfinite(table).all(axis=1))
    table = table[periods]
    if len(table) < order + 3:
        values = np.r_[y, lags[:, 0]]
        values = values[np.isfinite(values)]
        varies = len(values) > 0 and values.std() > 0
        return float(values.std()) if varies else 1.0, 0.0
    size = abs(table[:, 0]).max() or 1.0
    table = table - table.mean(axis=0)
    slopes = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    residuals = table[:, 0] - table[:, 1:] @ slopes
    deviation = np.linalg.norm(residuals) / np.sqrt(len(table) - order - 1)
    far = periods[abs(residuals) / limit > deviation]
    if len(far) and trims:
        kept = y.copy()
        kept[(far[:, None] + np.arange(order + 1)).clip(max=len(y) - 1)] = np.nan
        return _autoregression(kept, lags, limit, trims - 1)
    if deviation <= 1e-10 * size:
        # A series that its own past fits exactly has no residuals to give a unit.
        deviation = table[:, 0].std() or size
    return deviation, slopes[0]
