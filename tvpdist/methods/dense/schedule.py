"""How a smoother gets the forward states in reverse order while it holds only a few of them.

It keeps a stack of snapshots. From the top one it either sweeps (smooths all that is left after it, if
that is at most `leaf` periods) or filters on by leaf · fanoutʲ periods and sets another snapshot.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Spacing(NamedTuple):
    leaf: int
    fanout: int
    #: The most snapshots that are held at once.
    snapshots: int


class Step(NamedTuple):
    sweep: bool
    start: int
    stop: int


def spacing(periods: int, leaf: int, snapshots: int) -> Spacing:
    """The fewest passes over the periods that need at most `snapshots`, or as few snapshots as can be."""
    leaves = math.ceil(periods / leaf)
    levels = 1
    while True:
        fanout = max(2, math.ceil(leaves ** (1 / levels) - 1e-9))
        needed = min(leaves, levels * (fanout - 1) + 1)
        if needed <= snapshots or fanout == 2:
            return Spacing(leaf, fanout, needed)
        levels += 1


def steps(snapshots: Iterable[int], first: int, end: int, spaced: Spacing) -> Iterator[Step]:
    """The steps that smooth the periods first:end. A snapshot is named by the first period it can smooth."""
    stack = sorted(snapshot for snapshot in snapshots if snapshot < end)
    while end > first:
        top, length = stack[-1], spaced.leaf
        if top >= first and end - top <= length:
            yield Step(True, top, end)
            end = stack.pop()
            continue
        while length * spaced.fanout < end - top:
            length *= spaced.fanout
        stack.append(first if top < first else top + length)
        yield Step(False, top, stack[-1])
