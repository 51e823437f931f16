"""The sink of a stored run: paths in Zarr, and checkpoints that are committed by a manifest."""

import re
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from tvpdist.arrays import Floats
from tvpdist.locations import Address, Location, locate
from tvpdist.progress import Progress
from tvpdist.store.bundles import FolderArrayStore, StoredBundle
from tvpdist.store.files import CHECKPOINTS, Damaged, as_json, read_manifest, write_manifest
from tvpdist.store.folder import METADATA, Folder
from tvpdist.store.paths import ChunkWriter, RowBuffer, create_path
from tvpdist.store.signals import StopRequest
from tvpdist.store.sink import ArrayRef, Checkpoint, ColumnWriter, ResultSink, WrittenColumns

#: By default a checkpoint follows this much work, and at least 40 times what the last one cost.
SHORTEST_INTERVAL = 20.0
_WORK_PER_COST = 40


def manifests(root: Address) -> list[Location]:
    """The committed checkpoints, oldest first."""
    folder = locate(root) / CHECKPOINTS
    return [folder / name for name in folder.names() if re.fullmatch(r"\d+\.json", name)]


def _number(manifest: Location) -> int:
    return int(manifest.name.removesuffix(".json"))


def last_progress(root: Location) -> tuple[str, int, int] | None:
    """The stage of the newest checkpoint, with its units of work done and in all."""
    stage, done, total = _last_manifest(root).get("progress", ("", 0, 0))
    return (stage, done, total) if stage else None


def last_algorithm(root: Location) -> str | None:
    """The algorithm that wrote the newest checkpoint."""
    return _last_manifest(root).get("position", {}).get("algorithm")


def _last_manifest(root: Location) -> Mapping[str, Any]:
    for path in reversed(manifests(root)):
        with suppress(Damaged):
            return read_manifest(path)
    return {}


def refs(
    root: Location, manifest: Mapping[str, Any], elsewhere: Location | None = None
) -> dict[str, list[StoredBundle]]:
    def ref(name: str, checksum: int) -> StoredBundle:
        return StoredBundle(root / CHECKPOINTS / name, checksum, elsewhere and elsewhere / CHECKPOINTS / name)

    return {name: [ref(*entry) for entry in entries] for name, entries in manifest["bundles"].items()}


def entries(
    checkpoint: Checkpoint, own: FolderArrayStore, inherited: Location | None
) -> dict[str, list[Any]]:
    """How a manifest names the bundles. One that is in neither folder is copied to its `own`."""

    def entry(ref: ArrayRef) -> tuple[str, int]:
        if not (isinstance(ref, StoredBundle) and ref.path.parent in (own.path, inherited)):
            ref = own.put(ref.load())
        return ref.path.name, ref.checksum

    return {name: list(map(entry, kept)) for name, kept in checkpoint.bundles.items()}


def verify_bundles(root: Location, stored: Mapping[str, list[StoredBundle]]) -> None:
    bundles = {bundle for kept in stored.values() for bundle in kept}
    root.each(lambda bundle: bundle.folder().verify(), bundles)


def bundle_names(manifest: Mapping[str, Any]) -> set[str]:
    return {folder for entries in manifest["bundles"].values() for folder, _ in entries}


class Inheritance(NamedTuple):
    """The finished run that an update goes on from: its folder, and the listings of its results."""

    root: Location
    listings: Mapping[str, Mapping[str, int]]


class StoredSink(ResultSink):
    """Opens at the newest checkpoint that is sound, or at the start if none is."""

    def __init__(
        self,
        root: Location,
        shapes: Mapping[str, tuple[int, ...]],
        chunks: tuple[int, int, int],
        checkpoint_every: int | None = None,
        stop: StopRequest | None = None,
        progress: Progress | None = None,
        growing: bool = True,
        inheritance: Inheritance | None = None,
    ) -> None:
        """Chunks are `growing` if rows may have been written to them since the last checkpoint."""
        self.root = root
        self.checkpoint_every = checkpoint_every
        self.array_store: FolderArrayStore = FolderArrayStore(root / CHECKPOINTS)
        self._inheritance = inheritance
        self._stop = stop or StopRequest()
        self._progress = progress or Progress(False)
        self._kept: dict[Location, dict[str, Any]] = {}  # the previous manifest and the newest
        self.folders = self._recover(growing) or {name: Folder(root / name) for name in shapes}
        (root / CHECKPOINTS).make_folder()
        (root / CHECKPOINTS).parent.sync()
        self.sweep()
        for name, folder in self.folders.items():
            if METADATA not in folder:
                create_path(folder, shapes[name], chunks)
        self._buffers = {name: RowBuffer(folder) for name, folder in self.folders.items()}
        self.paths = {name: buffer.array for name, buffer in self._buffers.items()}
        self._periods = 0
        self._interval = SHORTEST_INTERVAL
        self._committed_at = time.monotonic()
        self._due_at: float | None = None

    def write(self, periods: slice, values: Mapping[str, Floats]) -> None:
        for name, rows in values.items():
            self._buffers[name].write(periods, rows)

    def column_writer(self) -> ColumnWriter:
        self.flush()
        return ChunkWriter(self.root, {name: f.checksums[METADATA] for name, f in self.folders.items()})

    def accept(self, written: WrittenColumns) -> None:
        for key, checksum in written.chunks.items():
            name, _, chunk = key.partition("/")
            self.folders[name].adopt(chunk, checksum)
        super().accept(written)

    @property
    def manifest(self) -> dict[str, Any] | None:
        return next(reversed(self._kept.values()), None)

    def latest(self) -> Checkpoint | None:
        manifest = self.manifest
        return Checkpoint(manifest["position"], self._refs(manifest)) if manifest else None

    def due(self, periods: int) -> bool:
        self._periods += periods
        now = time.monotonic()
        if self.checkpoint_every:
            due = self._periods >= self.checkpoint_every
        else:
            due = now - self._committed_at >= self._interval
        self._due_at = now if due else None
        return due or self._stop.received is not None

    def flush(self) -> dict[str, dict[str, int]]:
        """Make all rows durable, and return the checksums of the paths."""
        for name, buffer in self._buffers.items():
            buffer.flush()
            self.folders[name].sync()
        return {name: dict(folder.checksums) for name, folder in self.folders.items()}

    def commit(self, checkpoint: Checkpoint) -> None:
        began = self._due_at or time.monotonic()
        inherited = None if self._inheritance is None else self._inheritance.root / CHECKPOINTS
        manifest = {
            "position": dict(checkpoint.position),
            "bundles": entries(checkpoint, self.array_store, inherited),
            "paths": self.flush(),
            "filled": {name: folder.filled for name, folder in self.folders.items()},
            "progress": [self._progress.name, self._progress.done, self._progress.total],
        }
        number = _number(next(reversed(self._kept))) + 1 if self._kept else 1
        path = self.root / CHECKPOINTS / f"{number:09d}.json"
        write_manifest(path, manifest)
        self._kept[path] = as_json(manifest)
        if len(self._kept) > 2:
            oldest = next(iter(self._kept))
            oldest.unlink()
            self._remove(bundle_names(self._kept.pop(oldest)) - self._named())
        self._periods = 0
        self._due_at = None
        self._committed_at = time.monotonic()
        self._interval = max(SHORTEST_INTERVAL, _WORK_PER_COST * (self._committed_at - began))
        self._stop.check()

    def sweep(self) -> None:
        """Delete what no checkpoint names. No task may be writing."""
        wanted = self._named() | {path.name for path in self._kept}
        self._remove(set((self.root / CHECKPOINTS).names()) - wanted)
        # A rejected manifest must be gone for good before its chunks are written anew.
        (self.root / CHECKPOINTS).sync()
        for folder in self.folders.values():
            folder.prune()

    def _remove(self, names: set[str]) -> None:
        self.root.each(lambda name: (self.root / CHECKPOINTS / name).remove(), sorted(names))

    def _refs(self, manifest: Mapping[str, Any]) -> dict[str, list[StoredBundle]]:
        """In an update, a bundle that is not in its own folder is in that of the run."""
        own = refs(self.root, manifest)
        if self._inheritance is None:
            return own
        held = set((self.root / CHECKPOINTS).names())
        inherited = refs(self._inheritance.root, manifest)
        return {
            name: [
                ref if ref.path.name in held else other
                for ref, other in zip(kept, inherited[name], strict=True)
            ]
            for name, kept in own.items()
        }

    def _named(self) -> set[str]:
        return {name for manifest in self._kept.values() for name in bundle_names(manifest)}

    def _recover(self, growing: bool) -> dict[str, Folder] | None:
        """Keep the newest sound checkpoint and the one before it; return the paths that it lists."""
        folders = None
        for path in reversed(manifests(self.root)):
            try:
                manifest = read_manifest(path)
                folders = folders or self._verified(manifest, growing)
            except Damaged as error:
                if folders is None:
                    warnings.warn(f"{error}; going back to before checkpoint {_number(path)}", stacklevel=2)
            else:
                self._kept = {path: manifest, **self._kept}
                if len(self._kept) == 2:
                    break
        return folders

    def _verified(self, manifest: Mapping[str, Any], growing: bool) -> dict[str, Folder]:
        folders = {name: Folder(self.root / name, listed) for name, listed in manifest["paths"].items()}
        for name, folder in folders.items():
            folder.filled = dict(manifest.get("filled", {}).get(name, {}))
            if self._inheritance is not None:
                unchanged = folder.checksums.items() & self._inheritance.listings[name].items()
                not_copied = dict(unchanged).keys() - folder.path.files().keys()
                folder.inherit(self._inheritance.root / name, not_copied)
            folder.verify(growing)
        verify_bundles(self.root, self._refs(manifest))
        return folders
