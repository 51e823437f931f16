"""What a job on a factor covariance says about β in one period."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.factor.checkpoint import Position
from tvpdist.methods.factor.coordinator import Coordinator
from tvpdist.methods.factor.costs import Costs
from tvpdist.methods.factor.division import Division, Sizes
from tvpdist.methods.factor.local_filter import folded, readouts
from tvpdist.methods.factor.partitioned_state import PartitionedState
from tvpdist.methods.factor.ranks import Ranks
from tvpdist.methods.factor.route import FactorSetup
from tvpdist.methods.factor.schedule import FINAL, Cursor, FactorStep, StateSchedule, forward
from tvpdist.methods.factor.state import SharedState, groups, inverses
from tvpdist.methods.features import FACTOR, features_of
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import Covariances
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import Bundle, InMemoryRef, ResultSink

#: The share of the memory that a state may take, beside the next and what is needed to compute that.
_SHARE = 0.3


class _Group(NamedTuple):
    """Regressions of one width, by their positions in the whole model."""

    equations: Ints
    columns: Ints
    state: SharedState

    def coefficients(self) -> Floats:
        """The rows that take each z to β."""
        return readouts(self.state.R, np.zeros_like(self.state.z))[:, :-1]


@dataclass(frozen=True)
class FactorPosterior:
    layout: Layout
    state: PartitionedState
    tolerance: float
    #: The bytes of the whole state if it did not fit, or 0. `state` then holds for each regression alone.
    too_large: int = 0
    memory: int | None = None

    @classmethod
    def computed(cls, model: Model, job: Job, at: int, resources: Resources) -> "FactorPosterior":
        """From the data, by a pass that needs only one coupled system for each stretch."""
        stop = len(model.panel) if job.kind == "smooth" else at + 1
        start = max(0, stop - job.window) if job.window else 0
        sizes = Sizes(model, resources.capacity())
        ranks = Ranks.of(sizes)
        # The partitions are planned as a smoother's, whose steps are of the same size.
        smoother = Job("smooth", se=False, tolerance=job.tolerance)
        setup = FactorSetup.of(Costs(sizes, ranks, smoother), resources)
        length = setup.stretch_length

        # The merged state has the columns of both the forward and the backward filter.
        rank = int(ranks.after(np.array([at + 1 - start, stop - at - 1]), job.tolerance).sum())
        state_bytes = sizes.state_bytes(rank)
        fits = state_bytes <= _SHARE * sizes.capacity.limit
        schedule = StateSchedule(start, at, stop, length, job.tolerance, sizes.sharing, marginal=not fits)
        heaviest = FactorStep(
            "merge", 0, length, length, target=FINAL, rank=rank if setup.stretches > 1 else 0
        )
        division = replace(setup.division, cuts=sizes.cuts(heaviest, rank, resources.stripes))
        state = _final(division, schedule, {})
        too_large = 0 if fits else state_bytes
        return cls(model.panel.layout, state, job.tolerance, too_large, resources.memory)

    @classmethod
    def restored(
        cls, layout: Layout, state: PartitionedState, tolerance: float, memory: int
    ) -> "FactorPosterior":
        """From a checkpoint. Held in memory if it fits, because the store may be updated later."""
        fits = 8 * int(layout.offsets[-1]) * state.rank <= _SHARE * memory
        return cls(layout, state.in_memory() if fits else state, tolerance)

    @classmethod
    def from_bundles(cls, layout: Layout, bundles: Sequence[Bundle]) -> "FactorPosterior":
        index, *partitions = bundles
        rank = SharedState.from_bundle(partitions[0]).U.shape[1]
        record = {"rank": rank, "rows": index["pieces"].tolist()}
        state = PartitionedState.restored(record, [InMemoryRef(bundle) for bundle in partitions])
        return cls(layout, state, float(index["tolerance"]))

    def bundles(self) -> list[Bundle]:
        """The bounds of each partition's rows and the tolerance, and then each partition's state."""
        self._require_whole()
        record, refs = self.state.recorded()
        index = {"pieces": np.array(record["rows"]), "tolerance": np.array(self.tolerance)}
        return [index, *(ref.load() for ref in refs)]

    def updated(
        self, noise: Covariances, y: Floats, x: Floats, scale: Floats | None = None
    ) -> "FactorPosterior":
        """One period later, having seen y (G,) at x (K,), with errors scaled by `scale` (G,)."""
        FACTOR.require(features_of(noise))
        self._require_whole()
        panel = Panel.from_flat(self.layout, pd.RangeIndex(1), y[None], x[None])
        rank = self.state.rank
        scales = None if scale is None else np.broadcast_to(scale, (1, len(y)))
        sizes = Sizes(Model(panel, replace(noise, scale=scales, weights=None)), Resources().capacity())
        cuts = sizes.cuts(FactorStep("leap", 0, 1, 1, target=FINAL, rank=rank), rank, None)
        division = Division(sizes, cuts, Resources(), at_rest=0)
        schedule = StateSchedule(
            start=0, at=0, stop=1, stretch_length=1, job_tolerance=self.tolerance, sharing=sizes.sharing
        )
        return replace(self, state=_final(division, schedule, {forward(0): self.state}))

    def estimates(self) -> tuple[Floats, Floats]:
        params, bse = np.empty((2, self.layout.offsets[-1]))
        for group in self.groups():
            _, z, L, U = group.state
            rows = group.coefficients()
            params[group.columns] = np.einsum("ijk,ik->ij", rows, z)
            bse[group.columns] = np.linalg.norm(rows @ folded(L, U), axis=2)
        return params, bse

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, len(x), len(self.layout.widths)))
        for equations, columns, (R, z, L, U) in self.groups():
            root = folded(L, U)
            for step, row in enumerate(x):
                weights = readouts(R, row[columns])[:, -1:]
                mean[step, equations] = np.einsum("ijk,ik->i", weights, z)
                variance[step, equations] = np.square(weights @ root).sum(axis=(1, 2))
        return mean, variance

    def particular(self) -> tuple[Floats, Floats]:
        params = np.empty(self.layout.offsets[-1])
        for _, columns, state in self.groups():
            params[columns] = np.einsum("ijk,ik->ij", inverses(state.R), state.z)
        return params, self._covariance(None, lambda group: inverses(group.state.R))

    def root(self) -> tuple[Floats, Floats]:
        self._require_whole()
        size = int(self.layout.offsets[-1])
        what = "a root of the coefficients' covariance"
        require(8 * size * self.state.rank, self.memory, what, "use a larger tolerance=")
        own = np.zeros((size, self.layout.widths.max()))
        shared = np.empty((size, self.state.rank))
        for _, columns, state in self.groups():
            inverse = inverses(state.R)
            own[columns, : columns.shape[1]] = inverse @ state.L
            shared[columns] = inverse @ state.U
        return own, shared

    def covariance(self, equation: int | None = None) -> Floats:
        """Of all K coefficients, or of those of the equation at this position."""
        return self._covariance(equation, _Group.coefficients)

    def _covariance(self, equation: int | None, coefficients: Callable[[_Group], Floats]) -> Floats:
        count = len(self.layout.widths)
        size = int(self.layout.offsets[-1])
        if equation is not None:
            first = int(self.layout.offsets[equation % count])
            last = int(self.layout.offsets[equation % count + 1])
        else:
            first = 0
            last = size
            what = f"the {size:,} × {size:,} covariance of all coefficients"
            require(8 * size * (size + self.state.rank), self.memory, what, "ask for one equation's block")
            self._require_whole()
        shared = np.empty((last - first, self.state.rank))
        blocks = []
        for group in self.groups(slice(first, last)):
            rows = coefficients(group)
            columns = group.columns - first
            shared[columns] = rows @ group.state.U
            blocks.append((columns, rows @ group.state.L))
        covariance = shared @ shared.T
        for columns, root in blocks:
            covariance[columns[:, :, None], columns[:, None, :]] += root @ root.transpose(0, 2, 1)
        unknown = np.isnan(covariance.diagonal())
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    def groups(self, rows: slice | None = None) -> Iterator[_Group]:
        """All regressions, a partition at a time, or those that have these rows."""
        layout = self.layout
        bounds = sorted(self.state.refs) if rows is None else [(rows.start, rows.stop)]
        for low, high in bounds:
            state = SharedState.from_bundle(self.state.stored(slice(low, high)).load())
            first, last = np.searchsorted(layout.offsets, [low, high])
            for equations, columns in groups(layout.widths[first:last]):
                yield _Group(equations + first, columns + low, state.of_width(columns))

    def _require_whole(self) -> None:
        if self.too_large:
            what = "working with the whole state"
            remedy = "use a larger tolerance=, or store= and append"
            require(self.too_large / _SHARE, self.memory, what, remedy)
            raise InputError(f"the whole state did not fit in the memory of the workers; {remedy}")


def _final(
    division: Division, schedule: StateSchedule, states: dict[str, PartitionedState]
) -> PartitionedState:
    """The state that the schedule ends in."""
    sink = ResultSink({})
    progress = Progress(False)

    def attempt() -> PartitionedState:
        position = Position(Cursor(0, 0), dict(states))
        return Coordinator(division, Job("filter"), schedule, position, sink, progress).run().states[FINAL]

    return division.resources.executor.retrying(attempt, sink, progress)
