"""What the filter and the smoother ask of an engine, wherever its states live."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from tvpdist.arrays import Floats
from tvpdist.methods.dense.records import Paths
from tvpdist.store.sink import ArrayRef, ArrayStore, InMemoryRef


class Contradiction(Exception):
    """The data break an exact constraint. The period counts from the first one given to the engine."""

    def __init__(self, period: int, equation: int) -> None:
        super().__init__(period, equation)
        self.period = period
        self.equation = equation


@dataclass(frozen=True)
class Saved:
    """A state in an array store: bundle n holds the rows rows[n]:rows[n + 1]."""

    rows: Sequence[int]
    refs: Sequence[ArrayRef]

    def in_memory(self) -> "Saved":
        return Saved(self.rows, [InMemoryRef(ref.load()) for ref in self.refs])


class Engine(Protocol):
    """Runs the operations. A call uses up the states that it is given; `copy` those still needed."""

    #: How many periods to hand over at once: enough to be efficient, few enough to stop soon.
    stretch_length: int

    def reversed(self) -> "Engine":
        """The engine whose `filter` goes back in time. For random walks that is this one."""

    def start(self) -> Any:
        """The prior, or with none a blank state."""

    def blank(self) -> Any:
        """The state that says nothing."""

    def copy(self, state: Any) -> Any:
        """A state that later calls on this one leave alone."""

    def filter(
        self, state: Any, y: Floats, x: Floats, opening: bool, paths: Paths, sigmas: Floats | None = None
    ) -> tuple[Any, Paths]:
        """For each period, merge(drift(state), period). A sample's opening period has no drift.

        `sigmas` holds the Σ of each period, if it moves.
        """

    def smooth(
        self, state: Any, backward: Any, y: Floats, x: Floats, paths: Paths, sigmas: Floats | None = None
    ) -> tuple[Any, Any, Paths]:
        """For each period, last first, merge(forward, drift(backward)); then observe it backward.

        `state` is the forward state of the first period. Returns the last period's smoothed state and
        the new backward state. `paths` gets the prediction errors of all periods but the first.
        """

    def save(self, state: Any, array_store: ArrayStore) -> Saved:
        """Write the state in the form of `packing`, which any engine can load. It is not used up."""

    def load(self, saved: Saved) -> Any:
        """The reverse of `save`."""
