"""The places in a run, and manifests that carry their own checksums."""

import json
import zlib
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

from tvpdist.errors import StoreError
from tvpdist.locations import Location

FORMAT_VERSION = 3

#: Places inside a run. All that xarray need not see is in one group.
PRIVATE = PurePosixPath("_run")
MANIFEST = PRIVATE / "manifest.json"
DATA = PRIVATE / "data"
INPUTS = PRIVATE / "inputs"
CHECKPOINTS = PRIVATE / "checkpoints"
ESTIMATION = PRIVATE / "estimation"
UPDATE = PRIVATE / "update"
PREVIOUS = PRIVATE / "previous"


class Damaged(StoreError):
    """A file is missing or wrong. Only this justifies giving up what it held: an outage does not."""


def as_json(content: Any) -> Any:
    """What `content` will be once it has been written as JSON and read back."""
    return json.loads(json.dumps(content, default=_plain))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return dict(value) if isinstance(value, Mapping) else list(value)


def check_version(version: object, path: Location) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format version {version}, and this tvpdist reads up to {FORMAT_VERSION}: "
            "upgrade tvpdist"
        )


def damaged(path: Location, how: str = "does not match its checksum") -> Damaged:
    return Damaged(f"the store is damaged: {path} {how}")


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def write_manifest(path: Location, content: dict[str, Any]) -> None:
    """Durably write JSON that carries its own checksum."""
    plain = as_json(content)
    sealed = {"format_version": FORMAT_VERSION, "checksum": _checksum(plain), "content": plain}
    path.write(json.dumps(sealed).encode())
    path.parent.sync()


def read_manifest(path: Location) -> dict[str, Any]:
    try:
        sealed = json.loads(path.read())
        check_version(sealed["format_version"], path)
        known = sealed["format_version"] in range(1, FORMAT_VERSION + 1)
        if known and sealed["checksum"] == _checksum(sealed["content"]):
            return sealed["content"]
    except OSError as error:
        raise damaged(path, f"cannot be read ({error.strerror})") from error
    except (ValueError, KeyError, TypeError):
        pass
    raise damaged(path)
