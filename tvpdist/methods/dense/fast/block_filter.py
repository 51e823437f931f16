"""Filtering in blocks of periods (`methods.dense.fast.blocks`) wherever they apply."""

from collections.abc import Iterator

from tvpdist.arrays import Floats
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.linalg.householder import assisted, scratch_for
from tvpdist.methods.dense.costs import block_length, block_pays
from tvpdist.methods.dense.fast import blocks
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.dense.system import Arrangement


class BlockFilter:
    def __init__(self, arrangement: Arrangement, system: System, length: int) -> None:
        self.arrangement, self.system, self.length = arrangement, system, length
        size, regressors, _ = arrangement.shape
        self.scratch = scratch_for(max(size + length * len(arrangement.widths), (length + 1) * regressors))

    @staticmethod
    def of(arrangement: Arrangement, system: System) -> "BlockFilter | None":
        """None unless blocks pay, Σ is regular, and each regression drifts on its own."""
        length = 0 if system.singular or not system.fast else block_length(arrangement)
        if not length or (system.drift_spans[:-1, 1] > system.drift_spans[1:, 0]).any():
            return None
        return BlockFilter(arrangement, system, length)

    def pieces(
        self, state: SqrtState, y: Floats, x: Floats, opening: bool, paths: Paths
    ) -> Iterator[tuple[slice, blocks.Gain | None]]:
        """Filter the periods block by block. A piece with no gain is for the caller to filter singly.

        Those are a sample's first period, any that R is not ready for, and a block that would lose digits.
        """
        start = 0
        while start < len(y):
            ahead = slice(start, start + self.length)
            h = x[:0] if opening and not start else blocks.leverages(state, self.system, y[ahead], x[ahead])
            if block_pays(self.arrangement, len(h)):
                periods = slice(start, start + len(h))
                yield periods, self._advance(state, y[periods], x[periods], h, part_of(paths, periods))
            else:
                periods = slice(start, start + 1)
                yield periods, None
            start = periods.stop

    def _advance(self, state: SqrtState, y: Floats, x: Floats, h: Floats, paths: Paths) -> blocks.Gain | None:
        with assisted(self.scratch, len(state.z)), one_thread():
            run = blocks.factorise(state, self.system, y, h, self.scratch)
            if run is None:
                return None
            if paths.params.size and not blocks.record_estimates(run, state, self.system, x, paths):
                return None
            blocks.record_errors(run, paths)
            return blocks.conclude(run, state, self.system, h)


def part_of(paths: Paths, periods: slice) -> Paths:
    return Paths(*(path[periods] for path in paths))
