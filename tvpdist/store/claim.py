"""Taking a folder for a run: never one that is in use, or that holds anything else."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tvpdist.errors import ClusterError, InputError, StoreError
from tvpdist.locations import DiskLocation, Location, ObjectLocation
from tvpdist.locations.disk import PARTIAL, writing
from tvpdist.memory import size_text
from tvpdist.progress import Progress
from tvpdist.store.files import MANIFEST, PRIVATE
from tvpdist.store.generations import publish
from tvpdist.store.lease import CLAIMS, leased
from tvpdist.store.lock import LOCK, STATUS, live_status, locked, wait_for_silence
from tvpdist.store.run import CONTENTS, RunFolder
from tvpdist.store.token import TOKEN

_OF_THE_WRITER = (LOCK, STATUS, CLAIMS)


def is_ours(root: Location) -> bool:
    """True of a run, an empty folder, nothing at all, and the lock of a run that never got further."""
    if (root / MANIFEST).is_file():
        return True
    private = root / PRIVATE
    others = [root / name for name in root.names() if name != PRIVATE.name] + [
        private / name
        for name in private.names()
        if not (name in _OF_THE_WRITER or name.startswith(TOKEN) or name.endswith(PARTIAL))
    ]
    if root.is_file() or private.is_file() or any(other.exists() for other in others):
        return (root / MANIFEST).is_file()  # another writer may just have begun
    return True


def refuse_foreign(root: Location) -> None:
    with writing(root):
        if not is_ours(root):
            raise StoreError(
                f"{root} exists and is not a tvpdist run (it has no {MANIFEST}); choose another path"
            )


def refuse_busy(root: Location) -> None:
    """Refuse early, and without writing, a run whose writer is seen to be alive."""
    if status := live_status(root / PRIVATE):
        wait_for_silence(root / PRIVATE, status)


def require_room(root: Location, needed: int) -> None:
    """Refuse a new run that the disk cannot hold. Some file systems report no size, and none a quota."""
    if not isinstance(root, DiskLocation):
        return
    with suppress(OSError):
        disk = shutil.disk_usage(next(path for path in (root.path, *root.path.parents) if path.exists()))
        if disk.total and needed > disk.free:
            raise InputError(
                f"the run needs about {size_text(needed)} of disk, but {size_text(disk.free)} is free "
                f"for {root}"
            )


@contextmanager
def claimed(root: Location, progress: Progress) -> Iterator[RunFolder]:
    """Be the run's only writer. A run begun here is taken back if its input proves bad."""
    refuse_foreign(root)
    with _sole_writer(root, progress) as held:
        new = not (held / MANIFEST).is_file()
        try:
            publish(held)
            yield RunFolder(held)
        except BaseException as error:
            bad_input = isinstance(error, InputError) and not isinstance(error, ClusterError)
            with suppress(StoreError):
                if new and (bad_input or not (held / MANIFEST).is_file()):
                    _take_back(held)
            raise


def _take_back(root: Location) -> None:
    private = [PRIVATE / name for name in (root / PRIVATE).names() if name not in _OF_THE_WRITER]
    for place in sorted({*CONTENTS, *private} - {MANIFEST}):
        (root / place).remove()
    (root / MANIFEST).unlink()


@contextmanager
def _sole_writer(root: Location, progress: Progress) -> Iterator[Location]:
    if isinstance(root, ObjectLocation):
        with leased(root, progress) as fenced:
            yield fenced
        return
    assert isinstance(root, DiskLocation)
    created = [folder for folder in (root.path, *root.path.parents) if not folder.exists()]
    with writing(root):
        (root.path / PRIVATE).mkdir(parents=True, exist_ok=True)
    entered = False
    try:
        with locked(root / PRIVATE, progress):
            entered = True
            yield root
    finally:
        if entered and not (root / MANIFEST).is_file():
            (root / PRIVATE).remove()
            with suppress(OSError):
                for folder in created:
                    folder.rmdir()
