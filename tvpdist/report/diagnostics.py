"""Tests of each equation: whether its one-step errors are uncorrelated and normal, and whether it drifts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.report.labels import equation_index

if TYPE_CHECKING:
    from tvpdist.run.finished import Run

_COLUMNS = [
    *("nobs", "lags", "ljung_box", "ljung_box_p", "jarque_bera", "jarque_bera_p"),
    *("drift", "drift_p", "drift_robust_p"),
]
_VALUES_AT_ONCE = 1_000_000
_MOST_LAGS = 10
_FEWEST_ERRORS = 5


def standardised(run: "Run", equations: slice | Ints = slice(None)) -> Floats:
    """One-step errors over their standard deviations; NaN where the prediction was certain."""
    errors, deviations = (run.read(name, columns=equations) for name in ("errors", "errors_se"))
    return np.divide(errors, deviations, out=np.full(errors.shape, np.nan), where=deviations > 0)


def diagnostics(run: "Run", lags: int | None, equations: Ints | None) -> pd.DataFrame:
    names = equation_index(run.panel.layout)
    chosen = np.arange(len(names)) if equations is None else equations
    if lags is not None and lags >= len(run.panel):
        raise InputError(f"lags must be less than the {len(run.panel):,} periods, got {lags}")
    table = np.empty((len(chosen), len(_COLUMNS)))
    size = max(1, _VALUES_AT_ONCE // len(run.panel))
    for start in range(0, len(chosen), size):
        part = chosen[start : start + size]
        errors = standardised(run, part)
        nobs = np.isfinite(errors).sum(axis=0)
        columns = [nobs, *ljung_box(errors, lags), *jarque_bera(errors), *_drift_test(run, part)]
        table[start : start + size] = np.column_stack(columns)
    return pd.DataFrame(table, names[chosen], _COLUMNS).astype({"nobs": int, "lags": int})


def _drift_test(run: "Run", equations: Ints) -> Floats:
    """A steady trend is no drift, and neither are the moves of a coefficient about its mean."""
    from tvpdist.estimation import drift_test
    from tvpdist.estimation.constant_form import constant_form

    if run.panel.layout.components.has_transition:
        return drift_test(constant_form(run.model.select(equations)))
    return drift_test(run.panel, equations, run.model.noise.scale)


def ljung_box(errors: Floats, lags: int | None) -> tuple[Ints, Floats, Floats]:
    """For each column: the lags that were used, the statistic and its p-value.

    Gaps are not closed up. An autocorrelation from m pairs of n values has variance m / (n (n + 2)),
    which is the usual (n - lag) / (n (n + 2)) when nothing is missing.
    """
    seen, count, centred = _centred(errors)
    limit = np.clip(count // 5, 1, _MOST_LAGS) if lags is None else np.full(len(count), lags)
    total = np.zeros(len(count))
    used = np.zeros(len(count), np.int64)
    for lag in range(1, int(limit.max(initial=0)) + 1):
        pairs = (seen[lag:] & seen[:-lag]).sum(axis=0)
        included = (lag <= limit) & (pairs > 0)
        autocorrelations = (centred[lag:] * centred[:-lag]).sum(axis=0)
        total += included * autocorrelations**2 / np.maximum(pairs, 1)
        used += included
    statistic = np.where((used > 0) & centred.any(axis=0), count * (count + 2.0) * total, np.nan)
    return used, statistic, chdtrc(used, statistic)


def jarque_bera(errors: Floats) -> tuple[Floats, Floats]:
    _, count, centred = _centred(errors)
    squares = centred**2
    skew = np.sqrt(count) * (squares * centred).sum(axis=0)
    kurtosis = count * (squares**2).sum(axis=0)
    statistic = np.where(centred.any(axis=0), count / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4), np.nan)
    return statistic, chdtrc(2, statistic)


def _centred(errors: Floats) -> tuple[np.ndarray, Ints, Floats]:
    """Which values are there, how many, and columns of mean 0 and length 1; all 0 where too few to test."""
    seen = np.isfinite(errors)
    count = seen.sum(axis=0)
    values = np.where(seen, errors, 0.0)
    centred = seen * (values - values.sum(axis=0) / np.maximum(count, 1))
    length = np.linalg.norm(centred, axis=0)
    return seen, count, centred / np.where((length > 0) & (count >= _FEWEST_ERRORS), length, np.inf)
