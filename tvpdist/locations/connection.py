"""Requests to the file system behind an fsspec address, repeated while its failures may pass."""

import errno
import random
import re
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from tvpdist.errors import InputError, StoreError
from tvpdist.locations.credentials import public, scrubbed
from tvpdist.progress import logger

Answer = TypeVar("Answer")

#: Seconds of failure before giving up. A store that has never answered probably has a wrong address.
OUTAGE_SECONDS = 120.0
FIRST_CONTACT_SECONDS = 5.0
_LONGEST_PAUSE = 2.0
_SILENT_SECONDS = 3.0
_S3 = ("s3", "s3a")
#: Each file system has its own classes of errors, and none is imported here.
_PASSING_ERRORS = re.compile("Connect|Timeout|HTTPClient|Payload|IncompleteRead|ResponseParser|Checksum")
#: Services that are overloaded answer 400 or 403 with such a code.
_PASSING_CODES = re.compile("Throttl|SlowDown|LimitExceeded|TooManyRequests|RequestTimeout|PriorRequestNot")
_PASSING_NUMBERS = (errno.EAGAIN, errno.EBUSY, errno.EHOSTUNREACH, errno.ENETUNREACH)


class ObjectStore:
    """An address with its options. These are pickled with it, which is how they reach the workers."""

    #: Set when the process has been asked to stop. Outages are then not waited out.
    stopping = threading.Event()

    def __init__(self, address: str, options: Mapping[str, Any]) -> None:
        self.address = address
        self.options = dict(options)
        self.protocols = [link.partition("://")[0] for link in address.split("::")]
        self.is_s3 = self.protocols[0] in _S3
        self.is_web = self.protocols[0] in ("http", "https")
        #: Whether requests are repeated.
        self.patient = True
        self._answered = False
        try:
            path: str = self._connect()[1]
        except Exception as error:
            raise InputError(f"cannot open {self}: {self.reason(error)}") from None
        self.root = path.rstrip("/")
        #: The address's own key. To a web server, a slash at its end is part of the name.
        self.key = path if self.is_web else self.root

    def __repr__(self) -> str:
        return public(self.address).rstrip("/")

    def request(
        self,
        what: str,
        action: Callable[[Any], Answer],
        before: Callable[[], None] | None = None,
    ) -> Answer:
        """Do `action` to the file system. It must be safe to repeat: a request that failed may have arrived.

        Only FileNotFoundError says anything about a file. All other failures become a StoreError.
        """
        first_failure = None
        pause = 0.05
        announced = False
        stopping = self.stopping
        patience = OUTAGE_SECONDS if self._answered else FIRST_CONTACT_SECONDS
        while True:
            if before is not None:
                before()
            try:
                answer = action(self._connect()[0])
            except FileNotFoundError as error:
                # fsspec reports every failure of a web server as an absent file.
                cause = error.__cause__ if self.protocols[-1] in ("http", "https") else None
                if cause is None or isinstance(cause, FileNotFoundError) or _status(cause) in (404, 410):
                    self._answered = True
                    reason = self.reason(error) if "bucket does not" in str(error) else "No such file"
                    raise FileNotFoundError(errno.ENOENT, reason) from None
                reason = self.reason(cause)
                may_pass = _may_pass(cause)
            except MemoryError:
                raise
            except Exception as error:
                reason = self.reason(error)
                may_pass = _may_pass(error)
            else:
                self._answered = True
                return answer
            # Raised out here, so that no traceback holds the original message.
            if first_failure is None:
                first_failure = time.monotonic()
            waited = time.monotonic() - first_failure
            if not (may_pass and self.patient):
                raise StoreError(f"cannot {what}: {reason}")
            if waited >= (_SILENT_SECONDS if stopping.is_set() else patience):
                self._answered = False
                raise StoreError(
                    f"cannot {what}: no answer for {waited:.0f} s ({reason}); check the address and the "
                    "endpoint. A stored run resumes when it is started again"
                )
            if waited >= _SILENT_SECONDS and not announced:
                logger.warning(f"Waiting up to {patience:.0f} s for {self} to answer ({reason})")
                announced = True
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _connect(self) -> tuple[Any, str]:
        """fsspec keeps one connection for each process and set of options."""
        import fsspec

        # A cached listing would hide what other processes write.
        options = self.options | {"use_listings_cache": False, "skip_instance_cache": False}
        if self.is_s3:
            # Only `request` repeats, so that `before` precedes every attempt. With more than one
            # stream, s3fs asks for an object's size before each read.
            given = (fsspec.config.conf.get("s3", {}) | options).get("config_kwargs") or {}
            options["config_kwargs"] = {"retries": {"total_max_attempts": 1}, **given}
            options.setdefault("max_concurrency", 1)
        system, path = fsspec.core.url_to_fs(self.address, **options)
        if self.is_s3:
            system.retries = 1
        return system, path

    def reason(self, error: BaseException) -> str:
        """Another library's failure in words that may be shown."""
        if isinstance(error, ImportError) and set(_S3).intersection(self.protocols):
            return f"{socket.gethostname()} lacks s3fs; install tvpdist with the extra s3"
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, PermissionError) or "Credentials" in type(error).__name__:
            text = f"{text.rstrip('.')}; check the credentials, in storage_options or the environment"
        return scrubbed(text, self.address, self.options)


def _may_pass(error: BaseException | None) -> bool:
    """Whether the network failed, or the server is overloaded or at fault."""
    if error is None:
        return False
    return (
        _status(error) in (408, 429, 500, 502, 503, 504)
        or _PASSING_CODES.search(str(_response(error, "Error").get("Code"))) is not None
        or getattr(error, "errno", None) in _PASSING_NUMBERS
        or any(_PASSING_ERRORS.search(kind.__name__) for kind in type(error).__mro__)
        or _may_pass(error.__cause__)
    )


def _status(error: BaseException) -> Any:
    """The HTTP status, wherever the library keeps it."""
    status = _response(error, "ResponseMetadata").get("HTTPStatusCode")
    return status or getattr(error, "status", None) or getattr(error, "code", None)


def _response(error: BaseException, part: str) -> dict[str, Any]:
    """A part of the answer that botocore attaches to its errors."""
    response = getattr(error, "response", None)
    return response.get(part, {}) if isinstance(response, dict) else {}
