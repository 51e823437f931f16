"""Forecasters from the literature. Each gives one-step errors and their variances."""

import numpy as np

Forecasts = tuple[np.ndarray, np.ndarray]


def vasicek(y: np.ndarray, market: np.ndarray, first: int) -> Forecasts:
    """Least squares on all earlier periods, with each coefficient shrunk towards its mean across series."""
    x, found = np.column_stack([np.ones(len(y)), market]), []
    for t in range(first, len(y)):
        params, squares = np.linalg.lstsq(x[:t], y[:t])[:2]
        variance = squares / (t - 2)
        sampling = np.outer(np.linalg.inv(x[:t].T @ x[:t]).diagonal(), variance)
        spread = (params.var(axis=1, ddof=1) - sampling.mean(axis=1)).clip(0)[:, None]
        kept, mean = spread / (spread + sampling), params.mean(axis=1, keepdims=True)
        found.append(
            [y[t] - x[t] @ (mean + kept * (params - mean)), variance + x[t] ** 2 @ (kept * sampling)]
        )
    errors, variances = np.swapaxes(found, 0, 1)
    return errors, variances


def pooled_differences(y: np.ndarray, x: np.ndarray, first: int) -> Forecasts:
    """One regression of all the changes in y (T, G) on a constant and those in x (T, G, k)."""
    y, x, found = np.diff(y, axis=0), np.diff(x, axis=0), []
    x = np.concatenate([np.ones((*y.shape, 1)), x], axis=2)
    for t in range(first - 1, len(y)):
        seen = np.isfinite(y[:t])
        params, squares = np.linalg.lstsq(x[:t][seen], y[:t][seen])[:2]
        found.append([y[t] - x[t] @ params, np.full(y.shape[1], squares[0] / (seen.sum() - x.shape[2]))])
    errors, variances = np.swapaxes(found, 0, 1)
    return errors, variances


def koop_korobilis(series: np.ndarray, lags: int, first: int) -> Forecasts:
    """A VAR of standardised series, each equation filtered with forgetting 0.99 and variance decay 0.96.

    Of six priors with the variances γ / lag², each period takes the one with the best discounted record.
    """
    y, count = series[lags:], series.shape[1]
    x = np.column_stack([np.ones(len(y)), *(series[lags - lag : -lag] for lag in range(1, lags + 1))])
    shape = np.repeat(1.0 / np.arange(1, lags + 1) ** 2, count)
    starts = [np.diag(np.r_[100.0, gamma * shape]) for gamma in (1e-5, 0.001, 0.005, 0.01, 0.05, 0.1)]
    cov = np.repeat(np.array(starts)[:, None], count, axis=1)
    mean, variance, record, found = np.zeros(cov.shape[:3]), np.ones(cov.shape[:2]), np.zeros(len(cov)), []
    for values, row in zip(y, x, strict=True):
        cov /= 0.99
        pull, error = cov @ row, values - mean @ row
        spread = pull @ row + variance
        found.append([error[record.argmax()], spread[record.argmax()]])
        record = 0.99 * record - 0.5 * (np.log(spread) + error**2 / spread).sum(axis=1)
        mean += pull * (error / spread)[..., None]
        pull /= np.sqrt(spread)[..., None]
        cov -= pull[..., :, None] * pull[..., None, :]
        variance = 0.96 * variance + 0.04 * (values - mean @ row) ** 2
    errors, variances = np.swapaxes(found[first:], 0, 1)
    return errors, variances
