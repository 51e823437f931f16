"""What is known about β in one period. All arrays are in the user's order."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.linalg.givens import solve_rows
from tvpdist.linalg.householder import scratch_for
from tvpdist.memory import require
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.records import paths_for
from tvpdist.methods.dense.rows import estimate, project
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.system import Arrangement, build_system
from tvpdist.methods.dense.whole import LocalEngine, load_whole, save_whole
from tvpdist.methods.features import DENSE, features_of
from tvpdist.store.sink import Bundle, InMemoryRef, MemoryArrayStore

if TYPE_CHECKING:
    from tvpdist.noise import Covariances
    from tvpdist.panel.layout import Layout


class DensePosterior:
    """A whole state in this process. See `protocol.Posterior`."""

    def __init__(self, arrangement: Arrangement, state: SqrtState) -> None:
        self.arrangement = arrangement
        self.state = state

    def estimates(self) -> tuple[Floats, Floats]:
        size = self.arrangement.shape[0]
        params = np.empty(size)
        bse = np.empty(size)
        x = np.zeros(size)
        scratch = self._scratch()
        for equations, rows, block in self._blocks():
            fitted = np.empty(equations.stop - equations.start)
            estimate(*block, x[rows], params[rows], bse[rows], fitted, scratch)
        return self.arrangement.coefficients_back(params), self.arrangement.coefficients_back(bse)

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        x = np.ascontiguousarray(self.arrangement.coefficients(x), float)
        scratch = self._scratch()
        mean, variance = np.empty((2, len(x), len(self.arrangement.widths)))
        for equations, rows, block in self._blocks():
            for h in range(len(x)):
                project(*block, x[h, rows], mean[h, equations], variance[h, equations], scratch)
        return self.arrangement.equations_back(mean), self.arrangement.equations_back(variance)

    def particular(self) -> tuple[Floats, Floats]:
        """β and its covariance with 0 for each regressor that the ones before it explain.

        Every combination that is estimable has its right mean and variance in them.
        """
        params = self.state.z.copy()
        offsets = self.arrangement.offsets
        for low, high in zip(offsets[:-1], offsets[1:], strict=True):
            solve_rows(self.state.R[low:high, : high - low], params[low:high].reshape(-1, 1))
        covariance = self._covariance(None, unknown=np.zeros(len(params), bool))
        return self.arrangement.coefficients_back(params), covariance

    def root(self) -> tuple[Floats, Floats]:
        """R⁻¹L, as own blocks and shared columns. Only an equation that is a block alone has an own one."""
        arrangement = self.arrangement
        size, widest, _ = arrangement.shape
        rank = int(arrangement.block_sizes[np.diff(arrangement.blocks) > 1].sum())
        require(16 * size * rank, None, "a root of the coefficients' covariance", "take fewer equations")
        own = np.zeros((size, widest))
        shared = np.zeros((size, rank))
        places = arrangement.coefficients(np.arange(size))
        used = 0
        for equations, rows, _ in self._blocks():
            width = rows.stop - rows.start
            root = self._root(equations.start, equations.stop)[:, :width]
            if equations.stop - equations.start == 1:
                own[places[rows], :width] = root
            else:
                shared[places[rows], used : used + width] = root
                used += width
        return own, shared

    def covariance(self, equation: int | None = None) -> Floats:
        return self._covariance(equation, np.isnan(self.estimates()[0]))

    def _covariance(self, equation: int | None, unknown: np.ndarray) -> Floats:
        arrangement = self.arrangement
        if equation is not None:
            position = equation if arrangement.order is None else arrangement.order.tolist().index(equation)
            root = self._root(position, position + 1)
            covariance = root @ root.T
            unknown = unknown[arrangement.user_offsets[equation] : arrangement.user_offsets[equation + 1]]
        else:
            size = len(unknown)
            require(24 * size**2, None, f"a {size:,} × {size:,} covariance", "ask for one equation's block")
            covariance = np.zeros((size, size))
            places = arrangement.coefficients(np.arange(size))
            for equations, rows, _ in self._blocks():
                root = self._root(equations.start, equations.stop)
                covariance[np.ix_(places[rows], places[rows])] = root @ root.T
        covariance[unknown] = np.nan
        covariance[:, unknown] = np.nan
        return covariance

    def updated(
        self, noise: "Covariances", y: Floats, x: Floats, scale: Floats | None = None
    ) -> "DensePosterior":
        """One period later, having seen y (G,) at x (K,), with errors scaled by `scale` (G,)."""
        DENSE.require(features_of(noise))
        arrangement = self.arrangement
        scale = arrangement.equations(np.ones(len(y)) if scale is None else np.broadcast_to(scale, len(y)))
        y = arrangement.equations(y) / scale
        x = arrangement.coefficients(x) / np.repeat(scale, arrangement.widths)
        engine = LocalEngine(arrangement, build_system(arrangement, noise), None)
        paths = paths_for(1, len(y), len(x), estimates=False, se=False, errors=True)
        try:
            state, _ = engine.filter(engine.copy(self.state), y[None], x[None], False, paths)
        except Contradiction:
            raise InputError(
                "the new period breaks an exact constraint: sigma is singular, so some combination of "
                "the errors must be zero, and here it is not"
            ) from None
        return DensePosterior(arrangement, state)

    def bundles(self) -> list[Bundle]:
        """The order of equations and the cuts between bundles, and then the bundles of rows."""
        arrangement = self.arrangement
        saved = save_whole(self.state, arrangement, MemoryArrayStore())
        order = arrangement.equations(np.arange(len(arrangement.widths)))
        index = {"order": order, "blocks": arrangement.blocks, "rows": np.array(saved.rows)}
        return [index, *(ref.load() for ref in saved.refs)]

    @classmethod
    def from_bundles(cls, layout: "Layout", bundles: Sequence[Mapping[str, np.ndarray]]) -> "DensePosterior":
        index, *rows = bundles
        order = np.array(index["order"], np.int64)
        in_order = (order == np.arange(len(order))).all()
        arrangement = Arrangement(
            layout.offsets, None if in_order else order, np.array(index["blocks"], np.int64)
        )
        saved = Saved(index["rows"].tolist(), [InMemoryRef(bundle) for bundle in rows])
        return cls(arrangement, load_whole(saved, arrangement))

    def _blocks(self) -> Iterator[tuple[slice, slice, tuple[Floats, Floats, Floats, np.ndarray]]]:
        """Each block's equations and rows, and the block as the kernels' first arguments."""
        offsets = self.arrangement.offsets
        blocks = self.arrangement.blocks.tolist()
        R, z, L = self.state
        for first, last in zip(blocks[:-1], blocks[1:], strict=True):
            rows = slice(offsets[first], offsets[last])
            L_block = L[rows, : rows.stop - rows.start]
            yield slice(first, last), rows, (R[rows], z[rows], L_block, offsets[first : last + 1])

    def _root(self, first: int, last: int) -> Floats:
        """These regressions' rows of R⁻¹L."""
        offsets = self.arrangement.offsets[first : last + 1]
        root = self.state.L[offsets[0] : offsets[-1]].copy()
        for low, high in zip(offsets[:-1], offsets[1:], strict=True):
            solve_rows(self.state.R[low:high, : high - low], root[low - offsets[0] : high - offsets[0]])
        return root

    def _scratch(self) -> Floats:
        _, regressors, width = self.arrangement.shape
        return scratch_for(width, regressors)
