"""The words that all routes share: a model, a job to do on it, the means at hand, and a plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from tvpdist.memory import size_text
from tvpdist.progress import Progress
from tvpdist.storage.journal import Journal

if TYPE_CHECKING:
    from distributed import Client

    from tvpdist.data.panel import Panel
    from tvpdist.noise import Covariances, Prior

#: What a finished job has to say about itself, as JSON values.
Notes = Mapping[str, Any]


@dataclass(frozen=True)
class Model:
    panel: "Panel"
    noise: "Covariances"
    prior: "Prior | None" = None


@dataclass(frozen=True)
class Job:
    kind: Literal["filter", "smooth", "rolling"]
    se: bool = True
    window: int | None = None
    method: str = "auto"
    #: A smoother need not go back beyond this period.
    first: int = 0


@dataclass(frozen=True)
class Resources:
    client: "Client | None" = None
    stripes: int | None = None
    #: Bytes that each process may use for the job; by default, what the machine or the worker has.
    memory: int | None = None
    #: Plan for this many workers that have not been started yet.
    workers: int | None = None


@dataclass(frozen=True)
class Plan:
    """One way to do a job, with what it will cost."""

    #: In words, such as "dense factor, in this process".
    route: str
    run: Callable[[Journal, Progress], Notes] = field(repr=False)
    #: A rough time, for comparing routes.
    seconds: float
    stripes: int
    #: Bytes of the busiest process, beyond the interpreter, the data and the results.
    memory: int
    #: Bytes of checkpoints and spilled stripes.
    disk: int
    #: Where workers write whole columns: the equations at which their partitions begin, and then G.
    chunks: tuple[int, ...] | None = None

    def __str__(self) -> str:
        stripes = f"{self.stripes:,} stripe{'s' * (self.stripes != 1)}"
        return (
            f"Plan: {self.route}; {stripes}; about {size_text(self.memory)} of memory per process "
            f"and {size_text(self.disk)} of disk"
        )
