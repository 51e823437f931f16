"""The time step of one regression whose transition F differs from the identity in a few directions.

F is the product of factors I + u vᵀ, one for the trend and one for each coefficient that reverts. So the step
P ← F P Fᵀ costs O(k²) for each, in whatever basis the coefficients are held.
"""

from typing import NamedTuple

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined


class Moves(NamedTuple):
    """For n regressions with m factors each: b ← b + u (vᵀb + shift)."""

    u: Floats  # (n, m, k)
    v: Floats  # (n, m, k)
    shift: Floats  # (n, m)


@inlined
def move_vector(vector: Floats, u: Floats, v: Floats, shift: float) -> None:
    total = shift
    for i in range(len(u)):
        total += v[i] * vector[i]
    for i in range(len(u)):
        vector[i] += u[i] * total


@inlined
def move_covariance(cov: Floats, u: Floats, v: Floats, scratch: Floats) -> None:
    """P + u wᵀ + w uᵀ, where w = P v + ½ (vᵀP v) u."""
    k = len(u)
    half = 0.0
    for i in range(k):
        total = 0.0
        for j in range(k):
            total += cov[i, j] * v[j]
        scratch[i] = total
        half += 0.5 * total * v[i]
    for i in range(k):
        scratch[i] += half * u[i]
    for i in range(k):
        for j in range(k):
            cov[i, j] += u[i] * scratch[j] + scratch[i] * u[j]
