"""Writing the paths to Zarr: by rows from the coordinator, or by columns from the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.locations import Location
from tvpdist.store.folder import METADATA, Folder, even_side
from tvpdist.store.sink import ColumnWriter, WrittenColumns

#: The dimensions of each path, as xarray sees them.
DIMENSIONS = {
    "params": ("time", "coefficient"),
    "bse": ("time", "coefficient"),
    "fitted": ("time", "series"),
    "errors": ("time", "series"),
    "errors_se": ("time", "series"),
    "llf_obs": ("time",),
}
_BAND_NUMBERS = 1 << 18
_WIDEST_CHUNK = 8192
_TALLEST_CHUNK = 4096
#: Lower bands would cut a partition's results into files too small to be worth writing.
_LOW_BAND = 96


def chunk_sides(
    periods: int,
    offsets: Ints,
    partitions: Sequence[int] | None,
    band: int | None = None,
    by_rows: bool = False,
) -> tuple[int, int, int]:
    """(periods, coefficients, equations) of a chunk, for results that come by rows or by partitions.

    Partitions write a `band` of periods at a time, or all of them. Where an update adds results `by_rows`, it
    writes the last band of chunks again, so that band is kept low.
    """
    if partitions is None or len(partitions) < 3:
        height = band or min(max(_BAND_NUMBERS // int(offsets[-1]), 8), _TALLEST_CHUNK)
        return height, even_side(int(offsets[-1]), _WIDEST_CHUNK), even_side(len(offsets) - 1, _WIDEST_CHUNK)
    coefficients = _tiling(offsets[list(partitions)])
    equations = _tiling(np.asarray(partitions))
    tallest = 4 * _BAND_NUMBERS // coefficients
    if by_rows:
        tallest = min(tallest, max(_BAND_NUMBERS // int(offsets[-1]), _LOW_BAND))
    return band or even_side(periods, tallest), coefficients, equations


def _tiling(cuts: Ints) -> int:
    """A width of which every partition is a multiple; failing that, one that leaves them narrow edges."""
    narrow = max(int(cuts[-1]) // (len(cuts) - 1) // 8, 1)
    common = int(np.gcd.reduce(cuts[1:-1]))
    return common if common >= narrow else max(narrow, 64)


def create_path(folder: Folder, shape: tuple[int, ...], chunks: tuple[int, int, int]) -> None:
    """`chunks` is (periods, coefficients, equations)."""
    dimensions = DIMENSIONS[folder.path.name]
    sides = dict(zip(("time", "coefficient", "series"), chunks, strict=True))
    columns = [min(sides[name], size) for name, size in zip(dimensions[1:], shape[1:], strict=True)]
    rows = sides["time"] if columns else _TALLEST_CHUNK
    if rows >= shape[0]:  # leave room to append, where that is cheap
        rows = max(shape[0], min(256, (1 << 15) // max(columns, default=1)))
    attributes = {"coordinates": "equation regressor"} if "coefficient" in dimensions else {}
    folder.create(shape, (rows, *columns), dimension_names=dimensions, attributes=attributes)


class RowBuffer:
    """Gathers the rows of one band of chunks, so that a chunk is not rewritten for every row."""

    def __init__(self, folder: Folder) -> None:
        self.array = folder.open(writable=True)
        self.height = self.array.chunks[0]
        self._first = 0
        self._rows: Floats | None = None
        self._held = np.zeros(self.height, bool)

    def write(self, periods: slice, rows: Floats) -> None:
        start, stop, _ = periods.indices(self.array.shape[0])
        rows = np.broadcast_to(rows, (stop - start, *self.array.shape[1:]))
        bands = range(start - start % self.height, stop, self.height)
        for first in reversed(bands) if bands and bands[-1] == self._first else bands:
            low = max(start, first)
            high = min(stop, first + self.height)
            if first != self._first:
                self.flush()
                self._first = first
            if self._rows is None:
                self._rows = np.empty((self.height, *self.array.shape[1:]))
            self._rows[low - first : high - first] = rows[low - start : high - start]
            self._held[low - first : high - first] = True

    def flush(self) -> None:
        if self._rows is not None:
            edges = np.flatnonzero(np.diff(self._held, prepend=False, append=False)).tolist()
            for low, high in zip(edges[::2], edges[1::2], strict=True):
                self.array[self._first + low : self._first + high] = self._rows[low:high]
        self._rows = None
        self._held[:] = False


@dataclass(frozen=True)
class ChunkWriter(ColumnWriter):
    """Stores the chunks that the columns cover wholly. The coordinator, alone, writes shared ones."""

    root: Location
    metadata: Mapping[str, int]

    def write(self, values: Mapping[str, tuple[int, Floats]], periods: slice = slice(None)) -> WrittenColumns:
        top = periods.start or 0
        edges = []
        chunks = {}
        for name, (left, block) in values.items():
            folder = Folder(self.root / name, {METADATA: self.metadata[name]})
            array = folder.open(writable=True)
            rows, columns = map(_split, (top, left), block.shape, array.chunks, array.shape)
            for (i, (up, down)), (j, (start, stop)) in product(enumerate(rows), enumerate(columns)):
                part = block[up - top : down - top, start - left : stop - left]
                if part.size and i == j == 1:
                    array[up:down, start:stop] = part
                elif part.size:
                    edges.append((name, up, start, part.copy()))
            folder.sync()
            chunks.update({f"{name}/{key}": checksum for key, checksum in folder.checksums.items()})
        return WrittenColumns(edges, chunks)


def _split(start: int, length: int, side: int, size: int) -> list[tuple[int, int]]:
    """Cut a range along one axis into a ragged head, whole chunks, and a ragged tail."""
    stop = start + length
    low = min(start + -start % side, stop)
    high = max(stop if stop == size else stop - stop % side, low)
    return [(start, low), (low, high), (high, stop)]
