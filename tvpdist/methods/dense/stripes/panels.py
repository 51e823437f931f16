"""The reflectors of a coupled RQ, panel by panel, in a form that is cheap to send."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.stripes.tasks import Reflectors, Sized


class Repair(NamedTuple):
    """The reflectors that make a panel's diagonal block a triangle again, and that triangle."""

    reflectors: Reflectors
    triangle: Floats


class ColumnPanel(NamedTuple):
    #: Its columns of L.
    low: int
    high: int
    clearing: Reflectors  # take those columns out of the B rows
    repair: Repair | None


@dataclass(frozen=True)
class Panels(Sized):
    """Each panel is views of two arrays: Dask takes longer over hundreds of arrays than over their bytes."""

    #: Panel i has the columns bounds[i]:bounds[i + 1], and meets met[i] B rows.
    bounds: list[int]
    met: list[int]
    repaired: bool
    numbers: Floats
    spans: Ints

    @classmethod
    def empty(cls, bounds: Ints, met: Ints, repaired: bool) -> "Panels":
        widths = np.diff(bounds)
        reflectors = met.sum()
        entries = met @ widths
        if repaired:  # a square of vectors, and the triangle
            reflectors += widths.sum()
            entries += 2 * widths @ widths
        numbers = np.empty(reflectors + entries)
        return cls(bounds.tolist(), met.tolist(), repaired, numbers, np.empty((reflectors, 2), np.int64))

    def __iter__(self) -> Iterator[ColumnPanel]:
        numbers = self.numbers
        spans = self.spans

        def matrix(rows: int, columns: int) -> Floats:
            nonlocal numbers
            taken = numbers[: rows * columns]
            numbers = numbers[rows * columns :]
            return taken.reshape(rows, columns)

        def reflectors(count: int, width: int) -> Reflectors:
            nonlocal spans
            taken = spans[:count]
            spans = spans[count:]
            return Reflectors(matrix(count, width), matrix(1, count)[0], taken)

        for low, high, met in zip(self.bounds[:-1], self.bounds[1:], self.met, strict=True):
            width = high - low
            repair = Repair(reflectors(width, width), matrix(width, width)) if self.repaired else None
            yield ColumnPanel(low, high, reflectors(met, width), repair)
