"""A long table too large for memory, sorted on disk into tiles of consecutive equations.

Rows are first written as they come. One pass deals them out to the tiles, and each tile is then arranged in
memory. So the cost is linear in the number of rows, whatever their order.
"""

import hashlib
import platform
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.memory import size_text
from tvpdist.panel.layout import Layout
from tvpdist.panel.sources import Equations

HELD_BYTES = 64_000_000
"""Rows, and panels, up to this size stay in memory."""
TILE_BYTES = 32_000_000
_REMEDY = "set scratch (--scratch) to another folder"


class Scratch:
    """A folder that is made on first use and removed with the last reference to this object."""

    def __init__(self, parent: str | None) -> None:
        self._parent = Path(parent or tempfile.gettempdir()).expanduser().resolve()
        self._folder: Path | None = None

    @contextmanager
    def file(self, name: str, mode: str) -> Iterator[Any]:
        try:
            with self.path(name).open(mode) as stream:
                yield stream
        except OSError as error:
            raise InputError(f"the table cannot be sorted in {self._parent}: {error}; {_REMEDY}") from None

    def path(self, name: str) -> Path:
        if self._folder is None:
            prefix = f".tvpdist-scratch-{hashlib.sha256(platform.node().encode()).hexdigest()[:8]}-"
            self._parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(self._parent, prefix)
            self._folder = Path(tempfile.mkdtemp(prefix=prefix, dir=self._parent))
            lock = FileLock(self._folder / "lock", thread_local=False)
            with suppress(NotImplementedError, OSError):
                lock.acquire()
                (self._folder / "locked").touch()
            weakref.finalize(self, _remove, self._folder, lock)
        return self._folder / name

    def require(self, needed: float, what: str) -> None:
        folder = next(path for path in (self._parent, *self._parent.parents) if path.exists())
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{what} need {size_text(needed)} of disk, but {folder} has {size_text(free)}; {_REMEDY}"
            )


def _remove(folder: Path, lock: FileLock) -> None:
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned(parent: Path, prefix: str) -> None:
    """The folders that killed processes of this machine left: their locks are free."""
    for mark in parent.glob(f"{prefix}*/locked"):
        with suppress(NotImplementedError, OSError):
            lock = FileLock(mark.with_name("lock"), timeout=0)
            lock.acquire()
            _remove(mark.parent, lock)


class Pile:
    """Records in no order: in memory while they are few, and then in a file."""

    def __init__(self, scratch: Scratch, name: str, width: int, held_bytes: int) -> None:
        self.dtype = np.dtype([("row", "i8"), ("entity", "i4"), ("time", "i4"), ("values", "f8", (width,))])
        self._scratch, self._name, self._room = scratch, name, held_bytes
        self._held: list[np.ndarray] = []
        self._written = False

    def add(self, records: np.ndarray) -> None:
        self._room -= records.nbytes
        if self._room >= 0:
            self._held.append(records)
            return
        with self._scratch.file(self._name, "ab") as stream:
            stream.write(records.view(np.uint8).data)
        self._written = True

    def drain(self) -> Iterator[np.ndarray]:
        """The records in the order they came, once."""
        while self._held:
            yield self._held.pop(0)
        yield from self.records()
        if self._written:
            self._scratch.path(self._name).unlink()

    def records(self) -> Iterator[np.ndarray]:
        yield from self._held
        if self._written:
            with self._scratch.file(self._name, "rb") as stream:
                while len(
                    records := np.fromfile(stream, self.dtype, max(TILE_BYTES // self.dtype.itemsize, 1))
                ):
                    yield records


@dataclass(frozen=True)
class Tiles:
    """A file of arrays (T, `across`, 1 + k), y first, that together hold `count` equations."""

    path: str
    periods: int
    count: int
    across: int
    depth: int
    chosen: Ints | None = None
    owner: Scratch | None = field(default=None, repr=False)
    lazy = True

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "owner": None}

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        wanted = self._positions(equations)
        length = periods.stop - periods.start
        y, x = np.empty((length, len(wanted))), np.empty((length, len(wanted), self.depth - 1))
        for tile in np.unique(wanted // self.across).tolist():
            inside = np.flatnonzero(wanted // self.across == tile)
            block = self._tile(tile)[periods][:, wanted[inside] - tile * self.across]
            y[:, inside], x[:, inside] = block[..., 0], block[..., 1:]
        return y, x.reshape(length, -1)

    def select(self, layout: Layout, equations: Equations) -> "Tiles":
        return replace(self, chosen=self._positions(equations))

    def _positions(self, equations: Equations) -> Ints:
        if self.chosen is not None:
            return self.chosen[equations]
        return np.arange(equations.start, equations.stop) if isinstance(equations, slice) else equations

    def _tile(self, tile: int) -> np.ndarray:
        """Mapped anew for each read, so that its pages do not stay in this process."""
        first = tile * self.across
        shape = (self.periods, min(self.across, self.count - first), self.depth)
        try:
            return np.memmap(self.path, np.float64, "r", 8 * first * self.periods * self.depth, shape)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{platform.node()} cannot read the sorted table {self.path} ({error}); "
                "set scratch (--scratch) to a folder that all workers see"
            ) from None
