"""Which models go into lanes, and at what cost. Nothing here needs the kernels."""

from typing import NamedTuple

import numpy as np

from tvpdist.linalg._jit.vectors import WIDTH
from tvpdist.linalg.blas_threads import thread_count
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.features import LANES
from tvpdist.methods.protocol import Model
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.parallel.partition import even_cuts, footprint

#: With fewer regressions the dense steps take milliseconds too, and keep more states to return to.
FEWEST = 64
#: The lanes' steps cost k³, and those of the covariance form k².
MOST_COEFFICIENTS = 16
#: What a batch's states should take, to stay in the processor's caches: those in use, and those kept.
_STATE_BYTES = 256_000
_HISTORY_BYTES = 8_000_000


def suits(model: Model, arrangement: Arrangement) -> bool:
    """Whether these are many small regressions that nothing ties together."""
    count = len(arrangement.widths)
    separate = len(arrangement.blocks) == count + 1
    return (
        count >= FEWEST
        and separate
        and arrangement.shape[1] <= MOST_COEFFICIENTS
        and LANES.takes(model.features)
    )


def period_seconds(arrangement: Arrangement) -> float:
    """Of a filtered period of all regressions. A smoothed one takes about twice as long."""
    k = arrangement.widths.astype(float)
    return float(np.sum(4e-9 * (k + 1) + 1e-10 * k**3))


def packed_size(k: int, common: int = 0) -> int:
    """The entries of a state, with so many columns for a common start."""
    return k * (k + 3) // 2 + k * common


def batch_size(k: int, kept: int, common: int = 0) -> int:
    """How many regressions to take through time together, if `kept` states of each are kept."""
    group_bytes = 8 * WIDTH * packed_size(k, common)
    groups = min(_STATE_BYTES // (2 * group_bytes), _HISTORY_BYTES // (max(kept, 1) * group_bytes))
    return max(groups, 1) * WIDTH


def history_bytes(arrangement: Arrangement, kept: int, common: int = 0) -> int:
    """The most that one thread holds, if it keeps so many states of each regression in its batch."""
    k = arrangement.shape[1]
    one_group = 8 * WIDTH * packed_size(k, common) * kept
    return max(one_group, min(_HISTORY_BYTES, one_group * len(arrangement.widths) // WIDTH))


class Division(NamedTuple):
    """How a filter or a smoother in lanes is cut up."""

    #: The equations at which the partitions begin, and then G.
    cuts: tuple[int, ...]
    #: Those that share a partition's lanes.
    threads: int
    seconds: float
    #: The bytes of the busiest process.
    memory: int


def divide(
    panel: Panel, arrangement: Arrangement, merges: bool, resources: Resources, common: int = 0
) -> Division | None:
    """For a job that `merges` two filters' states or not. None if one group of lanes would not fit."""
    capacity = resources.capacity()
    each = footprint(panel)
    history = history_bytes(arrangement, len(panel) if merges else 0, common)
    most = capacity.partition // each
    if most < WIDTH or history > capacity.memory // 8:
        return None
    cuts = even_cuts(len(arrangement.widths), most, capacity.threads, resources.stripes)
    if cuts[1] > 2 * most:
        return None
    if capacity.threads:  # workers run a partition on each of theirs
        threads = 1
    else:
        affordable = capacity.memory // 4 // max(history, 1)
        threads = max(1, min(thread_count(), affordable))
    passes = 2 if merges else 1
    if common:  # one more pass finds γ, and each has about twice the columns
        passes = 2 * (passes + 1)
    seconds = passes * len(panel) * period_seconds(arrangement) / max(capacity.threads, 1)
    return Division(cuts, threads, seconds, threads * history + cuts[1] * each)
