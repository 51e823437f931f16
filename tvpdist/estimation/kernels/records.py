"""What the filters of single regressions are given, and what they return."""

from typing import NamedTuple

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.transition import TransitionFactors


class Regressions(NamedTuple):
    """n regressions of one width."""

    y: Floats  # (n, T), NaN where missing
    z: Floats  # (n, T, k)
    known: Floats  # (n, T): known multipliers of the error variance


class FilterState(NamedTuple):
    """What is known of the coming period."""

    mean: Floats  # (n, k): b
    cov: Floats  # (n, k, k): P
    averages: Floats  # (n, 2): the quick and the slow mean of E[ε² | data so far]


class FilterModel(NamedTuple):
    """How the coefficients move, and how the error variance h follows the errors."""

    transition: TransitionFactors
    drift: Floats  # (n, k, k): Q
    #: (n,): σ². It sets the floor of h, and is the guess for a series that first moves.
    error_variance: Floats
    #: Of the quick mean and of the slow one, and the slow one's weight in h.
    decay: float
    slow_decay: float
    slow_weight: float


class FilterPaths(NamedTuple):
    """Each (n, T). Where y is missing the weight is 1, and the fields after it are NaN."""

    moving_variance: Floats  # h
    weight: Floats  # w: the value was taken as if its error had the variance h / w
    standardised: Floats  # v / √F
    clipped: Floats  # the same as variances see it, with outliers cut short
    innovation_variance: Floats  # F, before any weight
    expected_square: Floats  # E[ε² | data so far]
