"""Cutting a job along time, so that its coupled systems fit in memory.

Every row of the results needs the coupled system of some run of periods. A round holds those of a few
rows; most jobs have one round.
"""

from typing import NamedTuple


class Leg(NamedTuple):
    """A filter begun at period `start`, whose coupled system is wanted at each of `ends`."""

    start: int
    first: int
    stop: int

    @property
    def ends(self) -> range:
        """The systems are those of the periods start..end-1."""
        return range(self.first, self.stop + 1)

    def within(self, span: slice) -> slice:
        """The leg's periods, counted from the start of `span`."""
        return slice(self.start - span.start, self.stop - span.start)


def span_of(legs: list[Leg]) -> slice:
    return slice(legs[0].start, legs[-1].stop)


def legs_for(rows: range, window: int | None) -> list[Leg]:
    """What gives the estimates and the one-step errors of `rows`.

    A window's leg goes one period beyond the window, to predict it.
    """
    if window is None:
        return [Leg(0, rows.start, rows.stop)]
    growing = [Leg(0, rows.start, min(rows.stop, window + 1))] if rows.start <= window else []
    ends = range(max(rows.start, window + 1), rows.stop + 1)
    return growing + [Leg(end - window, end, min(end + 1, rows.stop)) for end in ends]


def orders(legs: list[Leg], factors: int) -> list[int]:
    """The order of each coupled system, counting the border that holds the data."""
    return [1 + (end - leg.start) * factors for leg in legs for end in leg.ends]


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


def moments_bytes(legs: list[Leg], factors: int) -> int:
    """The size of a round's moments, and of its scores."""
    return 8 * sum(map(packed_size, orders(legs, factors)))


def rounds(rows: range, window: int | None, factors: int, memory: int) -> list[range]:
    """Cut `rows` into rounds whose moments fit in `memory`, if those of one row do."""
    cut, first, used = [], rows.start, 0
    for t in rows:
        # A round's first row needs two systems. So does each later row of a window, and others one.
        pair = moments_bytes(legs_for(range(t, t + 1), window), factors)
        more = pair if window is not None and t >= window else 8 * packed_size(1 + (t + 1) * factors)
        if t > first and used + more > memory:
            cut.append(range(first, t))
            first = t
        used = pair if t == first else used + more
    return [*cut, range(first, rows.stop)] if rows else []
