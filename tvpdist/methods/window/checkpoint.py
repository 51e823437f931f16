"""A rolling job's checkpoint. A window depends on its own periods alone, so it holds no state."""

from typing import Any

from tvpdist.store.sink import Checkpoint

ALGORITHM = "window"


def window_checkpoint(done: int, **notes: Any) -> Checkpoint:
    """After so many periods."""
    return Checkpoint({"algorithm": ALGORITHM, "done": done, **notes}, {})
