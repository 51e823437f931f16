"""The operations on files that disks and object stores have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager
from pathlib import PurePath
from typing import IO, NamedTuple, Self, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class FileInfo(NamedTuple):
    size: int
    #: Files with the same identity have the same content. None where that cannot be told.
    identity: Hashable | None


class Location(ABC):
    """A file or a folder, which need not exist. It can be pickled, and `str` shows no credentials.

    Reading a file that is absent or unreadable raises OSError. A write that fails, and a store that
    refuses or does not answer, raise StoreError.
    """

    @abstractmethod
    def __truediv__(self, below: str | PurePath) -> Self: ...

    @property
    @abstractmethod
    def parent(self) -> Self: ...

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def suffix(self) -> str:
        return PurePath(self.name).suffix

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def exists(self) -> bool:
        """In an object store, a folder exists while there is a file in it."""

    @abstractmethod
    def names(self) -> list[str]:
        """What is directly in this folder, sorted; nothing if there is no such folder."""

    @abstractmethod
    def files(self) -> dict[str, FileInfo]:
        """The files at any depth in this folder, by their relative paths."""

    @abstractmethod
    def read(self) -> bytes: ...

    @abstractmethod
    def open(self) -> IO[bytes]:
        """A seekable stream to read from."""

    @abstractmethod
    def write(self, content: bytes | memoryview, durable: bool = True) -> None:
        """Write the file whole or not at all. Its name is durable once its folder has been synced."""

    @abstractmethod
    def replacing(self) -> AbstractContextManager[IO[bytes]]:
        """A stream whose content durably takes this file's place if the block ends well."""

    @abstractmethod
    def copy_from(self, source: Self) -> None:
        """Like `write`, without moving the content through this process if that can be avoided."""

    @abstractmethod
    def unlink(self) -> None:
        """Delete this file, if it is there."""

    @abstractmethod
    def remove(self) -> None:
        """Delete this file or folder, if it is there."""

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def sync(self) -> None:
        """Make the names in this folder durable."""

    def each(self, action: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Do independent operations here, several at a time if that is quicker."""
        return [action(item) for item in items]
