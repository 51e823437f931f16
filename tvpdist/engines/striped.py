"""The engine that cuts each state into stripes of whole regressions, and never holds all of them at once.

This process is the coordinator: it deals out tasks, and factorises the coupled panels of each merge.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.engines import stripe_merge, stripe_tasks
from tvpdist.engines.base import Contradiction, Saved
from tvpdist.engines.costs import FLOPS, period_flops
from tvpdist.engines.pools import Handle, Pool
from tvpdist.engines.striping import Striping
from tvpdist.engines.system import Start
from tvpdist.kernels.loops import Paths, record_errors
from tvpdist.kernels.operations import Evidence, System, empty_state, period, workspace
from tvpdist.storage.journal import Shelf

_STRIDE_SECONDS = 5.0
_TASK_SECONDS = 0.02  # of all the tasks on one stripe in one period


@dataclass(frozen=True)
class Striped:
    stripes: Sequence[Handle]
    #: Regression i has the rows offsets[i]:offsets[i + 1].
    offsets: Ints


class StripedEngine:
    """The system must be one block."""

    def __init__(self, pool: Pool, striping: Striping, system: System, prior: Start | None) -> None:
        self.pool, self.striping, self.system, self.prior = pool, striping, system, prior
        self.cuts, self.count = striping.cuts, len(striping.cuts) - 1
        self.regressors = int(np.diff(system.offsets).max())
        flops = period_flops(len(system.offsets) - 1, int(system.offsets[-1]))
        self.stride = max(
            1, int(_STRIDE_SECONDS / (flops / FLOPS / striping.workers + _TASK_SECONDS * self.count))
        )

    def filter(
        self, state: Striped, y: Floats, x: Floats, opening: bool, paths: Paths
    ) -> tuple[Striped, Paths]:
        estimates = []
        for t in range(len(y)):
            self.pool.deal()
            if t > 0 or not opening:
                state = self.drift(state)
            state, notes = self._observe(state, y, x, t)
            record_errors(notes, 0, len(notes), t, paths)
            if paths.params.shape[1]:
                estimates.append(self._estimates(state, x[t], paths))
        for t, handles in enumerate(estimates):
            self._record(handles, t, paths)
        return state, paths

    def smooth(
        self, state: Striped, backward: Striped, y: Floats, x: Floats, paths: Paths
    ) -> tuple[Striped, Striped, Paths]:
        """Takes one period at a time."""
        self.pool.deal()
        backward = self.drift(backward)
        state, _ = self.merge(state, backward)
        handles = self._estimates(state, x[0], paths)
        backward, _ = self._observe(backward, y, x, 0)
        self._record(handles, 0, paths)
        return state, backward, paths

    def drift(self, state: Striped) -> Striped:
        if self.system.drift_spans[-1, 1] == 0:
            return state
        return Striped(self.widen(self._drifts, state.stripes, state.offsets), state.offsets)

    def widen(self, begin: Sequence[Any], sources: Sequence[Handle], offsets: Ints) -> list[Handle]:
        """The RQ of (L, E), where begin[r](sources[r]) gives stripe r's rows of both.

        From the bottom up, each stripe takes the reflectors of those below it and then makes its own.
        """
        stripes: list[Handle] = [None] * self.count
        reflectors: list[Handle] = [None] * self.count
        lows = offsets[self.cuts]
        for r in reversed(range(self.count)):
            first, handle = begin[r], sources[r]
            for group in self.striping.groups_below(r, lows):
                beyond, lower = (
                    int(lows[-1] - lows[group.stop]),
                    reversed(reflectors[group.start : group.stop]),
                )
                last = group.start == r + 1
                handle = self.pool.submit(r, stripe_tasks.widen, first, handle, beyond, last, *lower)
                first = stripe_tasks.resumed
            stripes[r], reflectors[r] = self.pool.split(r, handle)
        return stripes

    def merge(
        self, state: Striped, new: Striped, blank: np.ndarray | None = None
    ) -> tuple[Striped, np.ndarray]:
        """Returns the merged state, and notes on the rows of `new`. Its `blank` rows hold nothing."""
        submit, lows, new_lows = self.pool.submit, state.offsets[self.cuts], new.offsets[self.cuts]
        stripes = list(state.stripes)
        for r, own in reversed(list(enumerate(self._ends()))):
            offsets = state.offsets[own], new.offsets[own]
            stripes[r] = submit(r, stripe_merge.local_qr, stripes[r], new.stripes[r], *offsets)
        notes, end = [], self.count
        lower: list[tuple[Floats, Floats]] = []
        for top in self.striping.batches(lows, new_lows):
            shares = self.pool.gather([submit(r, stripe_merge.share, stripes[r]) for r in range(top, end)])
            verdict, found, broken = stripe_merge.coupled_rq(
                shares, lower, int(lows[top]), int(new_lows[top]), blank, self.system.singular
            )
            if broken >= 0:
                raise Contradiction(0, int(np.searchsorted(new.offsets, verdict.first + broken, "right")) - 1)
            notes.append(found)
            lower, end = [(panel.diagonal, panel.diagonal[:, :0]) for panel in verdict.panels], top
            spare, sent = verdict.folding.vectors.shape[1], self.pool.put(top, verdict)
            del shares, verdict
            for r in reversed(range(self.count)):
                stripes[r] = submit(r, stripe_merge.take_verdict, stripes[r], sent, urgent=r < top)
        if spare:
            stripes = self.widen([stripe_merge.with_spare] * self.count, stripes, state.offsets)
        return Striped(stripes, state.offsets), np.concatenate(notes[::-1])

    def start(self) -> Striped:
        return self._starting(self.prior)

    def blank(self) -> Striped:
        return self._starting(None)

    def copy(self, state: Striped) -> Striped:
        return state

    def save(self, state: Striped, shelf: Shelf) -> Saved:
        """Each worker writes its own stripes."""
        receipts = [
            self.pool.submit(r, stripe_tasks.save, stripe, shelf) for r, stripe in enumerate(state.stripes)
        ]
        return Saved(state.offsets[self.cuts].tolist(), self.pool.gather(receipts))

    def load(self, saved: Saved) -> Striped:
        def stripe(r: int, offsets: Ints, shape: tuple[int, int, int]) -> Handle:
            first = int(np.searchsorted(saved.rows, offsets[0], "right")) - 1
            last = int(np.searchsorted(saved.rows, offsets[-1]))
            part = self.pool.put(r, Saved(saved.rows[first : last + 1], saved.receipts[first:last]))
            return self.pool.submit(r, stripe_tasks.load, int(offsets[0]), shape, part)

        return self._built(stripe)

    def _starting(self, prior: Start | None) -> Striped:
        def stripe(r: int, offsets: Ints, shape: tuple[int, int, int]) -> Handle:
            own = None if prior is None else self.pool.put(r, prior.rows(offsets[0], offsets[-1]))
            return self.pool.submit(r, stripe_tasks.start, own, offsets, shape)

        return self._built(stripe)

    def _built(self, stripe: Callable[[int, Ints, tuple[int, int, int]], Handle]) -> Striped:
        whole, stripes = self.system.offsets, []
        for r, own in enumerate(self._ends()):
            low, high = int(whole[own][0]), int(whole[own][-1])
            stripes.append(stripe(r, whole[own], (high - low, self.regressors, int(whole[-1]) - low)))
        return Striped(stripes, whole)

    def _observe(self, state: Striped, y: Floats, x: Floats, t: int) -> tuple[Striped, np.ndarray]:
        count = y.shape[1]
        data = empty_state(count, self.regressors, count)
        period(data, self.system, y[t], x[t], workspace(0, count, self.regressors))
        stripes = self.pool.spread(
            [
                Evidence(data.design[low:high], data.target[low:high], data.factor[low:high, low:].copy())
                for low, high in pairwise(self.cuts)
            ]
        )
        del data
        try:
            return self.merge(state, Striped(stripes, self.system.equations), np.isnan(y[t]))
        except Contradiction as broken:
            raise Contradiction(t, broken.equation) from None

    def _estimates(self, state: Striped, x: Floats, paths: Paths) -> list[Handle]:
        se, parts = bool(paths.bse.shape[1]), (state.offsets[own] for own in self._ends())
        return [
            self.pool.submit(
                r, stripe_tasks.estimates, state.stripes[r], offsets, x[offsets[0] : offsets[-1]], se
            )
            for r, offsets in enumerate(parts)
        ]

    def _record(self, handles: list[Handle], t: int, paths: Paths) -> None:
        for path, parts in zip(paths[:3], zip(*self.pool.gather(handles), strict=True), strict=True):
            path[t] = np.concatenate(parts)

    def _ends(self) -> Iterator[slice]:
        """For each stripe, the slice of an array of offsets that bounds its regressions."""
        return (slice(first, last + 1) for first, last in zip(self.cuts[:-1], self.cuts[1:], strict=True))

    @cached_property
    def _drifts(self) -> list[Handle]:
        system, drifts = self.system, []
        for r, own in enumerate(self._ends()):
            offsets, spans = system.offsets[own], system.drift_spans[own.start : own.stop - 1]
            columns = int(system.drift_spans[-1, 1] - spans[0, 0])
            root = system.drift_root[offsets[0] : offsets[-1]]
            drifts.append(self.pool.put(r, stripe_tasks.Drift(offsets, root, spans, columns)))
        return drifts
