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

#: An error of w in the covariance moves an estimate by about w √(columns dropped / K) standard errors, times
#: a normal deviate. These margins are for columns that rest on few regressions, for the largest of many such
#: deviates, and for errors that add up over stretches.
_MARGIN_EACH, _MARGIN_TOGETHER = 2.0, 30.0
#: Shorter stretches than this drop less, since their errors have more chances to add up.
_USUAL_STRETCH = 16
#: A dropped column below this share of the tolerance is not even worth folding.
_NEGLIGIBLE = 1e-4


class Compression(NamedTuple):
    """`transform` takes a bordered row of responses to (target, `rank` kept columns, dropped columns)."""

    transform: Floats
    rank: int


def allowance(tolerance: float, periods: int, misfit: float = 1.0) -> float:
    """The error that one stretch may make. `misfit` is the mean square of its standardised innovations.

    An error in the weights costs more where the data are further from the model than the noise says.
    """
    return tolerance * min(1.0, periods / _USUAL_STRETCH) / math.sqrt(max(misfit, 1.0))


def droppable(eigenvalues: Floats, allowed: float, size: int) -> int:
    """How many of the ascending eigenvalues can go, in a state of `size` coefficients."""
    values = np.maximum(eigenvalues, 0.0)
    values[: max(len(values) - size, 0)] = 0.0  # whatever rounding has left of them
    together = np.sqrt(np.cumsum(np.square(values)) / size)
    return int(
        np.count_nonzero((_MARGIN_EACH * values <= allowed) & (_MARGIN_TOGETHER * together <= allowed))
    )


def spectrum(basis: Floats, gram: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of basisᵀ gram basis, ascending, and the basis turned to its eigenvectors."""
    if not basis.size:
        return np.empty(0), basis
    inner = blas.dgemm(1.0, basis, blas.dsymm(1.0, gram, basis), trans_a=1)
    values, vectors = linalg.eigh(inner, driver="evd", overwrite_a=True, check_finite=False)
    return values, blas.dgemm(1.0, basis, vectors)


def compress(
    mean: Floats, root: Floats, gram: Floats, near_exact: Floats, allowed: float, size: int
) -> Compression:
    """For shared errors mean + root u. `gram` is UᵀU, upper triangle, but for the rows `near_exact` of U."""
    kept = root[:, :0]
    if near_exact.size:
        # Their squares would drown the others'. What matters to them is kept, whatever the others say.
        white = blas.dgemm(1.0, near_exact, root)
        _, singular, turn = linalg.svd(white, full_matrices=len(white) < len(root), check_finite=False)
        count = int(np.count_nonzero(_MARGIN_TOGETHER * np.square(singular) > allowed))
        kept, root = np.split(blas.dgemm(1.0, root, turn, trans_b=1), [count], axis=1)
    values, columns = spectrum(root, gram)
    dropped = droppable(values, allowed, size)
    # Only where all rows are in `gram` does it tell what no regression would miss.
    worthless = (
        0 if near_exact.size or math.isinf(allowed) else droppable(values, _NEGLIGIBLE * allowed, size)
    )
    transform = np.zeros((1 + len(mean), 1 + len(mean) - worthless))
    transform[0, 0], transform[1:] = 1.0, np.column_stack([-mean, kept, columns[:, worthless:][:, ::-1]])
    return Compression(transform, len(mean) - dropped)
