"""The first half of a step: what a partition's regressions say about the shared errors."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import blas

from tvpdist.arrays import Floats
from tvpdist.linalg.blas import gemm
from tvpdist.methods.factor import maps as kernels
from tvpdist.methods.factor.batch import Maps, RegressionBatch
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.coupled import Moments
from tvpdist.methods.factor.schedule import FactorStep


def reduce(batches: Iterable[RegressionBatch], step: FactorStep, factors: int, memory: int) -> Floats:
    """The values of the batches' `Moments`."""
    moments = Moments(step, factors)
    for whole in batches:
        for leg, triangles, local in zip(step.legs, moments.triangles, moments.local, strict=True):
            maps, before = Maps(whole.during(leg.within(step.span))), leg.first - leg.start
            local += maps.batch.local_llf(maps.sweep)[before:]
            if before:
                kernels.add_packed(triangles[0], _moments_before(before, maps, memory))
            for triangle in triangles[1:]:
                _add_squares(triangle, maps.innovations(), whole.buffers)
        if step.merges:
            _add_squares(moments.merge, maps.merge_innovations(), whole.buffers)
        if step.compresses:
            _add_squares(moments.carried, maps.whitened(step.kind == "merge"), whole.buffers)
            moments.tallies += np.array([np.count_nonzero(whole.sd), maps.retained().sum(), len(whole)])
    return moments.values


def _add_squares(triangle: Floats, rows: Floats, buffers: Buffers) -> None:
    square = buffers.take("square", rows.shape[1], rows.shape[1])
    blas.dsyrk(1.0, rows.T, c=square.T, overwrite_c=1)
    kernels.add_packed(triangle, square)


def _moments_before(periods: int, maps: Maps, memory: int) -> Floats:
    """The moments of the first `periods` together, as a lower triangle.

    The scores' block is Σ M_i ⊗ F_i F_iᵀ, and the shared columns' rows take k rows of each regression,
    however many periods there are.
    """
    batch = maps.batch
    (count, k, rank), factors = batch.start.state.U.shape, batch.loadings.shape[1]
    bordered, width, scores = (
        np.zeros((1 + rank + periods * factors,) * 2),
        1 + k + periods,
        slice(1 + rank, None),
    )
    products, starts = np.zeros((factors * factors, periods * width)), np.empty((count, k, width))
    for some, own in maps.leap(periods, max(1, min(64, memory // (32 * periods * width)))):
        loadings = batch.loadings[some]
        bordered[0, 0] += np.square(own[:, :, 0]).sum()
        if factors:
            kernels.gram(maps.sweep.transitions[some], batch.scale[some], own, starts[some])
            bordered[scores, 0] += np.einsum("it,ia->ta", own[:, :, 0], loadings).ravel()
            pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(own), -1)
            gemm(1.0, pairs, True, own.reshape(len(own), -1), False, 1.0, products)
    by_period = products.reshape(factors, factors, periods, width)[..., 1 + k :].transpose(2, 0, 3, 1)
    bordered[scores, scores] = by_period.reshape(periods * factors, periods * factors)
    if rank:
        rows, shared = batch.responses(starts, periods, border=True), batch.start.state.U.reshape(-1, rank)
        gemm(1.0, rows, True, shared, False, 0.0, bordered[:, 1 : 1 + rank])
        bordered[1 : 1 + rank, 0] = bordered[0, 1 : 1 + rank]
    return bordered
