"""How far a job has come, and that as a checkpoint. The keys are those of the store's format."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor.compression import Compression
from tvpdist.methods.factor.holdings import Holding
from tvpdist.methods.factor.schedule import FINAL, Cursor, FactorStep, forward
from tvpdist.methods.protocol import Job
from tvpdist.parallel.passes import PassProgress
from tvpdist.store.sink import ArrayRef, ArrayStore, Checkpoint

ALGORITHM = "factor"
_TRIP = ("begun", "solved")
_STEP_KEYS = (
    "kind",
    "start",
    "first",
    "stop",
    "source",
    "opposite",
    "target",
    "rank",
    "opposite_rank",
    "window",
)


@dataclass
class Solved:
    """A step whose moments are complete, and which the partitions have yet to finish."""

    step: FactorStep
    sums: Floats
    #: Kept: eigenvectors that were found again might differ from those that some partitions have used.
    compression: Compression | None = None
    ref: ArrayRef | None = None

    def saved(self, array_store: ArrayStore) -> ArrayRef:
        if self.ref is None:
            more = {} if self.compression is None else {"transform": self.compression.transform}
            self.ref = array_store.put({"sums": self.sums} | more)
        return self.ref


@dataclass
class Standing:
    """In the present round trip, the partitions finish `solved` and begin `step`."""

    #: Before `solved`.
    cursor: Cursor
    states: dict[str, Holding] = field(default_factory=dict)
    solved: Solved | None = None
    step: FactorStep | None = None
    trip: PassProgress = field(default_factory=PassProgress)
    #: The most shared columns that any state has had.
    rank: int = 0
    #: The periods in a stretch, once a smoother's kept states depend on it.
    stretch: int | None = None

    @property
    def finishing(self) -> FactorStep | None:
        return None if self.solved is None else self.solved.step

    @classmethod
    def restored(cls, checkpoint: Checkpoint | None, job: Job, periods: int) -> "Standing":
        """What still holds of a checkpoint, which may be from before the panel grew."""
        if checkpoint is None or not identity(job).items() <= checkpoint.position.items():
            return cls(Cursor(job.first, periods))
        position, bundles = checkpoint.position, checkpoint.bundles
        states = {
            name: Holding.restored(own, bundles[name]) for name, own in position.get("states", {}).items()
        }
        done, rank = max(position["done"], job.first), position.get("rank", 0)
        if position.get("periods") != periods:
            final = {forward(position["periods"]): states[FINAL]} if FINAL in states else {}
            return cls(Cursor(done, periods), final, rank=rank)
        if "states" not in position:
            return _of_version_1(checkpoint, job, periods)
        standing = cls(Cursor(done, position["smoothed"]), states, rank=rank, stretch=position["stretch"])
        standing.step, solved = (
            own and FactorStep(*map(own.get, _STEP_KEYS)) for own in map(position.get, _TRIP)
        )
        standing.trip = PassProgress.restored(checkpoint)
        if solved is not None:
            arrays = (ref := bundles["solved"][0]).load()
            compression = (
                Compression(arrays["transform"], states[solved.target].rank) if solved.compresses else None
            )
            standing.solved = Solved(solved, arrays["sums"], compression, ref)
        return standing

    def recorded(
        self, job: Job, periods: int, array_store: ArrayStore
    ) -> tuple[dict[str, Any], dict[str, list[ArrayRef]]]:
        """The position and the bundles of a checkpoint, but for those of `trip`. The states must be saved."""
        states = {name: holding.recorded() for name, holding in self.states.items()}
        steps = (self.step, self.finishing)
        position = identity(job) | {
            "periods": periods,
            "done": self.cursor.done,
            "smoothed": self.cursor.smoothed,
            "stretch": self.stretch,
            "rank": self.rank,
            "states": {name: record for name, (record, _) in states.items()},
            **{
                key: step and dict(zip(_STEP_KEYS, step, strict=True))
                for key, step in zip(_TRIP, steps, strict=True)
            },
        }
        bundles = {name: refs for name, (_, refs) in states.items()}
        return position, bundles | ({"solved": [self.solved.saved(array_store)]} if self.solved else {})


def identity(job: Job) -> dict[str, Any]:
    """The entries by which a checkpoint is known to be this job's."""
    return {"algorithm": ALGORITHM, "kind": job.kind, "window": job.window}


def final_state(checkpoint: Checkpoint | None) -> tuple[int, Holding | None]:
    """The periods of a run, and its state after the last if it kept that."""
    record = None if checkpoint is None else checkpoint.position.get("states", {}).get(FINAL)
    if checkpoint is None or record is None:
        return 0, None
    return checkpoint.position["periods"], Holding.restored(record, checkpoint.bundles[FINAL])


def _of_version_1(checkpoint: Checkpoint, job: Job, periods: int) -> Standing:
    """Version 1 took the whole sample as one stretch, and a round trip for each half of a step."""
    position = checkpoint.position
    done, stop = position["done"], position.get("stop")
    if stop is None:
        return Standing(Cursor(done, job.first))
    kind = "filter" if job.kind != "smooth" else "whole" if stop == periods else "errors"
    step, trip = FactorStep(kind, 0, done, stop, window=job.window), PassProgress.restored(checkpoint)  # type: ignore[arg-type]
    if position["stage"] == "reduce":
        return Standing(Cursor(done, periods), step=step, trip=trip)
    solved = Solved(step, np.asarray(trip.sums))
    return Standing(Cursor(done, periods), solved=solved, trip=PassProgress(trip.finished))
