"""Planning how a dense state is cut into stripes that fit the processes at hand."""

import math
import shutil
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.errors import InputError
from tvpdist.memory import require, size_text
from tvpdist.methods.dense.costs import COMFORT, periods_in_hand
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.stripes.costs import COVARIANCE_STRIPES, ORTHOGONAL_STRIPES
from tvpdist.methods.dense.stripes.striping import STRIPES_IN_MEMORY, Striping, cut, heaviest
from tvpdist.parallel.executor import Resources
from tvpdist.parallel.partition import weighted_cuts
from tvpdist.parallel.pools import spill_folder

if TYPE_CHECKING:
    from tvpdist.methods.dense.stripes.engine import StripedEngine


#: The top stripe's size beside the others'. Its worker is dealt the heaviest stripes, and all wait for this.
_TOP_STRIPE = 0.7


class Placement(NamedTuple):
    engine: "Callable[[], StripedEngine]"
    striping: Striping
    #: Bytes in each process, and on disk in all.
    memory: int
    spilled: int


def striped_engine(
    problem: Problem,
    offsets: Ints,
    resources: Resources,
    workers: int,
    allowed: int,
    live_states: int,
    extra: int = 0,
) -> Placement:
    """Cut states that have these row offsets into stripes that fit, or refuse.

    `extra` is what else a process must hold, in bytes.
    """
    from tvpdist.methods.dense.stripes.engine import StripedEngine

    equations = len(offsets) - 1
    size = int(offsets[-1])
    # The coordinator holds Σ's root, and a period as a state with its workspace.
    _, data_bytes = periods_in_hand(problem.arrangement, problem.periods, allowed)
    fixed = extra + 8 * (4 * equations**2 + 160 * size) + data_bytes
    allowance = int(min(0.6 * allowed, allowed - fixed)) // STRIPES_IN_MEMORY
    count = resources.stripes or max(1, ORTHOGONAL_STRIPES * workers, 5 * size**2 // max(allowance, 1))
    top = _TOP_STRIPE if workers > 1 and resources.stripes is None else 1.0
    cuts = cut(offsets, count, top)
    while resources.stripes is None and heaviest(offsets, cuts) > allowance and count < equations:
        count += 1 + count // 10
        cuts = cut(offsets, count, top)
    needed = fixed + STRIPES_IN_MEMORY * heaviest(offsets, cuts)
    remedy = "allow more with memory="
    if len(cuts) <= equations:
        remedy += ", or ask for more stripes"
    require(needed, allowed, f"this job, in {len(cuts) - 1:,} stripes,", remedy)
    live = live_states * 4 * size**2
    processes = max(workers, 1)
    budget = min(allowed - needed, int(COMFORT * allowed))
    spilled = max(0, live - budget * processes)
    if spilled and not workers:
        _require_disk(spilled)
    striping = Striping(cuts, processes, allowance)

    def engine() -> StripedEngine:
        return StripedEngine(resources.executor.pool(budget), striping, problem.system, problem.prior)

    return Placement(engine, striping, needed + (live - spilled) // processes, spilled)


def covariance_striping(offsets: Ints, orthogonal: Striping, stripes: int | None) -> Striping:
    """Stripes of equal height, as many for each worker, that are within the allowance even as whole rows.

    Workers allow half as much as for roots. These tasks are short, and fill memory faster than Dask spills.
    """
    allowance = orthogonal.allowance // min(orthogonal.workers, 2)
    rows = max(allowance // (8 * int(offsets[-1])), 1)
    step = COVARIANCE_STRIPES * orthogonal.workers
    count = stripes or step * math.ceil(offsets[-1] / rows / step)
    return Striping(weighted_cuts(np.diff(offsets), count), orthogonal.workers, allowance)


def _require_disk(needed: int) -> None:
    free = shutil.disk_usage(spill_folder()).free
    if needed > free:
        raise InputError(
            f"this job needs {size_text(needed)} of disk for stripes that do not fit in memory, but "
            f"{spill_folder()} has {size_text(free)} free; point TMPDIR at a larger disk"
        )
