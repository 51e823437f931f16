"""Scores of one-step forecasts, and Diebold-Mariano tests of the differences between forecasters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

from tvpdist.arrays import Flags, Floats

OVERALL = "overall"
LEVEL = 0.95
_FEWEST_PERIODS = 4


class OneStep(NamedTuple):
    """One forecaster's errors (n, G), and the standard deviations that it gave them beforehand."""

    errors: Floats
    deviations: Floats

    def usable(self) -> Flags:
        return np.isfinite(self.errors) & np.isfinite(self.deviations) & (self.deviations > 0)


class _Losses(NamedTuple):
    """By period and equation, and zero where nothing is scored."""

    squares: Floats
    log_scores: Floats
    covered: Floats


def scored(forecasters: Mapping[str, OneStep]) -> Flags:
    """The values that every forecaster predicted: all are judged on the same."""
    return np.logical_and.reduce([each.usable() for each in forecasters.values()])


def score_table(forecasters: Mapping[str, OneStep], equations: pd.Index) -> pd.DataFrame:
    """A row for each equation and forecaster, after those for all equations together.

    The first forecaster is the model, which the tests set against each other one. Ratios are to the second.
    """
    seen = scored(forecasters)
    counts, losses = _with_total(seen).sum(axis=0), [_losses(each, seen) for each in forecasters.values()]
    with np.errstate(divide="ignore", invalid="ignore"):
        mses = [_mean_squares(each.squares, counts[1:]) for each in losses]
        tables = []
        for own, mse in zip(losses, mses, strict=True):
            table = {
                "nobs": counts,
                "mse": mse,
                "mse_ratio": mse / mses[min(1, len(mses) - 1)],
                "log_score": _with_total(own.log_scores).sum(axis=0) / counts,
                "coverage": _with_total(own.covered).sum(axis=0) / counts,
            }
            # In units of each equation's own MSE, so that none outweighs the others.
            units = (mse + mses[0])[1:]
            gains = {
                "dm_mse": (own.squares - losses[0].squares) / np.where(units > 0, units, 1.0),
                "dm_log_score": losses[0].log_scores - own.log_scores,
            }
            for name, gain in gains.items():
                table[name], table[f"{name}_p"] = diebold_mariano(_with_total(gain), _with_total(seen))
            tables.append(table)
    overall = f"({OVERALL})" if OVERALL in equations else OVERALL
    names = [pd.Index([overall, *equations], tupleize_cols=False), pd.Index(forecasters)]
    codes = np.divmod(np.arange(len(counts) * len(tables)), len(tables))
    index = pd.MultiIndex(names, codes, names=["equation", "forecaster"])
    return pd.DataFrame({key: np.column_stack([t[key] for t in tables]).ravel() for key in tables[0]}, index)


def diebold_mariano(gains: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """For each column, the t-statistic of the mean gain and its two-sided p-value.

    gains[t] is the sum of counts[t] differences of losses. Summing within a period allows for any
    correlation between equations. Over the n periods the variance is Newey and West's, whose weights reach
    zero at the lag 0.75 n^⅓, rounded.
    """
    periods, total = (counts > 0).sum(axis=0), gains.sum(axis=0)
    centred = gains - counts * (total / np.maximum(counts.sum(axis=0), 1))
    reach = np.maximum(np.rint(0.75 * np.cbrt(periods)), 1)
    variance = (centred**2).sum(axis=0)
    for lag in range(1, int(reach.max())):
        variance += 2 * np.maximum(1 - lag / reach, 0) * (centred[lag:] * centred[:-lag]).sum(axis=0)
    variance *= periods / np.maximum(periods - 1, 1)
    statistic = total / np.sqrt(np.where((periods >= _FEWEST_PERIODS) & (variance > 0), variance, np.nan))
    return statistic, 2 * stdtr(periods - 1, -abs(statistic))


def _losses(forecaster: OneStep, seen: Flags) -> _Losses:
    errors, deviations = np.where(seen, forecaster.errors, 0.0), np.where(seen, forecaster.deviations, 1.0)
    standardised = errors / deviations
    log_scores = -0.5 * (np.log(2 * np.pi) + standardised**2) - np.log(deviations)
    return _Losses(errors**2, log_scores * seen, seen & (abs(standardised) <= ndtri(0.5 + LEVEL / 2)))


def _mean_squares(squares: Floats, counts: Floats) -> Floats:
    """Each equation's, after their geometric mean, in which each counts by its number of forecasts."""
    own = squares.sum(axis=0) / counts
    return np.append(np.exp(np.sum(counts * np.log(own), where=own > 0) / counts.sum(where=own > 0)), own)


def _with_total(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.sum(axis=1), values])
