"""The engine that keeps whole states in this process and runs the compiled loops on them."""

from functools import cached_property

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.householder import assisted
from tvpdist.methods.dense.costs import period_seconds
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.filter import filter_periods
from tvpdist.methods.dense.operations import empty_state, workspace
from tvpdist.methods.dense.packing import pack, unpack
from tvpdist.methods.dense.records import History, Paths, errors_only, part_of
from tvpdist.methods.dense.smoother import smooth_periods
from tvpdist.methods.dense.state import SqrtState, System, Workspace
from tvpdist.methods.dense.system import Arrangement, Start, reversed_system, starting_state, with_sigmas
from tvpdist.store.sink import ArrayStore

#: The most that one call takes and returns: seconds, and numbers of one path.
_STRETCH_SECONDS = 0.2
_STRETCH_NUMBERS = 500_000
#: The most entries of L in one stored bundle.
_BUNDLE_NUMBERS = 2_000_000
_NO_HISTORY = History(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0, 0)))


class LocalEngine:
    """See `engine.Engine`."""

    def __init__(self, arrangement: Arrangement, system: System, prior: Start | None) -> None:
        self.arrangement = arrangement
        self.system = system
        self.prior = prior
        self.shape = arrangement.shape
        by_time = int(_STRETCH_SECONDS / period_seconds(arrangement))
        self.stretch_length = max(1, min(by_time, _STRETCH_NUMBERS // self.shape[0]))
        self._work: Workspace | None = None

    def reversed(self) -> "LocalEngine":
        system = reversed_system(self.system)
        return self if system is self.system else LocalEngine(self.arrangement, system, None)

    def start(self) -> SqrtState:
        offsets = self.system.offsets
        bounds = self.system.blocks
        columns = offsets[:-1] - np.repeat(offsets[bounds[:-1]], bounds[1:] - bounds[:-1])
        return starting_state(self.prior, offsets, columns, self.shape)

    def blank(self) -> SqrtState:
        return empty_state(*self.shape)

    def copy(self, state: SqrtState) -> SqrtState:
        return SqrtState(*(array.copy() for array in state))

    def filter(
        self,
        state: SqrtState,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> tuple[SqrtState, Paths]:
        self._forward(state, with_sigmas(self.system, sigmas), y, x, opening, paths, _NO_HISTORY)
        return state, paths

    def smooth(
        self,
        state: SqrtState,
        backward: SqrtState,
        y: Floats,
        x: Floats,
        paths: Paths,
        sigmas: Floats | None = None,
    ) -> tuple[SqrtState, SqrtState, Paths]:
        system = with_sigmas(self.system, sigmas)
        if len(y) == 1:
            kept = History(*(array[None] for array in state))
        else:
            kept = History(*(np.empty((len(y), *array.shape)) for array in state))
            for history, array in zip(kept, state, strict=True):
                history[0] = array
            later_paths = errors_only(part_of(paths, slice(1, None)))
            later_kept = History(*(history[1:] for history in kept))
            later_system = system._replace(sigma_roots=system.sigma_roots[1:])
            try:
                self._forward(state, later_system, y[1:], x[1:], False, later_paths, later_kept)
            except Contradiction as broken:
                raise Contradiction(broken.period + 1, broken.equation) from None
        work = self._workspace(self.shape[2])
        with assisted(work.scratch, self.shape[2]):
            _check(smooth_periods(backward, system, y, x, paths, kept, self._period, work))
        for array, smoothed in zip(state, kept, strict=True):
            array[:] = smoothed[-1]
        return state, backward, paths

    def save(self, state: SqrtState, array_store: ArrayStore) -> Saved:
        return save_whole(state, self.arrangement, array_store)

    def load(self, saved: Saved) -> SqrtState:
        return load_whole(saved, self.arrangement)

    def _forward(
        self,
        state: SqrtState,
        system: System,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        kept: History,
    ) -> None:
        work = self._workspace(self.arrangement.block_equations)
        with assisted(work.scratch, self.shape[2]):
            _check(filter_periods(state, system, y, x, opening, paths, kept, self._period, work))

    def _workspace(self, rows: int) -> Workspace:
        """A workspace for merges with up to `rows` rows."""
        if self._work is None or len(self._work.v_B) < rows:
            self._work = workspace(self.shape[2], rows, self.shape[1])
        return self._work

    @cached_property
    def _period(self) -> SqrtState:
        rows = self.arrangement.block_equations
        return empty_state(rows, self.shape[1], rows)


def bundle_cuts(arrangement: Arrangement) -> list[int]:
    """The rows at which a saved state's bundles begin, and then K."""
    size, _, width = arrangement.shape
    return [*range(0, size, max(1, _BUNDLE_NUMBERS // width)), size]


def save_whole(state: SqrtState, arrangement: Arrangement, array_store: ArrayStore) -> Saved:
    diagonal, ends = _skyline(arrangement)
    cuts = bundle_cuts(arrangement)
    refs = []
    for low, high in zip(cuts[:-1], cuts[1:], strict=True):
        rows = SqrtState(*(array[low:high] for array in state))
        refs.append(array_store.put(pack(rows, diagonal[low:high], ends[low:high])))
    return Saved(cuts, refs)


def load_whole(saved: Saved, arrangement: Arrangement) -> SqrtState:
    state = empty_state(*arrangement.shape)
    unpack(state, 0, *_skyline(arrangement), saved.rows, saved.refs)
    return state


def _skyline(arrangement: Arrangement) -> tuple[Ints, Ints]:
    """Each row's column of the diagonal, and the end of its block."""
    return arrangement.diagonal, np.repeat(arrangement.block_sizes, arrangement.block_sizes)


def _check(outcome: tuple[int, int]) -> None:
    period, equation = outcome
    if period >= 0:
        raise Contradiction(period, equation)
