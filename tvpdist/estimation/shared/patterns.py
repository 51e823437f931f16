"""The correlations of the own filters' one-step errors: the pattern along which equations may share more."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.factors import factor_correlations
from tvpdist.estimation.shrinkage import sample_correlations
from tvpdist.noise import FactorCovariance

#: The sample is cut into this many stretches. Each is scored with the correlations of the others.
FOLDS = 3
#: An eigenvalue of the correlations above this stands for a factor.
_CLEAR_EIGENVALUE = 1.5
#: The start and the drift follow at most so many factors. Each adds to a job's cost, unless sigma is dense.
_LEADING = 3
_LEADING_IF_DENSE = 24

Correlations = Floats | FactorCovariance


class Patterns(NamedTuple):
    """Correlations among n equations, (folds, n, n)."""

    whole: Floats
    #: With only their leading factors, which is all that coefficients can share at a cost linear in G.
    leading: Floats


def leading_factors(correlations: Correlations) -> Floats:
    """(G, r) loadings, whose squares sum to less than 1 in each row."""
    if isinstance(correlations, FactorCovariance):
        return correlations.loadings[:, :_LEADING]
    values, vectors = np.linalg.eigh(correlations)
    clear = np.flatnonzero(values > _CLEAR_EIGENVALUE)[::-1][:_LEADING_IF_DENSE]
    loadings = vectors[:, clear] * np.sqrt(values[clear] - 1)
    return loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)


def folds_of(errors: Floats) -> Ints:
    """For each period its fold. The folds hold about equally many values."""
    counts = np.isfinite(errors).sum(axis=1)
    before = counts.cumsum() - counts
    return np.minimum(FOLDS * before // max(counts.sum(), 1), FOLDS - 1)


def held_out_patterns(errors: Floats, folds: Ints, chosen: Ints, factors: int, shrinkage: float) -> Patterns:
    """Among the `chosen` columns of `errors`, with so many factors, or with none and that shrinkage.

    Correlations always fit the periods that they came from, so a fold is given those of the other folds.
    """
    if not len(errors):
        independent = np.tile(np.eye(len(chosen)), (FOLDS, 1, 1))
        return Patterns(independent, independent)
    whole = []
    leading = []
    for fold in range(FOLDS):
        correlations = _correlations(errors[folds != fold], factors, shrinkage)
        whole.append(np.asarray(correlations)[np.ix_(chosen, chosen)])
        loadings = leading_factors(correlations)[chosen]
        products = loadings @ loadings.T
        np.fill_diagonal(products, 1.0)
        leading.append(products)
    return Patterns(np.array(whole), np.array(leading))


def _correlations(errors: Floats, factors: int, shrinkage: float) -> Correlations:
    if min(errors.shape) < 2:
        return np.eye(errors.shape[1])
    if factors:
        loadings, specific, _ = factor_correlations(errors, min(factors, min(errors.shape) - 1))
        return FactorCovariance(loadings, specific)
    return (1 - shrinkage) * sample_correlations(errors) + shrinkage * np.eye(errors.shape[1])
