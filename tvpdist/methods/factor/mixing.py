"""The smoothed state under forgetting, which mixes the filtered states of that period and later ones.

Each filtered state brings shared columns of its own.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.factor.compression import allowance, droppable
from tvpdist.methods.factor.local_filter import folded
from tvpdist.methods.factor.partitioned_state import PartitionedState
from tvpdist.methods.factor.posterior import FactorPosterior
from tvpdist.methods.factor.state import SharedState, groups, inverses
from tvpdist.methods.forgetting import Weights, mixture
from tvpdist.methods.protocol import Model
from tvpdist.store.sink import InMemoryRef

#: A period whose weight is below this share of the tolerance ends the sum.
_NEGLIGIBLE = 1e-6


def mixed(model: Model, filtered: FactorPosterior, at: int) -> FactorPosterior:
    """The smoothed state of period `at`, from its `filtered` one."""
    panel = model.panel
    tolerance = filtered.tolerance
    size = int(panel.layout.offsets[-1])
    by_width = [columns for _, columns in groups(panel.layout.widths)]

    def whole(posterior: FactorPosterior) -> SharedState:
        return SharedState.from_bundle(posterior.state.stored(slice(0, size)).load())

    total = SharedState.blank(*model.state_equation.drift_blocks.shape)._replace(R=whole(filtered).R)
    negligible = _NEGLIGIBLE * max(tolerance, 1e-12)
    for t, weights in mixture(model.state_equation, range(at, len(panel)), negligible):
        if t > at:
            filtered = _updated(filtered, model, t)
        total, whitened = _added(total, whole(filtered), weights, by_width)
        if whitened.size:
            total = _compressed(total, whitened, tolerance, by_width)
    state = PartitionedState(total.U.shape[1], {(0, size): InMemoryRef(total.bundle())})
    return replace(filtered, state=state)


def _updated(filtered: FactorPosterior, model: Model, t: int) -> FactorPosterior:
    """The filtered state of period t, from that of the period before."""
    y, x = model.panel.read(slice(t, t + 1))
    noise = model.noise
    scale = noise.expected_scale(t)
    if scale is not None and noise.weights is not None:
        noise, scale = noise.weighted(scale, noise.weights[t])
    return filtered.updated(noise, y[0], x[0], scale)


def _added(
    total: SharedState, state: SharedState, weights: Weights, by_width: list[Ints]
) -> tuple[SharedState, Floats]:
    """`total`, whose arrays are reused, with the weighted `state` added; and the sum's L⁻¹ U."""
    rank = total.U.shape[1]
    total = total._replace(U=np.hstack([total.U, state.U]))
    whitened = np.empty_like(total.U)
    for columns in by_width:
        R, z, L, U = total.of_width(columns)
        new = state.of_width(columns)
        change = R @ inverses(new.R)
        z += weights.mean * np.einsum("ijk,ik->ij", change, new.z)
        change *= weights.root
        U[:, :, rank:] = change @ new.U
        L = folded(L, change @ new.L)
        total.place(columns, SharedState(R, z, L, U))
        whitened[columns] = inverses(L) @ U
    return total, whitened


def _compressed(total: SharedState, whitened: Floats, tolerance: float, by_width: list[Ints]) -> SharedState:
    """With the shared columns that no longer matter folded into L, as in `compression.py`."""
    _, singular, rotation = linalg.svd(whitened, full_matrices=False, check_finite=False)
    kept = len(singular) - droppable(np.square(singular[::-1]), allowance(tolerance, 1), len(whitened))
    rotated = total.U @ rotation.T
    for columns in by_width:
        k = columns.shape[1]
        total.L[columns, :k] = folded(total.L[columns, :k], rotated[columns, kept:])
    return total._replace(U=rotated[:, :kept])
