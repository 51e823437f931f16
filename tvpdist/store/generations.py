"""Updating a run without ever leaving it half changed.

The longer run is built as a run of its own in `_run/update`, from copies of the old one's files: hard
links on a disk, copies within the server in an object store. Once it is finished its new files are copied
into place, the manifest last, and that step can be repeated after a crash. The files that they replace
stay in `_run/previous` until the next update, for whoever has loaded the old run.
"""

from collections.abc import Iterable
from pathlib import PurePosixPath

from tvpdist.locations import Location
from tvpdist.locations.disk import PARTIAL
from tvpdist.panel.panel import Panel
from tvpdist.store.files import (
    CHECKPOINTS,
    DATA,
    MANIFEST,
    PREVIOUS,
    PRIVATE,
    UPDATE,
    Damaged,
    write_manifest,
)
from tvpdist.store.folder import METADATA, Folder
from tvpdist.store.paths import DIMENSIONS
from tvpdist.store.run import CONTENTS, RunFolder
from tvpdist.store.tiles import append_data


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


def begin_update(run: RunFolder, whole: Panel, later: Panel) -> RunFolder:
    """An inner run on the `whole` panel, whose first checkpoint is the end of `run`. It has no noise yet."""
    root = run.root / UPDATE
    discard(root)
    last = run.manifest["result"]["checkpoint"]
    bundles = {CHECKPOINTS / name for kept in last["bundles"].values() for name, _ in kept} if last else set()
    for place in (*map(PurePosixPath, DIMENSIONS), DATA, *bundles):
        _copy(run.root / place, root / place, _changed(run.root / place, root / place))
    (root / PRIVATE / METADATA).copy_from(run.root / PRIVATE / METADATA)
    y, x = (Folder(root / DATA / name, run.manifest["data"][name]) for name in "yx")
    append_data((y, x), later)
    paths = {name: Folder(root / name, run.manifest["result"]["arrays"][name]) for name in DIMENSIONS}
    for folder in paths.values():
        array = folder.open(writable=True)
        array.resize((len(whole), *array.shape[1:]))
        folder.sync()
    if last:
        listed = {name: folder.checksums for name, folder in paths.items()}
        write_manifest(
            root / CHECKPOINTS / "000000001.json", last | {"paths": listed, "progress": ["", 0, 0]}
        )
    update = RunFolder(root)
    update.describe(whole, run.prior(), (y, x), job=run.manifest["job"], appended=len(later))
    root.sync()
    root.parent.sync()
    return update


def discard(run: Location) -> None:
    """Delete an inner run, its manifest first, so that no part of it is ever taken for a whole."""
    (run / MANIFEST).unlink()
    (run / MANIFEST).parent.sync()
    run.remove()


def publish(root: Location) -> None:
    """Put a finished update in place, if there is one."""
    update, previous = root / UPDATE, root / PREVIOUS
    if not (pending := inner_update(root)) or not pending.finished:
        return
    if not _same_run(root, update) and not _same_run(root, previous):
        discard(previous)
        for place in CONTENTS:
            _copy(root / place, previous / place, _changed(root / place, update / place))
        _copy(root, previous, [MANIFEST])
    (root / METADATA).unlink()  # until it is back, other readers of Zarr see no run, not a mixed one
    for place in CONTENTS:
        _mirror(update / place, root / place)
    for file in (METADATA, PRIVATE / METADATA, MANIFEST):
        _copy(update, root, [file])
    discard(update)


def _same_run(one: Location, other: Location) -> bool:
    return (other / MANIFEST).is_file() and (one / MANIFEST).read() == (other / MANIFEST).read()


def _changed(source: Location, target: Location) -> list[str]:
    """The files of `source` that `target` is not known to hold as they are."""
    held = target.files()
    return [
        key
        for key, file in source.files().items()
        if not key.endswith(PARTIAL) and (file.identity is None or held.get(key) != file)
    ]


def _copy(source: Location, target: Location, keys: Iterable[str | PurePosixPath]) -> None:
    files = list(map(PurePosixPath, keys))
    target.each(lambda file: (target / file).copy_from(source / file), files)
    for folder in {target.parent, *(target / folder for file in files for folder in file.parents)}:
        folder.sync()


def _mirror(source: Location, target: Location) -> None:
    _copy(source, target, _changed(source, target))
    target.each(lambda name: (target / name).remove(), sorted({*target.names()} - {*source.names()}))
    target.each(lambda key: (target / key).unlink(), sorted(target.files().keys() - source.files().keys()))
