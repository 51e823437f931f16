"""How a smoother gets the forward states in reverse order while it holds only a few of them.

It keeps a stack of snapshots, which are forward states. If at most `length` periods are left after the top
one, it smooths that stretch. Otherwise it filters on by length · fanoutʲ periods, and sets another snapshot.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Spacing(NamedTuple):
    #: The most periods that are smoothed from one snapshot.
    length: int
    #: How many times closer the snapshots of one level lie than those of the level above.
    fanout: int
    #: The most snapshots that are held at once.
    snapshots: int


class Step(NamedTuple):
    """Smooth the periods start:stop, or else filter them and set a snapshot at `stop`."""

    smooths: bool
    start: int
    stop: int


def spacing(periods: int, length: int, snapshots: int) -> Spacing:
    """The fewest passes over the periods that need at most `snapshots`, or as few snapshots as can be."""
    stretches = math.ceil(periods / length)
    levels = 1
    while True:
        fanout = max(2, math.ceil(stretches ** (1 / levels) - 1e-9))
        needed = min(stretches, levels * (fanout - 1) + 1)
        if needed <= snapshots or fanout == 2:
            return Spacing(length, fanout, needed)
        levels += 1


def steps(snapshots: Iterable[int], first: int, end: int, spaced: Spacing) -> Iterator[Step]:
    """The steps that smooth the periods first:end. A snapshot is named by the first period it can smooth."""
    stack = sorted(snapshot for snapshot in snapshots if snapshot < end)
    while end > first:
        top = stack[-1]
        if top >= first and end - top <= spaced.length:
            yield Step(True, top, end)
            end = stack.pop()
            continue
        distance = spaced.length
        while distance * spaced.fanout < end - top:
            distance *= spaced.fanout
        stack.append(first if top < first else top + distance)
        yield Step(False, top, stack[-1])
