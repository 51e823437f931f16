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
    seen = ~np.isnan(errors)
    filled, present = np.where(seen, errors, 0.0), seen.astype(float)
    squares = filled**2
    overlap, energy = present.T @ present, squares.T @ present
    energy = np.sqrt(energy * energy.T)
    usable = (overlap >= _LEAST_OVERLAP) & (energy > 0)
    np.fill_diagonal(usable, False)
    if not usable.any():
        return np.eye(len(usable)), 1.0
    overlap *= usable
    energy[~usable] = np.inf
    correlations = filled.T @ filled / energy

    # r_ij is a mean of n_ij products, so n_ij Var(r_ij) is the variance of one of them.
    products = (squares.T @ squares * overlap / energy**2 - correlations**2) * overlap / (overlap - 1)
    signal = np.sum(overlap * correlations**2)
    share = float(np.clip(products.sum() / max(signal, 1e-300), _LEAST_SHRINKAGE, 1.0))
    typical = overlap.sum() / usable.sum()
    correlations *= (1 - share) * overlap / ((1 - share) * overlap + share * typical)
    np.fill_diagonal(correlations, 1.0)
    return _definite(correlations, share / 2), share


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
