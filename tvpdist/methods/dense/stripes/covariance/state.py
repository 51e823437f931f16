"""A state in covariance form, part of it with the coordinator and part in stripes."""

from types import EllipsisType
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.covariance.state import Basis, CovarianceState
from tvpdist.parallel.pools import Handle


class CovarianceStripe(NamedTuple):
    #: Some regressions' rows, from their diagonal block on. That block has both triangles.
    P: Floats
    #: Each regression's own block, left-aligned, as it was before any drift that `P` includes.
    blocks: Floats


class DriftEntries(NamedTuple):
    """A stripe of Q, and where it lies in one of P."""

    where: tuple[Ints, Ints] | EllipsisType
    values: Floats


class StripedCovariance(NamedTuple):
    """Nothing in it is ever changed, so a copy costs nothing."""

    #: The coordinator's part. Its P has only each regression's own block.
    local: CovarianceState
    stripes: list[Handle]
    drifts: list[Handle]


class StripedGain(NamedTuple):
    """What a period leaves for the smoother, in the terms of `Gains`."""

    #: Each stripe's columns of W.
    W: list[Handle]
    #: An `innovations.Factor`, which has C.
    factor: Handle
    Z: Handle
    design: Floats
    #: C⁻ᵀ u
    v: Floats


def is_coupled(basis: Basis) -> bool:
    return len(basis.groups) < len(basis.offsets)


def drift_entries(basis: Basis, offsets: Ints, rows: slice) -> DriftEntries:
    """`offsets` are those of the regressions that have the rows, from the first of them."""
    Q = basis.Q[rows]
    if is_coupled(basis):
        return DriftEntries(..., Q[:, rows.start :].copy())
    row, within = np.nonzero(Q)
    firsts = np.repeat(offsets[:-1], np.diff(offsets))
    return DriftEntries((row, firsts[row] + within), Q[row, within])
