"""Each regression's filter and smoother as linear maps, applied to its data and to unit errors.

Given the shared errors a regression stands alone, and all that it reports is linear in its y and in the
k targets that it starts from. A *map* is one such quantity as a row. Column 0 is its value on the data,
the next k are its responses to those targets, and column 1 + k + s is its response to a unit of common
error in period s. Transitions come from `sweeps.sweep`.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import kernel
from tvpdist.linalg.blas import add_scaled, assign, clear, dot, gemm, row


@kernel
def advance(
    transitions: Floats, fades: Floats, y: Floats, scale: Floats, first: int, maps: Floats, out: Floats
) -> None:
    """Carry the maps of the targets on from period `first`, and give those of the innovations in `out`.

    `maps` is (regressions, k + 1, 1 + k + periods), its last row being workspace for the input. An `out`
    with no columns is not wanted.
    """
    k = maps.shape[1] - 1
    stepped = np.empty(maps.shape[1:])
    for i in range(len(maps)):
        own = maps[i]
        for step in range(out.shape[1]):
            t = first + step
            used = k + t + 2
            for j in range(fades.shape[2]):
                own[j, 0] *= fades[i, t, j]
            clear(row(own, k, 0, used))
            own[k, 0], own[k, used - 1] = y[i, t], scale[i, t]
            gemm(1.0, transitions[i, t], False, own[:, :used], False, 0.0, stepped[:, :used])
            for j in range(k):
                assign(row(own, j, 0, used), row(stepped, j, 0, used))
            assign(row(out[i], step, 0, min(used, out.shape[2])), row(stepped, k, 0, used))


@kernel
def gram(transitions: Floats, scale: Floats, innovations: Floats, starts: Floats) -> None:
    """From the innovations' maps N, the rows of NᵀN: the targets' in `starts`, and the periods' in place.

    The latter stop at the diagonal. Nᵀ is the filter's adjoint, so this costs T² where a matrix product
    would cost T³.
    """
    k, (_, periods, width) = transitions.shape[2] - 1, innovations.shape
    for i in range(len(innovations)):
        own = innovations[i]
        later, earlier = np.zeros((k + 1, width)), np.zeros((k + 1, width))
        for t in range(periods - 1, -1, -1):
            used = k + t + 2
            assign(row(later, k, 0, used), row(own, t, 0, used))
            gemm(1.0, transitions[i, t], True, later[:, :used], False, 0.0, earlier[:, :used])
            for s in range(used):
                own[t, s] = scale[i, t] * earlier[k, s]
            for j in range(k):
                starts[i, j, used - 1] = own[t, 1 + j]
            later, earlier = earlier, later
        for j in range(k):
            assign(row(starts[i], j, 0, k + 1), row(later, j, 0, k + 1))


@kernel
def spread(maps: Floats, shared: Floats, loadings: Floats, periods: int, left: int, out: Floats) -> None:
    """Turn maps into responses to the shared columns and the scores of `periods`, in out[:, left:]."""
    count, height, _ = maps.shape
    (_, k, rank), factors = shared.shape, loadings.shape[1]
    for i in range(count):
        for j in range(height):
            target = row(out, i * height + j, left, left + rank)
            clear(target)
            for column in range(k):
                add_scaled(target, maps[i, j, 1 + column], row(shared[i], column, 0, rank))
            source = row(maps[i], j, 1 + k, 1 + k + periods)
            target = row(out, i * height + j, left + rank, out.shape[1])
            for a in range(factors):
                loading = loadings[i, a]
                for s in range(periods):
                    target[np.uint64(s * factors + a)] = loading * source[s]


@kernel
def discount(
    maps: Floats, shared: Floats, loadings: Floats, columns: Floats, scores: Floats, out: Floats
) -> None:
    """The values of the maps, less what the errors of the shared `columns` and the `scores` add to them.

    `scores` is (factors, periods).
    """
    (factors, periods), (_, k, rank) = scores.shape, shared.shape
    common = np.empty(k + periods)
    for i in range(len(out)):
        clear(common)
        for j in range(k):
            common[j] = dot(row(shared[i], j, 0, rank), columns)
        for a in range(factors):
            add_scaled(common[k:], loadings[i, a], row(scores, a, 0, periods))
        for j in range(out.shape[1]):
            out[i, j] = maps[i, j, 0] - dot(row(maps[i], j, 1, 1 + k + periods), common)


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
    ends: Floats,
    y: Floats,
    scale: Floats,
    edges: Floats,
    common: Floats,
    means: Floats,
    variances: Floats,
    inputs: Floats,
    smoothed: Floats,
) -> None:
    """Smooth y into `means`, and add the diagonal of J W Jᵀ to `variances`.

    The filters start from the 2k targets `ends`. J maps errors in those and in y to smoothed coefficients,
    and W is the covariance of their estimated shared parts: `edges` has its rows for the targets, or
    none, and `common` its (T, T) block for y, or no columns for means alone. The smoother runs on the
    columns (y, I, W) at once; `inputs` and `smoothed` are workspace for them and for their outputs.
    `gains` takes the forward and backward targets to the outputs.
    """
    count, periods, outputs = means.shape
    k, lead = outputs - 1, edges.shape[1]
    size = lead + common.shape[2]
    width = 1 + 2 * size
    inputs.fill(0.0)
    old, new = np.empty((k + 1, width)), np.empty((k + 1, width))
    for i in range(count):
        for t in range(periods):
            inputs[t, 0] = y[i, t]
            if size:
                inputs[t, 1 + lead + t] = scale[i, t]
                for s in range(lead):
                    inputs[t, 1 + size + s] = scale[i, t] * edges[i, s, lead + t]
                for s in range(periods):
                    inputs[t, 1 + size + lead + s] = scale[i, t] * common[i, t, s]
        for side in range(2):
            old.fill(0.0)
            for j in range(k):
                old[j, 0] = ends[i, side * k + j]
                if lead:
                    old[j, 1 + side * k + j] = 1.0
                    assign(row(old, j, 1 + size, width), row(edges[i], side * k + j, 0, size))
            transitions = backward[i] if side else forward[i]
            for step in range(periods):
                t = periods - 1 - step if side else step
                now = smoothed[t]
                assign(row(old, k, 0, width), row(inputs, t, 0, width))
                gemm(1.0, transitions[step, :k], False, old, False, 0.0, new[:k])
                if side:
                    gemm(1.0, gains[i, t, :, k:], False, old[:k], False, 1.0, now)
                    for j in range(outputs):
                        means[i, t, j] = now[j, 0]
                        shared = dot(row(now, j, 1, 1 + size), row(now, j, 1 + size, width))
                        variances[i, t, j] += max(shared, 0.0)
                else:
                    gemm(1.0, gains[i, t, :, :k], False, new[:k], False, 0.0, now)
                old, new = new, old
