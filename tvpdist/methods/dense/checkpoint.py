"""The dense method's checkpoint. The strings here are keys of the store's format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvpdist.arrays import Flags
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
    #: Forward states, by the number of periods that each has seen.
    forward: dict[int, Saved] = field(default_factory=dict)
    #: The smoother's backward pass: its `form`, the sample's `periods`, the `end` of what is left, and the
    #: first period that `backward` has seen (`behind`).
    smoother: Mapping[str, Any] | None = None
    backward: Saved | None = None
    #: The stretches [start, stop] of periods whose results came from the covariance form.
    covariance: list[list[int]] = field(default_factory=list)

    def written(self, periods: int) -> Checkpoint:
        """In the store's form, for a sample of so many periods."""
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
            "covariance": self.covariance,
        }
        return Checkpoint(position, {name: saved.refs for name, saved in states.items()})

    @staticmethod
    def read(checkpoint: Checkpoint | None) -> "DenseCheckpoint | None":
        """None unless the checkpoint is the dense method's."""
        if checkpoint is None or checkpoint.algorithm != ALGORITHM:
            return None
        position = checkpoint.position
        states = {name: Saved(rows, checkpoint.bundles[name]) for name, rows in position["rows"].items()}
        forward = {at: states[name] for name, at in position["forward"].items()}
        return DenseCheckpoint(
            separate=position["separate"],
            filtered=position["filtered"],
            forward=forward,
            smoother=position["smoother"],
            backward=states.get("backward"),
            covariance=position.get("covariance", []),
        )


def stretches(flags: Flags) -> list[list[int]]:
    """The [start, stop] of each stretch of periods whose flags are true."""
    edged = np.zeros(len(flags) + 2, bool)
    edged[1:-1] = flags
    changes = np.flatnonzero(edged[1:] != edged[:-1])
    found: list[list[int]] = changes.reshape(-1, 2).tolist()
    return found


def flagged(some: list[list[int]], periods: int) -> Flags:
    """The reverse of `stretches`."""
    flags = np.zeros(periods, bool)
    for start, stop in some:
        flags[start:stop] = True
    return flags


def arithmetic_notes(covariance: Flags) -> dict[str, int]:
    """How many of a job's periods went each way."""
    count = int(np.count_nonzero(covariance))
    return {"covariance_periods": count, "orthogonal_periods": len(covariance) - count}
