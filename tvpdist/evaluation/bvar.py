"""A VAR's usual rival: constant coefficients under Minnesota's prior, in its conjugate form.

Given Σ, lag l of series j in equation i has the prior variance λ² Σ_ii / (l σ_j)². The tightness λ is chosen
anew in each period, at the mode of its posterior (Giannone, Lenza and Primiceri, 2015). Σ is inverse Wishart
with the mean diag(σ²), and the other coefficients have no prior.
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.forecasts import Horizons, Together, by_horizon
from tvpdist.evaluation.joint_scores import judged_together
from tvpdist.linalg.blas_threads import quiet_blas
from tvpdist.methods.forecast.joint import Prediction, Shocks
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import var_columns
from tvpdist.report.responses import impacts, responses

_TIGHTNESS = np.geomspace(0.01, 5.0, 40)
#: The log density of the gamma prior of λ, whose mode is 0.2 and whose standard deviation is 0.4.
_LOG_PRIOR = 0.6404 * np.log(_TIGHTNESS) - _TIGHTNESS / 0.3123
#: A series whose AR(1) has a larger slope is shrunk towards a random walk, and any other towards white noise.
_PERSISTENT = 0.8


class _Fit(NamedTuple):
    coefficients: Floats
    sigma: Floats
    #: x (XᵀX + the prior's precision)⁻¹ xᵀ, for the coming period's regressors.
    leverage: float


def minnesota_bvar(panel: Panel, first: int, horizon: int, votes: Flags) -> Horizons:
    """Fitted to the complete periods before each origin. The prior rests on those before the first."""
    layout = panel.layout
    count, columns = len(layout.equations), var_columns(layout)
    x = panel.read_raw(equations=slice(0, 1))[1]
    y = np.column_stack([panel.read_raw(equations=slice(i, i + 1))[0] for i in range(count)])
    y[np.isnan(x).any(axis=1)] = np.nan
    own_lags = columns.lags.start + np.arange(count)
    units, persistence = np.transpose(
        [_first_order(y[:first, i], x[:first, own_lags[i]]) for i in range(count)]
    )
    mean = np.zeros((x.shape[1], count))
    mean[own_lags, np.arange(count)] = persistence > _PERSISTENT
    # In these units the prior of the lags is N(0, λ² I), and the mean of Σ is I.
    sizes = np.ones(x.shape[1])
    sizes[columns.lags] = np.outer(np.arange(1, panel.lags + 1), units).ravel()
    rows = np.column_stack([x / sizes, (y - x @ mean) / units])
    complete = np.isfinite(rows.sum(axis=1))
    is_lag = np.zeros(x.shape[1], bool)
    is_lag[columns.lags] = True
    errors, deviations = np.full((2, len(y) - first, horizon, count), np.nan)
    together = np.full((len(y) - first, horizon, len(Together._fields)), np.nan)
    with quiet_blas(rows.shape[1]):
        for row, origin in enumerate(range(first, len(y))):
            past = rows[:origin][complete[:origin]]
            if len(past) <= (~is_lag).sum() or np.isnan(x[origin]).any():
                continue
            fit = _fitted(past, is_lag, x[origin] / sizes)
            coefficients = (mean + fit.coefficients * units / sizes[:, None]).T
            sigma = (1 + fit.leverage) * fit.sigma * np.outer(units, units)
            prediction = _predicted(coefficients, sigma, x[origin : origin + horizon], columns.lags)
            steps = slice(len(prediction.mean))
            errors[row, steps] = y[origin : origin + horizon] - prediction.mean
            deviations[row, steps] = np.sqrt(prediction.variance)
            together[row, steps] = judged_together(prediction, errors[row, steps], votes)
    return by_horizon(errors, deviations, together)


def _first_order(y: Floats, lag: Floats) -> tuple[float, float]:
    """The residual deviation σ and the slope of a series' own AR(1). If it is constant, σ is its size."""
    seen = np.isfinite(y + lag)
    size = abs(y[seen]).max(initial=0.0) or 1.0
    if seen.sum() < 3:
        return size, 0.0
    centred = y[seen] - y[seen].mean()
    regressor = lag[seen, None] - lag[seen].mean()
    slope = np.linalg.lstsq(regressor, centred)[0]
    deviation = np.linalg.norm(centred - regressor @ slope) / np.sqrt(seen.sum() - 2)
    return (deviation if deviation > 1e-10 * size else size), slope[0]


def _fitted(rows: Floats, is_lag: Flags, coming: Floats) -> _Fit:
    """`rows` hold the regressors and then the series. The regressors with no prior are partialled out."""
    free = rows[:, np.flatnonzero(~is_lag)]
    rest = np.delete(rows, np.flatnonzero(~is_lag), axis=1)
    inverse = np.linalg.pinv(free)
    explained = inverse @ rest
    lags, series = np.split(rest - free @ explained, [is_lag.sum()], axis=1)
    count, freedom = series.shape[1], len(rows) - np.linalg.matrix_rank(free)
    values, vectors = np.linalg.eigh(lags.T @ lags)
    projected = vectors.T @ (lags.T @ series)
    precisions = values.clip(0) + _TIGHTNESS[:, None] ** -2.0
    scatters = np.eye(count) + series.T @ series - (projected.T / precisions[:, None]) @ projected
    evidence = -count / 2 * np.log(precisions * _TIGHTNESS[:, None] ** 2).sum(axis=1)
    evidence -= (freedom + count + 2) / 2 * np.linalg.slogdet(scatters)[1]
    best = np.argmax(evidence + _LOG_PRIOR)
    lags_explained, series_explained = np.split(explained, [is_lag.sum()], axis=1)
    coefficients = np.empty((len(is_lag), count))
    coefficients[is_lag] = vectors @ (projected / precisions[best, :, None])
    coefficients[~is_lag] = series_explained - lags_explained @ coefficients[is_lag]
    new_lags = (coming[is_lag] - coming[~is_lag] @ lags_explained) @ vectors
    leverage = np.square(coming[~is_lag] @ inverse).sum() + (new_lags**2 / precisions[best]).sum()
    return _Fit(coefficients, scatters[best] / (freedom + 1), leverage)


def _predicted(coefficients: Floats, sigma: Floats, x: Floats, lags: slice) -> Prediction:
    """Of the periods of x (h, k), of which only the first row's lags are read."""
    steps, count = len(x), len(sigma)
    mean = np.empty((steps, count))
    lagged = x[0, lags]
    for step, row in enumerate(x.copy()):
        row[lags] = lagged
        mean[step] = coefficients @ row
        lagged = np.r_[mean[step], lagged[:-count]]
    effects = responses(coefficients[:, lags], impacts(sigma, "cholesky"), steps - 1)
    shocks = [Shocks(step, effects[: steps - step].swapaxes(0, 1), own=False) for step in range(steps)]
    return Prediction(mean, np.square(effects).sum(axis=2).cumsum(axis=0), shocks.copy)
