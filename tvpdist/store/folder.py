"""A Zarr store that knows which files it must hold, and what is in them.

Zarr by itself reads a missing chunk as the fill value and never syncs. Here a chunk that is
listed must be there and match its checksum, and a file that is not listed does not exist.
"""

import asyncio
import json
import zlib
from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from itertools import product
from pathlib import PurePosixPath
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, cpu
from zarr.storage import MemoryStore

from tvpdist.locations import Location, ObjectLocation
from tvpdist.store.files import Damaged, damaged

METADATA = "zarr.json"
_CRC32C_RESIDUE = 0x48674BC7  # the CRC-32C of any message that ends in its own CRC-32C
_LARGEST_CHUNK = 4 << 20
_WRITE_EVERY_CHUNK: Any = {"write_empty_chunks": True}


def group_metadata(attributes: dict[str, Any], **extra: Any) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes, **extra}).encode()


def even_side(size: int, most: int) -> int:
    """The side of the fewest equal chunks that cover an axis. A chunk at the edge is stored whole."""
    return -(-size // -(-size // max(most, 1)))


def _chunk_regions(array: zarr.Array) -> Iterator[tuple[slice, ...]]:
    """Asked for a whole array, Zarr holds ten chunks at once, which takes memory and twice the time."""
    axes = zip(array.shape, array.chunks, strict=True)
    return product(*([slice(at, at + side) for at in range(0, size, side)] for size, side in axes))


class _Overlapping(MemoryStore):
    """Zarr asks for several chunks at once. Each gets a thread, so that the network's delays overlap."""

    async def get(self, *arguments: Any, **options: Any) -> Buffer | None:
        return await asyncio.to_thread(asyncio.run, super().get(*arguments, **options))

    async def set(self, *arguments: Any, **options: Any) -> None:
        await asyncio.to_thread(asyncio.run, super().set(*arguments, **options))


def _filled(chunk: bytes | memoryview) -> int:
    """How many of a chunk's numbers are not NaN."""
    numbers = np.frombuffer(chunk, "<f8", len(chunk) // 8)
    return int(np.count_nonzero(numbers == numbers))


class Folder(MutableMapping[str, Buffer]):
    """The files of one Zarr array or group, by key, with their CRC-32s.

    `elsewhere` is where the files may have been moved since the checksums were read.
    """

    def __init__(
        self, path: Location, checksums: dict[str, int] | None = None, elsewhere: Location | None = None
    ):
        self.path = path
        self.elsewhere = elsewhere
        self.checksums = dict(checksums or {})
        #: For each chunk that was written more than once, how many numbers it held the last time.
        self.filled: dict[str, int] = {}
        self._unsynced: set[str] = set()
        self._base = path
        self._inherited: set[str] = set()

    def inherit(self, base: Location, keys: Iterable[str]) -> None:
        """Read these files in `base` until they are written here. `verify` leaves them to their readers."""
        self._base = base
        self._inherited = set(keys)

    def adopt(self, key: str, checksum: int) -> None:
        """List a file that has been written here."""
        self.checksums[key] = checksum
        self._inherited.discard(key)

    def read(self, key: str) -> bytes:
        expected = self.checksums[key]
        how = "does not match its checksum"
        home = self._base if key in self._inherited else self.path
        for place in filter(None, (home, self.elsewhere)):
            try:
                content = (place / key).read()
            except OSError as error:
                how = f"cannot be read ({error.strerror})" if place is home else how
                continue
            if zlib.crc32(content) == expected:
                return content
        if self.elsewhere is None or not self.elsewhere.exists():
            raise damaged(home / key, how)
        raise Damaged(
            f"{self.path / key} {how}: the store is damaged, unless it has been updated twice "
            "since these results were loaded; in that case load it again"
        )

    def write(self, key: str, content: bytes | memoryview) -> None:
        (self.path / key).write(content)
        if key in self.checksums and key.startswith("c/"):
            self.filled[key] = _filled(content)
        self.adopt(key, zlib.crc32(content))
        self._unsynced.add(key)

    def sync(self) -> None:
        """Make the names of the files written so far durable."""
        if self._unsynced:
            below = {self.path / folder for key in self._unsynced for folder in PurePosixPath(key).parents}
            for folder in (*below, self.path.parent):
                folder.sync()
            self._unsynced.clear()

    def verify(self, growing: bool = False) -> None:
        """Read every file. A `growing` chunk may have gained rows since it was listed."""
        check = self._verify_growing if growing else self._verify
        self.path.each(check, [key for key in self.checksums if key not in self._inherited])

    def size(self) -> int:
        """The bytes of all the files, which must be there."""
        files = self.path.files()
        return sum(files[key].size if key in files else len(self.read(key)) for key in self.checksums)

    def prune(self) -> None:
        """Delete the files that are not listed, which other readers of Zarr would believe."""
        self.path.each(
            lambda key: (self.path / key).unlink(), sorted(self.path.files().keys() - self.checksums)
        )

    def create(
        self, shape: Sequence[int], chunks: Sequence[int], dtype: Any = float, **options: Any
    ) -> zarr.Array:
        # Estimates hardly compress, and trying would cost more than the rest of a checkpoint.
        codecs = (ZstdCodec(), Crc32cCodec()) if dtype is str else (Crc32cCodec(),)
        return zarr.create_array(
            self._store(writable=True),
            shape=tuple(shape),
            chunks=tuple(max(int(side), 1) for side in chunks),
            dtype=dtype,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
            compressors=codecs,
            config=_WRITE_EVERY_CHUNK,
            **options,
        )

    def store(self, values: np.ndarray, **options: Any) -> None:
        """Create an array and fill it."""
        chunks = list(values.shape)
        if values.nbytes > _LARGEST_CHUNK:
            pieces = -(-values.nbytes // _LARGEST_CHUNK)
            longest = int(np.argmax(chunks)) if chunks[0] < pieces else 0
            chunks[longest] = -(-chunks[longest] // pieces)
        array = self.create(values.shape, chunks, str if values.dtype == object else values.dtype, **options)
        for region in _chunk_regions(array):
            array[region] = values[region]

    def load(self, name: str = "") -> np.ndarray:
        array = self.open(name)
        values = np.empty(array.shape, array.dtype)
        for region in _chunk_regions(array):
            values[region] = array[region]
        return values

    def open(self, name: str = "", writable: bool = False) -> zarr.Array:
        array = zarr.open_array(
            self._store(writable), path=name, mode="r+" if writable else "r", zarr_format=3
        )
        # Zarr would skip a chunk that is all NaN, and an update would then keep the one that it inherits.
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, _WRITE_EVERY_CHUNK))

    def _store(self, writable: bool) -> MemoryStore:
        kind = _Overlapping if isinstance(self.path, ObjectLocation) else MemoryStore
        return kind(self, read_only=not writable)

    def _verify(self, key: str) -> None:
        self.read(key)

    def _verify_growing(self, key: str) -> None:
        if key == METADATA:
            return self._verify(key)
        try:
            content = (self.path / key).read()
        except OSError as error:
            raise damaged(self.path / key, f"cannot be read ({error.strerror})") from error
        if google_crc32c.value(content) != _CRC32C_RESIDUE:
            raise damaged(self.path / key)
        # A write that was given up may yet arrive at an object store, after the one that followed it.
        if _filled(content) < self.filled.get(key, 0):
            raise damaged(self.path / key, "has gone back to an earlier version")
        self.checksums[key] = zlib.crc32(content)
        return None

    def __getitem__(self, key: str) -> Buffer:
        return cpu.Buffer.from_bytes(self.read(key))

    def __setitem__(self, key: str, value: Buffer) -> None:
        self.write(key, value.as_numpy_array().data)

    def __delitem__(self, key: str) -> None:
        del self.checksums[key]
        (self.path / key).unlink()

    def __contains__(self, key: object) -> bool:
        return key in self.checksums

    def __iter__(self) -> Iterator[str]:
        return iter(self.checksums)

    def __len__(self) -> int:
        return len(self.checksums)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Folder) and (self.path, self.checksums) == (other.path, other.checksums)
