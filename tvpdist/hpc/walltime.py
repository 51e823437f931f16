"""Wall times, which each scheduler writes in its own way."""

import math
import re

from tvpdist.errors import InputError

MINUTE, HOUR, DAY = 60, 3600, 86400
SUFFIXES = {"s": 1, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY}
#: What the last field of "A" and of "A:B" counts. Three fields are always hours, minutes and seconds.
LAST_FIELD = {"slurm": (MINUTE, 1), "pbs": (1, 1), "sge": (1, 1), "lsf": (MINUTE, MINUTE)}


def read_seconds(text: str, scheduler: str) -> int:
    """A span of time, from "90m", "2h" or the scheduler's own notation."""
    if found := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text):
        seconds = float(found[1]) * SUFFIXES[found[2]]
    elif found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text):
        fields = [int(field) for field in found[2].split(":")]
        if found[1] or len(fields) == 3:
            units: tuple[int, ...] = (HOUR, MINUTE, 1)
        else:
            last = LAST_FIELD[scheduler][len(fields) - 1]
            units = (60 * last, last)[-len(fields) :]
        seconds = int(found[1] or 0) * DAY + sum(n * unit for n, unit in zip(fields, units, strict=False))
    else:
        raise InputError(f"cannot read the wall time {text!r}; write it as 04:00:00, 1-12:00:00, 90m or 4h")
    return math.ceil(seconds)


def parse_walltime(text: str, scheduler: str) -> int:
    """A time limit in seconds, rounded up to whole minutes."""
    seconds = read_seconds(text, scheduler)
    if seconds < MINUTE:
        raise InputError(f"for {scheduler} the wall time {text!r} is {seconds:g} seconds; give at least 1m")
    return MINUTE * math.ceil(seconds / MINUTE)


def format_walltime(seconds: int, scheduler: str) -> str:
    hours, minutes = divmod(seconds // MINUTE, 60)
    return f"{hours:02}:{minutes:02}" + ("" if scheduler == "lsf" else ":00")


def checkpoint_margin(walltime: int) -> int:
    """How many seconds before its end a job starts to stop: a tenth of it, from 20 s to 15 minutes."""
    return min(max(walltime // 10, 20), 15 * MINUTE)
