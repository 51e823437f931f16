"""Updating a run without ever leaving it half changed.

The longer run is built as a run of its own in `_run/update`, sharing unchanged files with the
old one through hard links. Once it is finished it is linked into place, the manifest last, and
that step can be repeated after a crash. The old run stays in `_run/previous` until the next
update, for whoever has loaded it.
"""

from pathlib import Path

from tvpdist.errors import StoreError
from tvpdist.panel.panel import Panel
from tvpdist.store.files import (
    CHECKPOINTS,
    DATA,
    MANIFEST,
    PARTIAL,
    PREVIOUS,
    PRIVATE,
    UPDATE,
    link_file,
    remove,
    sync_folder,
    write_manifest,
)
from tvpdist.store.folder import METADATA, Folder
from tvpdist.store.paths import DIMENSIONS
from tvpdist.store.run import CONTENTS, RunFolder
from tvpdist.store.tiles import append_data


def inner_update(root: Path) -> RunFolder | None:
    """The update that is under way, or was when its writer died."""
    try:
        update = RunFolder(root / UPDATE, elsewhere=root)
    except StoreError:  # it holds nothing that cannot be computed again
        return None
    return update if update.started else None


def current(root: Path) -> RunFolder:
    """What a reader should see: a finished update counts, even if it is not in place yet."""
    update = inner_update(root)
    return update if update and update.finished else RunFolder(root, elsewhere=root / PREVIOUS)


def begin_update(run: RunFolder, whole: Panel, later: Panel) -> RunFolder:
    """An inner run on the `whole` panel, whose first checkpoint is the end of `run`. It has no noise yet."""
    root = run.root / UPDATE
    discard(root)
    last = run.manifest["result"]["checkpoint"]
    bundles = {CHECKPOINTS / name for kept in last["bundles"].values() for name, _ in kept} if last else set()
    for place in (*map(Path, DIMENSIONS), DATA, *bundles):
        link_tree(run.root / place, root / place)
    link_file(run.root / PRIVATE / METADATA, root / PRIVATE / METADATA)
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
    sync_folder(root)
    sync_folder(root.parent)
    return update


def link_tree(source: Path, target: Path) -> None:
    folders = {target.parent}
    for file in _files(source):
        twin = target / file.relative_to(source)
        if not (twin.exists() and twin.samefile(file)):
            link_file(file, twin)
            folders.update(target / folder for folder in file.relative_to(source).parents)
    for folder in folders:
        sync_folder(folder)


def discard(run: Path) -> None:
    """Delete an inner run, its manifest first, so that no part of it is ever taken for a whole."""
    if run.exists():
        remove(run / MANIFEST)
        sync_folder((run / MANIFEST).parent)
        remove(run)


def publish(root: Path) -> None:
    """Put a finished update in place, if there is one."""
    update, previous = root / UPDATE, root / PREVIOUS
    if not (pending := inner_update(root)) or not pending.finished:
        return
    if not _same_run(root, update) and not _same_run(root, previous):
        discard(previous)
        _mirror(root, previous)
    _mirror(update, root)
    discard(update)


def _same_run(one: Path, other: Path) -> bool:
    return (other / MANIFEST).exists() and (one / MANIFEST).read_bytes() == (other / MANIFEST).read_bytes()


def _files(folder: Path) -> list[Path]:
    return [file for file in folder.rglob("*") if file.is_file() and file.suffix != PARTIAL]


def _mirror(source: Path, target: Path) -> None:
    remove(target / METADATA)  # until it is back, other readers of Zarr see no run, not a mixed one
    for name in CONTENTS:
        link_tree(source / name, target / name)
        for entry in list((target / name).rglob("*")):
            if not (source / entry.relative_to(target)).exists():
                remove(entry)
    for file in (Path(METADATA), MANIFEST.with_name(METADATA), MANIFEST):
        if (source / file).exists():
            link_file(source / file, target / file)
            sync_folder((target / file).parent)
