"""Upper-triangular roots U Uᵀ of covariances that may be singular. A zero pivot has a zero column.

Rank is judged on the correlations, so units never matter.
"""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.blas_threads import quiet_blas

# Rounding can leave a singular matrix with a Cholesky pivot this large; the eigenvalues then decide.
_SUSPECT_PIVOT = 1e-4
_NULL_PIVOT = 1e-10


def upper_roots(stack: Floats) -> Floats:
    """The roots of a stack of matrices, (n, k, k)."""
    diagonal = np.arange(stack.shape[1])
    deviations = np.sqrt(stack[:, diagonal, diagonal])
    inverse = 1.0 / np.where(deviations > 0, deviations, 1.0)
    correlations = stack * inverse[:, :, None]
    correlations *= inverse[:, None, :]
    correlations[:, diagonal, diagonal] = 1.0
    try:
        roots = _cholesky(correlations)
        suspects = np.flatnonzero(roots[:, diagonal, diagonal].min(axis=1) < _SUSPECT_PIVOT)
    except np.linalg.LinAlgError:
        roots, suspects = np.empty_like(stack), np.arange(len(stack))
    for i in suspects:
        roots[i] = _semidefinite_root(correlations[i])
    return roots * deviations[:, :, None]


def block_roots(blocks: Floats, offsets: Ints) -> Floats:
    """The roots of the diagonal blocks that lie left-aligned in the rows offsets[i]:offsets[i + 1]."""
    widths = offsets[1:] - offsets[:-1]
    within = np.arange(len(blocks)) - np.repeat(offsets[:-1], widths)
    if np.count_nonzero(blocks) == np.count_nonzero(blocks[np.arange(len(blocks)), within]):
        return np.sqrt(blocks)
    roots = np.zeros_like(blocks)
    for width in set(widths.tolist()):
        rows = offsets[:-1][widths == width, None] + np.arange(width)
        roots[rows, :width] = upper_roots(blocks[rows, :width])
    return roots


def widened_root(root: Floats, columns: Floats) -> Floats:
    """The root of root rootᵀ + columns columnsᵀ. Nothing is squared, so a small part survives a large one."""
    deviations = np.hypot(np.linalg.norm(root, axis=1), np.linalg.norm(columns, axis=1))[:, None]
    deviations[deviations == 0.0] = 1.0
    return _absorbed(root / deviations, columns / deviations) * deviations


def _cholesky(matrices: Floats) -> Floats:
    with quiet_blas(matrices.shape[-1]):
        return np.asarray(np.linalg.cholesky(matrices[..., ::-1, ::-1]))[..., ::-1, ::-1]


def _semidefinite_root(correlations: Floats) -> Floats:
    size = len(correlations)
    values, vectors = np.linalg.eigh(correlations)
    kept = values > max(size, 32) * np.finfo(float).eps * values[-1]
    if kept.all():
        return _cholesky(correlations)
    return _absorbed(np.zeros((size, size)), vectors[:, kept] * np.sqrt(values[kept]))


def _absorbed(root: Floats, columns: Floats) -> Floats:
    """The RQ factor of (root, columns), whose rows have unit length or none. Both may be overwritten."""
    from tvpdist.linalg.householder import rq_update, scratch_for

    size = len(root)
    root, columns = np.ascontiguousarray(root), np.ascontiguousarray(columns)
    spans, floor = np.empty((size, 2), np.int64), np.full(size, _NULL_PIVOT)
    rq_update(root, columns, columns, np.empty(size), spans, floor, scratch_for(max(columns.shape)))
    return root
