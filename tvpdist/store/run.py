"""A run's folder as its manifest describes it. The manifest alone says what the folder holds."""

import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from tvpdist import __version__
from tvpdist.locations import Location
from tvpdist.noise import Noise, Prior
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Flat
from tvpdist.store.bundles import StoredBundle, write_bundle
from tvpdist.store.checkpoints import StoredSink, refs, verify_bundles
from tvpdist.store.coordinates import COORDINATES, write_coordinates
from tvpdist.store.files import (
    CHECKPOINTS,
    DATA,
    ESTIMATION,
    FORMAT_VERSION,
    INPUTS,
    MANIFEST,
    PRIVATE,
    as_json,
    read_manifest,
    write_manifest,
)
from tvpdist.store.folder import METADATA, Folder, group_metadata
from tvpdist.store.noises import from_arrays, to_arrays
from tvpdist.store.paths import DIMENSIONS
from tvpdist.store.sink import Bundle, Checkpoint
from tvpdist.store.tiles import StoredSource, create_data, write_data
from tvpdist.store.times import time_from_json, time_to_json

#: All that a run holds, but for its manifests and its lock.
CONTENTS = (*map(PurePosixPath, (*DIMENSIONS, *COORDINATES)), DATA, INPUTS, CHECKPOINTS)
#: Up to this many bytes are read at once, so that small results outlive their folder.
SMALL = 16 << 20
#: In a finished run's last checkpoint, the name of the tracker's bundle.
_TRACKER = "tracker"


class End(NamedTuple):
    """How a run stood when it was finished, now or before an update."""

    periods: int
    equations: int
    checkpoint: Checkpoint
    #: The arrays of what followed the errors' covariance, if anything did. Formats 1 and 2 kept none.
    tracker: StoredBundle | None
    #: As a manifest holds it.
    record: Mapping[str, Any]


class RunFolder:
    """`elsewhere` is where an update may move the files while they are being read."""

    def __init__(self, root: Location, elsewhere: Location | None = None) -> None:
        self.root = root
        self.elsewhere = elsewhere
        self.manifest = read_manifest(root / MANIFEST) if (root / MANIFEST).is_file() else {}

    @property
    def started(self) -> bool:
        """Whether the data and the job are fixed."""
        return "data" in self.manifest

    @property
    def has_noise(self) -> bool:
        return "noise" in self.manifest.get("inputs", ())

    @property
    def finished(self) -> bool:
        return self.manifest.get("result") is not None

    @property
    def edition(self) -> int:
        """A number that changes with the data."""
        checksums = json.dumps([self.manifest["data"], self.manifest["inputs"]], sort_keys=True)
        return zlib.crc32(checksums.encode())

    def folder(self, place: PurePosixPath | str, checksums: dict[str, int]) -> Folder:
        return Folder(self.root / place, checksums, self.elsewhere and self.elsewhere / place)

    def description(self) -> Mapping[str, Any]:
        return self._input("panel").attributes()["record"]

    def panel(self, lazy: bool = False) -> Panel:
        record = self.description()
        folders = [self.folder(DATA / name, self.manifest["data"][name]) for name in "yx"]
        y, x = (folder.open() for folder in folders)
        small = not lazy and are_small(folders, (y, x))
        return Panel(
            Layout.from_json(record["layout"]),
            time_from_json(record["time"]),
            Flat(np.asarray(y[...]), np.asarray(x[...])) if small else StoredSource(y, x),
            record["lags"],
            record["recipe"],
            tuple(record["notes"]),
            joined=np.array(record["joined"], np.int64) if "joined" in record else None,
        )

    def prior(self) -> Prior | None:
        arrays = self._input("panel").load()
        return Prior(**arrays) if arrays else None

    def noise(self) -> Noise:
        bundle = self._input("noise")
        return from_arrays(bundle.load(), bundle.attributes()["record"])

    def results(self) -> dict[str, Folder]:
        """The paths and the coordinates of a finished run."""
        return {name: self.folder(name, listed) for name, listed in self.manifest["result"]["arrays"].items()}

    def ends(self) -> list[End]:
        """Those that a finished run keeps, in order. The last is its present one."""
        records = list(self.manifest.get("restarts", ()))
        if last := self.manifest["result"]["checkpoint"]:
            periods, equations = json.loads(self.results()["fitted"].read(METADATA))["shape"]
            records.append({"periods": periods, "equations": equations, **last})
        ends = []
        for record in records:
            bundles = refs(self.root, record, self.elsewhere)
            tracker = bundles.pop(_TRACKER)[0] if _TRACKER in bundles else None
            checkpoint = Checkpoint(record["position"], bundles)
            ends.append(End(record["periods"], record["equations"], checkpoint, tracker, record))
        return ends

    def verify_results(self) -> None:
        for folder in (*self.results().values(), Folder(self.root, self.manifest["result"]["group"])):
            folder.verify()
        if last := self.manifest["result"]["checkpoint"]:
            verify_bundles(self.root, refs(self.root, last))

    def record(self, **entries: Any) -> None:
        """Commit a change to the manifest."""
        manifest = as_json(self.manifest | entries | {"written_by": f"tvpdist {__version__}"})
        write_manifest(self.root / MANIFEST, manifest)
        self.manifest = manifest

    def start(self, panel: Panel, prior: Prior | None, **entries: Any) -> None:
        """Copy the data in. The first manifest marks the folder as ours, should the copy be cut short."""
        self.record()
        self.root.sync()
        self.root.parent.sync()
        for place in CONTENTS:
            (self.root / place).remove()
        Folder(self.root / PRIVATE).write(METADATA, group_metadata({}))
        folders = create_data(self.root, panel)
        write_data(folders, panel)
        self.describe(panel, prior, folders, **entries)

    def describe(
        self, panel: Panel, prior: Prior | None, data: tuple[Folder, Folder], **entries: Any
    ) -> None:
        """Commit the data, with the names and the dates that belong to them."""
        for folder in data:
            folder.sync()
        record = {
            "layout": panel.layout.to_json(),
            "time": time_to_json(panel.time),
            "lags": panel.lags,
            "recipe": panel.recipe,
            "notes": panel.notes,
        }
        if panel.joined is not None:
            record["joined"] = panel.joined
        described = write_bundle(self.root / INPUTS / "panel", prior_arrays(prior), record)
        (self.root / PRIVATE).sync()
        checksums = {name: folder.checksums for name, folder in zip("yx", data, strict=True)}
        self.record(data=checksums, inputs={"panel": described.checksum}, **entries)

    def set_noise(self, noise: Noise, settings: Mapping[str, Any] | None) -> None:
        """`settings` are those with which it was estimated, if it was."""
        (self.root / INPUTS / "noise").remove()
        bundle = write_bundle(self.root / INPUTS / "noise", *to_arrays(noise))
        estimated = self.manifest.pop("estimation", None)
        self.record(inputs=self.manifest["inputs"] | {"noise": bundle.checksum}, noise_settings=settings)
        if estimated:
            (self.root / ESTIMATION).remove()

    def reopen(self) -> None:
        """Other readers of Zarr see no group until the run is finished, and so never half a result."""
        (self.root / METADATA).unlink()
        if self.finished:
            self.record(result=None, restarts=[])

    def finish(
        self, sink: StoredSink, panel: Panel, notes: Mapping[str, Any], tracker: Bundle | None
    ) -> None:
        sink.flush()
        sink.sweep()
        folders = [*sink.folders.values(), *write_coordinates(self.root, panel)]
        for folder in folders:
            folder.sync()
        members = {folder.path.name: json.loads(folder.read(METADATA)) for folder in folders}
        group = Folder(self.root)
        group.write(
            METADATA,
            group_metadata(
                {
                    "format": "tvpdist run",
                    "format_version": FORMAT_VERSION,
                    "job": self.manifest["job"]["kind"],
                },
                consolidated_metadata={"kind": "inline", "must_understand": False, "metadata": members},
            ),
        )
        group.sync()
        last = sink.manifest and {name: sink.manifest[name] for name in ("position", "bundles")}
        if last and tracker is not None:
            kept = sink.array_store.put(tracker)
            last["bundles"] = last["bundles"] | {_TRACKER: [(kept.path.name, kept.checksum)]}
        arrays = {folder.path.name: folder.checksums for folder in folders}
        self.record(result={"arrays": arrays, "group": group.checksums, "notes": notes, "checkpoint": last})

    def _input(self, name: str) -> StoredBundle:
        bundle = StoredBundle(self.root / INPUTS / name, self.manifest["inputs"][name])
        return replace(bundle, elsewhere=self.elsewhere and self.elsewhere / INPUTS / name)


def are_small(folders: Iterable[Folder], arrays: Iterable[Any]) -> bool:
    """Whether to read these arrays at once. Their shapes come first, so a long run's files are not listed."""
    if sum(array.nbytes for array in arrays) > SMALL:
        return False
    return sum(folder.size() for folder in folders) <= SMALL


def prior_arrays(prior: Prior | None) -> Bundle:
    if prior is None:
        return {}
    return {name: part for name, part in vars(prior).items() if part is not None}
