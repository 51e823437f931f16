"""Sizes of memory: reading them, writing them, and refusing what does not fit."""

import math
from contextlib import suppress
from functools import cache
from numbers import Real
from pathlib import Path

from tvpdist.errors import InputError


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


@cache
def machine_memory() -> int:
    """What this process may use: the machine's memory, or less in a container."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require(needed: float, allowed: int | None, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than are `allowed`, or than the machine has."""
    limit = machine_memory() if allowed is None else allowed
    if needed > limit:
        digit = 10.0 ** (math.floor(math.log10(needed)) - 2)
        enough = size_text(math.ceil(needed / digit) * digit)
        whose = "this machine has" if allowed is None else "the limit is"
        raise InputError(f"{what} needs {enough} of memory, but {whose} {size_text(limit)}; {remedy}")
