"""Going through a wide panel by partitions of its regressions, in this process or on workers.

A partition reads its own data and writes its own results. What couples it to the others, it returns as a
vector to be summed. A checkpoint lists the finished ranges of regressions and holds their sum, so a run
can go on with other partitions than it began with.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tvpdist.algorithms import placement
from tvpdist.algorithms.job import Model, Resources
from tvpdist.arrays import Floats, Ints
from tvpdist.data.panel import Panel
from tvpdist.engines.tasks import completed
from tvpdist.noise import FactorCovariance, Prior
from tvpdist.progress import Progress
from tvpdist.storage.journal import Checkpoint, Journal, Receipt, Slip

if TYPE_CHECKING:
    from distributed import Client

#: Larger partitions would save no time, and a fault would lose more.
_PARTITION_BYTES = 128_000_000


def part_of(model: Model, equations: slice | Ints) -> Model:
    """The model of some equations, which neither the drift nor the prior ties to others."""
    panel, noise, prior = model.panel.select(equations), model.noise, model.prior
    columns, widest = model.panel.layout.columns_of(equations), int(panel.layout.widths.max())
    sigma = noise.sigma
    if isinstance(sigma, FactorCovariance):
        sigma = FactorCovariance(sigma.loadings[equations], sigma.specific[equations])
    else:
        sigma = sigma[equations] if sigma.ndim == 1 else sigma[equations][:, equations]
    noise = replace(
        noise,
        sigma=sigma,
        drift_blocks=noise.drift_blocks[columns, :widest],
        drift_full=None if noise.drift_full is None else noise.drift_full[columns][:, columns],
        scale=None if noise.scale is None else noise.scale[:, equations],
    )
    if prior is not None:
        full = None if prior.full is None else prior.full[columns][:, columns]
        prior = Prior(prior.mean[columns], prior.blocks[columns, :widest], full)
    return Model(panel, noise, prior)


def footprint(panel: Panel) -> int:
    """The bytes of one regression's data and results in a partition, with their passing copies."""
    return 8 * len(panel) * (5 * int(panel.layout.widths.max()) + 7)


class Means(NamedTuple):
    """How many tasks run at once (0 in this process), and the bytes that each may use."""

    threads: int
    limit: int

    @classmethod
    def of(cls, resources: Resources) -> "Means":
        return cls(*placement.means(resources))

    @property
    def memory(self) -> int:
        """The bytes to aim for: a worker begins to spill at 60% of its limit."""
        return int(0.6 * self.limit) if self.threads else self.limit

    @property
    def partition(self) -> int:
        """The bytes for a partition's data and results."""
        return min(_PARTITION_BYTES, self.memory // 5)

    @property
    def where(self) -> str:
        if not self.threads:
            return "in this process"
        return f"on {self.threads:,} worker thread{'s' * (self.threads != 1)}"


def even_cuts(count: int, most: float, threads: int, stripes: int | None) -> tuple[int, ...]:
    """Where equal partitions of at most `most` begin, as many for each thread; and then `count`."""
    if stripes is None:
        stripes = -(-count // max(int(most), 1))
        stripes += -stripes % max(threads, 1)
    return (*range(0, count, -(-count // stripes)), count)


class Outcome(NamedTuple):
    """What a partition gives back."""

    slips: Sequence[Slip] = ()
    sums: Floats | None = None
    #: Bundles that the partition has put on the shelf, by a name of its own.
    bundles: Mapping[str, Sequence[Receipt]] = {}


@dataclass
class Pass:
    """One visit to every regression, and how far it has come."""

    finished: list[list[int]] = field(default_factory=list)
    sums: Floats | None = None
    bundles: dict[str, Sequence[Receipt]] = field(default_factory=dict)

    @classmethod
    def restored(cls, checkpoint: Checkpoint) -> "Pass":
        bundles = dict(checkpoint.bundles)
        sums = np.array(bundles["sums"][0].load()["sums"]) if "sums" in bundles else None
        return cls([list(span) for span in checkpoint.position["finished"]], sums, bundles)

    @property
    def count(self) -> int:
        return sum(last - first for first, last in self.finished)

    def remaining(self, cuts: Sequence[int]) -> Iterator[slice]:
        edges = sorted({*cuts, *(edge for span in self.finished for edge in span)})
        begun = {edge for first, last in self.finished for edge in edges if first <= edge < last}
        return (slice(first, last) for first, last in pairwise(edges) if first not in begun)

    def add(self, span: slice, outcome: Outcome) -> None:
        self.finished.append([span.start, span.stop])
        self.bundles.update(outcome.bundles)
        if outcome.sums is not None:
            self.bundles.pop("sums", None)
            if self.sums is None:
                self.sums = np.require(outcome.sums, requirements="W")
            else:
                self.sums += outcome.sums

    def commit(self, journal: Journal, position: Mapping[str, Any]) -> None:
        if journal.shelf is not None and self.sums is not None and "sums" not in self.bundles:
            self.bundles["sums"] = [journal.shelf.put({"sums": self.sums})]
        journal.commit(Checkpoint({**position, "finished": sorted(self.finished)}, dict(self.bundles)))


@dataclass(frozen=True)
class Driver:
    cuts: Sequence[int]
    #: Makes the argument of the task for a range of regressions.
    partition: Callable[[slice], Any]
    client: "Client | None"
    journal: Journal
    progress: Progress

    def visit(
        self,
        state: Pass,
        task: Callable[[Any, Any], Outcome],
        shared: Any,
        position: Mapping[str, Any],
        periods: int,
    ) -> None:
        """Finish a pass over `periods` periods, committing at `position` whenever the journal asks."""
        tasks = ((span, self.partition(span)) for span in state.remaining(self.cuts))
        with closing(completed(self.client, task, tasks, shared)) as results:
            for result in results:
                if result is not None:
                    span, outcome = result
                    for slip in outcome.slips:
                        self.journal.accept(slip)
                    state.add(span, outcome)
                    self.progress.advance(span.stop - span.start)
                    del outcome
                if self.journal.due(0 if result is None else periods):
                    state.commit(self.journal, position)
                del result
