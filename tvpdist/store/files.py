"""Files that survive a crash: written whole or not at all, fsynced, and checksummed."""

import errno
import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tvpdist.errors import InputError, StoreError

FORMAT_VERSION = 2
PARTIAL = ".partial"

#: Places inside a run. All that xarray need not see is in one group.
PRIVATE = Path("_run")
MANIFEST = PRIVATE / "manifest.json"
DATA, INPUTS, CHECKPOINTS = PRIVATE / "data", PRIVATE / "inputs", PRIVATE / "checkpoints"
UPDATE, PREVIOUS = PRIVATE / "update", PRIVATE / "previous"

PathLike = str | os.PathLike[str]


def local_path(path: PathLike) -> Path:
    """An absolute path, since workers have their own working folders. Links are not resolved."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in os.fspath(path):
        raise InputError(f"expected a path on a local or shared file system, got {path!r}")
    return Path(path).expanduser().absolute()


def as_json(content: Any) -> Any:
    """What `content` will be once it has been written as JSON and read back."""
    return json.loads(json.dumps(content, default=_plain))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return dict(value) if isinstance(value, Mapping) else list(value)


def check_version(version: object, path: Path) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format version {version}, and this tvpdist reads up to {FORMAT_VERSION}: "
            "upgrade tvpdist"
        )


def damaged(path: Path, how: str = "does not match its checksum") -> StoreError:
    return StoreError(f"the store is damaged: {path} {how}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the operating system's refusals into a StoreError."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "; free some space and run the same command again, which resumes" if full else ""
        raise StoreError(f"cannot write {path}: {error.strerror or error}{remedy}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch file that takes the place of `path` if the block ends well."""
    scratch = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_file(path: Path, content: bytes | memoryview) -> None:
    """Write atomically. The name is durable once its folder has been synced."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch, scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def link_file(source: Path, target: Path) -> None:
    """Give a file a second name. No file is ever changed in place, so the two stay independent."""
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with replacing(target) as scratch:
                os.link(source, scratch)
        except OSError:  # a file system without hard links
            write_file(target, source.read_bytes())


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with writing(path):
            path.unlink(missing_ok=True)


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def write_manifest(path: Path, content: dict[str, Any]) -> None:
    """Durably write JSON that carries its own checksum."""
    plain = as_json(content)
    sealed = {"format_version": FORMAT_VERSION, "checksum": _checksum(plain), "content": plain}
    write_file(path, json.dumps(sealed).encode())
    sync_folder(path.parent)


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        sealed = json.loads(path.read_bytes())
        check_version(sealed["format_version"], path)
        known = sealed["format_version"] in range(1, FORMAT_VERSION + 1)
        if known and sealed["checksum"] == _checksum(sealed["content"]):
            return sealed["content"]
    except OSError as error:
        raise damaged(path, f"cannot be read ({error.strerror})") from error
    except (ValueError, KeyError, TypeError):
        pass
    raise damaged(path)
