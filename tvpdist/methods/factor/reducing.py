"""The first half of a step: what a partition's regressions say about the shared errors."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import blas

from tvpdist.arrays import Floats
from tvpdist.linalg.blas import gemm
from tvpdist.methods.factor import map_kernels as kernels
from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.coupled import Moments
from tvpdist.methods.factor.maps import Maps
from tvpdist.methods.factor.schedule import FactorStep


def reduce(batches: Iterable[RegressionBatch], step: FactorStep, shocks: int, memory: int) -> Floats:
    """The values of the batches' `Moments`."""
    moments = Moments(step, shocks)
    for batch in batches:
        for run, triangles, local in zip(step.filter_runs, moments.triangles, moments.local, strict=True):
            maps = Maps(batch.during(run.within(step.data_periods)))
            before = run.first - run.start
            local += maps.batch.local_llf(maps.filter)[before:]
            if before:
                kernels.add_packed(triangles[0], _moments_before(before, maps, memory))
            for triangle in triangles[1:]:
                _add_squares(triangle, maps.innovations(), batch.buffers)
        if step.merges:
            _add_squares(moments.merge, maps.merge_innovations(), batch.buffers)
        if step.compresses:
            _add_squares(moments.next_state, maps.whitened(step.kind == "merge"), batch.buffers)
            moments.tallies += np.array([np.count_nonzero(batch.sd), maps.retained().sum(), len(batch)])
    return moments.values


def _add_squares(triangle: Floats, rows: Floats, buffers: Buffers) -> None:
    square = buffers.take("square", rows.shape[1], rows.shape[1])
    blas.dsyrk(1.0, rows.T, c=square.T, overwrite_c=1)
    kernels.add_packed(triangle, square)


def _moments_before(periods: int, maps: Maps, memory: int) -> Floats:
    """The moments of the first `periods` together, as a lower triangle.

    The shared columns' rows take k rows of each regression, however many periods there are.
    """
    batch = maps.batch
    count, k, rank = batch.start.state.U.shape
    order = 1 + periods * batch.shocks
    starts = np.empty((count, k, maps.width(periods)))
    most = max(1, min(64, memory // (32 * periods * max(maps.width(periods), order))))
    if batch.steps:
        of_shocks = _with_steps(periods, maps, most, starts)
    else:
        of_shocks = _of_scores(periods, maps, most, starts)
    bordered = np.zeros((rank + order, rank + order))
    bordered[0, 0] = of_shocks[0, 0]
    bordered[1 + rank :, 0] = of_shocks[1:, 0]
    bordered[1 + rank :, 1 + rank :] = of_shocks[1:, 1:]
    if rank:
        rows = batch.responses(starts, periods, border=True)
        shared = batch.start.state.U.reshape(-1, rank)
        gemm(1.0, rows, True, shared, False, 0.0, bordered[:, 1 : 1 + rank])
        bordered[1 : 1 + rank, 0] = bordered[0, 1 : 1 + rank]
    return bordered


def _of_scores(periods: int, maps: Maps, most: int, starts: Floats) -> Floats:
    """The lower triangle of the data's and the scores' moments. The scores' block is Σ M_i ⊗ F_i F_iᵀ.

    `starts` gets the products of the innovations' maps with their responses to the first z. The
    regressions are taken `most` at a time.
    """
    batch = maps.batch
    factors = batch.loadings.shape[1]
    _, k, width = starts.shape
    moments = np.zeros((1 + periods * factors,) * 2)
    products = np.zeros((factors * factors, periods * width))
    for some, innovations in maps.innovation_maps(periods, most):
        loadings = batch.loadings[some]
        moments[0, 0] += np.square(innovations[:, :, 0]).sum()
        if factors or batch.start.state.U.size:
            kernels.gram(maps.filter.updates[some], batch.scale[some], innovations, starts[some])
        if factors:  # `gram` has turned the maps N into the rows of NᵀN
            moments[1:, 0] += np.einsum("it,ia->ta", innovations[:, :, 0], loadings).ravel()
            pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(innovations), -1)
            gemm(1.0, pairs, True, innovations.reshape(len(innovations), -1), False, 1.0, products)
    by_period = products.reshape(factors, factors, periods, width)[..., 1 + k :].transpose(2, 0, 3, 1)
    moments[1:, 1:] = by_period.reshape(periods * factors, periods * factors)
    return moments


def _with_steps(periods: int, maps: Maps, most: int, starts: Floats) -> Floats:
    """The same where there are common steps too, whose moments have no such structure."""
    batch = maps.batch
    k = starts.shape[1]
    moments = np.zeros((1 + periods * batch.shocks,) * 2)
    for some, innovations in maps.innovation_maps(periods, most):
        starts[some] = innovations[:, :, 1 : 1 + k].mT @ innovations
        rows = batch.buffers.take("responses", len(innovations) * periods, len(moments))
        no_columns = np.empty((len(innovations), k, 0))
        kernels.expand(innovations, no_columns, batch.loadings[some], batch.steps, periods, 1, rows)
        rows[:, 0] = innovations[:, :, 0].ravel()
        blas.dsyrk(1.0, rows.T, beta=1.0, c=moments.T, overwrite_c=1)
    return moments
