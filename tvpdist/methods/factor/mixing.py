"""The smoothed state under forgetting, which mixes the filtered states of that period and later ones.

Each filtered state brings shared columns of its own.
"""

import numpy as np
from scipy import linalg

from tvpdist.methods.factor.batch import folded
from tvpdist.methods.factor.compression import allowance, droppable
from tvpdist.methods.factor.holdings import Holding
from tvpdist.methods.factor.posterior import FactorPosterior
from tvpdist.methods.factor.state import SharedState, groups, inverses
from tvpdist.methods.forgetting import mixture
from tvpdist.methods.protocol import Model
from tvpdist.store.sink import InMemoryRef

#: A period whose weight is below this share of the tolerance ends the sum.
_NEGLIGIBLE = 1e-6


def mixed(model: Model, filtered: FactorPosterior, at: int) -> FactorPosterior:
    """From the `filtered` state of period `at`."""
    panel, noise, tolerance = model.panel, model.noise, filtered.tolerance
    size = int(panel.layout.offsets[-1])
    alike = groups(panel.layout.widths)

    def whole(posterior: FactorPosterior) -> SharedState:
        return SharedState.from_bundle(posterior.holding.stored(slice(0, size)).load())

    total = SharedState.blank(*model.state_equation.drift_blocks.shape)._replace(R=whole(filtered).R)
    negligible = _NEGLIGIBLE * max(tolerance, 1e-12)
    for t, weights in mixture(model.state_equation, range(at, len(panel)), negligible):
        if t > at:
            y, x = panel.read(slice(t, t + 1))
            own, scale = noise, noise.expected_scale(t)
            if scale is not None and noise.weights is not None:
                own, scale = noise.weighted(scale, noise.weights[t])
            filtered = filtered.updated(own, y[0], x[0], scale)
        state = whole(filtered)
        wider = np.hstack([total.U, state.U])
        total, white = total._replace(U=wider), np.empty_like(wider)
        for _, columns in alike:
            (R, z, L, U), new = total.of_width(columns), state.of_width(columns)
            change = R @ inverses(new.R)
            z += weights.mean * np.einsum("ijk,ik->ij", change, new.z)
            change *= weights.root
            U[:, :, U.shape[2] - new.U.shape[2] :] = change @ new.U
            total.place(columns, SharedState(R, z, L := folded(L, change @ new.L), U))
            white[columns] = inverses(L) @ U
        if white.size:
            _, singular, turn = linalg.svd(white, full_matrices=False, check_finite=False)
            kept = len(singular) - droppable(np.square(singular[::-1]), allowance(tolerance, 1), size)
            turned = wider @ turn.T
            for _, columns in alike:
                k = columns.shape[1]
                total.L[columns, :k] = folded(total.L[columns, :k], turned[columns, kept:])
            total = total._replace(U=turned[:, :kept])
    holding = Holding(total.U.shape[1], {(0, size): InMemoryRef(total.bundle())})
    return FactorPosterior(panel.layout, holding, tolerance, memory=filtered.memory)
