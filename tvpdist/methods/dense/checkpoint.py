"""The dense method's checkpoint. The strings here are keys of the store's format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tvpdist.methods.dense.engine import Saved
from tvpdist.store.sink import Checkpoint

ALGORITHM = "dense"


@dataclass
class DenseCheckpoint:
    """What a dense run's checkpoint says."""

    #: Whether the states keep separate blocks apart (see `Problem`).
    separate: bool
    #: The filter's results are written for this many periods.
    filtered: int = 0
    forward: dict[int, Saved] = field(default_factory=dict)
    #: The smoother's way back: its `form`, the sample's `periods`, and the `end` of what is left.
    smoother: Mapping[str, Any] | None = None
    backward: Saved | None = None

    def written(self, periods: int) -> Checkpoint:
        names = {at: "final" if at == periods else f"forward-{at}" for at in self.forward}
        states = {names[at]: saved for at, saved in self.forward.items()}
        if self.backward is not None:
            states["backward"] = self.backward
        position = {
            "algorithm": ALGORITHM,
            "separate": self.separate,
            "filtered": self.filtered,
            "forward": {name: at for at, name in names.items()},
            "rows": {name: list(saved.rows) for name, saved in states.items()},
            "smoother": self.smoother,
        }
        return Checkpoint(position, {name: saved.refs for name, saved in states.items()})

    @staticmethod
    def read(checkpoint: Checkpoint | None) -> "DenseCheckpoint | None":
        if checkpoint is None or checkpoint.algorithm != ALGORITHM:
            return None
        position = checkpoint.position
        states = {name: Saved(rows, checkpoint.bundles[name]) for name, rows in position["rows"].items()}
        forward = {at: states[name] for name, at in position["forward"].items()}
        return DenseCheckpoint(
            position["separate"], position["filtered"], forward, position["smoother"], states.get("backward")
        )
