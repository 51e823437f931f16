"""Between the dense method's states, z = R β + L v, and those of the lanes, θ = U β + e."""

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.methods.dense.state import SqrtState


def whitened(state: SqrtState, rows: Ints, common: Floats) -> tuple[Floats, Flags]:
    """The states (n, k, k + 1 + m) of the regressions with these `rows` (n, k), and which have none.

    `common`, (K, m), is how β responds to γ. A state that knows some combination exactly has a singular L,
    and cannot be whitened.
    """
    k = rows.shape[1]
    diagonal = np.arange(k)
    R = state.R[rows, :k]
    L = state.L[rows, :k]
    empty = R[:, diagonal, diagonal] == 0.0
    no_noise = L[:, diagonal, diagonal] == 0.0
    tied_to_empty_row = np.triu(L, 1).any(axis=1) & empty
    singular = ((no_noise & ~empty) | tied_to_empty_row).any(axis=1)

    found = np.concatenate([R, state.z[rows, None], R @ common[rows]], axis=2)
    for j in reversed(range(k)):
        found[:, j] -= np.einsum("nl,nlc->nc", L[:, j, j + 1 :], found[:, j + 1 :])
        found[:, j] /= np.where(no_noise[:, j], 1.0, L[:, j, j])[:, None]
        found[empty[:, j], j] = 0.0
    pivots = found[:, diagonal, diagonal]
    with np.errstate(over="ignore"):
        found /= np.where(pivots == 0.0, 1.0, pivots)[:, :, None]
        found[:, diagonal, diagonal] = pivots**2
    underflowed = ((found[:, diagonal, diagonal] == 0.0) & ~empty).any(axis=1)
    return found, singular | underflowed


def put_back(state: SqrtState, rows: Ints, found: Floats, deviations: Floats) -> Floats:
    """The reverse of `whitened`. Returns how z responds to γ, (n, k, m).

    L is the errors' standard deviation, so that R is in the units of x.
    """
    k = rows.shape[1]
    diagonal = np.arange(k)
    pivots = np.sqrt(found[:, diagonal, diagonal]) * deviations[:, None]
    unit = np.triu(found[:, :, :k], 1) + np.eye(k)
    state.R[rows, :k] = unit * pivots[:, :, None]
    state.z[rows] = found[:, :, k] * pivots
    state.L[rows, diagonal] = (pivots > 0) * deviations[:, None]
    return found[:, :, k + 1 :] * pivots[:, :, None]
