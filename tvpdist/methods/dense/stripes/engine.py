"""The engine that cuts each state into stripes of whole regressions, and never holds all of them at once.

This process is the coordinator: it deals out tasks, and factorises the coupled panels of each merge.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.methods.dense.costs import FLOPS, period_flops
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.operations import empty_state, period, workspace
from tvpdist.methods.dense.records import Paths, record_errors
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.dense.stripes import merge, tasks
from tvpdist.methods.dense.stripes.chains import Call, submit_chain
from tvpdist.methods.dense.stripes.striping import Striping
from tvpdist.methods.dense.system import Start, reversed_system, with_sigmas
from tvpdist.methods.time_step import TimeStep, only_drifts, step_of_stripe
from tvpdist.parallel.pools import Handle, Pool
from tvpdist.store.sink import ArrayStore

_STRETCH_SECONDS = 5.0
_TASK_SECONDS = 0.02  # of all the tasks on one stripe in one period

#: Waits for a result from each stripe, and hands them over once.
Pending = Callable[[], list[Any]]


@dataclass(frozen=True)
class Striped:
    stripes: Sequence[Handle]
    #: Regression i has the rows offsets[i]:offsets[i + 1].
    offsets: Ints


class StripedEngine:
    """The system must be one block."""

    def __init__(self, pool: Pool, striping: Striping, system: System, prior: Start | None) -> None:
        self.pool = pool
        self.striping = striping
        self.system = system
        self.prior = prior
        self.cuts = striping.cuts
        self.count = len(striping.cuts) - 1
        self.regressors = int(np.diff(system.offsets).max())
        flops = period_flops(len(system.offsets) - 1, int(system.offsets[-1]))
        period_seconds = flops / FLOPS / striping.workers + _TASK_SECONDS * self.count
        self.stretch_length = max(1, int(_STRETCH_SECONDS / period_seconds))

    def filter(
        self, state: Striped, y: Floats, x: Floats, opening: bool, paths: Paths, sigmas: Floats | None = None
    ) -> tuple[Striped, Paths]:
        system = with_sigmas(self.system, sigmas)
        estimates = []
        for t in range(len(y)):
            self.pool.deal()
            state, innovations = self._observe(state, system, y, x, t, drifts=t > 0 or not opening)
            record_errors(innovations, 0, len(innovations), t, paths)
            if paths.params.shape[1]:
                estimates.append(self._estimates(state, x[t], paths))
        for t, pending in enumerate(estimates):
            _record(pending(), t, paths)
        return state, paths

    def smooth(
        self,
        state: Striped,
        backward: Striped,
        y: Floats,
        x: Floats,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> tuple[Striped, Striped, Paths]:
        """Takes one period at a time."""
        self.pool.deal()
        system = with_sigmas(self.system, sigmas)
        backward = self.drift_back(backward)
        state = self.merge(state, backward, system.singular)
        pending = self._estimates(state, x[0], paths)
        backward, _ = self._observe(backward, system, y, x, 0, drifts=False)
        _record(pending(), 0, paths)
        return state, backward, paths

    def drift(self, state: Striped, step: TimeStep) -> Striped:
        """The time update, in the direction of `step`."""
        moves = not only_drifts(step)
        if moves and not step.backward:
            state = self._each_stripe(tasks.before_drifting, state, step)
        if self._drifts:
            state = Striped(self.add_noise(self._drifts, state.stripes, state.offsets), state.offsets)
        if moves and step.backward:
            state = self._each_stripe(tasks.after_drifting, state, step)
        return state

    def drift_back(self, state: Striped) -> Striped:
        return self.drift(state, self.system.step._replace(backward=True))

    def _each_stripe(self, task: Callable[..., SqrtState], state: Striped, step: TimeStep) -> Striped:
        stripes = []
        for r, bounds in enumerate(self._bounds()):
            offsets = state.offsets[bounds]
            stripe_step = step_of_stripe(step, slice(offsets[0], offsets[-1]))
            stripes.append(self.pool.submit(r, task, state.stripes[r], offsets, stripe_step))
        return Striped(stripes, state.offsets)

    def add_noise(
        self, begin: Sequence[Any], sources: Sequence[Handle], offsets: Ints, incoming: Sequence[Handle] = ()
    ) -> list[Handle]:
        """The RQ of (L, E), where begin[r](sources[r]) gives stripe r's rows of both.

        From the bottom up, each stripe takes the reflectors of those below it and then makes its own.
        Given `incoming`, the same task goes on to the local QRs: a separate one might queue behind others.
        """
        stripes: list[Handle] = [None] * self.count
        reflectors: list[Handle] = [None] * self.count
        lows = offsets[self.cuts]
        for r in reversed(range(self.count)):
            first = begin[r]
            handle = sources[r]
            for group in self.striping.groups_below(r, lows):
                beyond = int(lows[-1] - lows[group.stop])
                lower = reversed(reflectors[group.start : group.stop])
                finish = None
                if group.start == r + 1:  # the last group
                    finish = incoming[r] if incoming else tasks.paired
                handle = self.pool.submit(r, tasks.add_noise, first, handle, beyond, finish, *lower)
                first = tasks.resumed
            if not incoming:
                stripes[r], reflectors[r] = self.pool.split(r, handle)
                continue
            stripes[r] = handle
            if r > 0:
                reflectors[r] = self.pool.submit(r, getattr, handle, "reflectors")
        return stripes

    def merge(self, state: Striped, new: Striped, singular: bool = False) -> Striped:
        """`singular` says whether a Σ that moves is singular, which the system does not know."""
        singular |= self.system.singular
        incoming = [
            self.pool.submit(r, merge.Incoming, new.stripes[r], state.offsets[bounds], new.offsets[bounds])
            for r, bounds in enumerate(self._bounds())
        ]
        stripes = self._local_qrs(state, incoming)
        merged, _ = self._coupled_rq(stripes, state.offsets, new.offsets, None, singular)
        return merged

    def chain(self, r: int, *calls: Call) -> Handle:
        return submit_chain(self.pool, r, calls, self.striping.room)

    def _local_qrs(self, state: Striped, incoming: Sequence[Handle]) -> list[Handle]:
        return [self.pool.submit(r, merge.local_qr, state.stripes[r], incoming[r]) for r in range(self.count)]

    def _coupled_rq(
        self, stripes: list[Handle], offsets: Ints, new_offsets: Ints, blank: Flags | None, singular: bool
    ) -> tuple[Striped, np.ndarray]:
        """Finish a merge after its local QRs. Also returns the innovations; `blank` B rows hold nothing."""
        submit = self.pool.submit
        innovations = []
        tops = list(self.striping.batches(offsets[self.cuts], new_offsets[self.cuts]))
        inputs = stripes[: tops[0]]
        pending = self._collect(merge.input_of, offsets, [(s,) for s in stripes[tops[0] :]], tops[0])
        lower: list[Floats] = []
        for top in tops:
            reflected, lower, found, broken = merge.coupled_rq(
                pending() if top == tops[0] else self.pool.gather(inputs[top:]),
                lower,
                blank,
                singular,
            )
            if broken >= 0:
                equation = int(np.searchsorted(new_offsets, reflected.first + broken, "right")) - 1
                raise Contradiction(0, equation)
            innovations.append(found)
            spare = reflected.folding.vectors.shape[1]
            # The next drift waits for the lowest stripe to have the last reflectors.
            sent = self.pool.put(top if top > 0 else self.count - 1, reflected)
            del inputs[top:], reflected
            for r in reversed(range(top)):
                inputs[r] = submit(r, merge.update_input, inputs[r], sent)
            for r in reversed(range(self.count)):
                stripes[r] = submit(r, merge.apply_reflectors, stripes[r], sent, urgent=False)
        if spare:
            stripes = self.add_noise([merge.with_spare] * self.count, stripes, offsets)
        return Striped(stripes, offsets), np.concatenate(innovations[::-1])

    def reversed(self) -> "StripedEngine":
        system = reversed_system(self.system)
        return self if system is self.system else StripedEngine(self.pool, self.striping, system, None)

    def start(self) -> Striped:
        return self._starting(self.prior)

    def blank(self) -> Striped:
        return self._starting(None)

    def copy(self, state: Striped) -> Striped:
        return state

    def save(self, state: Striped, array_store: ArrayStore) -> Saved:
        """Each worker writes its own stripes."""
        refs = [
            self.pool.submit(r, tasks.save, stripe, array_store) for r, stripe in enumerate(state.stripes)
        ]
        return Saved(state.offsets[self.cuts].tolist(), self.pool.gather(refs))

    def load(self, saved: Saved) -> Striped:
        def stripe(r: int, offsets: Ints, shape: tuple[int, int, int]) -> Handle:
            first = int(np.searchsorted(saved.rows, offsets[0], "right")) - 1
            last = int(np.searchsorted(saved.rows, offsets[-1]))
            part = self.pool.put(r, Saved(saved.rows[first : last + 1], saved.refs[first:last]))
            return self.pool.submit(r, tasks.load, int(offsets[0]), shape, part)

        return self._built(stripe)

    def _starting(self, prior: Start | None) -> Striped:
        def stripe(r: int, offsets: Ints, shape: tuple[int, int, int]) -> Handle:
            rows = None if prior is None else self.pool.put(r, prior.rows(offsets[0], offsets[-1]))
            return self.pool.submit(r, tasks.start, rows, offsets, shape)

        return self._built(stripe)

    def _built(self, stripe: Callable[[int, Ints, tuple[int, int, int]], Handle]) -> Striped:
        """The state whose stripes come from `stripe(r, its offsets, its shape)`."""
        whole = self.system.offsets
        stripes = []
        for r, bounds in enumerate(self._bounds()):
            low = int(whole[bounds][0])
            high = int(whole[bounds][-1])
            stripes.append(stripe(r, whole[bounds], (high - low, self.regressors, int(whole[-1]) - low)))
        return Striped(stripes, whole)

    def _observe(
        self, state: Striped, system: System, y: Floats, x: Floats, t: int, drifts: bool
    ) -> tuple[Striped, np.ndarray]:
        """Take in period t, after a time update if it `drifts`. Also returns its innovations."""
        count = y.shape[1]
        equations = self.system.equations
        data = empty_state(count, self.regressors, count)
        period(data, system, y, x, t, workspace(0, count, self.regressors))
        parts = (
            SqrtState(data.R[low:high], data.z[low:high], data.L[low:high, low:].copy())
            for low, high in pairwise(self.cuts)
        )
        incoming = self.pool.scatter(
            [
                merge.Incoming(part, state.offsets[bounds], equations[bounds])
                for part, bounds in zip(parts, self._bounds(), strict=True)
            ]
        )
        del data
        if drifts and self._drifts and only_drifts(system.step):
            stripes = self.add_noise(self._drifts, state.stripes, state.offsets, incoming)
        elif drifts:
            stripes = self._local_qrs(self.drift(state, system.step), incoming)
        else:
            stripes = self._local_qrs(state, incoming)
        try:
            return self._coupled_rq(stripes, state.offsets, equations, np.isnan(y[t]), system.singular)
        except Contradiction as broken:
            raise Contradiction(t, broken.equation) from None

    def _estimates(self, state: Striped, x: Floats, paths: Paths) -> Pending:
        se = bool(paths.bse.shape[1])
        calls = []
        for stripe, bounds in zip(state.stripes, self._bounds(), strict=True):
            offsets = state.offsets[bounds]
            calls.append((stripe, offsets, x[offsets[0] : offsets[-1]], se))
        return self._collect(tasks.estimates, state.offsets, calls)

    def _collect(
        self, task: Callable[..., Any], offsets: Ints, calls: Sequence[tuple[Any, ...]], top: int = 0
    ) -> Pending:
        """Start a light task on the stripes from `top` down. To schedule each apart would cost the most."""
        bundles = self.striping.bundles(range(top, self.count), offsets[self.cuts], self.pool.seats())
        handles = []
        for bundle in bundles:
            arguments = [argument for r in bundle for argument in calls[r - top]]
            handles.append(self.pool.submit(bundle[0], tasks.each, task, len(bundle), *arguments))

        def results() -> list[Any]:
            found = dict(zip(chain(*bundles), chain(*self.pool.gather(handles)), strict=True))
            handles.clear()
            return [found[r] for r in sorted(found)]

        return results

    def _bounds(self) -> Iterator[slice]:
        """For each stripe, the slice of an array of offsets that bounds its regressions."""
        return (slice(first, last + 1) for first, last in pairwise(self.cuts))

    @cached_property
    def _drifts(self) -> list[Handle]:
        """Each stripe's rows of C_Q; empty if nothing drifts."""
        system = self.system
        drifts = []
        if system.drift_spans[-1, 1] == 0:
            return []
        for r, bounds in enumerate(self._bounds()):
            offsets = system.offsets[bounds]
            spans = system.drift_spans[bounds.start : bounds.stop - 1]
            columns = int(system.drift_spans[-1, 1] - spans[0, 0])
            root = system.drift_root[offsets[0] : offsets[-1]]
            drifts.append(self.pool.put(r, tasks.Drift(offsets, root, spans, columns)))
        return drifts


def _record(estimates: list[tuple[Floats, Floats, Floats]], t: int, paths: Paths) -> None:
    params, bse, fitted = zip(*estimates, strict=True)
    paths.params[t] = np.concatenate(params)
    paths.bse[t] = np.concatenate(bse)
    paths.fitted[t] = np.concatenate(fitted)
