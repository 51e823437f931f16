"""The engine that keeps whole states in this process and runs the compiled loops on them."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.householder import assisted
from tvpdist.methods.dense.costs import period_seconds
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.fast import blocks
from tvpdist.methods.dense.fast.block_filter import BlockFilter, part_of
from tvpdist.methods.dense.fast.disturbance import Adjoint, identify_path, smooth_means, start_adjoint
from tvpdist.methods.dense.filter import filter_periods
from tvpdist.methods.dense.operations import empty_state, workspace
from tvpdist.methods.dense.packing import pack, unpack
from tvpdist.methods.dense.records import Gains, History, Paths
from tvpdist.methods.dense.smoother import smooth_periods
from tvpdist.methods.dense.state import SqrtState, System, Workspace
from tvpdist.methods.dense.system import Arrangement, Start, starting_state, with_sigmas
from tvpdist.store.sink import ArrayStore

_STRIDE_SECONDS = 0.2
_STRIDE_NUMBERS = 500_000  # of one path
_BUNDLE_NUMBERS = 2_000_000
_NO_HISTORY = History(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0, 0)))
_NO_GAINS = Gains(np.empty((0, 0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0)), np.empty((0, 0)))


class LocalEngine:
    def __init__(self, arrangement: Arrangement, system: System, prior: Start | None) -> None:
        self.arrangement, self.system, self.prior = arrangement, system, prior
        self.shape = arrangement.shape
        by_time = int(_STRIDE_SECONDS / period_seconds(arrangement))
        self.stride = max(1, min(by_time, _STRIDE_NUMBERS // self.shape[0]))
        self._blocks = BlockFilter.of(arrangement, system)
        if self._blocks is not None:
            self.stride = max(1, self.stride // self._blocks.length) * self._blocks.length
        self._work: Workspace | None = None

    def start(self) -> SqrtState:
        offsets, bounds = self.system.offsets, self.system.blocks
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
        system = with_sigmas(self.system, sigmas)
        for some, gain in self._pieces(state, y, x, opening, paths):
            if gain is None:
                first = opening and some.start == 0
                self._forward(
                    state,
                    _from(system, some.start),
                    y[some],
                    x[some],
                    first,
                    part_of(paths, some),
                    _NO_HISTORY,
                    _NO_GAINS,
                )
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
            later = _errors_only(Paths(*(path[1:] for path in paths)))
            try:
                self._forward(
                    state,
                    _from(system, 1),
                    y[1:],
                    x[1:],
                    False,
                    later,
                    History(*(a[1:] for a in kept)),
                    _NO_GAINS,
                )
            except Contradiction as broken:
                raise Contradiction(broken.period + 1, broken.equation) from None
        work = self._workspace(self.shape[2])
        with assisted(work.scratch, self.shape[2]):
            _check(smooth_periods(backward, system, y, x, paths, kept, self._period, work))
        for array, smoothed in zip(state, kept, strict=True):
            array[:] = smoothed[-1]
        return state, backward, paths

    def smooth_means(
        self, state: SqrtState, adjoint: Adjoint | None, y: Floats, x: Floats, opening: bool, paths: Paths
    ) -> tuple[SqrtState, Adjoint, Paths]:
        """Filter the periods from `state`, then take `adjoint` (None at the sample's end) back over them."""
        size, errors = self.shape[0], _errors_only(paths)
        pieces: list[tuple[slice, Gains | blocks.Gain]] = []
        for some, block_gain in self._pieces(state, y, x, opening, errors):
            gain = block_gain or self._gains(some.stop - some.start)
            if isinstance(gain, Gains):
                first = opening and some.start == 0
                self._forward(
                    state, self.system, y[some], x[some], first, part_of(errors, some), _NO_HISTORY, gain
                )
            pieces.append((some, gain))
        scratch = self._workspace(self.arrangement.block_equations).scratch
        if adjoint is None:
            adjoint = Adjoint(np.empty(size), np.zeros(size), np.zeros(size), state.R.copy())
            start_adjoint(adjoint, state.z, self.system.offsets)
        for some, gain in reversed(pieces):
            if isinstance(gain, Gains):
                smooth_means(adjoint, self.system, x[some], gain, paths.params[some], scratch)
            else:
                blocks.smooth_means(adjoint, self.system, x[some], gain, paths.params[some])
        identify_path(adjoint.R, self.system.offsets, x, paths.params, paths.fitted, scratch)
        return state, adjoint, paths

    def save(self, state: SqrtState, array_store: ArrayStore) -> Saved:
        return save_whole(state, self.arrangement, array_store)

    def load(self, saved: Saved) -> SqrtState:
        return load_whole(saved, self.arrangement)

    def _pieces(
        self, state: SqrtState, y: Floats, x: Floats, opening: bool, paths: Paths
    ) -> Iterable[tuple[slice, blocks.Gain | None]]:
        """See `BlockFilter.pieces`. Without blocks, all the periods are one piece that is left to do."""
        if self._blocks is None:
            return [(slice(0, len(y)), None)]
        return self._blocks.pieces(state, y, x, opening, paths)

    def _gains(self, count: int) -> Gains:
        (size, regressors, _), width = self.shape, self.arrangement.block_equations
        equations = len(self.arrangement.widths)
        return Gains(
            np.empty((count, equations, 2 * regressors)),
            np.empty((count, size, width)),
            np.empty((count, equations, width)),
            np.empty((count, equations)),
        )

    def _forward(
        self,
        state: SqrtState,
        system: System,
        y: Floats,
        x: Floats,
        opening: bool,
        paths: Paths,
        kept: History,
        gains: Gains,
    ) -> None:
        work = self._workspace(self.arrangement.block_equations)
        with assisted(work.scratch, self.shape[2]):
            _check(filter_periods(state, system, y, x, opening, paths, kept, gains, self._period, work))

    def _workspace(self, rows: int) -> Workspace:
        """A workspace for merges with up to `rows` rows."""
        if self._work is None or len(self._work.v_B) < rows:
            self._work = workspace(self.shape[2], rows, self.shape[1])
        return self._work

    @cached_property
    def _period(self) -> SqrtState:
        rows = self.arrangement.block_equations
        return empty_state(rows, self.shape[1], rows)


def save_whole(state: SqrtState, arrangement: Arrangement, array_store: ArrayStore) -> Saved:
    size, _, width = arrangement.shape
    diagonal, ends = _skyline(arrangement)
    cuts = [*range(0, size, max(1, _BUNDLE_NUMBERS // width)), size]
    parts = (slice(low, high) for low, high in zip(cuts[:-1], cuts[1:], strict=True))
    bundles = (
        pack(SqrtState(*(array[part] for array in state)), diagonal[part], ends[part]) for part in parts
    )
    return Saved(cuts, [array_store.put(bundle) for bundle in bundles])


def load_whole(saved: Saved, arrangement: Arrangement) -> SqrtState:
    state = empty_state(*arrangement.shape)
    unpack(state, 0, *_skyline(arrangement), saved.rows, saved.refs)
    return state


def _skyline(arrangement: Arrangement) -> tuple[Ints, Ints]:
    """Each row's column of the diagonal, and the end of its block."""
    sizes = arrangement.block_sizes
    firsts = np.repeat(arrangement.offsets[arrangement.blocks[:-1]], sizes)
    return np.arange(len(firsts)) - firsts, np.repeat(sizes, sizes)


def _from(system: System, period: int) -> System:
    return system._replace(sigma_roots=system.sigma_roots[period:])


def _errors_only(paths: Paths) -> Paths:
    nothing = np.empty((len(paths.params), 0))
    return paths._replace(params=nothing, bse=nothing, fitted=nothing)


def _check(outcome: tuple[int, int]) -> None:
    if outcome[0] >= 0:
        raise Contradiction(*outcome)
