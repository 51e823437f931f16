"""Imposing constraints on draws that were made without them.

R β is the same in every period. So a smoother's error e given R β = q is e - P Rᵀ (R P Rᵀ)⁺ R e in each
period, with that period's P, and the errors of different periods keep their joint distribution.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.every_state import EveryState, states_held
from tvpdist.methods.dense.state_at import whole_problem
from tvpdist.methods.protocol import Job, Model

#: A combination whose standard error is below this share of its terms' is known already.
_KNOWN = 1e-9


class Unconstrained(NamedTuple):
    """A model without its constraints, and in some periods its smoothed means and P Rᵀ (R P Rᵀ)⁺."""

    model: Model
    means: Floats
    gains: Floats

    @classmethod
    def of(cls, model: Model, kept: Ints) -> "Unconstrained | None":
        """None if only the constraints identify some coefficient."""
        assert model.constraints is not None
        R = model.constraints.matrix
        free = replace(model, constraints=None)
        states = EveryState(whole_problem(free, states_held(free, Job("smooth")), separate=False))
        places = {t: place for place, t in enumerate(kept.tolist())}
        means = np.empty((len(kept), R.shape[1]))
        gains = np.empty((*means.shape, R.shape[0]))
        for t, state in states.smoothed(int(kept[0])):
            if t not in places:
                continue
            posterior = states.posterior(state)
            means[places[t]], bse = posterior.estimates()
            if np.isnan(bse).any():
                return None
            blocks, shared = posterior.root()
            root = shared if shared.size else blocks  # a single equation's root is its block
            # With P = S Sᵀ the gain is S (R S)⁺. The rank is judged in units of each constraint's terms.
            units = abs(R) @ bse
            units[units == 0.0] = 1.0
            gains[places[t]] = root @ linalg.pinv(R @ root / units[:, None], atol=_KNOWN) / units
        return cls(free, means, gains)

    def impose(self, R: Floats, drawn: Floats, constrained_means: Floats) -> None:
        """Turn this model's draws (kept, K, draws) into the constrained model's, in place."""
        for place, draws in enumerate(drawn):
            draws -= self.means[place, :, None]
            draws += constrained_means[place, :, None] - self.gains[place] @ (R @ draws)
