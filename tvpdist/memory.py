"""Sizes of memory: reading them, writing them, and refusing what does not fit."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from numbers import Real
from pathlib import Path, PurePosixPath

from tvpdist.errors import InputError

#: Bytes of Python with our libraries and kernels loaded.
INTERPRETER = 300_000_000
#: Dask pauses a worker at 80% of its limit, so the interpreter takes more than its size of that limit.
WORKER_RESERVE = int(INTERPRETER / 0.8)


class DoesNotFit(InputError):
    """A refusal for want of memory."""

    limit: int


def parse_size(size: str | float | None) -> int | None:
    """Bytes, from a number or from text such as "4GB"."""
    if size is None:
        return None
    from dask.utils import parse_bytes

    try:
        count = int(size) if isinstance(size, Real) else parse_bytes(str(size))
    except (ValueError, OverflowError):
        count = 0
    if count <= 0 or isinstance(size, bool) or not any(character.isdigit() for character in str(size)):
        raise InputError(f"memory must be a positive size such as '4GB', got {size!r}")
    return count


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def machine_memory() -> int:
    """What this process may use in all: the machine's memory, or less by its cgroups and rlimits."""
    return min([_installed_memory(), *_rlimits()])


def available_memory() -> int:
    """What a job may use in this process."""
    limit = machine_memory()
    return max(limit - INTERPRETER, limit // 20)  # the process is running, so it fits after all


def worker_share(limit: int) -> int:
    """What a job may use on a Dask worker that has this memory limit."""
    return max(limit - WORKER_RESERVE, 0)


def require(needed: float, allowed: int | None, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than are `allowed`, or than the machine has."""
    limit = available_memory() if allowed is None else allowed
    if needed > limit:
        digit = 10.0 ** (math.floor(math.log10(needed)) - 2)
        enough = size_text(math.ceil(needed / digit) * digit)
        whose = "this machine allows the job" if allowed is None else "the limit is"
        refusal = DoesNotFit(f"{what} needs {enough} of memory, but {whose} {size_text(limit)}; {remedy}")
        refusal.limit = limit
        raise refusal


@cache
def _installed_memory() -> int:
    import psutil

    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's cgroup and of all above it: Slurm limits the job, not the task in it.

    A container may see its own group at the top, under a name that does not exist there.
    """
    groups = {"": "/", "memory": "/"}  # versions 2 and 1
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update((name, group) for name in controllers.split(",") if name in groups)
    for controller, group in groups.items():
        own = PurePosixPath(group.lstrip("/"))
        names = ["memory.limit_in_bytes"] if controller else ["memory.max", "memory.high"]
        for folder, name in product((own, *own.parents), names):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


def _rlimits() -> Iterator[int]:
    """ulimit -m, -v and -d. The last two also count what is mapped but not used, as threads' stacks are."""
    if sys.platform == "win32":
        return
    import resource

    import psutil

    for kind, counted in (
        (resource.RLIMIT_RSS, "rss"),
        (resource.RLIMIT_AS, "vms"),
        (resource.RLIMIT_DATA, "data"),
    ):
        if 0 < (limit := resource.getrlimit(kind)[0]) < _installed_memory() * 16:
            used = psutil.Process().memory_info()
            yield max(limit - max(getattr(used, counted, 0) - used.rss, 0), limit // 20)
