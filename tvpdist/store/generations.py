"""Updating a run without ever leaving it half changed, at a cost that does not grow with its length.

The longer run is built as a run of its own in `_run/update`. That folder holds only the files that are new;
the others that its manifest lists stay where they are. Once it is finished its files are copied into place,
the manifest last: hard links on a disk, copies within the server in an object store. That step can be
repeated after a crash. The files that they replace stay in `_run/previous` until the next update, for
whoever has loaded the old run.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

from tvpdist.locations import Location
from tvpdist.locations.disk import PARTIAL
from tvpdist.noise import Prior
from tvpdist.panel.panel import Panel
from tvpdist.store.bundles import FolderArrayStore
from tvpdist.store.checkpoints import Inheritance, bundle_names, entries, manifests
from tvpdist.store.files import (
    CHECKPOINTS,
    DATA,
    MANIFEST,
    PREVIOUS,
    PRIVATE,
    UPDATE,
    Damaged,
    read_manifest,
    write_manifest,
)
from tvpdist.store.folder import METADATA, Folder
from tvpdist.store.run import CONTENTS, RunFolder
from tvpdist.store.sink import Checkpoint
from tvpdist.store.tiles import write_data


def inner_update(root: Location) -> RunFolder | None:
    """The update that is under way, or was when its writer died."""
    try:
        update = RunFolder(root / UPDATE, elsewhere=root)
    except Damaged:  # it holds nothing that cannot be computed again
        return None
    return update if update.started else None


def current(root: Location) -> RunFolder:
    """What a reader should see: a finished update counts, even if it is not in place yet."""
    update = inner_update(root)
    return update if update and update.finished else RunFolder(root, elsewhere=root / PREVIOUS)


def inheritance(run: RunFolder) -> Inheritance:
    """What an update of this finished run need not write again."""
    return Inheritance(run.root, run.manifest["result"]["arrays"])


def begin_update(
    run: RunFolder, whole: Panel, later: Panel, prior: Prior | None, restarts: list[Any]
) -> RunFolder:
    """An inner run on the `whole` panel, which ends with `later`. It has no results and no noise yet."""
    root = run.root / UPDATE
    discard(root)
    (root / PRIVATE / METADATA).copy_from(run.root / PRIVATE / METADATA)
    y, x = (Folder(root / DATA / name, run.manifest["data"][name]) for name in "yx")
    for name, folder in zip("yx", (y, x), strict=True):
        folder.inherit(run.root / DATA / name, folder.checksums)
    write_data((y, x), later, len(whole) - len(later))
    update = RunFolder(root, elsewhere=run.root)
    carried = {key: run.manifest[key] for key in ("job", "corrected_bayes") if key in run.manifest}
    update.describe(whole, prior, (y, x), **carried, appended=len(later), restarts=restarts)
    root.sync()
    root.parent.sync()
    return update


def go_on_from(
    update: RunFolder, run: RunFolder, checkpoint: Checkpoint, shapes: Mapping[str, tuple[int, ...]]
) -> None:
    """Give the update the results of `run`, grown to these `shapes`, and a first checkpoint."""
    listed = {}
    for name, shape in shapes.items():
        folder = Folder(update.root / name, run.manifest["result"]["arrays"][name])
        folder.inherit(run.root / name, folder.checksums)
        folder.open(writable=True).resize(shape)
        folder.sync()
        listed[name] = folder.checksums
    bundles = entries(checkpoint, FolderArrayStore(update.root / CHECKPOINTS), run.root / CHECKPOINTS)
    manifest = {"position": checkpoint.position, "bundles": bundles, "paths": listed, "progress": ["", 0, 0]}
    write_manifest(update.root / CHECKPOINTS / "000000001.json", manifest)


def discard(run: Location) -> None:
    """Delete an inner run, its manifest first, so that no part of it is ever taken for a whole."""
    (run / MANIFEST).unlink()
    (run / MANIFEST).parent.sync()
    run.remove()


def publish(root: Location) -> None:
    """Put a finished update in place, if there is one."""
    update = root / UPDATE
    previous = root / PREVIOUS
    if not (pending := inner_update(root)) or not pending.finished:
        return
    written = {place: _whole_files(update / place) for place in CONTENTS}
    held = _held(root)
    obsolete = {
        place: held[place] - written[place] - _inherited(pending, place, held[place]) for place in CONTENTS
    }
    if not _same_run(root, update) and not _same_run(root, previous):
        discard(previous)
        for place in CONTENTS:
            replaced = held[place] & (written[place] | obsolete[place])
            _copy(root / place, previous / place, [key for key in replaced if (root / place / key).is_file()])
        _copy(root, previous, [MANIFEST])
    (root / METADATA).unlink()  # until it is back, other readers of Zarr see no run, not a mixed one
    for place in CONTENTS:
        _copy(update / place, root / place, written[place])
        _delete(root / place, obsolete[place])
    for file in (METADATA, PRIVATE / METADATA, MANIFEST):
        _copy(update, root, [file])
    discard(update)


def _same_run(one: Location, other: Location) -> bool:
    return (other / MANIFEST).is_file() and (one / MANIFEST).read() == (other / MANIFEST).read()


def _whole_files(folder: Location) -> set[str]:
    return {key for key in folder.files() if not key.endswith(PARTIAL)}


def _listed(run: RunFolder, place: PurePosixPath) -> set[str] | None:
    """The files of a finished run's data or results, which are too many to look for each night."""
    if place == DATA:
        return {METADATA, *(f"{name}/{key}" for name in "yx" for key in run.manifest["data"][name])}
    listing = run.manifest["result"]["arrays"].get(str(place))
    return None if listing is None else set(listing)


def _held(root: Location) -> dict[PurePosixPath, set[str]]:
    """The files of the run that is to be replaced. Its manifest may be beyond reading."""
    listed = {}
    with suppress(Damaged):
        if (run := RunFolder(root)).finished:
            listed = {place: _listed(run, place) for place in CONTENTS}
    return {place: listed.get(place) or set((root / place).files()) for place in CONTENTS}


def _inherited(update: RunFolder, place: PurePosixPath, held: set[str]) -> set[str]:
    """Those of the run's files that the finished update still names."""
    if place != CHECKPOINTS:
        return held & (_listed(update, place) or set())
    named = set().union(*map(bundle_names, _checkpoints(update)))
    return {key for key in held if key.partition("/")[0] in named}


def _checkpoints(update: RunFolder) -> list[Mapping[str, Any]]:
    """All that name bundles. A checkpoint that cannot be read is of no use to anyone."""
    found = [*update.manifest.get("restarts", ()), update.manifest["result"]["checkpoint"]]
    for path in manifests(update.root):
        with suppress(Damaged):
            found.append(read_manifest(path))
    return [checkpoint for checkpoint in found if checkpoint]


def _copy(source: Location, target: Location, keys: Iterable[str | PurePosixPath]) -> None:
    files = sorted(map(PurePosixPath, keys))
    target.each(lambda file: (target / file).copy_from(source / file), files)
    for folder in {target.parent, *(target / folder for file in files for folder in file.parents)}:
        folder.sync()


def _delete(folder: Location, keys: set[str]) -> None:
    """These files, and the entries of the folder that then hold none."""
    folder.each(lambda key: (folder / key).unlink(), sorted(keys))
    emptied = [
        name for name in sorted({key.partition("/")[0] for key in keys}) if not (folder / name).files()
    ]
    folder.each(lambda name: (folder / name).remove(), emptied)
