"""Dealing a panel's regressions into lanes, and running a job on them in batches."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.linalg._jit.vectors import WIDTH, aligned_zeros
from tvpdist.methods.dense.lanes.costs import batch_size, packed_size
from tvpdist.methods.dense.lanes.loops import filter_lanes, roll_lanes, smooth_lanes
from tvpdist.methods.dense.lanes.periods import Batch, Data
from tvpdist.methods.dense.lanes.states import put_back, whitened
from tvpdist.methods.dense.lanes.steps import Work
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.system import sigma_matrix
from tvpdist.methods.protocol import Model

#: Threads would cost more than they save on fewer values of y.
_WORTH_THREADS = 200_000


class Solved(NamedTuple):
    #: After the last period; meaningless for windows.
    state: SqrtState
    #: The regressions that left their lanes. Their results and states are void, and `llf_obs` lacks them.
    left: Ints


@dataclass(frozen=True)
class Lanes:
    """A job on some periods of a model."""

    model: Model
    #: "filter", "smooth" or "rolling".
    kind: str
    periods: slice
    #: The state before the periods; with windows, the one that each begins from.
    start: SqrtState
    #: With windows, for the last of the periods only.
    paths: Paths
    window: int = 0

    def solve(self, threads: int = 1, report: Callable[[int], None] | None = None) -> Solved:
        """Fill the paths. `report` is told how many more regressions are done."""
        data, first_columns = self._data()
        layout = self.model.panel.layout
        sigma = sigma_matrix(self.model.noise)
        variances = sigma if sigma.ndim == 1 else sigma.diagonal()
        final = empty_state(*self.start.R.shape, self.start.L.shape[1])
        threads = threads if data.y.size >= _WORTH_THREADS else 1

        def solve_batch(equations: Ints) -> tuple[Floats, Flags]:
            return self._solve_batch(data, first_columns, variances, equations, final)

        batches = list(self._batches(len(data.y), threads))
        left = np.zeros(len(layout.widths), bool)
        self.paths.llf_obs[:] = 0.0
        with ThreadPoolExecutor(threads) as pool:
            outcomes = pool.map(solve_batch, batches) if threads > 1 else map(solve_batch, batches)
            for equations, (llf, flagged) in zip(batches, outcomes, strict=True):
                self.paths.llf_obs[:] += llf
                left[equations] = flagged
                if report is not None:
                    report(int((~flagged).sum()))
        return Solved(final, np.flatnonzero(left))

    def _data(self) -> tuple[Data, Ints]:
        """The data, and each regression's first column of their x."""
        y, x, first_columns = self.model.panel.viewed(self.periods)
        scale = self.model.noise.scale
        scale = np.empty((0, 0)) if scale is None else scale[self.periods]
        return Data(_read_only(y), _read_only(x), _read_only(scale)), first_columns

    def _batches(self, periods: int, threads: int) -> Iterator[Ints]:
        widths = self.model.panel.layout.widths
        for k in np.unique(widths).tolist():
            equations = np.flatnonzero(widths == k)
            share = -(-len(equations) // (threads * WIDTH)) * WIDTH
            size = min(share, batch_size(k, self._kept(periods)))
            for first in range(0, len(equations), size):
                yield equations[first : first + size]

    def _kept(self, periods: int) -> int:
        """How many states of each regression the job keeps."""
        return {"filter": 0, "smooth": periods, "rolling": self.window + 1}[self.kind]

    def _solve_batch(
        self, data: Data, first_columns: Ints, variances: Floats, equations: Ints, final: SqrtState
    ) -> tuple[Floats, Flags]:
        """Returns the log-likelihood of the regressions that stayed in their lanes, and which did not."""
        layout = self.model.panel.layout
        rows = layout.offsets[equations, None] + np.arange(layout.widths[equations[0]])
        states, flagged = whitened(self.start, rows)
        flagged |= variances[equations] == 0.0

        def run(chosen: Ints) -> tuple[Floats, Flags]:
            """Of the regressions at these positions in the batch."""
            own = equations[chosen]
            deviations = np.sqrt(variances[own])
            batch = self._batch(own, first_columns[own], variances[own], states[chosen], flagged[chosen])
            found = self._loop(data, batch)
            with np.errstate(all="ignore"):  # a flagged lane may hold anything
                put_back(final, rows[chosen], _from_lanes(batch.states, len(own)), deviations)
            return found, _from_lanes(batch.flags, len(own))[:, 0] > 0

        positions = np.arange(len(equations))
        llf, now_flagged = run(positions)
        # A group's likelihood is one sum, so it is formed again without those that have left.
        spoilt = np.unique(positions[now_flagged & ~flagged] // WIDTH)
        flagged = now_flagged
        if len(spoilt):
            llf[:, spoilt] = run(positions[np.isin(positions // WIDTH, spoilt)])[0]
        return llf.sum(axis=1), flagged

    def _batch(
        self, equations: Ints, first_columns: Ints, variances: Floats, states: Floats, flagged: Flags
    ) -> Batch:
        count, k, _ = states.shape
        equation = self.model.state_equation
        places = self.model.panel.layout.offsets[equations]
        roots = equation.drift_roots[places[:, None] + np.arange(k), :k]
        spans = np.zeros((k, 2), np.int64)
        for column, entries in enumerate(roots.any(axis=0).T):
            if entries.any():
                spans[column] = entries.argmax(), k - entries[::-1].argmax()
        variances = np.where(flagged, np.inf, variances)
        columns = _to_lanes(np.column_stack([equations, first_columns, places]))
        return Batch(
            counts=np.minimum(count - np.arange(0, count, WIDTH), WIDTH),
            columns=columns.astype(np.uint64),
            errors=_to_lanes(np.column_stack([1.0 / variances, np.log(variances)])),
            roots=_to_lanes(roots),
            spans=spans,
            growth=equation.growth,
            states=_to_lanes(np.where(flagged[:, None, None], 0.0, states)),
            flags=_to_lanes(flagged[:, None]),
            period=aligned_zeros(k + 2),
        )

    def _loop(self, data: Data, batch: Batch) -> Floats:
        """Returns each group's log-likelihood by period."""
        groups, k = batch.states.shape[:2]
        work = Work(*map(aligned_zeros, (k + 1, k + 1, k, k + 1, k, 3)), aligned_zeros(k, k + 1))
        history = aligned_zeros(self._kept(len(data.y)), groups, packed_size(k))
        llf = np.empty((len(self.paths.llf_obs), groups))
        if self.kind == "rolling":
            roll_lanes(data, batch, self.paths, llf, history, aligned_zeros(2, groups, k, k + 1), work)
            return llf
        filter_lanes(data, batch, self.periods.start == 0, self.paths, llf, history, work)
        if self.kind == "smooth":
            smooth_lanes(data, batch, self.paths, history, aligned_zeros(groups, k, k + 1), work)
        return llf


def _to_lanes(values: np.ndarray) -> Floats:
    """From (regressions, ...) to (groups, ..., WIDTH), with zeros in the spare lanes."""
    groups = -(-len(values) // WIDTH)
    padded = np.zeros((groups * WIDTH, *values.shape[1:]))
    padded[: len(values)] = values
    lanes = aligned_zeros(groups, *values.shape[1:])
    lanes[...] = np.moveaxis(padded.reshape(groups, WIDTH, *values.shape[1:]), 1, -1)
    return lanes


def _from_lanes(lanes: Floats, count: int) -> Floats:
    return np.moveaxis(lanes, -1, 1).reshape(-1, *lanes.shape[1:-1])[:count]


def _read_only(array: Floats) -> Floats:
    """The one kind of array that the loops are compiled for."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
