"""Scores of forecasts, and Diebold-Mariano tests of the differences between forecasters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.forecasts import Forecasts

OVERALL = "overall"
LEVEL = 0.95
_FEWEST_PERIODS = 4
#: Gains have no units. Below this, two forecasters are one, as least squares and a model without drift are.
_ROUNDING = 1e-8


class _Losses(NamedTuple):
    """By period and equation, and zero where nothing is scored."""

    squares: Floats
    log_scores: Floats
    covered: Floats


def scored(forecasters: Mapping[str, Forecasts]) -> Flags:
    """The values that every forecaster predicted: all are judged on the same."""
    return np.logical_and.reduce([each.usable() for each in forecasters.values()])


def score_table(
    forecasters: Mapping[str, Forecasts], equations: pd.Index, votes: Flags, horizon: int = 1
) -> pd.DataFrame:
    """A row for each equation and forecaster, after those for all the equations that have `votes`.

    The first forecaster is the model, which the tests set against each other one. Ratios are to the second.
    """

    def with_total(values: np.ndarray) -> np.ndarray:
        return np.column_stack([values[:, votes].sum(axis=1), values])

    seen = scored(forecasters)
    counts = with_total(seen).sum(axis=0)
    losses = [_losses(each, seen) for each in forecasters.values()]
    with np.errstate(divide="ignore", invalid="ignore"):
        mses = [_mean_squares(each.squares, counts[1:], votes) for each in losses]
        tables = []
        model_loss = losses[0]
        for forecaster, loss, mse in zip(forecasters.values(), losses, mses, strict=True):
            table = {
                "nobs": counts,
                "mse": mse,
                "mse_ratio": mse / mses[min(1, len(mses) - 1)],
                "log_score": with_total(loss.log_scores).sum(axis=0) / counts,
                "coverage": with_total(loss.covered).sum(axis=0) / counts,
            }
            # In units of each equation's own MSE, so that none outweighs the others.
            units = (mse + mses[0])[1:]
            gains = {
                "dm_mse": (loss.squares - model_loss.squares) / np.where(units > 0, units, 1.0),
                "dm_log_score": model_loss.log_scores - loss.log_scores,
            }
            for name, gain in gains.items():
                table[name], table[f"{name}_p"] = diebold_mariano(with_total(gain), with_total(seen), horizon)
            # For a single equation the joint scores are the plain ones.
            log_score, coverage = _joint_scores(forecaster, seen & votes)
            table["joint_log_score"] = np.append(log_score, table["log_score"][1:])
            table["total_coverage"] = np.append(coverage, table["coverage"][1:])
            tables.append(table)
    overall = f"({OVERALL})" if OVERALL in equations else OVERALL
    levels = [pd.Index([overall, *equations], tupleize_cols=False), pd.Index(forecasters)]
    codes = np.divmod(np.arange(len(counts) * len(tables)), len(tables))
    index = pd.MultiIndex(levels, codes, names=["equation", "forecaster"])
    columns = {name: np.column_stack([table[name] for table in tables]).ravel() for name in tables[0]}
    return pd.DataFrame(columns, index)


def diebold_mariano(gains: Floats, counts: Floats, horizon: int = 1) -> tuple[Floats, Floats]:
    """For each column, the t-statistic of the mean gain and its two-sided p-value.

    gains[t] is the sum of counts[t] differences of losses. Summing within a period allows for any
    correlation between equations. Over the n periods the variance is Newey and West's, whose weights reach
    zero at the lag 0.75 n^⅓, rounded.

    Errors h periods ahead overlap for h - 1 periods, so the weights then reach 3 (h - 1) lags further, which
    leaves the overlap most of its weight. So wide a window, of M lags, makes the variance too small by the
    share M / n, and as uncertain as one with 1.5 n / M degrees of freedom. The test allows for both.
    """
    periods = (counts > 0).sum(axis=0)
    total = gains.sum(axis=0)
    centred = gains - counts * (total / np.maximum(counts.sum(axis=0), 1))
    bandwidth = np.maximum(np.rint(0.75 * np.cbrt(periods)), 1) + 3 * (horizon - 1)
    variance = (centred**2).sum(axis=0)
    for lag in range(1, min(int(bandwidth.max()), len(gains))):
        weight = np.maximum(1 - lag / bandwidth, 0)
        variance += 2 * weight * (centred[lag:] * centred[:-lag]).sum(axis=0)
    if horizon == 1:
        variance *= periods / np.maximum(periods - 1, 1)
        freedom = periods - 1
    else:
        variance *= periods / np.maximum(periods - bandwidth, 1)
        freedom = 1.5 * periods / bandwidth
    testable = (periods >= _FEWEST_PERIODS * horizon) & (variance > 0) & (abs(gains).max(axis=0) > _ROUNDING)
    statistic = total / np.sqrt(np.where(testable, variance, np.nan))
    return statistic, 2 * stdtr(freedom, -abs(statistic))


def _losses(forecaster: Forecasts, seen: Flags) -> _Losses:
    errors = np.where(seen, forecaster.errors, 0.0)
    deviations = np.where(seen, forecaster.deviations, 1.0)
    standardised = errors / deviations
    log_scores = forecaster.tails.log_density(2 * np.log(deviations), standardised**2)
    covered = abs(standardised) <= forecaster.tails.critical_value(1 - LEVEL)
    return _Losses(errors**2, log_scores * seen, covered & seen)


def _joint_scores(forecaster: Forecasts, seen: Flags) -> tuple[float, float]:
    """The log density of all of a period's values together, per value; and how often the total is covered."""
    series, log_determinant, distance, total = (part[:, None] for part in forecaster.jointly(seen))
    counted = seen.any(axis=1) & (series[:, 0] > 0)
    densities = forecaster.tails.log_density(log_determinant, distance, series)
    covered = abs(total) <= forecaster.tails.critical_value(1 - LEVEL)
    log_score = densities[counted].sum() / series[counted].sum()
    coverage = covered[counted].sum() / np.isfinite(total[counted]).sum()
    return log_score, coverage


def _mean_squares(squares: Floats, counts: Floats, votes: Flags) -> Floats:
    """(1 + G,): the geometric mean of the MSEs, weighted by the numbers of forecasts; then each MSE."""
    mse = squares.sum(axis=0) / counts
    counted = votes & (mse > 0)
    mean_log = np.sum(counts * np.log(mse), where=counted) / counts.sum(where=counted)
    return np.append(np.exp(mean_log), mse)
