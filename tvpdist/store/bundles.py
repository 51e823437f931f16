"""Bundles of arrays as Zarr groups, each written once by one process."""

import base64
import io
import json
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpdist.locations import Location
from tvpdist.store.files import as_json
from tvpdist.store.folder import METADATA, Folder, group_metadata
from tvpdist.store.sink import Bundle

#: An array of up to this many bytes goes into the group's attributes. A Zarr array of its own costs
#: five fsyncs, and a long smoother's checkpoint holds hundreds of small states.
LARGEST_INLINE = 1 << 18


@dataclass(frozen=True)
class StoredBundle:
    """A reference to a bundle: the group's place and the checksum of its metadata, which lists all else."""

    path: Location
    checksum: int
    elsewhere: Location | None = None

    def attributes(self) -> dict[str, Any]:
        return json.loads(self._folder({}).read(METADATA))["attributes"]

    def folder(self) -> Folder:
        return self._folder(self.attributes()["checksums"])

    def size(self) -> int:
        return self.folder().size()

    def load(self) -> Bundle:
        attributes = self.attributes()
        folder = self._folder(attributes["checksums"])
        inline = {name: io.BytesIO(base64.b64decode(text)) for name, text in attributes["inline"].items()}
        return {
            name: np.load(inline[name], allow_pickle=False) if name in inline else folder.load(name)
            for name in attributes["arrays"]
        }

    def _folder(self, checksums: dict[str, int]) -> Folder:
        return Folder(self.path, {**checksums, METADATA: self.checksum}, self.elsewhere)


def write_bundle(path: Location, bundle: Bundle, record: Any = None) -> StoredBundle:
    """Store the arrays durably, and with them a `record` of JSON values."""
    checksums, inline = {}, {}
    for name, values in bundle.items():
        if np.asarray(values).nbytes <= LARGEST_INLINE:
            np.save(content := io.BytesIO(), np.asarray(values, order="C"), allow_pickle=False)
            inline[name] = base64.b64encode(content.getbuffer()).decode()
            continue
        array = Folder(path / name)
        array.store(np.asarray(values))
        array.sync()
        checksums.update({f"{name}/{key}": checksum for key, checksum in array.checksums.items()})
    attributes = {"arrays": list(bundle), "checksums": checksums, "inline": inline, "record": as_json(record)}
    group = Folder(path)
    group.write(METADATA, group_metadata(attributes))
    group.sync()
    return StoredBundle(path, group.checksums[METADATA])


@dataclass(frozen=True)
class FolderArrayStore:
    """A folder that every worker sees. Names are random, so a task that runs twice does no harm."""

    path: Location

    def put(self, bundle: Bundle) -> StoredBundle:
        return write_bundle(self.path / uuid.uuid4().hex[:16], bundle)
