"""The time step of one regression whose transition F differs from the identity in a few directions.

F is the product of factors I + u vᵀ, one for the trend and one for each coefficient that reverts. So the step
P ← F P Fᵀ costs O(k²) for each, in whatever basis the coefficients are held.
"""

from typing import NamedTuple

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.linalg._jit.vectors import Vector, Vectors


class TransitionFactors(NamedTuple):
    """For n regressions with m factors each. A factor takes b to b + u (vᵀb + shift)."""

    u: Floats  # (n, m, k)
    v: Floats  # (n, m, k)
    shift: Floats  # (n, m)


@inlined
def move_vector(vector: Vectors, u: Vectors, v: Vectors, k: int, shift: Vector) -> None:
    total = shift
    for i in range(k):
        total = total + v[i] * vector[i]
    for i in range(k):
        vector[i] = vector[i] + u[i] * total


@inlined
def move_covariance(cov: Vectors, u: Vectors, v: Vectors, k: int, w: Vectors) -> None:
    """P + u wᵀ + w uᵀ, where w = P v + ½ (vᵀP v) u is formed in the memory that is given for it."""
    for i in range(k):
        total = cov[i, 0] * v[0]
        for j in range(1, k):
            total = total + cov[i, j] * v[j]
        w[i] = total
    square = w[0] * v[0]
    for i in range(1, k):
        square = square + w[i] * v[i]
    for i in range(k):
        w[i] = w[i] + 0.5 * square * u[i]
    for i in range(k):
        for j in range(k):
            cov[i, j] = cov[i, j] + (u[i] * w[j] + w[i] * u[j])
