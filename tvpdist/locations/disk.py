"""Files on a local or shared disk, written so that they survive a crash: scratch name, fsync, rename."""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO

from tvpdist.errors import StoreError
from tvpdist.locations.location import FileInfo, Location

PARTIAL = ".partial"


@contextmanager
def writing(target: Location) -> Iterator[None]:
    """Turn the operating system's refusals into a StoreError."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "; free some space and run the same command again, which resumes" if full else ""
        raise StoreError(f"cannot write {target}: {error.strerror or error}{remedy}") from error


@dataclass(frozen=True)
class DiskLocation(Location):
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __fspath__(self) -> str:
        return str(self.path)

    def __truediv__(self, below: str | PurePath) -> "DiskLocation":
        return DiskLocation(self.path / below)

    @property
    def parent(self) -> "DiskLocation":
        return DiskLocation(self.path.parent)

    @property
    def name(self) -> str:
        return self.path.name

    def is_file(self) -> bool:
        return self.path.is_file()

    def exists(self) -> bool:
        return self.path.exists()

    def names(self) -> list[str]:
        try:
            return sorted(entry.name for entry in self.path.iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> dict[str, FileInfo]:
        found = {}
        for file in self.path.rglob("*"):
            with suppress(OSError):  # it may have been deleted since it was listed
                if stat.S_ISREG((status := file.stat()).st_mode):
                    identity = (status.st_dev, status.st_ino) if status.st_ino else None
                    found[file.relative_to(self.path).as_posix()] = FileInfo(status.st_size, identity)
        return found

    def read(self) -> bytes:
        return self.path.read_bytes()

    def open(self) -> IO[bytes]:
        return self.path.open("rb")

    def write(self, content: bytes | memoryview, durable: bool = True) -> None:
        with writing(self):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._stream(durable) as file:
            file.write(content)

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        with self._stream(durable=True) as file:
            yield file
        self.parent.sync()

    def copy_from(self, source: "DiskLocation") -> None:
        """A hard link. No file is ever changed in place, so the two names stay independent."""
        with writing(self):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with self._scratch() as scratch:
                    os.link(source.path, scratch)
            except OSError:  # a file system without hard links
                self.write(source.read())

    def unlink(self) -> None:
        with writing(self):
            self.path.unlink(missing_ok=True)

    def remove(self) -> None:
        if self.path.is_dir():
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.unlink()

    def make_folder(self) -> None:
        with writing(self):
            self.path.mkdir(parents=True, exist_ok=True)

    def sync(self) -> None:
        with suppress(OSError):  # not every file system can
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    @contextmanager
    def _stream(self, durable: bool) -> Iterator[IO[bytes]]:
        with writing(self), self._scratch() as scratch, scratch.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())

    @contextmanager
    def _scratch(self) -> Iterator[Path]:
        scratch = self.path.with_name(f".{self.name[:100]}.{uuid.uuid4().hex[:12]}{PARTIAL}")
        try:
            yield scratch
            scratch.replace(self.path)
        finally:
            with suppress(OSError):
                scratch.unlink()
