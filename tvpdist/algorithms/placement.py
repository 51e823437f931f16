"""Fitting dense states to the processes at hand, and carrying on when some of those die."""

import shutil
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from tvpdist.algorithms.job import Resources
from tvpdist.algorithms.problem import Problem
from tvpdist.arrays import Ints
from tvpdist.engines.base import WorkersLost
from tvpdist.engines.pools import DaskPool, SpillingPool, spill_folder
from tvpdist.engines.striping import STRIPES_IN_MEMORY, Striping, cut, heaviest
from tvpdist.engines.workers import wait_for_a_worker, worker_memory
from tvpdist.errors import InputError
from tvpdist.memory import machine_memory, require, size_text
from tvpdist.progress import Progress
from tvpdist.storage.journal import Checkpoint, Journal

if TYPE_CHECKING:
    from distributed import Client

    from tvpdist.engines.striped import StripedEngine

Result = TypeVar("Result")

#: The share of the memory that goes to what could also be recomputed or spilled.
COMFORT = 0.4
_STRIPES_PER_WORKER = 4
#: The first worker is dealt the heaviest stripe of each round, and all others wait for its top one.
_TOP_STRIPE = 0.7
_RETRIES = 5
_IN_HAND = 32_000_000


class Placement(NamedTuple):
    engine: "Callable[[], StripedEngine]"
    stripes: int
    #: Bytes in each process, and on disk in all.
    memory: int
    spilled: int


def means(resources: Resources) -> tuple[int, int]:
    """The number of workers (0 for none), and the bytes that a process may use."""
    limits = [resources.memory or machine_memory()]
    if resources.client is None:
        return resources.workers or 0, limits[0]
    threads = sum(resources.client.nthreads().values())
    return max(threads, resources.workers or 1), min(limits[0], worker_memory(resources.client) or limits[0])


def periods_in_hand(problem: Problem, allowed: int) -> tuple[int, int]:
    """How many periods' data and results to hold at one time, and their bytes."""
    each = 16 * (3 * problem.arrangement.shape[0] + 4 * len(problem.arrangement.widths))
    periods = max(1, min(problem.periods, min(_IN_HAND, allowed // 10) // each))
    return periods, periods * each


def striped_engine(
    problem: Problem, offsets: Ints, resources: Resources, workers: int, allowed: int, live_states: int
) -> Placement:
    """Cut states that have these row offsets into stripes that fit, or refuse."""
    from tvpdist.engines.striped import StripedEngine

    equations, size = len(offsets) - 1, int(offsets[-1])
    # The coordinator holds Σ's root, and a period as a state with its workspace.
    fixed = 8 * (4 * equations**2 + 160 * size) + periods_in_hand(problem, allowed)[1]
    allowance = int(min(0.6 * allowed, allowed - fixed)) // STRIPES_IN_MEMORY
    count = resources.stripes or max(1, _STRIPES_PER_WORKER * workers, 5 * size**2 // max(allowance, 1))
    top = _TOP_STRIPE if workers > 1 and resources.stripes is None else 1.0
    cuts = cut(offsets, count, top)
    while resources.stripes is None and heaviest(offsets, cuts) > allowance and count < equations:
        count += 1 + count // 10
        cuts = cut(offsets, count, top)
    needed = fixed + STRIPES_IN_MEMORY * heaviest(offsets, cuts)
    remedy = "allow more with memory=" + (", or ask for more stripes" if len(cuts) <= equations else "")
    require(needed, allowed, f"this job, in {len(cuts) - 1:,} stripes,", remedy)
    live, processes = live_states * 4 * size**2, max(workers, 1)
    budget = min(allowed - needed, int(COMFORT * allowed))
    spilled = max(0, live - budget * processes)
    if spilled and not workers:
        _require_disk(spilled)
    striping = Striping(cuts, processes, allowance)

    def engine() -> StripedEngine:
        client = resources.client
        pool = SpillingPool(budget) if client is None else DaskPool(client)
        return StripedEngine(pool, striping, problem.system, problem.prior)

    return Placement(engine, len(cuts) - 1, needed + (live - spilled) // processes, spilled)


def _require_disk(needed: int) -> None:
    if needed > (free := shutil.disk_usage(spill_folder()).free):
        raise InputError(
            f"this job needs {size_text(needed)} of disk for stripes that do not fit in memory, but "
            f"{spill_folder()} has {size_text(free)} free; point TMPDIR at a larger disk"
        )


def despite_losses(
    attempt: Callable[[], Result], client: "Client | None", journal: Journal, progress: Progress
) -> Result:
    """Run `attempt`, which resumes from the journal, again whenever workers were lost."""
    if client is None:
        return attempt()

    def heed_signals() -> None:
        if journal.due(0):
            journal.commit(journal.latest() or Checkpoint({}, {}))

    failures, reached = 0, None
    while True:
        wait_for_a_worker(client, heed_signals)
        try:
            return attempt()
        except WorkersLost as loss:
            latest = journal.latest()
            position = None if latest is None else latest.position
            failures, reached = failures + 1 if position == reached else 1, position
            if failures > _RETRIES:
                raise InputError(
                    f"workers were lost {failures} times with no progress in between ({loss}). If they run "
                    "out of memory, give them more or lower memory=; with store= less work is lost"
                ) from loss
            progress.say("A worker was lost; going on from the last checkpoint")
