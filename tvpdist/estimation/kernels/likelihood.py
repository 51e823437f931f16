"""One regression's diffuse likelihood and its gradient, at O(k²) a period.

A search evaluates this a hundred times on the same data, so it pays to make the regressors
orthonormal once (`estimation.standard`). In that basis a covariance filter is accurate, and it needs no
decision about rank. The first period's coefficients stay unknown: the filter runs on each regressor as
on y, and GLS on the resulting errors removes them (de Jong's augmented filter). With Ω the covariance
of y and M = Ω⁻¹ - Ω⁻¹Z (ZᵀΩ⁻¹Z)⁻¹ ZᵀΩ⁻¹, twice the derivative by a variance is yᵀM Ω' M y - tr(M Ω').

`variances` is the error variance and then the k drift variances. `width` is anything of length k: given
a tuple, the compiler knows k and unrolls the loops.
"""

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, kernel, routine
from tvpdist.linalg.givens import insert_row

# A trace that cancels to this share of its terms belongs to a variance that the data cannot show.
_INVISIBLE = 1e-9


class Regression(NamedTuple):
    y: Floats  # (T,), NaN where missing
    z: Floats  # (T, k), orthogonal columns or zero ones
    steps: Floats  # (k, k): column j is how a unit step of coefficient j moves those of z


class FilterOutput(NamedTuple):
    """What the filter leaves for the gradient. Of k + 1 columns, the last is y's."""

    gains: Floats  # (T, k): P z, which is the Kalman gain times F
    errors: Floats  # (T, k + 1): the innovations
    precisions: Floats  # (T,): 1 / F, and 0 where y is missing
    moments: Floats  # (k + 1, k + 1): the Cholesky factor of Σ errors errorsᵀ / F
    means: Floats  # (k, k + 1): scratch, as are the rest
    squares: Floats  # (3, k, k)
    rows: Floats  # (4, k + 1)


def workspace_for(periods: int, k: int) -> FilterOutput:
    return FilterOutput(
        gains=np.zeros((periods, k)),
        errors=np.zeros((periods, k + 1)),
        precisions=np.zeros(periods),
        moments=np.zeros((k + 1, k + 1)),
        means=np.zeros((k, k + 1)),
        squares=np.zeros((3, k, k)),
        rows=np.zeros((4, k + 1)),
    )


@routine()
def deviance(data: Regression, variances: Floats, work: FilterOutput, width: Sized) -> float:
    """log|Ω| + log|ZᵀΩ⁻¹Z| + yᵀMy, or infinity where Ω is singular."""
    k = len(width)
    y = data.y
    z = data.z
    gains = work.gains
    errors = work.errors
    moments = work.moments
    means = work.means
    P = work.squares[0]
    drift = work.squares[1]
    # The value is the same for any covariance at the start. This one lets the error variance be zero.
    total = variances[0]
    for i in range(k):
        total += variances[i + 1]
    for i in range(k):
        for j in range(k):
            P[i, j] = total * (i == j)
            drift[i, j] = 0.0
            for m in range(k):
                drift[i, j] += data.steps[i, m] * data.steps[j, m] * variances[m + 1]
    for j in range(k + 1):
        for i in range(k):
            means[i, j] = i == j
        for i in range(k + 1):
            moments[i, j] = 0.0
    # Σ log F is kept as a product for as long as that is safe, which saves a logarithm in each period.
    logs = 0.0
    product = 1.0
    for t in range(len(y)):
        if math.isnan(y[t]):
            work.precisions[t] = 0.0
            for i in range(k):
                for j in range(k):
                    P[i, j] += drift[i, j]
            continue
        variance = variances[0]
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += P[i, j] * z[t, j]
            gains[t, i] = total
            variance += total * z[t, i]
        if not variance > 0.0:
            return math.inf
        precision = work.precisions[t] = 1.0 / variance
        product *= variance
        if not 1e-100 < product < 1e100:
            logs = logs + math.log(product)
            product = 1.0
        for j in range(k):
            errors[t, j] = 0.0
        errors[t, k] = y[t]
        for i in range(k):
            weight = z[t, i]
            for j in range(k + 1):
                errors[t, j] -= weight * means[i, j]
        for i in range(k):
            gain = gains[t, i] * precision
            for j in range(k):
                P[i, j] += drift[i, j] - gain * gains[t, j]
            for j in range(k + 1):
                means[i, j] += gain * errors[t, j]
        for i in range(k + 1):
            weight = errors[t, i] * precision
            for j in range(k + 1):
                moments[i, j] += weight * errors[t, j]
    for i in range(k):
        if moments[i, i] == 0.0:  # a zero column of z
            moments[i, i] = 1.0
    if not cholesky(moments, k + 1):
        return math.inf
    for i in range(k):
        logs += 2.0 * math.log(moments[i, i])
    return logs + math.log(product) + moments[k, k] ** 2


@inlined
def cholesky(square: Floats, size: int) -> bool:
    """Overwrite the lower triangle with its factor; False if the matrix is not positive definite."""
    for i in range(size):
        for j in range(i + 1):
            total = square[i, j]
            for m in range(j):
                total -= square[i, m] * square[j, m]
            if i == j and not total > 0.0:
                return False
            square[i, j] = math.sqrt(total) if i == j else total / square[j, j]
    return True


@routine()
def derivatives(
    data: Regression, work: FilterOutput, quadratics: Floats, traces: Floats, width: Sized
) -> None:
    """After `deviance`, yᵀM Ω' M y and tr(M Ω') for each variance, by the disturbance smoother.

    With the Kalman gain g, it goes back through the periods with the `scores` r and the `information` N:

        u = v / F - gᵀr;    D = 1 / F + gᵀN g;    r += z u;    N += z pᵀ + p zᵀ,  p = ½ D z - N g

    `smoothed` is u, for each regressor and for y, and `half_change` is p. The error variance has the
    quadratic Σ u² of y, and the trace Σ D less the regressors' Σ u². A drift has the same of r and N.
    """
    k = len(width)
    z = data.z
    gains = work.gains
    root = work.moments
    scores = work.means
    information = work.squares[0]
    trace = work.squares[1]
    quadratic = work.squares[2]
    smoothed = work.rows[0]
    white = work.rows[1]
    half_change = work.rows[2]
    inverse_diagonal = work.rows[3]
    for i in range(k):
        for j in range(k):
            information[i, j] = trace[i, j] = quadratic[i, j] = scores[i, j] = 0.0
        scores[i, k] = 0.0
        inverse_diagonal[i] = 1.0 / root[i, i]
    total_quadratic = total_trace = gross = 0.0
    for t in range(len(z) - 1, -1, -1):
        precision = work.precisions[t]
        if precision == 0.0:
            continue
        # Make the regressors' errors orthonormal, and y's a GLS residual.
        for i in range(k + 1):
            total = work.errors[t, i]
            for j in range(i):
                total -= root[i, j] * white[j]
            smoothed[i] = white[i] = total * inverse_diagonal[i] if i < k else total
        D = 0.0
        for i in range(k):
            gain = gains[t, i]
            total = 0.0
            for j in range(k + 1):
                smoothed[j] -= gain * scores[i, j]
            for j in range(k):
                total += information[i, j] * gains[t, j]
            half_change[i] = total * precision
            D += half_change[i] * gain
        D = (D + 1.0) * precision
        leverage = 0.0
        for j in range(k + 1):
            smoothed[j] *= precision
        for j in range(k):
            leverage += smoothed[j] ** 2
            half_change[j] = 0.5 * D * z[t, j] - half_change[j]
        error = smoothed[k]
        total_quadratic = total_quadratic + error**2
        total_trace = total_trace + D - leverage
        gross += t * D
        # What period t adds to a running sum counts for each of the t steps of drift before it.
        for i in range(k):
            x = z[t, i]
            total = 0.0
            for j in range(k):
                total += scores[i, j] * smoothed[j]
            half_trace = t * (half_change[i] - total - 0.5 * leverage * x)
            half_quadratic = t * error * (scores[i, k] + 0.5 * error * x)
            for j in range(k):
                information[i, j] += x * half_change[j] + half_change[i] * z[t, j]
                trace[i, j] += half_trace * z[t, j]
                quadratic[i, j] += half_quadratic * z[t, j]
            for j in range(k + 1):
                scores[i, j] += x * smoothed[j]
    quadratics[0] = total_quadratic
    traces[0] = total_trace
    for m in range(k):
        total_quadratic = total_trace = length = 0.0
        for i in range(k):
            length += data.steps[i, m] ** 2
            for j in range(k):
                weight = 2.0 * data.steps[i, m] * data.steps[j, m]
                total_quadratic += weight * quadratic[i, j]
                total_trace += weight * trace[i, j]
        visible = total_trace > _INVISIBLE * gross * length / len(z)
        quadratics[m + 1] = total_quadratic * visible
        traces[m + 1] = total_trace * visible


@kernel
def standardised_errors(work: FilterOutput, errors: Floats) -> None:
    """After `deviance`, the one-step errors of unit variance; NaN where y cannot be predicted yet.

    They are the recursive residuals of y's innovations on the regressors', by Givens rotations into [R rhs].
    """
    k = work.gains.shape[1]
    R = np.zeros((k, k))
    rotations = np.zeros((k, 2))
    scratch = np.zeros(4 * k)
    rhs = np.zeros(k)
    norms = np.zeros(k)
    x = np.zeros(k)
    for t in range(len(errors)):
        errors[t] = math.nan
        weight = math.sqrt(work.precisions[t])
        if weight == 0.0:
            continue
        # The columns of z share one scale, and one rounding error.
        total = norms[0] ** 2
        for j in range(k):
            x[j] = work.errors[t, j] * weight
            total += x[j] ** 2
        for j in range(k):
            norms[j] = math.sqrt(total)
        filled = insert_row(R, x, norms, rotations, scratch)
        error = work.errors[t, k] * weight
        for j in range(k):
            cosine = rotations[j, 0]
            sine = rotations[j, 1]
            rotated = cosine * rhs[j] + sine * error
            error = cosine * error - sine * rhs[j]
            rhs[j] = rotated
        if filled < 0:
            errors[t] = error
