"""Drift, merge and estimate for single regressions, by Givens rotations without square roots (Gentleman's).

With one regression, the state z = R β + L v can be whitened and scaled to

    θ = U β + e,      U unit upper triangular,      Cov(e) = D⁻¹,      D = diag(d) >= 0.

It is held as one (k, k + 1) matrix: d on the diagonal, U above it, and θ in the last column. A row with
d = 0 is empty, so a blank state is all zeros. Every entry is a vector, with one regression in each lane.

A start that the regressions have in common, C γ, adds a column for each entry of γ: given γ, the regressions
are separate, and θ + Θ γ takes the place of θ. The steps treat these columns as they do θ. `width` counts
all columns.

No lane branches. Where a decision about rank is not clear, or digits would be lost, the lane is flagged,
and its regression is solved again by the dense method.
"""

import math
from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.linalg._jit.vectors import Mask, Vector, Vectors, any_lane, filled, sqrt, vectors, where

# These thresholds are all for squares, since d is one.
#: A difference below this share of its terms is rounding error.
_CANCELLED = 1e-28
#: A pivot above this share of its column clearly adds to the rank.
_CLEAR_PIVOT = 1e-14
#: A drift that divides the information by more than this takes five digits from U.
_MOST_DILUTION = 1e10
_TINY = 1e-200
_HUGE = 1e200


class Work(NamedTuple):
    """Memory for the steps. The last axis of each array is the lanes'."""

    #: (width): a row (x, y) that is being rotated into a state.
    row: Floats
    #: (width): the state's squared column norms, or the row of a step of the drift.
    norms: Floats
    #: (k): the variances 1 / d, or 0 for an empty row.
    variances: Floats
    #: (k + 1): the estimates, and x β.
    params: Floats
    #: (k): their standard errors.
    bse: Floats
    #: (3): a period's innovation, and the two results of `merge_row`.
    innovation: Floats
    #: (k, m): how the estimates respond to γ.
    responses: Floats
    #: (k, width): a state.
    merged: Floats


@inlined
def flag(flags: Vectors, lanes: Mask) -> None:
    """Mark the regressions in these lanes as having to leave them."""
    if any_lane(lanes):
        flags[0] = where(lanes, 1.0, flags[0])


@inlined
def copy_state(destination: Vectors, source: Vectors, k: int) -> None:
    for j in range(k):
        for column in range(j, k + 1):
            destination[j, column] = source[j, column]


@inlined
def pack(packed: Vectors, state: Vectors, k: int, width: int) -> None:
    """Keep a state without its lower triangle."""
    place = 0
    for j in range(k):
        for column in range(j, width):
            packed[place] = state[j, column]
            place += 1


@inlined
def unpack(state: Vectors, packed: Vectors, k: int, width: int) -> None:
    """The reverse of `pack`."""
    place = 0
    for j in range(k):
        for column in range(j, width):
            state[j, column] = packed[place]
            place += 1


@inlined
def partly_identified(state: Vectors, k: int) -> bool:
    """Whether some lane has both empty and filled rows."""
    some_empty = state[0, 0] == 0.0
    all_empty = some_empty
    for j in range(1, k):
        empty = state[j, j] == 0.0
        some_empty = some_empty | empty
        all_empty = all_empty & empty
    return any_lane(some_empty & ~all_empty)


@inlined
def _without_residue(difference: Vector, term: Vector, pivot: Vector) -> Vector:
    """Rounding error must not fill an empty row."""
    residue = (pivot == 0.0) & (difference * difference < _CANCELLED * (term * term))
    return where(residue, 0.0, difference)


@inlined
def merge_row(
    state: Vectors, row: Vectors, weight: Vector, first: int, k: int, width: int, flags: Vectors
) -> tuple[Vector, Vector]:
    """The measurement update with a row (x, y) of precision `weight`, which is zero before column `first`.

    For each j, with d' = d + weight · x_j², the state's row becomes the weighted mean of itself and of
    (x, y) / x_j, and x_j times its former value is taken from (x, y). That leaves the innovation in row[k].
    Gentleman's `cosine` and `sine` are d / d' and weight · x_j / d'.

    Returns the innovation's precision, and 0; or, if the row has filled an empty one, 0 and that x_j².
    """
    has_empty_rows = partly_identified(state, k)
    filling = filled(0.0)
    for j in range(first, k):
        lead = row[j]
        before = state[j, j]
        weighted_lead = weight * lead
        after = before + weighted_lead * lead
        inverse = 1.0 / after
        cosine = before * inverse
        sine = weighted_lead * inverse
        if any_lane(before == 0.0):
            fills = (before == 0.0) & (weight > 0.0) & ~(lead == 0.0)
            flag(flags, fills & ~(after > _TINY))
            filling = where(fills, lead * lead, filling)
            cosine = where(after == 0.0, 1.0, cosine)
            sine = where(after == 0.0, 0.0, sine)
        state[j, j] = after
        weight = weight * cosine
        for column in range(j + 1, width):
            entry = row[column]
            old = state[j, column]
            state[j, column] = cosine * old + sine * entry
            rest = entry - lead * old
            if has_empty_rows and column < k:
                rest = _without_residue(rest, entry, state[column, column])
            row[column] = rest
    return weight, filling


@inlined
def merge_states(state: Vectors, other: Vectors, k: int, width: int, work: Work, flags: Vectors) -> None:
    """Add to `state` what an independent one says, which does not depend on γ."""
    row = vectors(work.row)
    for j in range(k):
        row[j] = 1.0
        for column in range(j + 1, k + 1):
            row[column] = other[j, column]
        for column in range(k + 1, width):
            row[column] = 0.0
        merge_row(state, row, other[j, j], j, k, width, flags)


@inlined
def drift(state: Vectors, root: Vectors, spans: Ints, k: int, width: int, work: Work, flags: Vectors) -> None:
    """The time update β' = β + C_Q η, for one entry of η at a time.

    With c that column of C_Q, the state reads θ = U β' - (U c) η + e. From the bottom up, each row gives
    its term in η to the row η ~ (0, 1), which is then dropped. spans[m] are the rows where c is not zero.
    """
    shock = vectors(work.norms)
    for m in range(k):
        top = spans[m, 0]
        bottom = spans[m, 1]
        if top == bottom:
            continue
        precision = filled(1.0)
        for column in range(bottom, width):
            shock[column] = 0.0
        for j in range(bottom - 1, -1, -1):
            loading = root[j, m]
            for later in range(max(top, j + 1), bottom):
                loading = loading + state[j, later] * root[later, m]
            pivot = state[j, j]
            loading = where(pivot == 0.0, 0.0, loading)
            weighted_loading = pivot * loading
            grown = precision + weighted_loading * loading
            inverse = 1.0 / grown
            cosine = precision * inverse
            sine = weighted_loading * inverse
            precision = grown
            state[j, j] = pivot * cosine
            shock[j] = sine
            for column in range(j + 1, width):
                old = state[j, column]
                entry = shock[column]
                state[j, column] = old - loading * entry
                shock[column] = cosine * entry + sine * old
        flag(flags, precision > _MOST_DILUTION)


@inlined
def inflate(state: Vectors, growth: float, k: int) -> None:
    """Multiply the covariance by `growth`."""
    for j in range(k):
        state[j, j] = state[j, j] * (1.0 / growth)


@inlined
def monitor(state: Vectors, k: int, work: Work, flags: Vectors) -> None:
    """Flag the lanes with a pivot that is neither zero nor clear. Leaves the squared column norms."""
    norms = vectors(work.norms)
    for column in range(k):
        pivot = state[column, column]
        norm = pivot + _TINY / _CLEAR_PIVOT
        for j in range(column):
            entry = state[j, column]
            norm = norm + state[j, j] * entry * entry
        norms[column] = norm
        clear = (pivot == 0.0) | (pivot > _CLEAR_PIVOT * norm)
        flag(flags, ~(clear & (norm < _HUGE)))


@inlined
def _estimable(state: Vectors, k: int, work: Work, flags: Vectors) -> Mask:
    """Whether the state determines x β, for the x in work.row: nothing of x may be left at an empty row."""
    row = vectors(work.row)
    norms = vectors(work.norms)
    size = filled(0.0)
    for j in range(k):
        size = size + row[j] * row[j] / norms[j]
    remainder = filled(0.0)
    for j in range(k):
        lead = row[j]
        remainder = remainder + where(state[j, j] == 0.0, lead * lead / norms[j], 0.0)
        for column in range(j + 1, k):
            entry = row[column]
            row[column] = _without_residue(entry - lead * state[j, column], entry, state[column, column])
    flag(flags, (remainder > 0.0) & (remainder < _CLEAR_PIVOT * size))
    return remainder == 0.0


@inlined
def _hide_unidentified(state: Vectors, period: Vectors, k: int, work: Work, flags: Vectors) -> None:
    """Set to NaN the estimates, and the fitted value, that the state does not determine."""
    row = vectors(work.row)
    params = vectors(work.params)
    bse = vectors(work.bse)
    for j in range(k):
        for column in range(k):
            row[column] = 1.0 if column == j else 0.0
        known = _estimable(state, k, work, flags)
        params[j] = where(known, params[j], math.nan)
        bse[j] = where(known, bse[j], math.nan)
    observed = period[k + 1] > 0.0  # then the state has seen x itself
    for column in range(k):
        row[column] = where(observed, 0.0, period[column])
    params[k] = where(_estimable(state, k, work, flags), params[k], math.nan)


@inlined
def _standard_errors(state: Vectors, k: int, work: Work) -> None:
    """The row norms of U⁻¹ D^(-1/2), with 0 for the variance of an empty row."""
    inverse_row = vectors(work.row)
    variances = vectors(work.variances)
    bse = vectors(work.bse)
    for j in range(k):
        pivot = state[j, j]
        variances[j] = where(pivot == 0.0, 0.0, 1.0 / pivot)
    for j in range(k):
        variance = variances[j]
        for column in range(j + 1, k):
            entry = 0.0 - state[j, column]
            for between in range(j + 1, column):
                entry = entry - inverse_row[between] * state[between, column]
            inverse_row[column] = entry
            variance = variance + entry * entry * variances[column]
        bse[j] = sqrt(variance)


@inlined
def estimate(state: Vectors, period: Vectors, k: int, se: bool, work: Work, flags: Vectors) -> None:
    """Leave β = U⁻¹ θ, x β and the standard errors in `work`.

    `period` is the one that the state saw last, as in a `Batch`. `work` must hold `monitor`'s norms.
    """
    params = vectors(work.params)
    fitted = filled(0.0)
    empty = state[0, 0] == 0.0
    for j in range(k - 1, -1, -1):
        coefficient = state[j, k]
        for later in range(j + 1, k):
            coefficient = coefficient - state[j, later] * params[later]
        params[j] = coefficient
        fitted = fitted + period[j] * coefficient
        empty = empty | (state[j, j] == 0.0)
    params[k] = fitted
    if se:
        _standard_errors(state, k, work)
    if not any_lane(empty):
        return
    if partly_identified(state, k):
        _hide_unidentified(state, period, k, work, flags)
        return
    # Every lane with an empty row is blank, as before a series begins. It knows only that 0 · β = 0.
    bse = vectors(work.bse)
    for j in range(k):
        params[j] = where(empty, math.nan, params[j])
        bse[j] = where(empty, math.nan, bse[j])
        params[k] = where(empty & ~(period[j] == 0.0), math.nan, params[k])


@inlined
def common_part(responses: Vectors, first: int, mean: Floats, root: Floats) -> tuple[Vector, Vector]:
    """The mean and the variance of responses[first:] · γ, where γ has this mean and upper triangular root."""
    shift = filled(0.0)
    variance = filled(0.0)
    for column in range(len(mean)):
        shift = shift + responses[first + column] * mean[column]
        loading = filled(0.0)
        for j in range(column + 1):
            loading = loading + responses[first + j] * root[j, column]
        variance = variance + loading * loading
    return shift, variance


@inlined
def add_common_part(
    state: Vectors, period: Vectors, k: int, se: bool, mean: Floats, root: Floats, work: Work
) -> None:
    """Add U⁻¹ Θ γ to what `estimate` left. The state has no empty row."""
    m = len(mean)
    responses = vectors(work.responses)
    params = vectors(work.params)
    bse = vectors(work.bse)
    for j in range(k - 1, -1, -1):
        for column in range(m):
            response = state[j, k + 1 + column]
            for later in range(j + 1, k):
                response = response - state[j, later] * responses[later, column]
            responses[j, column] = response
        shift, variance = common_part(vectors(work.responses[j]), 0, mean, root)
        params[j] = params[j] + shift
        params[k] = params[k] + period[j] * shift
        if se:
            bse[j] = sqrt(bse[j] * bse[j] + variance)
