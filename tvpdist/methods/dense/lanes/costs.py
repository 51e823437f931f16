"""Which models go into lanes, and at what cost. Nothing here needs the kernels."""

import numpy as np

from tvpdist.linalg._jit.vectors import WIDTH
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.features import LANES
from tvpdist.methods.protocol import Model

#: With fewer regressions the dense steps take milliseconds too, and keep more states to return to.
FEWEST = 64
#: The lanes' steps cost k³, and those of the covariance form k².
_MOST_COEFFICIENTS = 16
#: What a batch's states should take, to stay in the processor's caches: those in use, and those kept.
_STATE_BYTES, _HISTORY_BYTES = 256_000, 8_000_000


def suits(model: Model, arrangement: Arrangement) -> bool:
    """Whether these are many small regressions that nothing ties together."""
    count = len(arrangement.widths)
    separate = len(arrangement.blocks) == count + 1
    return (
        count >= FEWEST
        and separate
        and arrangement.shape[1] <= _MOST_COEFFICIENTS
        and LANES.takes(model.features)
    )


def period_seconds(arrangement: Arrangement) -> float:
    """Of a filtered period of all regressions. A smoothed one takes about twice as long."""
    k = arrangement.widths.astype(float)
    return float(np.sum(4e-9 * (k + 1) + 1e-10 * k**3))


def packed_size(k: int) -> int:
    return k * (k + 3) // 2


def batch_size(k: int, kept: int) -> int:
    """How many regressions to take through time together, if `kept` states of each are kept."""
    group_bytes = 8 * WIDTH * packed_size(k)
    groups = min(_STATE_BYTES // (2 * group_bytes), _HISTORY_BYTES // (max(kept, 1) * group_bytes))
    return max(groups, 1) * WIDTH


def history_bytes(arrangement: Arrangement, kept: int) -> int:
    """The most that one thread holds, if it keeps so many states of each regression in its batch."""
    k = arrangement.shape[1]
    one_group = 8 * WIDTH * packed_size(k) * kept
    return max(one_group, min(_HISTORY_BYTES, one_group * len(arrangement.widths) // WIDTH))
