"""Choosing the shared columns that a state keeps.

In units of each regression's own noise the state's covariance is I + U Uᵀ. Its columns are turned to the
eigenvectors of UᵀU, and those of small eigenvalue w are dropped. Each regression keeps their part of its own
variance, so only covariances between regressions are lost, of size w at most.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from tvpdist.arrays import Floats

# An error of w in the covariance moves an estimate by about w √(columns dropped / K) standard errors, times
# a normal deviate. These margins are for columns that rest on few regressions, for the largest of many such
# deviates, and for errors that add up over a few stretches.
_MARGIN_EACH = 2.0
_MARGIN_TOGETHER = 60.0
_STRETCHES_ALLOWED_FOR = 8
#: The periods that a state counts as remembering, at most: with no drift and no data it keeps all its errors.
_LONGEST_MEMORY = 1e5
#: Shorter stretches than this drop less, since their errors have more chances to add up.
_USUAL_STRETCH = 16
#: A dropped column below this share of the tolerance is not even worth folding.
_NEGLIGIBLE = 1e-4


class Compression(NamedTuple):
    """`transform` takes a bordered row of responses to (z, `rank` kept columns, dropped columns)."""

    transform: Floats
    rank: int


class Allowance(NamedTuple):
    """Limits on the dropped eigenvalues w: on each, and on √(Σ w² / K)."""

    each: float
    together: float

    def scaled(self, share: float) -> "Allowance":
        return Allowance(share * self.each, share * self.together)


def allowance(
    tolerance: float, periods: int = _USUAL_STRETCH, misfit: float = 1.0, retained: float = 0.0
) -> Allowance:
    """What a stretch of `periods` may drop.

    `misfit` is the mean square of its standardised innovations: an error in the weights costs more where the
    data are further from the model than the noise says. A stretch passes on the share `retained` of earlier
    errors, so where coefficients hardly drift, those of many stretches add up.
    """
    allowed = tolerance * min(1.0, periods / _USUAL_STRETCH) / math.sqrt(max(misfit, 1.0))
    remembered = min(periods / max(1.0 - retained, 1e-12), _LONGEST_MEMORY) / max(periods, _USUAL_STRETCH)
    adding_up = math.sqrt(max(remembered / _STRETCHES_ALLOWED_FOR, 1.0))
    return Allowance(allowed / _MARGIN_EACH, allowed / (_MARGIN_TOGETHER * adding_up))


def droppable(eigenvalues: Floats, allowed: Allowance, size: int) -> int:
    """How many of the ascending eigenvalues can go, in a state of `size` coefficients."""
    values = np.maximum(eigenvalues, 0.0)
    values[: max(len(values) - size, 0)] = 0.0  # whatever rounding has left of them
    together = np.sqrt(np.cumsum(np.square(values)) / size)
    return int(np.count_nonzero((values <= allowed.each) & (together <= allowed.together)))


def spectrum(basis: Floats, gram: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of basisᵀ gram basis, ascending, and the basis turned to its eigenvectors."""
    if not basis.size:
        return np.empty(0), basis
    inner = blas.dgemm(1.0, basis, blas.dsymm(1.0, gram, basis), trans_a=1)
    values, vectors = linalg.eigh(inner, driver="evd", overwrite_a=True, check_finite=False)
    return values, blas.dgemm(1.0, basis, vectors)


def compress(
    mean: Floats, root: Floats, gram: Floats, near_exact: Floats, allowed: Allowance, size: int
) -> Compression:
    """For shared errors ξ = mean + root u, in a state of `size` coefficients.

    `gram` is the upper triangle of UᵀU, leaving out the nearly exact regressions' rows `near_exact`.
    """
    kept = root[:, :0]
    if near_exact.size:
        # Their squares would drown the others'. What matters to them is kept, whatever the others say.
        white = blas.dgemm(1.0, near_exact, root)
        _, singular, rotation = linalg.svd(white, full_matrices=len(white) < len(root), check_finite=False)
        count = int(np.count_nonzero(np.square(singular) > allowed.together))
        kept, root = np.split(blas.dgemm(1.0, root, rotation, trans_b=1), [count], axis=1)
    values, columns = spectrum(root, gram)
    # An eigenvalue is known only to the rounding error of the terms that cancel in it.
    values += np.finfo(float).eps * (gram.diagonal() @ np.square(root).sum(axis=1))
    dropped = droppable(values, allowed, size)

    # Only where all rows are in `gram` does it tell what no regression would miss.
    negligible = 0
    if not near_exact.size and not math.isinf(allowed.each):
        negligible = droppable(values, allowed.scaled(_NEGLIGIBLE), size)
    largest_first = columns[:, negligible:][:, ::-1]
    transform = np.zeros((1 + len(mean), 1 + len(mean) - negligible))
    transform[0, 0] = 1.0
    transform[1:] = np.column_stack([-mean, kept, largest_first])
    return Compression(transform, len(mean) - dropped)
