"""Kernels on the linear maps of `maps.py`, and on packed triangles."""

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
    updates: Floats, fades: Floats, y: Floats, scale: Floats, first: int, maps: Floats, out: Floats
) -> None:
    """(z; innovation) = update (z; y; η) in each period from `first` on, with z and y held as maps.

    `maps` is (regressions, k + 1, columns): those of z, and a row of workspace for y. `out` gets those of the
    innovations. Its second axis tells how many periods to take, and it has no columns if it is not wanted.
    """
    k = maps.shape[1] - 1
    steps = updates.shape[3] - k - 1
    stepped = np.empty(maps.shape[1:])
    for i in range(len(maps)):
        maps_i = maps[i]
        for s in range(out.shape[1]):
            t = first + s
            used = k + t * (1 + steps) + 2
            for j in range(fades.shape[2]):
                maps_i[j, 0] *= fades[i, t, j]
            clear(row(maps_i, k, 0, used))
            maps_i[k, 0] = y[i, t]
            maps_i[k, used - 1] = scale[i, t]
            for j in range(k):
                combine(row(updates[i, t], j, 0, k + 1), maps_i, 0, used, stepped, j)
            combine(row(updates[i, t], k, 0, k + 1), maps_i, 0, min(used, out.shape[2]), out[i], s)
            for j in range(k):
                assign(row(maps_i, j, 0, used), row(stepped, j, 0, used))
            for a in range(steps):
                for j in range(k):
                    maps_i[j, used + a] = updates[i, t, j, k + 1 + a]
                if out.shape[2]:
                    out[i, s, used + a] = updates[i, t, k, k + 1 + a]


@kernel
def gram(updates: Floats, scale: Floats, innovations: Floats, starts: Floats) -> None:
    """NᵀN, for the innovations' maps N. Its rows for the first z go to `starts`, and the periods' replace N.

    The latter stop at the diagonal. Nᵀ is the filter's adjoint, so this costs T² where a matrix product
    would cost T³. There must be no common steps.
    """
    k = updates.shape[2] - 1
    _, periods, width = innovations.shape
    for i in range(len(innovations)):
        maps_i = innovations[i]
        later = np.zeros((k + 1, width))
        earlier = np.zeros((k + 1, width))
        for t in range(periods - 1, -1, -1):
            used = k + t + 2
            assign(row(later, k, 0, used), row(maps_i, t, 0, used))
            for j in range(k + 1):
                combine(updates[i, t, :, j], later, 0, used, earlier, j)
            for s in range(used):
                maps_i[t, s] = scale[i, t] * earlier[k, s]
            for j in range(k):
                starts[i, j, used - 1] = maps_i[t, 1 + j]
            later, earlier = earlier, later
        for j in range(k):
            assign(row(starts[i], j, 0, k + 1), row(later, j, 0, k + 1))


@kernel
def expand(
    maps: Floats, shared: Floats, loadings: Floats, steps: int, periods: int, left: int, out: Floats
) -> None:
    """Turn maps into responses to ξ, in out[:, left:], with a row for each map.

    A map with the weights a on the first z and b_t on period t's common error responds to u by a U_i, and to
    that period's scores by b_t F_i. Its weights on the common `steps` are its responses to them.
    """
    count, height, _ = maps.shape
    _, k, rank = shared.shape
    factors = loadings.shape[1]
    shocks = factors + steps
    per_period = 1 + steps
    for i in range(count):
        for j in range(height):
            combine(row(maps[i], j, 1, 1 + k), shared[i], 0, rank, out[:, left:], i * height + j)
            source = row(maps[i], j, 1 + k, 1 + k + periods * per_period)
            target = row(out, i * height + j, left + rank, out.shape[1])
            for a in range(factors):
                loading = loadings[i, a]
                for s in range(periods):
                    target[np.uint64(s * shocks + a)] = loading * source[np.uint64(s * per_period)]
            for a in range(steps):
                for s in range(periods):
                    target[np.uint64(s * shocks + factors + a)] = source[np.uint64(s * per_period + 1 + a)]


@kernel
def subtract_shared(
    maps: Floats, shared: Floats, loadings: Floats, columns: Floats, shocks: Floats, out: Floats
) -> None:
    """The values of the maps, less their responses to ξ = (u, shocks): z - U_i u and y - F_i f_t as inputs.

    `columns` is u, and `shocks` has a row for each period.
    """
    _, k, rank = shared.shape
    factors = loadings.shape[1]
    per_period = 1 + shocks.shape[1] - factors
    inputs = np.empty(k + len(shocks) * per_period)
    for s in range(len(shocks)):
        for a in range(1, per_period):
            inputs[k + s * per_period + a] = shocks[s, factors + a - 1]
    for i in range(len(out)):
        for j in range(k):
            inputs[j] = dot(row(shared[i], j, 0, rank), columns)
        for s in range(len(shocks)):
            error = 0.0
            for a in range(factors):
                error += loadings[i, a] * shocks[s, a]
            inputs[k + s * per_period] = error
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
