"""How a state is cut into stripes, and the stripes' work into tasks that fit in memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.parallel.partition import weighted_cuts

#: A process needs room for this many stripes: a task's arguments and results, and copies in transit.
STRIPES_IN_MEMORY = 14
_LOWER_STRIPES_PER_TASK = 3
_STRIPES_PER_BATCH = 2


@dataclass(frozen=True)
class Striping:
    #: Stripe r has the regressions cuts[r]:cuts[r + 1].
    cuts: Ints
    workers: int
    #: The bytes that a stripe may have. Tasks take as many lighter ones as that allows.
    allowance: int

    @property
    def room(self) -> int:
        """The bytes of other stripes that one task may read."""
        return _LOWER_STRIPES_PER_TASK * self.allowance

    def groups_below(self, stripe: int, lows: Ints) -> Iterator[range]:
        """The stripes below this one, lowest first, in groups whose reflectors one task applies.

        The nearest come last and are waited for, so with several workers their groups are the smallest.
        A group ends with the same worker's next stripe, and never just below it. Otherwise the task would
        be ready when that stripe is done, and would start before its reflectors were handed to the others.
        """
        sizes = _sizes(lows, lows)
        start = stripe + 1
        same_worker = stripe + self.workers
        groups: list[range] = []
        while start < len(sizes) or not groups:
            most = min(start - stripe - 1, same_worker - start) if start < same_worker else len(sizes)
            fitting = np.searchsorted(np.cumsum(sizes[start:]), self.room)
            count = max(1, min(most, int(fitting)))
            groups.append(range(start, min(len(sizes), start + count)))
            start = groups[-1].stop
        return reversed(groups)

    def bundles(self, stripes: range, lows: Ints, workers: int) -> list[list[int]]:
        """The stripes in groups that share one of so many workers, and are within the allowance together."""
        sizes = _sizes(lows, lows)
        bundles: list[list[int]] = []
        for seat in range(workers):
            free_bytes = 0
            for stripe in stripes[seat::workers]:
                if sizes[stripe] >= free_bytes:
                    bundles.append([])
                    free_bytes = self.allowance
                bundles[-1].append(stripe)
                free_bytes -= sizes[stripe]
        return bundles

    def batches(self, lows: Ints, new_lows: Ints) -> Iterator[int]:
        """The top stripe of each group, lowest first, whose B rows the coordinator takes at once.

        The top quarter finish their drift last. With several workers they go in batches of their own, so
        that the coordinator works while they drift, and the workers have reflectors to apply afterwards.
        """
        sizes = _sizes(new_lows, lows)
        stop = len(lows) - 1
        late = math.ceil(stop / 4) if self.workers > 1 else 0
        while stop > 0:
            start = stop - 1
            highest = late if stop > late else 0
            while start > highest:
                rows = int(new_lows[stop] - new_lows[start - 1])
                if sizes[start - 1 : stop].sum() + 8 * rows**2 > _STRIPES_PER_BATCH * self.allowance:
                    break
                start -= 1
            yield start
            stop = start


def _sizes(rows: Ints, lows: Ints) -> Ints:
    """Each stripe's bytes, if its rows begin at `rows` and its columns at `lows`."""
    return 8 * np.diff(rows) * (lows[-1] - lows[:-1])


def cut(offsets: Ints, count: int, top: float = 1.0) -> Ints:
    """Up to `count` stripes of whole regressions, the first of them `top` times the size of the others.

    Stripes of equal area would do, but the lowest would be tall and would hold up all others, which wait
    for its reflectors. So rows in the lower half count as if they were half as long as the first.
    """
    size = int(offsets[-1])
    return weighted_cuts(np.diff(offsets) * np.maximum(size - offsets[:-1], size / 2), count, top)


def heaviest(offsets: Ints, cuts: Ints) -> int:
    """The bytes of the largest stripe, were each as long as the first, as its spare columns may make it."""
    return 8 * int(np.diff(offsets[cuts]).max()) * int(offsets[-1]) * 3 // 4
