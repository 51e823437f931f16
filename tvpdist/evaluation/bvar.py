"""A VAR's usual benchmark: constant coefficients under Minnesota's prior, in its conjugate form.

Given Σ, lag l of series j in equation i has the prior variance λ² Σ_ii / (l σ_j)². The tightness λ is chosen
anew in each period, at the mode of its posterior (Giannone, Lenza and Primiceri, 2015). Σ is inverse Wishart
with the mean diag(σ²), and the other coefficients have no prior.
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.baselines import var_arrays
from tvpdist.evaluation.forecasts import Horizons, JointErrors, by_horizon
from tvpdist.evaluation.joint_scores import joint_errors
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
    count = len(panel.layout.equations)
    lags = var_columns(panel.layout).lags
    y, x = var_arrays(panel)
    y[np.isnan(x).any(axis=1)] = np.nan
    is_lag = np.zeros(x.shape[1], bool)
    is_lag[lags] = True

    first_lags = lags.start + np.arange(count)
    autoregressions = [_first_order(y[:first, i], x[:first, first_lags[i]]) for i in range(count)]
    y_units, persistence = np.transpose(autoregressions)
    prior_mean = np.zeros((x.shape[1], count))
    prior_mean[first_lags, np.arange(count)] = persistence > _PERSISTENT
    # In these units the prior of the lags is N(0, λ² I), and the mean of Σ is I.
    x_units = np.ones(x.shape[1])
    x_units[lags] = np.outer(np.arange(1, panel.lags + 1), y_units).ravel()
    rows = np.column_stack([x / x_units, (y - x @ prior_mean) / y_units])
    complete = np.isfinite(rows.sum(axis=1))

    errors, deviations = np.full((2, len(y) - first, horizon, count), np.nan)
    joint = np.full((len(y) - first, horizon, len(JointErrors._fields)), np.nan)
    with quiet_blas(rows.shape[1]):
        for row, origin in enumerate(range(first, len(y))):
            past = rows[:origin][complete[:origin]]
            if len(past) <= (~is_lag).sum() or np.isnan(x[origin]).any():
                continue
            fit = _fitted(past, is_lag, x[origin] / x_units)
            coefficients = (prior_mean + fit.coefficients * y_units / x_units[:, None]).T
            sigma = (1 + fit.leverage) * fit.sigma * np.outer(y_units, y_units)
            prediction = _predicted(coefficients, sigma, x[origin : origin + horizon], lags)
            steps = slice(len(prediction.mean))
            errors[row, steps] = y[origin : origin + horizon] - prediction.mean
            deviations[row, steps] = np.sqrt(prediction.variance)
            joint[row, steps] = joint_errors(prediction, errors[row, steps], votes)
    return by_horizon(errors, deviations, joint)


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
    if deviation > 1e-10 * size:
        return deviation, slope[0]
    return size, slope[0]


def _fitted(rows: Floats, is_lag: Flags, next_x: Floats) -> _Fit:
    """The posterior mean at the best tightness. `rows` hold the regressors and then the series."""
    # The regressors that have no prior are partialled out of the lags and the series.
    free = rows[:, np.flatnonzero(~is_lag)]
    rest = np.delete(rows, np.flatnonzero(~is_lag), axis=1)
    free_inverse = np.linalg.pinv(free)
    on_free = free_inverse @ rest
    lags_on_free, series_on_free = np.split(on_free, [is_lag.sum()], axis=1)
    lags, series = np.split(rest - free @ on_free, [is_lag.sum()], axis=1)
    count = series.shape[1]
    freedom = len(rows) - np.linalg.matrix_rank(free)

    # In the eigenvectors of XᵀX the posterior precision XᵀX + I / λ² is diagonal, for every λ at once.
    eigenvalues, eigenvectors = np.linalg.eigh(lags.T @ lags)
    projected = eigenvectors.T @ (lags.T @ series)
    precisions = eigenvalues.clip(0) + _TIGHTNESS[:, None] ** -2.0
    wishart_scales = np.eye(count) + series.T @ series - (projected.T / precisions[:, None]) @ projected
    log_evidence = -count / 2 * np.log(precisions * _TIGHTNESS[:, None] ** 2).sum(axis=1)
    log_evidence -= (freedom + count + 2) / 2 * np.linalg.slogdet(wishart_scales)[1]
    best = np.argmax(log_evidence + _LOG_PRIOR)

    coefficients = np.empty((len(is_lag), count))
    coefficients[is_lag] = eigenvectors @ (projected / precisions[best, :, None])
    coefficients[~is_lag] = series_on_free - lags_on_free @ coefficients[is_lag]
    next_lags = (next_x[is_lag] - next_x[~is_lag] @ lags_on_free) @ eigenvectors
    leverage = np.square(next_x[~is_lag] @ free_inverse).sum() + (next_lags**2 / precisions[best]).sum()
    return _Fit(coefficients, wishart_scales[best] / (freedom + 1), leverage)


def _predicted(coefficients: Floats, sigma: Floats, x: Floats, lags: slice) -> Prediction:
    """The forecast of the periods of x (h, k), of which only the first row's lags are read."""
    steps = len(x)
    count = len(sigma)
    mean = np.empty((steps, count))
    lagged = x[0, lags]
    for step, row in enumerate(x.copy()):
        row[lags] = lagged
        mean[step] = coefficients @ row
        lagged = np.r_[mean[step], lagged[:-count]]
    effects = responses(coefficients[:, lags], impacts(sigma, "cholesky"), steps - 1)
    variance = np.square(effects).sum(axis=2).cumsum(axis=0)
    shocks = [Shocks(step, effects[: steps - step].swapaxes(0, 1), specific=False) for step in range(steps)]
    return Prediction(mean, variance, shocks.copy)
