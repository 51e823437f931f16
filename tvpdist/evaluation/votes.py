"""Which series have a say in the overall scores.

Ratios of errors and log scores have no bound where the errors are only rounding. One such series would decide
the verdict, by which forecaster happened to round less.
"""

from collections.abc import Iterable

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.forecasts import Forecasts

#: An error is rounding if it is below this share of the series' size, or this share of its spread.
_OF_SIZE = 1e-12
_OF_SPREAD = 1e-7
#: Fewer equal values in a row may be chance, in counts or prices.
_FEWEST_EQUAL = 4


def voters(y: Floats, forecasters: Iterable[Forecasts]) -> Flags:
    """(G,): all but the series of y (n, G) that are constant, or that a forecaster fits to rounding error."""
    size = _root_mean_square(y)
    counts = np.isfinite(y).sum(axis=0)
    spread = _root_mean_square(y - np.nansum(y, axis=0) / counts.clip(1))
    rounding = np.maximum(_OF_SIZE * size, _OF_SPREAD * spread)
    excluded = (spread <= _OF_SIZE * size) & (counts >= _FEWEST_EQUAL)
    for each in forecasters:
        excluded |= _root_mean_square(each.errors) <= rounding
    return ~excluded


def without_false_certainty(forecasts: Forecasts, y: Floats) -> Forecasts:
    """A series that has not yet moved gives least squares no error variance, but for rounding."""
    size = np.maximum(abs(y), abs(y - forecasts.errors))
    certain = forecasts.deviations <= _OF_SIZE * size
    return forecasts._replace(deviations=np.where(certain, np.nan, forecasts.deviations))


def _root_mean_square(values: Floats) -> Floats:
    """Of each column; NaN if it has no value."""
    counts = np.isfinite(values).sum(axis=0)
    return np.sqrt(np.nansum(values**2, axis=0) / np.where(counts > 0, counts, np.nan))
