"""Going through a wide panel by partitions of its regressions, in this process or on workers.

A partition reads its own data and writes its own results. What couples it to the others, it returns as a
vector to be summed. A checkpoint lists the finished ranges of regressions and holds their sum, so a run
can go on with other partitions than it began with.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress
from tvpdist.store.sink import ArrayRef, Checkpoint, ResultSink, WrittenColumns


class Outcome(NamedTuple):
    """What a partition gives back."""

    written_columns: Sequence[WrittenColumns] = ()
    sums: Floats | None = None
    #: Bundles that the partition has put in the array store, by a name of its own.
    bundles: Mapping[str, Sequence[ArrayRef]] = {}


@dataclass
class PassProgress:
    """One visit to every regression, and how far it has come."""

    finished: list[list[int]] = field(default_factory=list)
    sums: Floats | None = None
    bundles: dict[str, Sequence[ArrayRef]] = field(default_factory=dict)

    @classmethod
    def restored(cls, checkpoint: Checkpoint) -> "PassProgress":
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

    def commit(self, sink: ResultSink, position: Mapping[str, Any]) -> None:
        if sink.array_store is not None and self.sums is not None and "sums" not in self.bundles:
            self.bundles["sums"] = [sink.array_store.put({"sums": self.sums})]
        sink.commit(Checkpoint({**position, "finished": sorted(self.finished)}, dict(self.bundles)))


@dataclass(frozen=True)
class PartitionLoop:
    cuts: Sequence[int]
    #: Makes the argument of the task for a range of regressions.
    partition: Callable[[slice], Any]
    executor: Executor
    sink: ResultSink
    progress: Progress

    def visit(
        self,
        state: PassProgress,
        task: Callable[[Any, Any], Outcome],
        shared: Any,
        position: Mapping[str, Any],
        periods: int,
    ) -> None:
        """Finish a pass over `periods` periods, committing at `position` whenever the sink asks."""
        tasks = ((span, self.partition(span)) for span in state.remaining(self.cuts))
        with closing(self.executor.completed(task, tasks, shared)) as results:
            for result in results:
                if result is not None:
                    span, outcome = result
                    for written in outcome.written_columns:
                        self.sink.accept(written)
                    state.add(span, outcome)
                    self.progress.advance(span.stop - span.start)
                    del outcome
                if self.sink.due(0 if result is None else periods):
                    state.commit(self.sink, position)
                del result
