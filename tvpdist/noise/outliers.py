"""What a noise says of outliers and of heavy tails."""

from enum import IntEnum
from numbers import Real
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.matrices import numbers

#: What "auto" stands for: one normal value in 370 is further out, and most of those lose little weight.
USUAL_LIMIT = 3.0
_ROUNDING = 1e-14


class SeriesKind(IntEnum):
    """What a series was like while its noise was estimated. The numbers are part of the stored formats."""

    ORDINARY = 0
    #: It had too few values to show a variance, so it learns one as further values arrive.
    ABSENT = 1
    #: It never moved, or its regressors fitted it exactly. It learns a variance once that ends.
    CONSTANT = 2
    #: It mostly repeats its last value, as a list price does. Every move would pass for an outlier.
    STICKY = 3
    #: It joined later. It learns a variance too, from a guess that is as sure as the others are alike.
    JOINED = 4


def before_weights(errors_se: Floats, deviations: Floats, weights: Floats) -> Floats:
    """The standard errors of one-step forecasts as they stood before their periods' values were seen.

    A job takes an error of variance h as one of h / w, so the variances that it finds are h (1 / w - 1)
    too large. `deviations` are √h. Where rounding hides what is left, h alone is given.
    """
    stated = np.array(errors_se)
    light = weights < 1
    variances = deviations[light] ** 2
    explained = stated[light] ** 2 - variances / weights[light]
    explained[explained < _ROUNDING * stated[light] ** 2] = 0.0
    stated[light] = np.sqrt(variances + explained)
    return stated


def read_outliers(value: Any) -> float | None:
    """The number of standard deviations beyond which a value loses weight; None if none does."""
    if isinstance(value, bool | np.bool_):
        return USUAL_LIMIT if value else None
    if isinstance(value, str) and value == "auto":
        return USUAL_LIMIT
    if not isinstance(value, Real) or not 1 <= float(value) < np.inf:
        raise InputError(
            "outliers must be 'auto', False, or a number of standard deviations that is 1 or more, "
            f"such as 4; got {value!r:.60}"
        )
    return float(value)


def read_degrees_of_freedom(value: Any) -> float:
    if not isinstance(value, Real) or not 2 < float(value) < np.inf:
        raise InputError(f"degrees_of_freedom must be a number above 2; got {value!r:.60}")
    return float(value)


def read_series_kinds(value: Any) -> Floats:
    kinds = numbers(value, "series_kinds")
    if kinds.ndim != 1 or not np.isin(kinds, list(SeriesKind)).all():
        raise InputError(f"series_kinds must have a number from 0 to 4 for each equation; got {value!r:.60}")
    return kinds
