"""The passes of `estimation.kernels.likelihood` for G regressions with correlated errors, a period at a time.

The filter runs on d columns: each direction in which the first coefficients are unknown, and last y.
With F = C Cᵀ the covariance of a period's errors, everything kept is premultiplied by C⁻¹. A missing
value has a zero row in Z and in C⁻¹. A block-diagonal matrix is laid out as `Covariances.drift_blocks`.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.kernels.likelihood import cholesky
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import add_scaled, clear, clear_matrix, dot, gemm


class Sample(NamedTuple):
    y: Floats  # (T, G)
    z: Floats  # (T, K), 0 where y is missing
    offsets: Ints


class Passes(NamedTuple):
    inverses: Floats  # (T, G, G): C⁻¹
    gains: Floats  # (T, G, K): C⁻¹ Z P
    errors: Floats  # (T, G, d)
    # Memory for one period.
    wide: Floats  # (3, G, K)
    columns: Floats  # (G, d)
    square: Floats  # (G, G)
    information: Floats  # (K, K)
    scores: Floats  # (K, d)


def passes_for(periods: int, equations: int, coefficients: int, columns: int) -> Passes:
    kept = [(periods, equations, width) for width in (equations, coefficients, columns)]
    room = [(3, equations, coefficients), (equations, columns), (equations, equations)]
    return Passes(*map(np.zeros, [*kept, *room, (coefficients, coefficients), (coefficients, columns)]))


class Derivative(NamedTuple):
    """By a covariance matrix, the deviance's derivative is trace - quadratic."""

    trace: Floats
    quadratic: Floats


@inlined
def _observe(sample: Sample, t: int, rows: Floats, sign: float, result: Floats) -> None:
    """result = sign Z rows"""
    for i in range(len(result)):
        clear(result[i])
        for j in range(sample.offsets[i], sample.offsets[i + 1]):
            add_scaled(result[i], sign * sample.z[t, j], rows[j])


@routine()
def forward(
    sample: Sample, sigma: Floats, drift: Floats, spread: Floats, means: Floats, kept: Passes
) -> tuple[float, float]:
    """Filter from `spread` and `means`, overwriting them.

    Returns Σ log|F|, and the least share of an error's variance that the period's other errors leave.
    """
    y, z, offsets = sample
    count, columns, logs, least = y.shape[1], means.shape[1], 0.0, 1.0
    cross, errors, root, variances = kept.wide[0], kept.columns, kept.square, kept.wide[1][0]
    for t in range(len(y)):
        _observe(sample, t, spread, 1.0, cross)
        _observe(sample, t, means, -1.0, errors)
        for i in range(count):
            for j in range(i + 1):
                low, high = offsets[j], offsets[j + 1]
                root[i, j] = sigma[i, j] + dot(cross[i][low:high], z[t][low:high])
                if math.isnan(y[t, i]) or math.isnan(y[t, j]):
                    root[i, j] = i == j
            variances[i] = root[i, i]
        if not cholesky(root, count):
            return math.inf, 0.0
        inverse = kept.inverses[t]
        for i in range(count):
            clear(inverse[i])
            if not math.isnan(y[t, i]):
                errors[i, columns - 1] += y[t, i]
                logs, least = logs + 2.0 * math.log(root[i, i]), min(least, root[i, i] ** 2 / variances[i])
                inverse[i, i] = 1.0 / root[i, i]
                for j in range(i):
                    add_scaled(inverse[i], -root[i, j] / root[i, i], inverse[j])
        gemm(1.0, inverse, False, cross, False, 0.0, kept.gains[t])
        gemm(1.0, inverse, False, errors, False, 0.0, kept.errors[t])
        gemm(-1.0, kept.gains[t], True, kept.gains[t], False, 1.0, spread)
        gemm(1.0, kept.gains[t], True, kept.errors[t], False, 1.0, means)
        for i in range(count):
            low, high = offsets[i], offsets[i + 1]
            for j in range(low, high):
                add_scaled(spread[j][low:high], 1.0, drift[j])
    return logs, least


@inlined
def _accumulate(total: Derivative, information: Floats, scores: Floats, low: int, high: int) -> None:
    """Add one period's terms for the diagonal block low:high."""
    last = scores.shape[1] - 1
    for i in range(low, high):
        for j in range(low, high):
            total.trace[i, j - low] += information[i, j]
            total.quadratic[i, j - low] += scores[i, last] * scores[j, last]
    unknown = scores[low:high, :last]
    if last:
        gemm(-1.0, unknown, False, unknown, True, 1.0, total.trace[low:high, : high - low])


@routine()
def backward(sample: Sample, kept: Passes, by_sigma: Derivative, by_drift: Derivative) -> None:
    """The derivatives, once the unknowns' errors have been made orthonormal and y's a GLS residual."""
    z, offsets = sample.z, sample.offsets
    count, size, information, scores = sample.y.shape[1], z.shape[1], kept.information, kept.scores
    gain, pull, half, smoothed, weight = kept.wide[0], kept.wide[1], kept.wide[2], kept.columns, kept.square
    clear_matrix(information)
    clear_matrix(scores)
    for total in (by_sigma, by_drift):
        clear_matrix(total.trace)
        clear_matrix(total.quadratic)
    for t in range(len(z) - 1, -1, -1):
        inverse = kept.inverses[t]
        gemm(1.0, inverse, True, kept.gains[t], False, 0.0, gain)
        gemm(1.0, inverse, True, kept.errors[t], False, 0.0, smoothed)
        gemm(-1.0, gain, False, scores, False, 1.0, smoothed)
        gemm(1.0, gain, False, information, False, 0.0, pull)
        gemm(1.0, inverse, True, inverse, False, 0.0, weight)
        gemm(1.0, pull, False, gain, True, 1.0, weight)
        _accumulate(by_sigma, weight, smoothed, 0, count)
        # information += Zᵀ half + halfᵀ Z, where half = ½ weight Z - pull.
        for i in range(count):
            for other in range(count):
                for j in range(offsets[other], offsets[other + 1]):
                    half[i, j] = 0.5 * weight[i, other] * z[t, j] - pull[i, j]
        for i in range(count):
            for j in range(offsets[i], offsets[i + 1]):
                add_scaled(scores[j], z[t, j], smoothed[i])
                add_scaled(information[j], z[t, j], half[i])
                for m in range(size):
                    information[m, j] += z[t, j] * half[i, m]
        for i in range(count * (t > 0)):
            _accumulate(by_drift, information, scores, offsets[i], offsets[i + 1])
