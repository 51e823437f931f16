"""Where a panel's numbers live. A source knows positions only; the panel adds names and checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.layout import Layout

Equations = slice | Ints
"""Positions of equations: a slice with both ends given and no step, or an array in any order."""


class Source(Protocol):
    @property
    def lazy(self) -> bool: ...

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        """y and x as they are kept. `periods` has both ends given, no step, and is not empty."""

    def select(self, layout: Layout, equations: Equations) -> "Source":
        """These equations alone, in a form that is small when pickled."""


@dataclass(frozen=True)
class Flat:
    """y (T, G) and x (T, K) in memory."""

    y: Floats
    x: Floats
    lazy = False

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        return self.y[periods, equations], self.x[periods, layout.columns_of(equations)]

    def select(self, layout: Layout, equations: Equations) -> "Flat":
        return Flat(*map(np.ascontiguousarray, self.read(layout, slice(None), equations)))


@dataclass(frozen=True)
class Shared:
    """y (T, G) in memory, and one x (T, k) that every equation has."""

    y: Floats
    x: Floats
    lazy = False

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        y = self.y[periods, equations]
        return y, np.tile(self.x[periods], (1, y.shape[1]))

    def select(self, layout: Layout, equations: Equations) -> "Shared":
        return Shared(np.ascontiguousarray(self.y[:, equations]), self.x)


@dataclass(frozen=True)
class Rearranged:
    """Period t is row `rows[t]` of another source, or unobserved where that is -1."""

    inner: Source
    rows: Ints

    @property
    def lazy(self) -> bool:
        return self.inner.lazy

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        rows = self.rows[periods]
        widths = layout.widths[equations]
        y = np.full((len(rows), len(widths)), np.nan)
        x = np.full((len(rows), widths.sum()), np.nan)
        wanted = np.flatnonzero(rows >= 0)
        wanted = wanted[np.argsort(rows[wanted])]
        for run in np.split(wanted, np.flatnonzero(np.diff(rows[wanted]) > 1) + 1):
            if len(run):
                stretch = slice(int(rows[run[0]]), int(rows[run[-1]]) + 1)
                y[run], x[run] = self.inner.read(layout, stretch, equations)
        return y, x

    def select(self, layout: Layout, equations: Equations) -> "Rearranged":
        return Rearranged(self.inner.select(layout, equations), self.rows)


@dataclass(frozen=True)
class Chained:
    """Sources that follow each other in time, with the number of periods in each."""

    parts: Sequence[tuple[Source, int]]

    @property
    def lazy(self) -> bool:
        return any(part.lazy for part, _ in self.parts)

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        blocks = []
        first = 0
        for part, length in self.parts:
            start = max(periods.start - first, 0)
            stop = min(periods.stop - first, length)
            if start < stop:
                blocks.append(part.read(layout, slice(start, stop), equations))
            first += length
        return np.concatenate([y for y, _ in blocks]), np.concatenate([x for _, x in blocks])

    def select(self, layout: Layout, equations: Equations) -> "Chained":
        return Chained([(part.select(layout, equations), length) for part, length in self.parts])

    def head(self, periods: int) -> list[tuple[Source, int]]:
        """The parts that hold the first periods."""
        kept = []
        for part, length in self.parts:
            if periods > 0:
                kept.append((part, min(length, periods)))
            periods -= length
        return kept


@dataclass(frozen=True)
class Widened:
    """Another source, whose equations are `known`, and further ones that are unobserved."""

    inner: Source
    known: Layout
    #: For each equation, its position among the known ones, or -1. By default the known ones come first.
    places: Ints | None = None

    @property
    def lazy(self) -> bool:
        return self.inner.lazy

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        places = self._places(layout)[equations]
        held = places >= 0
        columns = np.repeat(held, layout.widths[equations])
        y = np.full((periods.stop - periods.start, len(held)), np.nan)
        x = np.full((len(y), len(columns)), np.nan)
        if held.any():
            y[:, held], x[:, columns] = self.inner.read(self.known, periods, _as_equations(places[held]))
        return y, x

    def select(self, layout: Layout, equations: Equations) -> "Widened":
        places = self._places(layout)[equations]
        held = places >= 0
        chosen = _as_equations(places[held]) if held.any() else slice(0, 1)
        inner = self.inner.select(self.known, chosen)
        return Widened(inner, self.known.select(chosen), np.where(held, np.cumsum(held) - 1, -1))

    def _places(self, layout: Layout) -> Ints:
        if self.places is not None:
            return self.places
        places = np.arange(len(layout.equations))
        return np.where(places < len(self.known.equations), places, -1)


def _as_equations(positions: Ints) -> Equations:
    consecutive = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions


@dataclass(frozen=True)
class Blanked:
    """Another source, with y unobserved where the flagged periods and equations cross."""

    inner: Source
    periods: np.ndarray
    equations: np.ndarray

    @property
    def lazy(self) -> bool:
        return self.inner.lazy

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        y, x = self.inner.read(layout, periods, equations)
        return np.where(self.periods[periods, None] & self.equations[equations], np.nan, y), x

    def select(self, layout: Layout, equations: Equations) -> "Blanked":
        return Blanked(self.inner.select(layout, equations), self.periods, self.equations[equations])
