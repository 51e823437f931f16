"""What a running job reports to. This sink keeps all in memory and asks for no checkpoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from tvpdist.arrays import Floats

Bundle = Mapping[str, np.ndarray]

#: The names of the arrays that a job produces, in the store's format.
PATHS = ("params", "bse", "fitted", "errors", "errors_se", "llf_obs")


def path_shapes(periods: int, equations: int, coefficients: int) -> dict[str, tuple[int, ...]]:
    """The arrays that a job produces. `errors` are one-step-ahead prediction errors."""
    return {
        "params": (periods, coefficients),
        "bse": (periods, coefficients),
        "fitted": (periods, equations),
        "errors": (periods, equations),
        "errors_se": (periods, equations),
        "llf_obs": (periods,),
    }


class ArrayRef(Protocol):
    """Names a bundle in an array store. It is small, and any process can read the bundle by it."""

    def load(self) -> Bundle: ...


class ArrayStore(Protocol):
    """Where any process can put bundles, durably, for a checkpoint that is not yet committed."""

    def put(self, bundle: Bundle) -> ArrayRef: ...


@dataclass(frozen=True)
class InMemoryRef:
    """The reference to a bundle that is on no disk."""

    bundle: Bundle

    def load(self) -> Bundle:
        return self.bundle


class MemoryArrayStore:
    def put(self, bundle: Bundle) -> ArrayRef:
        return InMemoryRef(bundle)


@dataclass(frozen=True)
class WrittenColumns:
    """What a worker hands back for the columns that it produced."""

    #: (path, first period, first column, values) of whatever the worker could not store itself.
    blocks: Sequence[tuple[str, int, int, Floats]]
    #: The checksums of the chunks that it did store.
    chunks: Mapping[str, int]


class ColumnWriter:
    """Lets any process deliver columns of the paths. It is cheap to pickle."""

    def write(self, values: Mapping[str, tuple[int, Floats]], periods: slice = slice(None)) -> WrittenColumns:
        """Take (first column, values in `periods`) by path. Pass the result to `ResultSink.accept`."""
        return WrittenColumns([(name, periods.start or 0, *placed) for name, placed in values.items()], {})


@dataclass(frozen=True)
class Checkpoint:
    """How far a job has come (JSON values), and the bundles that it needs to go on from there.

    A reference may stand in many successive checkpoints. A finished dense filter or smoother
    leaves the state after the last period under the name "final".
    """

    position: Mapping[str, Any]
    bundles: Mapping[str, Sequence[ArrayRef]]

    @property
    def algorithm(self) -> str | None:
        """Names the method that wrote the checkpoint, and that alone can read it."""
        return self.position.get("algorithm")


class ResultSink:
    """Receives a job's results as they are produced. What is never written reads as NaN."""

    #: A job cuts its work at multiples of this many periods, if it is set.
    checkpoint_every: int | None = None
    #: None where nothing is stored: the job then commits only when it ends.
    array_store: ArrayStore | None = None
    _latest: Checkpoint | None = None

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._shapes = shapes

    @cached_property
    def paths(self) -> dict[str, Any]:
        return {name: np.full(shape, np.nan) for name, shape in self._shapes.items()}

    def in_place(self, names: Sequence[str]) -> Mapping[str, Floats] | None:
        """The paths themselves, for a job that will write every value of those that it names.

        None if the sink has more to do with results than to keep them, as every subclass has.
        """
        if type(self) is not ResultSink:
            return None
        if "paths" not in vars(self):
            self.paths = {
                name: np.empty(shape) if name in names else np.full(shape, np.nan)
                for name, shape in self._shapes.items()
            }
        return self.paths

    def write(self, periods: slice, values: Mapping[str, Floats]) -> None:
        """Record whole rows of some paths. Rows may come in any order, and again after a fault."""
        for name, rows in values.items():
            self.paths[name][periods] = rows

    def column_writer(self) -> ColumnWriter:
        return ColumnWriter()

    def accept(self, written: WrittenColumns) -> None:
        """Record the columns that a `ColumnWriter` was given. The next commit covers them."""
        for name, top, left, block in written.blocks:
            self.paths[name][top : top + block.shape[0], left : left + block.shape[1]] = block

    def latest(self) -> Checkpoint | None:
        """The newest sound checkpoint."""
        return self._latest

    def latest_of(self, algorithm: str) -> Checkpoint | None:
        """The newest sound checkpoint, if this algorithm wrote it."""
        latest = self.latest()
        return latest if latest is not None and latest.algorithm == algorithm else None

    def due(self, periods: int) -> bool:
        """Count `periods` more periods of work, and say whether to commit now."""
        return False

    def commit(self, checkpoint: Checkpoint) -> None:
        """Make the checkpoint and all that was written durable; then raise Stopped if a signal came."""
        self._latest = checkpoint
