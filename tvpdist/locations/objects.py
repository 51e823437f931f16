"""Files in an object store. An object appears whole and is durable at once; there are no folders or links."""

import copy
import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any

from tvpdist.locations.connection import Answer, ObjectStore
from tvpdist.locations.disk import writing
from tvpdist.locations.location import FileInfo, Item, Location, Outcome

_REQUESTS_AT_ONCE = 10  # the size of botocore's pool of connections
_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True, repr=False, eq=False)
class ObjectLocation(Location):
    store: ObjectStore
    parts: tuple[str, ...] = ()
    #: Called before each attempt to change anything here or below. It raises if that is no longer allowed.
    fence: Callable[[], None] | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return "/".join((str(self.store), *self.parts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ObjectLocation) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __truediv__(self, below: str | PurePath) -> "ObjectLocation":
        parts = below.parts if isinstance(below, PurePath) else PurePosixPath(below).parts
        return replace(self, parts=self.parts + parts)

    @property
    def parent(self) -> "ObjectLocation":
        """The address that was given is its own parent."""
        return replace(self, parts=self.parts[:-1])

    @property
    def name(self) -> str:
        if self.parts:
            return self.parts[-1]
        outermost, _, _ = str(self).partition("::")
        return outermost.rpartition("/")[2]

    @property
    def key(self) -> str:
        """The path by which the file system knows it."""
        return "/".join((self.store.root, *self.parts)) if self.parts else self.store.key

    def impatient(self) -> "ObjectLocation":
        """The same place, where each request is tried only once."""
        store = copy.copy(self.store)
        store.patient = False
        return replace(self, store=store)

    def is_file(self) -> bool:
        return self._ask(lambda system: system.info(self.key)["type"] == "file", False)

    def exists(self) -> bool:
        """Some servers go on listing a folder whose files have all been deleted."""
        return self.is_file() or any((self / name).exists() for name in self.names())

    def names(self) -> list[str]:
        listed = self._ask(lambda system: system.ls(self.key, detail=False), list[str]())
        names = {self._relative(key).rstrip("/") for key in listed}
        return sorted(names - {""})

    def files(self) -> dict[str, FileInfo]:
        return {
            name: FileInfo(info["size"], info.get("ETag") or info.get("md5Hash"))
            for name, info in self._found().items()
            if name
        }

    def read(self) -> bytes:
        return self.store.request(f"read {self}", lambda system: system.cat_file(self.key))

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_ObjectReader(self), _BUFFER_BYTES)

    def download(self, target: Path) -> None:
        self.store.request(f"read {self}", lambda system: system.get_file(self.key, str(target)))

    def write(self, content: bytes | memoryview, durable: bool = True) -> None:
        self._create(lambda system: system.pipe_file(self.key, bytes(content)))

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        """Through a temporary file, so that an upload that fails can begin again."""
        with writing(self), tempfile.TemporaryDirectory(prefix="tvpdist-") as folder:
            scratch = Path(folder, "upload")
            with scratch.open("wb") as file:
                yield file
            self._create(lambda system: system.put_file(str(scratch), self.key))

    def copy_from(self, source: "ObjectLocation") -> None:
        def duplicate(system: Any) -> None:
            try:
                system.cp_file(source.key, self.key)
            except NotImplementedError:
                system.pipe_file(self.key, system.cat_file(source.key))

        self._create(duplicate)

    def unlink(self) -> None:
        with suppress(FileNotFoundError):
            self.store.request(f"delete {self}", lambda system: system.rm_file(self.key), self.fence)

    def remove(self) -> None:
        """One by one, since fsspec's `rm` expands wildcards in names and passes over failures."""
        self.each(lambda name: (self / name).unlink(), self._found())

    def make_folder(self) -> None:
        pass

    def sync(self) -> None:
        pass

    def each(self, action: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        items = list(items)
        if len(items) < 2:
            return super().each(action, items)
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(action, items))

    def _found(self) -> dict[str, Any]:
        """What is known of this file, under the name "", or of those in this folder."""

        def find(system: Any) -> dict[str, Any]:
            parent, _, name = self.key.rpartition("/")
            if not (self.store.is_s3 and self.parts):
                return system.find(self.key, detail=True)
            found = system.find(parent, prefix=name, detail=True)  # one request, where nothing is there
            return {key: info for key, info in found.items() if f"{key}/".startswith(f"{self.key}/")}

        listed = self._ask(find, dict[str, Any]())
        return {self._relative(key): info for key, info in listed.items() if not key.endswith("/")}

    def _relative(self, key: str) -> str:
        return key.lstrip("/").removeprefix(self.key.lstrip("/")).lstrip("/")

    def _ask(self, question: Callable[[Any], Answer], absent: Answer) -> Answer:
        try:
            return self.store.request(f"read {self}", question)
        except FileNotFoundError:
            return absent

    def _create(self, action: Callable[[Any], object]) -> None:
        def create(system: Any) -> None:
            try:
                action(system)
            except FileNotFoundError:
                if self.store.is_s3:  # where making a folder would make the bucket
                    raise
                system.makedirs(self.key.rpartition("/")[0], exist_ok=True)
                action(system)

        with writing(self):
            self.store.request(f"write {self}", create, self.fence)


class _ObjectReader(io.RawIOBase):
    """Reads by ranges, and repeats one that fails. s3fs refuses an object that changes meanwhile."""

    def __init__(self, location: ObjectLocation) -> None:
        self._store = location.store
        self._what = f"read {location}"
        # Some file systems close their files when they are collected, so this one is kept.
        self._system, self._file = self._store.request(
            self._what, lambda system: (system, system.open(location.key, cache_type="none"))
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        content = self._read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def readall(self) -> bytes:
        return self._read(-1)

    def _read(self, count: int) -> bytes:
        start = self._file.tell()

        def read(_: Any) -> bytes:
            self._file.seek(start)
            return self._file.read(count)

        return self._store.request(self._what, read)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
