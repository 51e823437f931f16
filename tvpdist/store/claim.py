"""Taking a folder for a run: never one that is in use, or that holds anything else."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tvpdist.errors import InputError, StoreError
from tvpdist.memory import size_text
from tvpdist.progress import Progress
from tvpdist.store.files import MANIFEST, PARTIAL, PRIVATE, remove, writing
from tvpdist.store.generations import publish
from tvpdist.store.lock import LOCK, STATUS, live_status, sole_writer, wait_for_silence
from tvpdist.store.run import CONTENTS, RunFolder


def is_ours(root: Path) -> bool:
    """True of a run, an empty folder, nothing at all, and the lock of a run that never got further."""
    if not root.exists() or (root / MANIFEST).exists():
        return True
    return (
        root.is_dir()
        and all(entry.name == PRIVATE.name and entry.is_dir() for entry in root.iterdir())
        and all(
            entry.name in (LOCK, STATUS) or entry.suffix == PARTIAL for entry in (root / PRIVATE).glob("*")
        )
    )


def refuse_foreign(root: Path) -> None:
    with writing(root):
        if not is_ours(root):
            raise StoreError(
                f"{root} exists and is not a tvpdist run (it has no {MANIFEST}); choose another path"
            )


def refuse_busy(root: Path) -> None:
    """Refuse early, and without writing, a run whose writer is seen to be alive."""
    if status := live_status(root / PRIVATE):
        wait_for_silence(root / PRIVATE, status)


def require_room(root: Path, needed: int) -> None:
    """Refuse a new run that the disk cannot hold. Some file systems report no size, and none a quota."""
    with suppress(OSError):
        disk = shutil.disk_usage(next(folder for folder in (root, *root.parents) if folder.exists()))
        if disk.total and needed > disk.free:
            raise InputError(
                f"the run needs about {size_text(needed)} of disk, but {size_text(disk.free)} is free "
                f"for {root}"
            )


@contextmanager
def claimed(root: Path, progress: Progress) -> Iterator[RunFolder]:
    """Be the run's only writer. A run begun here is taken back if its input proves bad."""
    refuse_foreign(root)
    created = [folder for folder in (root, *root.parents) if not folder.exists()]
    with writing(root):
        (root / PRIVATE).mkdir(parents=True, exist_ok=True)
    void = False
    try:
        with sole_writer(root / PRIVATE, progress):
            new = not (root / MANIFEST).exists()
            try:
                publish(root)
                yield RunFolder(root)
            except BaseException as error:
                void = new and (isinstance(error, InputError) or not (root / MANIFEST).exists())
                if void:
                    for place in (*CONTENTS, PRIVATE):
                        remove(root / place)
                raise
    finally:
        if void:
            remove(root / PRIVATE)  # a last heartbeat may have kept it from going
            with suppress(OSError):
                for folder in created:
                    folder.rmdir()
