"""Each regression's filter and smoother as linear maps, applied to its data and to unit errors.

Given the shared errors a regression stands alone, and all that it reports is linear in its y and in the
k targets that it starts from. A *map* is one such quantity as a row. Column 0 is its value on the data,
the next k are its responses to those targets. Then each period has 1 + c columns: the responses to a unit of
common error in y, and to the c common steps of the coefficients. Transitions come from `sweeps.sweep`.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, kernel
from tvpdist.linalg.blas import add_scaled, assign, clear, dot, rescale, row


@inlined
def combine(weights: Floats, rows: Floats, start: int, stop: int, out: Floats, j: int) -> None:
    """out[j] = weights rows, in the columns start..stop-1. BLAS is slow at so few rows."""
    target = row(out, j, start, stop)
    rescale(target, weights[0], row(rows, 0, start, stop))
    for other in range(1, len(weights)):
        add_scaled(target, weights[other], row(rows, other, start, stop))


@kernel
def advance(
    transitions: Floats, fades: Floats, y: Floats, scale: Floats, first: int, maps: Floats, out: Floats
) -> None:
    """Carry the maps of the targets on from period `first`, and give those of the innovations in `out`.

    `maps` is (regressions, k + 1, columns), its last row being workspace for the input. An `out` with no
    columns is not wanted.
    """
    k = maps.shape[1] - 1
    common = transitions.shape[3] - k - 1
    stepped = np.empty(maps.shape[1:])
    for i in range(len(maps)):
        own = maps[i]
        for step in range(out.shape[1]):
            t = first + step
            used = k + t * (1 + common) + 2
            for j in range(fades.shape[2]):
                own[j, 0] *= fades[i, t, j]
            clear(row(own, k, 0, used))
            own[k, 0], own[k, used - 1] = y[i, t], scale[i, t]
            for j in range(k):
                combine(row(transitions[i, t], j, 0, k + 1), own, 0, used, stepped, j)
            combine(row(transitions[i, t], k, 0, k + 1), own, 0, min(used, out.shape[2]), out[i], step)
            for j in range(k):
                assign(row(own, j, 0, used), row(stepped, j, 0, used))
            for a in range(common):
                for j in range(k):
                    own[j, used + a] = transitions[i, t, j, k + 1 + a]
                if out.shape[2]:
                    out[i, step, used + a] = transitions[i, t, k, k + 1 + a]


@kernel
def gram(transitions: Floats, scale: Floats, innovations: Floats, starts: Floats) -> None:
    """From the innovations' maps N, the rows of NᵀN: the targets' in `starts`, and the periods' in place.

    The latter stop at the diagonal. Nᵀ is the filter's adjoint, so this costs T² where a matrix product
    would cost T³. There must be no common steps.
    """
    k, (_, periods, width) = transitions.shape[2] - 1, innovations.shape
    for i in range(len(innovations)):
        own = innovations[i]
        later, earlier = np.zeros((k + 1, width)), np.zeros((k + 1, width))
        for t in range(periods - 1, -1, -1):
            used = k + t + 2
            assign(row(later, k, 0, used), row(own, t, 0, used))
            for j in range(k + 1):
                combine(transitions[i, t, :, j], later, 0, used, earlier, j)
            for s in range(used):
                own[t, s] = scale[i, t] * earlier[k, s]
            for j in range(k):
                starts[i, j, used - 1] = own[t, 1 + j]
            later, earlier = earlier, later
        for j in range(k):
            assign(row(starts[i], j, 0, k + 1), row(later, j, 0, k + 1))


@kernel
def spread(
    maps: Floats, shared: Floats, loadings: Floats, common: int, periods: int, left: int, out: Floats
) -> None:
    """Turn maps into responses to the shared columns and the shocks of `periods`, in out[:, left:]."""
    count, height, _ = maps.shape
    (_, k, rank), factors = shared.shape, loadings.shape[1]
    shocks, stride = factors + common, 1 + common
    for i in range(count):
        for j in range(height):
            combine(row(maps[i], j, 1, 1 + k), shared[i], 0, rank, out[:, left:], i * height + j)
            source = row(maps[i], j, 1 + k, 1 + k + periods * stride)
            target = row(out, i * height + j, left + rank, out.shape[1])
            for a in range(factors):
                loading = loadings[i, a]
                for s in range(periods):
                    target[np.uint64(s * shocks + a)] = loading * source[np.uint64(s * stride)]
            for a in range(common):
                for s in range(periods):
                    target[np.uint64(s * shocks + factors + a)] = source[np.uint64(s * stride + 1 + a)]


@kernel
def discount(
    maps: Floats, shared: Floats, loadings: Floats, columns: Floats, shocks: Floats, out: Floats
) -> None:
    """The values of the maps, less what the errors of the shared `columns` and the `shocks` add to them.

    `shocks` has a row for each period.
    """
    _, k, rank = shared.shape
    factors = loadings.shape[1]
    stride = 1 + shocks.shape[1] - factors
    inputs = np.empty(k + len(shocks) * stride)
    for s in range(len(shocks)):
        for a in range(1, stride):
            inputs[k + s * stride + a] = shocks[s, factors + a - 1]
    for i in range(len(out)):
        for j in range(k):
            inputs[j] = dot(row(shared[i], j, 0, rank), columns)
        for s in range(len(shocks)):
            error = 0.0
            for a in range(factors):
                error += loadings[i, a] * shocks[s, a]
            inputs[k + s * stride] = error
        for j in range(out.shape[1]):
            out[i, j] = maps[i, j, 0] - dot(row(maps[i], j, 1, 1 + len(inputs)), inputs)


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
