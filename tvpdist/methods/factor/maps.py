"""Each regression's filter and smoother as linear maps, applied to its data and to unit errors.

Given the factor scores a regression stands alone, and all that it reports is linear in its y. A
*map* is one such quantity as a row: column 0 is its value on the data, and column 1 + s is its response
to a unit of common error in period s. Transitions come from `factor_local.sweep`.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import kernel
from tvpdist.linalg.blas import add_scaled, assign, clear, dot, gemm, row


@kernel
def advance(transitions: Floats, y: Floats, scale: Floats, first: int, maps: Floats, out: Floats) -> None:
    """Carry the maps of the targets on from period `first`, and give those of the innovations in `out`.

    `maps` is (regressions, k + 1, periods + 1), its last row being room for the input. An `out` with
    no columns is not wanted.
    """
    k = maps.shape[1] - 1
    stepped = np.empty(maps.shape[1:])
    for i in range(len(maps)):
        own = maps[i]
        for step in range(out.shape[1]):
            t = first + step
            used = t + 2
            clear(row(own, k, 0, used))
            own[k, 0], own[k, t + 1] = y[i, t], scale[i, t]
            gemm(1.0, transitions[i, t], False, own[:, :used], False, 0.0, stepped[:, :used])
            for j in range(k):
                assign(row(own, j, 0, used), row(stepped, j, 0, used))
            assign(row(out[i], step, 0, min(used, out.shape[2])), row(stepped, k, 0, used))


@kernel
def gram(transitions: Floats, scale: Floats, innovations: Floats) -> None:
    """Replace the innovations' maps N by rows 1, 2, ... of the lower triangle of NᵀN.

    Nᵀ is the filter's adjoint, so this costs T² where a matrix product would cost T³.
    """
    k, periods = transitions.shape[2] - 1, innovations.shape[1]
    for i in range(len(innovations)):
        own = innovations[i]
        later, earlier = np.zeros((k + 1, periods + 1)), np.zeros((k + 1, periods + 1))
        for t in range(periods - 1, -1, -1):
            used = t + 2
            assign(row(later, k, 0, used), row(own, t, 0, used))
            gemm(1.0, transitions[i, t], True, later[:, :used], False, 0.0, earlier[:, :used])
            for s in range(used):
                own[t, s] = scale[i, t] * earlier[k, s]
            later, earlier = earlier, later


@kernel
def spread(maps: Floats, loadings: Floats, skip: int, out: Floats) -> None:
    """Turn responses to errors into responses to scores: out[:, skip:] = maps[..., 1:] ⊗ loadings."""
    count, height, _ = maps.shape
    factors = loadings.shape[1]
    periods = (out.shape[1] - skip) // factors
    for i in range(count):
        for j in range(height):
            source, target = row(maps[i], j, 1, periods + 1), row(out, i * height + j, skip, out.shape[1])
            for a in range(factors):
                loading = loadings[i, a]
                for s in range(periods):
                    target[np.uint64(s * factors + a)] = loading * source[s]


@kernel
def discount(maps: Floats, loadings: Floats, scores: Floats, out: Floats) -> None:
    """The values of the first maps, less the common errors that `scores` (factors, periods) imply."""
    factors, periods = scores.shape
    common = np.empty(periods)
    for i in range(len(out)):
        clear(common)
        for a in range(factors):
            add_scaled(common, loadings[i, a], row(scores, a, 0, periods))
        for j in range(out.shape[1]):
            out[i, j] = maps[i, j, 0] - dot(row(maps[i], j, 1, periods + 1), common)


@kernel
def add_packed(packed: Floats, square: Floats) -> None:
    """Add the lower triangle of `square`, row by row, to `packed`."""
    for j in range(len(square)):
        add_scaled(packed[j * (j + 1) // 2 : (j + 1) * (j + 2) // 2], 1.0, row(square, j, 0, j + 1))


@kernel
def unpack(packed: Floats, square: Floats) -> None:
    """Fill the lower triangle of `square`, row by row."""
    for j in range(len(square)):
        assign(row(square, j, 0, j + 1), packed[j * (j + 1) // 2 : (j + 1) * (j + 2) // 2])


@kernel
def smooth(
    forward: Floats,
    backward: Floats,
    gains: Floats,
    start: Floats,
    y: Floats,
    scale: Floats,
    common: Floats,
    means: Floats,
    variances: Floats,
    inputs: Floats,
    smoothed: Floats,
) -> None:
    """Smooth y into `means`, and add the diagonal of J common Jᵀ to `variances`.

    J maps errors to smoothed coefficients, and `common` (regressions, T, T) is the covariance of the
    estimated common errors; it is (regressions, T, 0) for means alone. The smoother runs on the columns
    (y, I, common) at once; `inputs` and `smoothed` are room for them and for their outputs. `gains` takes
    the forward and backward targets to the outputs.
    """
    count, periods, outputs = means.shape
    k = start.shape[1]
    size = common.shape[2]
    width = 1 + 2 * size
    inputs.fill(0.0)
    old, new = np.empty((k + 1, width)), np.empty((k + 1, width))
    for i in range(count):
        for t in range(periods):
            inputs[t, 0] = y[i, t]
            if size:
                inputs[t, 1 + t] = scale[i, t]
                for s in range(size):
                    inputs[t, 1 + size + s] = scale[i, t] * common[i, t, s]
        old.fill(0.0)
        for j in range(k):
            old[j, 0] = start[i, j]
        for t in range(periods):
            assign(row(old, k, 0, width), row(inputs, t, 0, width))
            gemm(1.0, forward[i, t, :k], False, old, False, 0.0, new[:k])
            gemm(1.0, gains[i, t, :, :k], False, new[:k], False, 0.0, smoothed[t])
            old, new = new, old
        old.fill(0.0)
        for t in range(periods - 1, -1, -1):
            now = smoothed[t]
            gemm(1.0, gains[i, t, :, k:], False, old[:k], False, 1.0, now)
            for j in range(outputs):
                means[i, t, j] = now[j, 0]
                variances[i, t, j] += max(dot(row(now, j, 1, 1 + size), row(now, j, 1 + size, width)), 0.0)
            assign(row(old, k, 0, width), row(inputs, t, 0, width))
            gemm(1.0, backward[i, periods - 1 - t, :k], False, old, False, 0.0, new[:k])
            old, new = new, old
