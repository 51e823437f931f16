"""Vector autoregressions: forecasts several steps ahead.

Every equation has the regressors (1, z, w): z holds lag 1 of all G series, then lag 2, and so on, and w is
exogenous. `var_columns` says where each is.
"""

from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.noise import Covariances
from tvpdist.noise.factors import dense_sigma
from tvpdist.panel.layout import Layout, listed, named
from tvpdist.panel.var import var_columns

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior


def predict(
    layout: Layout,
    posterior: "Posterior",
    noise: Covariances,
    history: Floats,
    exogenous: Floats,
    scale: Floats | None,
    last_scale: Floats | None,
) -> tuple[Floats, Floats]:
    """The forecasts that iterate the estimated coefficients, and their mean squared errors.

    Let d be the error of z, and δ_h that of the coefficients h periods on, of covariance P + h Q.
    Equation i's forecast error is  A_i d + (1, z, w) δ_i + (0, d, 0) δ_i + ε_i.  The recursion carries
    Cov(d) and Cov(d, δ), and takes the third term's moments as if d and δ were jointly normal. The
    first step is exact, since d = 0 there.

    `exogenous` has a row for each step. If the history ends raggedly, the recursion starts from its last
    complete lags, and conditions each later period on the values that it does have.
    """
    count, width, columns = len(layout.equations), int(layout.widths[0]), var_columns(layout)
    start, edge = history[: columns.order, :count], history[columns.order :]
    _require_known(layout, start, np.concatenate([edge[:, count:], exogenous]))
    require(32 * (count * width) ** 2, None, "a VAR's forecast", "use fewer series or lags")
    params = posterior.estimates()[0]
    lost = np.flatnonzero(np.isnan(params))
    params, covariance = posterior.particular() if len(lost) else (params, posterior.covariance())
    coefficients, lags = params.reshape(count, width), columns.lags
    slopes, sigma = coefficients[:, lags], dense_sigma(noise.sigma)
    drift = noise.state_equation.drift_matrix().reshape(count, width, count, width)
    doubt = np.array(covariance).reshape(drift.shape)
    lagged = start[::-1].ravel()
    spread, cross = np.zeros((len(lagged), len(lagged))), np.zeros((len(lagged), count, width))
    mean, variance = np.empty((2, len(exogenous), count))
    # Negative steps are the periods of the edge.
    for step, given in enumerate([*edge[:, count:], *exogenous], -len(edge)):
        if step >= 0:
            doubt += drift
            doubt *= noise.state_equation.growth
        row = np.r_[[1.0] * columns.intercept, lagged, given]
        if len(lost) and np.isnan(posterior.project(np.tile(row, (1, count)))[0]).any():
            raise InputError(
                f"the forecast depends on coefficients that are not identified ({named(layout, lost)})"
            )
        own_scale = last_scale if step < 0 else None if scale is None else scale[step]
        errors = sigma if own_scale is None else sigma * np.outer(own_scale, own_scale)
        with_coefficients = np.tensordot(slopes, cross, 1) + np.tensordot(row, doubt, (0, 1))
        with_lags = slopes @ spread + (cross @ row).T
        own = with_lags @ slopes.T + with_coefficients @ row + errors
        own += _product_moments(spread, cross[:, :, lags], doubt[:, lags, :, lags])
        lagged = np.r_[coefficients @ row, lagged[:-count]]
        kept = with_lags[:, :-count]
        spread = np.block([[own, kept], [kept.T, spread[:-count, :-count]]])
        cross = np.concatenate([with_coefficients, cross[:-count]])
        if step >= 0:
            mean[step], variance[step] = lagged[:count], own.diagonal()
        else:
            # The coefficients have already learnt from the edge's first period: only its errors are news.
            news = np.pad(errors, (0, len(lagged) - count)) if step == -len(edge) else spread
            lagged, spread, cross = _conditioned(lagged, spread, cross, edge[step, :count], news)
    return mean, variance


def _require_known(layout: Layout, lags: Floats, exogenous: Floats) -> None:
    if (lacking := np.isnan(lags.sum(axis=0))).any():
        raise InputError(
            f"a VAR forecasts from {len(lags)} complete periods in a row, and there are none near the end of "
            f"the sample: {listed(compress(layout.equations, lacking))} is missing"
        )
    if (lacking := np.isnan(exogenous.sum(axis=0))).any():
        raise InputError(
            "a VAR's forecast needs the exogenous regressors of every period since its series were last "
            f"complete, but {listed(compress(var_columns(layout).exogenous_names, lacking))} is missing"
        )


def _conditioned(
    lagged: Floats, spread: Floats, cross: Floats, y: Floats, news: Floats
) -> tuple[Floats, Floats, Floats]:
    """z, Cov(d) and Cov(d, δ) once the values of y that are not NaN are known. `news` sets the gain."""
    seen = np.flatnonzero(~np.isnan(y))
    units = np.sqrt(news[seen, seen].clip(np.finfo(float).tiny))
    correlations = news[np.ix_(seen, seen)] / np.outer(units, units)
    gain = news[:, seen] / units @ np.linalg.pinv(correlations, hermitian=True) / units
    gain[seen] = np.eye(len(seen))
    spread = spread - gain @ spread[seen]
    return (
        lagged + gain @ (y[seen] - lagged[seen]),
        spread - spread[:, seen] @ gain.T,
        cross - np.tensordot(gain, cross[seen], 1),
    )


def _product_moments(spread: Floats, cross: Floats, doubt: Floats) -> Floats:
    """E[(d·δ_i)(d·δ_j)] for jointly normal d and δ, by Isserlis' theorem."""
    bias = np.einsum("aia->i", cross)
    return (
        np.einsum("ab,iajb->ij", spread, doubt)
        + np.einsum("ajb,bia->ij", cross, cross)
        + np.outer(bias, bias)
    )
