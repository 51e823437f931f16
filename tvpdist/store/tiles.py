"""The data of a run: copying a panel in, reading it, and comparing two panels, a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from tvpdist.arrays import Floats, Ints
from tvpdist.locations import Location
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Equations
from tvpdist.panel.timeline import time_text
from tvpdist.store.files import DATA
from tvpdist.store.folder import METADATA, Folder, even_side, group_metadata
from tvpdist.store.times import time_from_json, time_to_json

_CHUNK_COLUMNS = 2048
_CHUNK_NUMBERS = 1 << 18
_TILE_NUMBERS = 1 << 21


@dataclass(frozen=True)
class StoredSource:
    """y and x in Zarr. After `select` it stands for these equations and columns of them."""

    y: zarr.Array
    x: zarr.Array
    equations: Ints | None = None
    columns: Ints | None = None
    lazy = True

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        chosen = self.select(layout, equations)
        return _columns(self.y, periods, chosen.equations), _columns(self.x, periods, chosen.columns)

    def select(self, layout: Layout, equations: Equations) -> "StoredSource":
        chosen = _within(self.equations, equations)
        return replace(self, equations=chosen, columns=_within(self.columns, layout.columns_of(equations)))


def _within(positions: Ints | None, chosen: slice | Ints) -> Ints:
    if positions is not None:
        return positions[chosen]
    return np.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen


def _columns(array: zarr.Array, periods: slice, positions: Any) -> Floats:
    consecutive = (np.diff(positions) == 1).all()
    return np.asarray(
        array.oindex[periods, slice(positions[0], positions[-1] + 1) if consecutive else positions]
    )


def _chunks(periods: int, columns: int) -> tuple[int, int]:
    """Heights are powers of two, so that the bands of a tile suit both y and x."""
    width = even_side(columns, _CHUNK_COLUMNS)
    wanted = min(_CHUNK_NUMBERS // width, max(2 * periods - 1, (1 << 13) // width))
    return 1 << (wanted.bit_length() - 1), width


def _tiles(panel: Panel) -> Iterator[tuple[slice, slice]]:
    """(periods, equations) that cover the panel. A wide panel goes by blocks of equations."""
    periods = len(panel.time)
    offsets = panel.layout.offsets
    width = max(_TILE_NUMBERS // periods, 4 * _CHUNK_COLUMNS)
    cuts = np.unique(np.searchsorted(offsets, [*range(0, offsets[-1], width), offsets[-1]])).tolist()
    for first, last in zip(cuts, cuts[1:], strict=False):
        fitting = max(_TILE_NUMBERS // int(offsets[last] - offsets[first]), 1)
        height = periods if fitting >= periods - 1 else 1 << (fitting.bit_length() - 1)
        for start in range(0, periods, height):
            yield slice(start, min(start + height, periods)), slice(first, last)


def create_data(root: Location, panel: Panel) -> tuple[Folder, Folder]:
    """Empty arrays for y and x."""
    Folder(root / DATA).write(METADATA, group_metadata({}))
    y = Folder(root / DATA / "y")
    x = Folder(root / DATA / "x")
    for folder, columns in ((y, len(panel.layout.equations)), (x, int(panel.layout.offsets[-1]))):
        folder.create((0, columns), _chunks(len(panel.time), columns))
    return y, x


def write_data(folders: tuple[Folder, Folder], panel: Panel, first: int = 0) -> None:
    """Copy the panel to the stored y and x from their period `first` on. They grow to hold it."""
    y, x = (folder.open(writable=True) for folder in folders)
    offsets = panel.layout.offsets
    y.resize((first + len(panel), len(panel.layout.equations)))
    x.resize((first + len(panel), int(offsets[-1])))
    for periods, equations in _tiles(panel):
        rows = slice(first + periods.start, first + periods.stop)
        columns = slice(offsets[equations.start], offsets[equations.stop])
        y[rows, equations], x[rows, columns] = panel.read_raw(periods, equations)


def difference(stored: Panel, given: Panel, skip: int = 0) -> str | None:
    """In words, the first way in which `given` differs from `stored` after its first `skip` periods."""
    time = stored.time[skip:]
    if not time.equals(time_from_json(time_to_json(given.time))):
        spans = [
            f"{len(index)} from {time_text(index[0])} to {time_text(index[-1])}"
            for index in (time, given.time)
        ]
        return (
            "its periods are {}, and these are {}".format(*spans)
            if spans[0] != spans[1]
            else "its dates differ"
        )
    if stored.layout != given.layout or stored.lags != given.lags:
        return "its equations or regressors are not these"
    offsets = given.layout.offsets
    for periods, equations in _tiles(given):
        old = stored.read_raw(slice(skip + periods.start, skip + periods.stop), equations)
        for name, was, now in zip("yx", old, given.read_raw(periods, equations), strict=True):
            changed = np.argwhere((was != now) & ~(np.isnan(was) & np.isnan(now)))
            if len(changed):
                row, column = changed[0]
                equation = equations.start + column
                if name == "x":
                    equation = np.searchsorted(offsets, offsets[equations.start] + column, "right") - 1
                return (
                    f"{name} of equation {given.layout.equations[equation]!r} at "
                    f"{time_text(time[periods.start + row])} "
                    f"was {float(was[row, column])} and is now {float(now[row, column])}"
                )
    return None
