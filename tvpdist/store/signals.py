"""SIGINT, SIGTERM, SIGUSR1 and SIGUSR2 ask a stored run to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from tvpdist.errors import Stopped
from tvpdist.locations.connection import ObjectStore

#: SGE and LSF send SIGUSR2 before they kill a job.
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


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
        ObjectStore.stopping.set()
        if insists or not self.patient:
            self.check()


def current_request() -> StopRequest | None:
    """The one that is listening for this thread's job."""
    listener = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    listening = threading.current_thread() is threading.main_thread()
    return listener if listening and isinstance(listener, StopRequest) else None


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Listen for the signals. Only the main thread can; elsewhere no request ever comes."""
    request = StopRequest()
    listening = threading.current_thread() is threading.main_thread()
    if outer := current_request():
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
        if request.received is not None:
            ObjectStore.stopping = threading.Event()
    request.check()
