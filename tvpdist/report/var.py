"""Vector autoregressions: forecasts several steps ahead, and impulse responses.

Every equation has the regressors (1, z), where z holds lag 1 of all G series, then lag 2, and so on.
"""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.noise import Covariances
from tvpdist.panel.layout import Layout, listed
from tvpdist.panel.timeline import time_text
from tvpdist.report.identification import named
from tvpdist.report.labels import equation_index, unsorted_index

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior
    from tvpdist.run.finished import Run


def predict(
    layout: Layout,
    posterior: "Posterior",
    noise: Covariances,
    history: Floats,
    steps: int,
    scale: Floats | None,
) -> tuple[Floats, Floats]:
    """The forecasts that iterate the estimated coefficients, and their mean squared errors.

    Let d be the error of z, and δ_h that of the coefficients h periods on, of covariance P + h Q.
    Equation i's forecast error is  A_i d + (1, z) δ_i + (0, d) δ_i + ε_i.  The recursion carries
    Cov(d) and Cov(d, δ), and takes the third term's moments as if d and δ were jointly normal. The
    first step is exact, since d = 0 there.
    """
    count, width = len(layout.equations), int(layout.widths[0])
    if np.isnan(history).any():
        lacking = [layout.equations[i] for i in np.flatnonzero(np.isnan(history).any(axis=0))]
        raise InputError(
            f"a VAR forecasts from its last {len(history)} periods, in which {listed(lacking)} is missing"
        )
    require(32 * (count * width) ** 2, None, "a VAR's forecast", "use fewer series or lags")
    coefficients = _coefficients(layout, posterior.estimates()[0], "a forecast")
    slopes, sigma = coefficients[:, 1:], _dense(noise)
    drift = _drift(noise, count, width)
    doubt = np.array(posterior.covariance()).reshape(drift.shape)
    lagged = history[::-1].ravel()
    spread, cross = np.zeros((width - 1, width - 1)), np.zeros((width - 1, count, width))
    mean, variance = np.empty((2, steps, count))
    for step in range(steps):
        doubt += drift
        row = np.r_[1.0, lagged]
        with_coefficients = np.tensordot(slopes, cross, 1) + np.tensordot(row, doubt, (0, 1))
        with_lags = slopes @ spread + (cross @ row).T
        own = with_lags @ slopes.T + with_coefficients @ row
        own += sigma if scale is None else sigma * np.outer(scale[step], scale[step])
        own += _product_moments(spread, cross[:, :, 1:], doubt[:, 1:, :, 1:])
        mean[step], variance[step] = coefficients @ row, own.diagonal()
        lagged = np.r_[mean[step], lagged[:-count]]
        kept = with_lags[:, :-count]
        spread = np.block([[own, kept], [kept.T, spread[:-count, :-count]]])
        cross = np.concatenate([with_coefficients, cross[:-count]])
    return mean, variance


def _product_moments(spread: Floats, cross: Floats, doubt: Floats) -> Floats:
    """E[(d·δ_i)(d·δ_j)] for jointly normal d and δ, by Isserlis' theorem."""
    bias = np.einsum("aia->i", cross)
    return (
        np.einsum("ab,iajb->ij", spread, doubt)
        + np.einsum("ajb,bia->ij", cross, cross)
        + np.outer(bias, bias)
    )


def impulse_responses(run: "Run", steps: int, position: int, orthogonalized: bool) -> pd.DataFrame:
    layout, lags = run.panel.layout, run.panel.lags
    if not lags:
        raise InputError("impulse responses need a VAR; build the model with TVPSUR.from_var")
    count, date = len(layout.equations), time_text(run.time[position])
    params = run.read("params", slice(position, position + 1))[0]
    slopes = _coefficients(layout, params, f"an impulse response at {date}")[:, 1:]
    require(16 * (steps + 1) * count**2, None, "the impulse responses", "ask for fewer steps")
    if orthogonalized and run.noise.estimation is not None and run.noise.estimation.zero_sigma:
        warnings.warn(
            f"the error variance of {listed(run.noise.estimation.zero_sigma)} was estimated as zero, "
            "and so is its shock; let fewer coefficients drift, or pass orthogonalized=False",
            stacklevel=3,
        )
    responses = np.empty((steps + 1, count, count))
    responses[0] = _shocks(run.model.noise, run.job.first + position) if orthogonalized else np.eye(count)
    lagged = np.zeros((count * lags, count))
    for step in range(steps):
        lagged = np.concatenate([responses[step], lagged[:-count]])
        responses[step + 1] = slopes @ lagged
    names, each = equation_index(layout), np.arange(count)
    columns = unsorted_index(
        [names.repeat(count).rename("impulse"), names[np.tile(each, count)].rename("response")]
    )
    return pd.DataFrame(
        responses.mT.reshape(steps + 1, -1), pd.RangeIndex(steps + 1, name="horizon"), columns
    )


def _shocks(noise: Covariances, period: int) -> Floats:
    """The lower Cholesky factor of that period's error covariance."""
    try:
        root = np.asarray(np.linalg.cholesky(_dense(noise)), np.float64)
    except np.linalg.LinAlgError:
        raise InputError(
            "sigma is singular, so its shocks are not defined; pass orthogonalized=False"
        ) from None
    return root if noise.scale is None else root * noise.scale[period][:, None]


def _coefficients(layout: Layout, params: Floats, purpose: str) -> Floats:
    lost = np.isnan(params).nonzero()[0]
    if len(lost):
        raise InputError(
            f"{purpose} needs every coefficient, but some are not identified ({named(layout, lost)})"
        )
    return params.reshape(len(layout.equations), -1)


def _dense(noise: Covariances) -> Floats:
    sigma = np.asarray(noise.sigma)
    return np.diag(sigma) if sigma.ndim == 1 else sigma


def _drift(noise: Covariances, count: int, width: int) -> Floats:
    """Q, indexed by (equation, regressor, equation, regressor)."""
    if noise.drift_full is not None:
        return noise.drift_full.reshape(count, width, count, width)
    drift, each = np.zeros((count, width, count, width)), np.arange(count)
    drift[each, :, each, :] = noise.drift_blocks.reshape(count, width, width)
    return drift
