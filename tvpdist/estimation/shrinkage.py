"""Correlations of the errors, shrunk towards zero by as much as their sampling noise calls for."""

import numpy as np

from tvpdist.arrays import Floats

_LEAST_SHRINKAGE = 1e-3
_LEAST_OVERLAP = 3


def shrunk_correlations(errors: Floats) -> tuple[Floats, float]:
    """A positive definite (G, G) matrix from errors (T, G) with gaps, and the share of shrinkage.

    The share is the one that minimises the expected squared error: Σ Var(r_ij) / Σ r_ij². A pair that
    is seen together less often than is typical is shrunk more.
    """
    correlations, overlap, norms = _pairwise(errors)
    usable = overlap > 0
    squares = np.nan_to_num(errors) ** 2
    if not usable.any():
        return np.eye(len(usable)), 1.0

    # r_ij is a mean of n_ij products, so n_ij Var(r_ij) is the variance of one of them.
    products = (squares.T @ squares * overlap / norms**2 - correlations**2) * overlap / (overlap - 1)
    signal = np.sum(overlap * correlations**2)
    share = float(np.clip(products.sum() / max(signal, 1e-300), _LEAST_SHRINKAGE, 1.0))
    typical = overlap.sum() / usable.sum()
    correlations *= (1 - share) * overlap / ((1 - share) * overlap + share * typical)
    np.fill_diagonal(correlations, 1.0)
    return _definite(correlations, share / 2), share


def sample_correlations(errors: Floats) -> Floats:
    """A positive semidefinite (G, G) matrix. A pair that is seen together less than is typical is shrunk."""
    correlations, overlap, _ = _pairwise(errors)
    if overlap.any():
        correlations *= np.sqrt(overlap / np.median(overlap[overlap > 0])).clip(max=1)
    np.fill_diagonal(correlations, 1.0)
    return _definite(correlations, 0.0) if np.isnan(errors).any() else correlations


def _pairwise(errors: Floats) -> tuple[Floats, Floats, Floats]:
    """Each pair's correlation, its periods in common, and its product of norms. Unusable pairs get zeros."""
    seen = ~np.isnan(errors)
    filled = np.where(seen, errors, 0.0)
    present = seen.astype(float)
    overlap = present.T @ present
    squares = (filled**2).T @ present  # of each series, over the periods in which the other is seen
    norms = np.sqrt(squares * squares.T)
    usable = (overlap >= _LEAST_OVERLAP) & (norms > 0)
    np.fill_diagonal(usable, False)
    norms[~usable] = np.inf
    return filled.T @ filled / norms, overlap * usable, norms


def _definite(correlations: Floats, least: float) -> Floats:
    """Pairs that were seen in different periods need not fit together: raise eigenvalues to `least`."""
    try:
        np.linalg.cholesky(correlations - least * np.eye(len(correlations)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlations)
        root = vectors * np.sqrt(values.clip(2 * least))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T
    return correlations
