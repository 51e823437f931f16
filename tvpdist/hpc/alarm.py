"""When a coordinator job has to stop, and whether it should come back."""

import math
import signal
import time
from collections.abc import Collection
from types import FrameType

#: The part of the margin that a checkpoint may take. The rest is for getting back into the queue.
CHECKPOINT_SHARE = 0.7


class Alarm:
    """A `cancelling` signal means that the run is over; another, or the clock, that the wall time is."""

    def __init__(self, margin: float, cancelling: Collection[str]) -> None:
        self._margin, self._cancelling = margin, cancelling
        self._rings_at = self._job_ends = math.inf
        self.cancelled = False
        for number in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._handle)

    def expect_end(self, seconds_left: float) -> None:
        self._job_ends = time.monotonic() + seconds_left
        self._rings_at = min(self._rings_at, self._job_ends - self._margin)

    @property
    def ringing(self) -> bool:
        return time.monotonic() >= self._rings_at

    @property
    def overdue(self) -> bool:
        """Waiting any longer for a checkpoint would cost the job its requeue."""
        return time.monotonic() >= self._job_ends - (1 - CHECKPOINT_SHARE) * self._margin

    @property
    def last_call(self) -> bool:
        """There is time only for the requeue itself."""
        return time.monotonic() >= self._job_ends - (1 - CHECKPOINT_SHARE) / 2 * self._margin

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.cancelled |= signal.Signals(number).name in self._cancelling
        self._rings_at = min(self._rings_at, time.monotonic())
