"""What the covariance form works on. Separate blocks are stacked and left-aligned, as in a `SqrtState`."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.linalg._jit.simd import LANES

#: A block of up to so many coefficients keeps both triangles of P, since whole rows then cost less.
BOTH_TRIANGLES = 32


class Basis(NamedTuple):
    """The coordinates θ = (⊕R_i) β, and the drift in them. All of it is O(K) unless the drift is coupled."""

    offsets: Ints  # regression i has the coefficients offsets[i]:offsets[i + 1]
    blocks: Ints  # block b has the equations blocks[b]:blocks[b + 1]
    groups: Ints  # Q ties together the coefficients groups[g]:groups[g + 1]: a regression's, or a block's
    R: Floats
    inverse: Floats  # R⁻¹
    reciprocals: Floats  # the diagonal of R⁻¹
    Q: Floats  # the covariance of θ's steps, each group left-aligned
    steps: Floats  # the diagonal of Q: the variances of θ's steps
    diagonal: bool  # whether R and Q are both diagonal
    growth: float  # what a period multiplies P by, before it adds Q


class CovarianceState(NamedTuple):
    """z = θ + w with Cov(w) = P, and what the monitor keeps beside it."""

    basis: Basis
    z: Floats  # the estimate of θ
    P: Floats  # its covariance, in the upper triangle; rows are padded with zeros to whole vectors
    J: Floats  # a bound on the diagonal of P⁻¹, for the monitor
    ceiling: Floats  # the largest diagonal of P that the monitor allows


class ErrorCovariance(NamedTuple):
    """Σ, for one period that stands for all, or for each period in hand."""

    sigma: Floats  # (1 or T, G, the most equations of a block), in the upper triangle
    precision: Floats  # (1 or T, G): the diagonal of Σ⁻¹


class Gains(NamedTuple):
    """What periods leave for the way back. With room for one period, each overwrites the last.

    With Z = ⊕ x_i R_i⁻¹ and Z P Zᵀ + Σ = C Cᵀ, a block's rows of a panel hold W = C⁻¹ Z P, and from the
    column `padded(its coefficients)` on, C⁻¹. The Kalman gain is Wᵀ C⁻¹. A missing value has zeros in Z, W
    and u, and the row and column of an identity matrix in C⁻¹.
    """

    panels: Floats  # (T, G, ...)
    design: Floats  # (T, K): the rows of Z, one after another
    u: Floats  # (T, G): C⁻¹ (y - Z z)


def whole_vectors(columns: int) -> int:
    """So many columns, rounded up to a multiple of the processor's vector. Kernels call it as `padded`."""
    return (columns + LANES - 1) & -LANES


padded = inlined(whole_vectors)


def gains_for(periods: int, equations: int, coefficients: int, block_equations: int, width: int) -> Gains:
    """Room for the gains of so many periods. `width` is the most coefficients of a block."""
    columns = whole_vectors(width) + whole_vectors(block_equations + 1)
    return Gains(
        np.zeros((periods, equations, columns)),
        np.empty((periods, coefficients)),
        np.empty((periods, equations)),
    )
