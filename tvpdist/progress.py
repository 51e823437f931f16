"""Telling the user how far a job has come: a bar on a terminal, plain log lines elsewhere."""

import logging
import sys
import time
from typing import Any

logger = logging.getLogger("tvpdist")

_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_LINES = 15.0
_LONG_WAIT = 10.0


def duration(seconds: float) -> str:
    """A span of time to two units, such as "3 min 20 s"."""
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def roughly(seconds: float) -> str:
    """A time that is only a forecast."""
    return "less than a second" if seconds < 1 else f"about {duration(float(f'{seconds:.2g}'))}"


def _watched() -> bool:
    """Whether someone is likely to be waiting in front of stderr: at a terminal, or in a notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Progress:
    """Follows a job through its stages.

    With `show=None` a stage that lasts gets a bar on a terminal or in a notebook, and all else goes
    to the logger "tvpdist". True also prints the lines when logging is not set up; False is silent.
    """

    def __init__(self, show: bool | None = None) -> None:
        self.show = show
        self.name = ""
        self.total = self.done = 0
        self._bar: Any = None
        self._done_at_start, self._timing = 0, False
        self._started = self._next_report = 0.0

    def stage(self, name: str, total: int, done: int = 0) -> None:
        """Begin a stage of `total` units of work, of which an earlier run has `done` some."""
        self.close()
        self.name, self.total, self.done, self._done_at_start = name, total, done, done
        self._started, self._timing = time.monotonic(), False
        self._next_report = self._started + _SECONDS_BEFORE_BAR
        if done:
            self.say(f"{name}: resuming at {done:,} of {total:,}")

    def advance(self, n: int = 1) -> None:
        self.done += n
        if not self._timing:  # the first piece of work may have waited for the compiler
            self._timing, self._done_at_start, self._started = True, self.done, time.monotonic()
        if self._bar is not None:
            self._bar.update(n)
        elif self.show is not False and self.done < self.total and time.monotonic() >= self._next_report:
            self._report()

    def seconds_left(self) -> float | None:
        """The time that this stage still needs, at the rate so far."""
        worked = self.done - self._done_at_start
        if worked <= 0:
            return None
        return (time.monotonic() - self._started) * max(self.total - self.done, 0) / worked

    def forewarn(self, work: str, seconds: float) -> None:
        """Say what some work will cost. A long wait is announced wherever a bar would be shown."""
        self.say(f"{work} will take {roughly(seconds)}", aloud=seconds > _LONG_WAIT and _watched())

    def say(self, text: str, aloud: bool = False) -> None:
        """If `aloud`, the line is printed by default too."""
        if self.show is False:
            return
        if self._bar is not None:
            self._bar.clear()
        if (self.show or aloud) and not (logger.hasHandlers() and logger.isEnabledFor(logging.INFO)):
            print(text, file=sys.stderr, flush=True)
        else:
            logger.info("%s", text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _report(self) -> None:
        if _watched():
            from tqdm import tqdm

            self._bar = tqdm(desc=self.name, total=self.total, initial=self.done, leave=False, unit="")
            return
        self._next_report = time.monotonic() + _SECONDS_BETWEEN_LINES
        left = self.seconds_left()
        remainder = "" if left is None else f", {duration(left)} left"
        self.say(f"{self.name}: {self.done:,} of {self.total:,}{remainder}")
