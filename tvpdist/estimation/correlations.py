"""Correlations that move: an exponentially weighted mean of the products of standardised errors."""

import numpy as np

from tvpdist.arrays import Floats


def moment_path(first: Floats, errors: Floats, decay: float) -> Floats:
    """(T + 1, G, G): the mean before each period, and after the last.

    M' = D M D + (1 - decay) u uᵀ, where D is √decay for an error that is seen, and 1 for one that is
    missing and counts as 0 in u. So M stays positive semidefinite through any gaps.
    """
    decays = np.where(np.isnan(errors), 1.0, np.sqrt(decay))
    weighted = np.nan_to_num(errors) * np.sqrt(1 - decay)
    path = np.empty((len(errors) + 1, *first.shape))
    path[0] = first
    np.multiply(weighted[:, :, None], weighted[:, None, :], out=path[1:])
    for t, decay_of in enumerate(decays):
        path[t + 1] += path[t] * (decay_of[:, None] * decay_of)
    return path


def blended(target: Floats, moments: Floats, weight: float) -> Floats:
    """The correlations of `moments`, mixed with the constant `target`, which keeps them positive definite."""
    inverse = 1 / np.sqrt(np.diagonal(moments, axis1=-2, axis2=-1).clip(1e-300))
    result = moments * (weight * (inverse[..., :, None] * inverse[..., None, :])) + (1 - weight) * target
    diagonal = np.arange(len(target))
    result[..., diagonal, diagonal] = 1.0
    return result
