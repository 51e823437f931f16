"""SIGINT, SIGTERM and SIGUSR1 ask a stored run to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from tvpdist.errors import Stopped

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class StopRequest:
    """Stops at once while there is nothing to save, and at the next checkpoint once `patient`."""

    def __init__(self) -> None:
        self.patient = False
        self.received: int | None = None

    def check(self) -> None:
        if self.received is not None:
            name = signal.Signals(self.received).name
            raise Stopped(f"stopped by {name}; run the same command again to go on")

    def _handle(self, number: int, frame: FrameType | None) -> None:
        insists = number == self.received == signal.SIGINT  # a second Ctrl-C
        self.received = number
        if insists or not self.patient:
            self.check()


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Listen for the signals. Only the main thread can; elsewhere no request ever comes."""
    request = StopRequest()
    listening = threading.current_thread() is threading.main_thread()
    outer = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    if listening and isinstance(outer, StopRequest):
        outer.check()  # its exception is lost if the signal came during a finaliser or a callback
    former = {number: signal.signal(number, request._handle) for number in _SIGNALS if listening}
    try:
        yield request
    except Exception:
        # A batch system signals the workers too, and a handler may raise inside foreign code
        # that wraps the exception. The last checkpoint stands either way.
        request.check()
        raise
    finally:
        for number, handler in former.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    request.check()
