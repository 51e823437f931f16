"""Each regression's filter as linear maps, applied to its data and to unit errors.

Given the shared errors a regression stands alone, and all that it reports is linear in its y and in the z
that it starts from. A *map* is one such quantity as a row. Column 0 is its value on the data, and the next
k are its responses to that first z. Then each period has 1 + c columns: the responses to a unit of common
error in y, and to the c common steps of the coefficients.

A map becomes a row of *responses* to ξ through U_i and the loadings. The row is *bordered* if its value
stands before them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor import map_kernels as kernels
from tvpdist.methods.factor.batch import RegressionBatch
from tvpdist.methods.factor.local_filter import States
from tvpdist.methods.factor.state import inverses
from tvpdist.methods.time_step import TimeStep

#: Under forgetting, the least weight of a stretch's first period at its end.
_FAINTEST = 1e-100


def growth(step: TimeStep, periods: int) -> Floats:
    """What multiplies each period's data in a stretch.

    Forgetting shrinks all earlier data by √λ, but not their noise. Enlarging the later data comes to the
    same, and leaves the moments of the earlier ones as they are.
    """
    return step.forgetting ** (-np.arange(periods) / 2)


def longest_stretch(step: TimeStep, periods: int) -> int:
    """The most of so many periods that a stretch may have, lest `growth` overflow."""
    if step.forgetting == 1.0:
        return periods
    return min(periods, max(int(math.log(_FAINTEST, step.forgetting)), 2))


class EndState(NamedTuple):
    """Each regression's R and L after a stretch. `Maps.rows(weights)` gives its z."""

    R: Floats
    L: Floats
    weights: Floats


class Maps:
    """The z of a batch's filter as maps, carried from period to period.

    Under forgetting their values are in units that grow (see `growth`), and `unit` takes them back.
    """

    def __init__(self, batch: RegressionBatch) -> None:
        count, periods, k = batch.x.shape
        self.batch = batch
        self.filter = batch.filter()
        #: How many periods have been taken in.
        self.period = 0
        self.filter.fades[:, 1:] /= np.sqrt(batch.time_step.forgetting)
        self._y = batch.y * growth(batch.time_step, periods)
        self._k = k
        self._maps = np.zeros((count, k + 1, self.width(periods)))
        self._maps[:, :k, 0] = batch.start.state.z
        self._maps[:, :k, 1 : 1 + k] = np.eye(k)

    def width(self, periods: int) -> int:
        """The columns of a map after so many periods."""
        return 1 + self._k + periods * (1 + self.batch.steps)

    @property
    def unit(self) -> float:
        return float(self.batch.time_step.forgetting ** ((self.period - 1) / 2))

    def of_z(self) -> Floats:
        """A copy of the maps, (regressions, k, columns)."""
        used = self._maps[:, :-1, : self.width(self.period)]
        copy = self.batch.buffers.take("z", *used.shape)
        copy[:] = used
        return copy

    def step(self) -> Floats:
        """Take in one period. Returns the maps of its innovations, (regressions, 1, columns)."""
        out = self.batch.buffers.take("innovations", len(self.batch), 1, self.width(self.period + 1))
        self._advance(slice(None), out)
        self.period += 1
        return out

    def innovations(self) -> Floats:
        """Take in one period. Returns its innovations as bordered rows of responses."""
        maps = self.step()
        return self.batch.responses(maps, self.period, border=True)

    def skip(self, periods: int) -> None:
        """Take in periods whose innovations are not wanted."""
        self._advance(slice(None), np.empty((len(self.batch), periods, 0)))
        self.period += periods

    def innovation_maps(self, periods: int, most: int) -> Iterator[tuple[slice, Floats]]:
        """Take in the first `periods`, yielding their innovations' maps for `most` regressions at once."""
        for first in range(0, len(self.batch), most):
            count = min(most, len(self.batch) - first)
            some = slice(first, first + count)
            out = self.batch.buffers.take("innovations", count, periods, self.width(periods))
            out.fill(0.0)
            self._advance(some, out)
            yield some, out
        self.period = periods

    def end(self, merged: bool) -> EndState:
        """The state after the last period, or that `merged` with the opposite one."""
        k = self._k
        if merged:
            states, gains = self._merge()
            weights = gains[:, :k]
        else:
            states = self.filter.states.at(slice(-1, None))
            weights = np.broadcast_to(np.eye(k), (len(self.batch), k, k))
        return EndState(states.R[:, 0], states.L[:, 0], weights)

    def merge_innovations(self) -> Floats:
        """Those of the merge with the opposite state, as `rows`."""
        _, gains = self._merge()
        return self.rows(gains[:, self._k :])

    def whitened(self, merged: bool) -> Floats:
        """The `rows` of L⁻¹ z in the state at the end."""
        end = self.end(merged)
        return self.rows(self._whitening(end.L) @ end.weights)

    def retained(self) -> Floats:
        """For each regression, the largest share of any variance at the end that comes from the start."""
        passed = self._maps[:, :-1, 1 : 1 + self._k] @ self.batch.start.state.L
        shares = self._whitening(self.end(merged=False).L) @ passed
        return np.linalg.eigvalsh(shares @ shares.mT)[:, -1].clip(max=1.0)

    def rows(self, weights: Floats) -> Floats:
        """Bordered rows of responses for weighted sums of z, or of z and the batch's `opposite_inputs`."""
        k = self._k
        batch = self.batch
        maps = weights[:, :, :k] @ self.of_z()
        if weights.shape[2] == k:
            return batch.responses(maps, self.period, border=True)
        values, shared = batch.opposite_inputs()
        rank = shared.shape[2]
        rows = batch.responses(maps, self.period, border=True, spare=rank)
        rows[:, 0] += np.einsum("ijk,ik->ij", weights[:, :, k:], values).ravel()
        # The other weights are maps of no periods. Their column 0 stands for the value, and is not read.
        others = np.ascontiguousarray(weights[:, :, k - 1 :])
        kernels.expand(others, shared, batch.loadings, batch.steps, 0, rows.shape[1] - rank, rows)
        return rows

    def _advance(self, some: slice, innovations: Floats) -> None:
        """Take `some` regressions through as many periods as `innovations` has room for."""
        updates = self.filter.updates[some]
        fades = self.filter.fades[some]
        scale = self.batch.scale[some]
        kernels.advance(updates, fades, self._y[some], scale, self.period, self._maps[some], innovations)

    def _whitening(self, L: Floats) -> Floats:
        """L⁻¹, once its pivots have been raised in place to the least that count."""
        diagonal = np.arange(self._k)
        L[:, diagonal, diagonal] = np.maximum(L[:, diagonal, diagonal], self.batch.least_pivots[:, None])
        return inverses(L)

    def _merge(self) -> tuple[States, Floats]:
        """The last state merged with the opposite one, and the gains of that merge."""
        states = self.filter.states.at(slice(-1, None))
        gains = self.batch.merge(states, self.batch.opposite.as_states())
        return states, gains[:, 0]
