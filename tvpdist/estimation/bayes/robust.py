"""What the estimator needs so that outliers cannot sway it: units, kinds of series, and the errors' tails."""

import numpy as np
from scipy.special import gammaln

from tvpdist.arrays import Flags, Floats

#: Values count towards units up to this many times the central 80%'s range beyond it: 9 deviations if normal.
_FENCE = 3.0
_MOST_LEFT_OUT = 0.2
#: The degrees of freedom that are tried. With fewer than 3, a variance would say little of the errors.
_FREEDOMS = np.geomspace(3.0, 60.0, 24)
#: The Bayes factor that it takes to give up normal errors.
_STRONG_EVIDENCE = 10.0


def fenced(values: Floats, present: Flags) -> Floats:
    """Each column with its far values moved in to a fence. One that is mostly one value is left as it is."""
    ordered = np.sort(np.where(present, values, np.nan), axis=0)
    last = (present.sum(axis=0) - 1).clip(0)
    lower = np.ceil(0.1 * last).astype(np.int64)
    low, high = np.take_along_axis(ordered, np.array([lower, last - lower]), axis=0)
    reach = np.where(high > low, _FENCE * (high - low), np.inf)
    return np.where(np.isfinite(reach), values.clip(low - reach, high + reach), values)


def sticky(y: Floats) -> Flags:
    """Which columns repeat their last observed value more often than not."""
    packed = np.take_along_axis(y, np.argsort(np.isnan(y), axis=0, kind="stable"), axis=0)
    changes = np.diff(packed, axis=0)
    return 2 * (changes == 0).sum(axis=0) > np.isfinite(changes).sum(axis=0)


def after_wild_values(changes: Floats, lags: int) -> Flags:
    """The periods of a VAR whose lags hold a value that changed wildly; none, if they are too many.

    As a regressor, a wrong value seems to prove that its series has no effect on the others. Their errors
    stay small, so no weight would catch that, and the prior of all lags would be tightened to nothing.
    """
    wild = (abs(changes - fenced(changes, np.isfinite(changes))) > 0).any(axis=1)
    after = np.convolve(wild, np.r_[0, np.ones(lags)])[: len(changes)] > 0
    return after & (after.mean() <= _MOST_LEFT_OUT)


def deviance(standardised: Floats, clipped: Floats) -> Floats:
    """The squares of standardised innovations z. Where z was clipped, the square grows only as log z²."""
    cut = abs(standardised) > abs(clipped)
    squares = clipped**2
    squares[cut] += squares[cut] * np.log(standardised[cut] ** 2 / squares[cut])
    return squares


def degrees_of_freedom(standardised: Floats) -> float:
    """Of the Student t with variance 1 that fits these standardised errors; infinite if a normal will do."""
    squares = standardised[np.isfinite(standardised)] ** 2
    constants = gammaln((_FREEDOMS + 1) / 2) - gammaln(_FREEDOMS / 2) - np.log(np.pi * (_FREEDOMS - 2)) / 2
    kernels = np.array([np.log1p(squares / (freedom - 2)).sum() for freedom in _FREEDOMS])
    llf = len(squares) * constants - (_FREEDOMS + 1) / 2 * kernels
    normal = -0.5 * (len(squares) * np.log(2 * np.pi) + squares.sum())
    evidence = np.logaddexp.reduce(llf) - np.log(len(llf)) - normal
    if evidence <= np.log(_STRONG_EVIDENCE):
        return np.inf
    posterior = np.exp(llf - llf.max())
    return float(np.exp(posterior @ np.log(_FREEDOMS) / posterior.sum()))
