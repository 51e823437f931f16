"""How far a job has come, and that as a checkpoint. The keys are those of the store's format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor.compression import Compression
from tvpdist.methods.factor.partitioned_state import PartitionedState
from tvpdist.methods.factor.schedule import FINAL, Cursor, FactorStep, Kind, forward
from tvpdist.methods.protocol import Job
from tvpdist.parallel.passes import PassProgress
from tvpdist.store.sink import ArrayRef, ArrayStore, Checkpoint

ALGORITHM = "factor"
#: The store's names for the fields of `FactorStep`.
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
            arrays = {"sums": self.sums}
            if self.compression is not None:
                arrays["transform"] = self.compression.transform
            self.ref = array_store.put(arrays)
        return self.ref

    @classmethod
    def restored(cls, step: FactorStep, ref: ArrayRef, states: Mapping[str, PartitionedState]) -> "Solved":
        arrays = ref.load()
        compression = None
        if step.compresses:
            assert step.target is not None
            compression = Compression(arrays["transform"], states[step.target].rank)
        return cls(step, arrays["sums"], compression, ref)


@dataclass
class Position:
    """Where a job stands. In the present round trip, the partitions finish `solved` and begin `step`."""

    #: As it was before `solved`.
    cursor: Cursor
    states: dict[str, PartitionedState] = field(default_factory=dict)
    solved: Solved | None = None
    step: FactorStep | None = None
    #: The partitions that have reported in the present round trip, and the sum of their moments.
    reports: PassProgress = field(default_factory=PassProgress)
    #: The most shared columns that any state has had.
    rank: int = 0
    #: Fixed once a run has begun, since a smoother's kept states depend on it.
    stretch_length: int | None = None

    @property
    def finishing(self) -> FactorStep | None:
        return None if self.solved is None else self.solved.step

    @classmethod
    def restored(cls, checkpoint: Checkpoint | None, job: Job, periods: int) -> "Position":
        """What still holds of a checkpoint, which may be from before the panel grew."""
        if checkpoint is None or not identity(job).items() <= checkpoint.position.items():
            return cls(Cursor(job.first, periods))
        record = checkpoint.position
        states = {
            name: PartitionedState.restored(entry, checkpoint.bundles[name])
            for name, entry in record.get("states", {}).items()
        }
        done = max(record["done"], job.first)
        rank = record.get("rank", 0)
        if record.get("periods") != periods:
            # The state that was final is now one that the forward pass can go on from.
            kept = {forward(record["periods"]): states[FINAL]} if FINAL in states else {}
            return cls(Cursor(done, periods), kept, rank=rank)
        if "states" not in record:
            return _of_version_1(checkpoint, job, periods)
        solved = None
        if (finishing := _restored_step(record.get("solved"))) is not None:
            solved = Solved.restored(finishing, checkpoint.bundles["solved"][0], states)
        return cls(
            cursor=Cursor(done, record["smoothed"]),
            states=states,
            solved=solved,
            step=_restored_step(record.get("begun")),
            reports=PassProgress.restored(checkpoint),
            rank=rank,
            stretch_length=record["stretch"],
        )

    def recorded(
        self, job: Job, periods: int, array_store: ArrayStore
    ) -> tuple[dict[str, Any], dict[str, list[ArrayRef]]]:
        """A checkpoint's position and bundles, without those of `reports`. The states must be saved."""
        states = {}
        bundles = {}
        for name, state in self.states.items():
            states[name], bundles[name] = state.recorded()
        if self.solved is not None:
            bundles["solved"] = [self.solved.saved(array_store)]
        record = identity(job) | {
            "periods": periods,
            "done": self.cursor.done,
            "smoothed": self.cursor.smoothed,
            "stretch": self.stretch_length,
            "rank": self.rank,
            "states": states,
            "begun": _recorded_step(self.step),
            "solved": _recorded_step(self.finishing),
        }
        return record, bundles


def _recorded_step(step: FactorStep | None) -> dict[str, Any] | None:
    return None if step is None else dict(zip(_STEP_KEYS, step, strict=True))


def _restored_step(record: Any) -> FactorStep | None:
    return None if record is None else FactorStep(*(record.get(key) for key in _STEP_KEYS))


def identity(job: Job) -> dict[str, Any]:
    """The entries by which a checkpoint is known to be this job's."""
    return {"algorithm": ALGORITHM, "kind": job.kind, "window": job.window}


def final_state(checkpoint: Checkpoint | None) -> tuple[int, PartitionedState | None]:
    """The periods of a run and its state after the last of them, or (0, None) if it did not keep that."""
    if checkpoint is None or FINAL not in checkpoint.position.get("states", {}):
        return 0, None
    record = checkpoint.position
    return record["periods"], PartitionedState.restored(record["states"][FINAL], checkpoint.bundles[FINAL])


def _of_version_1(checkpoint: Checkpoint, job: Job, periods: int) -> Position:
    """Version 1 took the whole sample as one stretch, and a round trip for each half of a step."""
    record = checkpoint.position
    done = record["done"]
    stop = record.get("stop")
    if stop is None:
        return Position(Cursor(done, job.first))
    kind: Kind = "filter"
    if job.kind == "smooth":
        kind = "whole" if stop == periods else "errors"
    step = FactorStep(kind, 0, done, stop, window=job.window)
    reports = PassProgress.restored(checkpoint)
    if record["stage"] == "reduce":
        return Position(Cursor(done, periods), step=step, reports=reports)
    solved = Solved(step, np.asarray(reports.sums))
    return Position(Cursor(done, periods), solved=solved, reports=PassProgress(reports.finished))
