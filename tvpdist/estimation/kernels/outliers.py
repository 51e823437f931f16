"""Judging a value by its standardised innovation z = v / √F, and a filter that does so from no prior.

A value with |z| beyond a limit c is taken as if its innovation had the variance F (z / c)². So it moves the
coefficients as a value at c² / |z| would: the further out it lies, the less it counts. All of the added
variance is put down to its error, whose variance h becomes h / w. That w is the value's weight.

A lasting break also gives values beyond the limit, one after another. So the limit rises while outliers
keep coming, until it lets them in, and falls back once they have stopped.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg._jit.vectors import Mask, Vector, any_lane, exp2, larger, where
from tvpdist.linalg.givens import column_norms, insert_row

#: So many outliers in a row leave the limit as it is, and each further one doubles it. A wrong price makes
#: two wrong returns.
PATIENCE = 2.0
#: What a value within the limit takes off the count of outliers.
RELIEF = 0.25
#: Variances see an error up to this multiple of the limit, so that they can rise quickly.
CLIP_MULTIPLE = 1.5


class OutlierState(NamedTuple):
    """For n regressions, each (n,). A filter leaves the last two as they are after its periods."""

    #: In standard deviations; infinite where no value is to lose weight.
    limit: Floats
    #: The count of recent outliers.
    recent: Floats
    #: Of a series that is learning its variance, the values that it has learnt from, and 0 while it has
    #: never moved. Infinite for all others.
    learnt: Floats

    @classmethod
    def settled(cls, limit: Floats) -> "OutlierState":
        """Before the first period of series whose variances are known."""
        return cls(limit, np.zeros(len(limit)), np.full(len(limit), np.inf))


class Steps(NamedTuple):
    """How the coefficients of n regressions move: β' = F β + C_Q u, with the transition F."""

    inverse_transition: Floats  # (n, k, k): F⁻¹, upper triangular
    drift_root: Floats  # (n, k, k): C_Q
    fading: float  # √λ, the root of the forgetting factor


@inlined
def present_limit(limit: Vector, recent: Vector) -> Vector:
    if any_lane(recent > PATIENCE):
        return limit * exp2(larger(recent - PATIENCE, 0.0))
    return limit


@inlined
def counted(recent: Vector, outlier: Mask) -> Vector:
    """The count of recent outliers after one more value."""
    return where(outlier, recent + 1.0, larger(recent - RELIEF, 0.0))


@inlined
def weight_of(excess: Vector, share: Vector) -> Vector:
    """The weight that multiplies F by `excess`, where the error's variance is this `share` of F."""
    return share / (share + excess - 1.0)


@kernel
def find_weights(
    rows: Floats, factors: Floats, steps: Steps, outlier_state: OutlierState, weights: Floats
) -> None:
    """The `weights` (n, T) from square-root information filters, which need no prior.

    `rows` (n, T, k + 1) are [x y] over the error's deviation, with y NaN where it is missing. `factors`
    (n, k + 1, k + 1) hold [R z], with z = R β + v, above an empty row; they are left at the period after.
    A value that the earlier ones cannot predict is not judged.
    """
    count, periods, size = rows.shape
    k = size - 1
    row = np.empty(size)
    norms = np.empty(size)
    scratch = np.empty(4 * size)
    rotations = np.empty((size, 2))
    before = np.empty((size, size))
    for n in range(count):
        factor = factors[n]
        for t in range(periods):
            weights[n, t] = 1.0
            if not math.isnan(rows[n, t, k]):
                for i in range(size):
                    row[i] = rows[n, t, i]
                    for j in range(size):
                        before[i, j] = factor[i, j]
                column_norms(factor, rows[n, t : t + 1], norms)
                insert_row(factor, row, norms, rotations, scratch)
                # The rotations leave |z| in the empty row, and their cosines multiply to √(h / F).
                share = 1.0
                for j in range(k):
                    share *= rotations[j, 0] ** 2
                limit = present_limit(outlier_state.limit[n], outlier_state.recent[n])
                outlier = share > 0.0 and factor[k, k] > limit
                outlier_state.recent[n] = counted(outlier_state.recent[n], outlier)
                if outlier:
                    weights[n, t] = weight_of((factor[k, k] / limit) ** 2, share)
                    for i in range(size):
                        row[i] = rows[n, t, i] * math.sqrt(weights[n, t])
                        for j in range(size):
                            factor[i, j] = before[i, j]
                    insert_row(factor, row, norms, rotations, scratch)
                factor[k, k] = 0.0
            _move(factor, steps.inverse_transition[n], steps.fading, row)
            for j in range(k):
                _add_step(factor, steps.drift_root[n], j, row)


@inlined
def _move(factor: Floats, inverse_transition: Floats, fading: float, row: Floats) -> None:
    """[R z] ← √λ [R F⁻¹, z]. `row` is scratch."""
    k = len(inverse_transition)
    for i in range(k):
        for j in range(i, k):
            row[j] = 0.0
            for m in range(i, j + 1):
                row[j] += factor[i, m] * inverse_transition[m, j]
        for j in range(i, k):
            factor[i, j] = fading * row[j]
        factor[i, k] *= fading


@inlined
def _add_step(factor: Floats, root: Floats, column: int, row: Floats) -> None:
    """β takes the step c u, with c a column of `root` and u standard normal, which is then marginalised.

    The rows are [R c | R z] and u's own [1 | 0 0]. Rotating from the last row up keeps R triangular.
    """
    k = len(root)
    pivot = 1.0
    for j in range(k + 1):
        row[j] = 0.0
    for i in range(k - 1, -1, -1):
        loading = 0.0
        for j in range(i, k):
            loading += factor[i, j] * root[j, column]
        if loading != 0.0:
            length = math.sqrt(pivot * pivot + loading * loading)
            cosine = pivot / length
            sine = loading / length
            pivot = length
            for j in range(i, k + 1):
                kept = cosine * factor[i, j] - sine * row[j]
                row[j] = cosine * row[j] + sine * factor[i, j]
                factor[i, j] = kept
