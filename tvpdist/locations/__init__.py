"""Where files are: on a disk, or behind an fsspec address such as s3://bucket/key."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tvpdist.errors import InputError
from tvpdist.locations.connection import ObjectStore
from tvpdist.locations.credentials import public
from tvpdist.locations.disk import DiskLocation
from tvpdist.locations.location import Location
from tvpdist.locations.objects import ObjectLocation

__all__ = ["Address", "DiskLocation", "Location", "ObjectLocation", "StorageOptions", "locate"]

Address = str | os.PathLike[str] | Location
StorageOptions = Mapping[str, Any] | None


def locate(address: Address, storage_options: StorageOptions = None) -> Location:
    """A path becomes absolute, since workers have their own working folders. Links are not resolved."""
    if isinstance(address, Location):
        return address
    if not isinstance(address, str | os.PathLike) or not os.fspath(address):
        raise InputError(f"expected a path, or an address such as s3://bucket/name; got {address!r}")
    if not isinstance(storage_options, Mapping | None):
        raise InputError(f"storage_options must be a dict, got a {type(storage_options).__name__}")
    text = re.sub(r"^(file|local):(//|(?=/))", "", os.fspath(address))
    if "://" not in text:
        text = _with_both_slashes(text)
    if "://" in text:
        return ObjectLocation(ObjectStore(text, storage_options or {}))
    return DiskLocation(Path(text).expanduser().absolute())


def _with_both_slashes(path: str) -> str:
    """`Path("s3://bucket/key")` is s3:/bucket/key, which nobody means as a folder named "s3:"."""
    found = re.search(r"(?:^|[/\\])((?:\w+::)*(\w{2,})):[/\\]", path)
    if found is None:
        return path
    from fsspec import available_protocols

    if found[2] not in available_protocols():
        return path
    address = f"{found[1]}://{path[found.end() :].replace(os.sep, '/')}"
    if found.start(1) == 0:
        return address
    if not Path(path[: found.end()]).expanduser().is_dir():
        raise InputError(f"the address {public(address)} was joined to a folder; pass it alone, as text")
    return path
