"""Which models go into lanes, and at what cost. Nothing here needs the kernels."""

import numpy as np

from tvpdist.linalg._jit.cache import LANES
from tvpdist.methods.dense.system import Arrangement

WIDTH = 4 * LANES
#: With fewer regressions, the dense method takes milliseconds too, and keeps more states to return to.
_FEWEST = 64
#: The lanes' steps cost k³, and the covariance form's k².
_WIDEST = 16
#: What a batch's states should take, to stay in the processor's caches: those in use, and those kept.
_STATE_BYTES, _HISTORY_BYTES = 256_000, 8_000_000


def packed_size(k: int) -> int:
    return k * (k + 3) // 2


def batch_size(k: int, kept: int) -> int:
    """How many regressions to take through time together, if `kept` states of each are kept."""
    group_bytes = 8 * WIDTH * packed_size(k)
    groups = min(_STATE_BYTES // (2 * group_bytes), _HISTORY_BYTES // (max(kept, 1) * group_bytes))
    return max(groups, 1) * WIDTH
