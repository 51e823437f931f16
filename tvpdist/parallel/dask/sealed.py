"""Tasks as the scheduler sees them.

The scheduler unpickles each task, and so imports whatever it names: for a method, 300 MB of libraries and
kernels. A sealed task names only this module, which must stay light.
"""

import hashlib
import pickle
import sys
from collections import deque
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.protocol.pickle import dumps

import tvpdist
from tvpdist.errors import ClusterError, InputError, StoreError

#: The ids of the latest proofs that this process has passed.
_PASSED: deque[str] = deque(maxlen=64)


class Sealed:
    """A pickled value, whose arrays are not copied. Dask does not search it for keys or collections."""

    def __init__(self, stream: bytes, *buffers: Any) -> None:
        self.stream = stream
        self.buffers = buffers

    @classmethod
    def of(cls, value: Any) -> "Sealed":
        buffers: list[pickle.PickleBuffer] = []
        stream = dumps(value, buffer_callback=buffers.append)
        return cls(stream, *(buffer.raw() for buffer in buffers))

    def open(self) -> Any:
        return pickle.loads(self.stream, buffers=self.buffers)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # Only protocol 5 passes buffers without a copy.
        wrap = pickle.PickleBuffer if protocol >= 5 else bytes
        return Sealed, (self.stream, *map(wrap, self.buffers))


class Build(NamedTuple):
    """What must be the same in all of a job's processes. Two checkouts may have one version number."""

    python: str
    version: str | None
    source: str | None


class Proof:
    """A test that each worker must pass once: a function that raises if it does not see what we see."""

    def __init__(self, key: str, test: Callable[[], None] | None) -> None:
        self.key = key
        self.build = this_build()
        self.test = Sealed.of(test)

    def require(self, worker: object) -> None:
        if self.key in _PASSED:
            return
        require_build(f"worker {worker!r}", this_build(), self.build)
        try:
            if test := self.test.open():
                test()
        except (StoreError, InputError, ImportError) as error:
            kind = StoreError if isinstance(error, StoreError) else ClusterError
            raise kind(f"worker {worker!r} cannot be used: {error}") from None
        _PASSED.append(self.key)


def this_build() -> Build:
    return Build(f"{sys.version_info.major}.{sys.version_info.minor}", tvpdist.__version__, source_digest())


@cache
def source_digest() -> str:
    """Of all the package's source, whatever its line ends."""
    package = Path(tvpdist.__file__).parent
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py")):
        digest.update(name.encode())
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def require_build(who: str, theirs: Build, ours: Build) -> None:
    if theirs.version != ours.version:
        has = f"tvpdist {theirs.version}" if theirs.version else "no tvpdist"
        wanted = f"tvpdist {ours.version}"
    elif theirs.python != ours.python:
        has = f"Python {theirs.python}"
        wanted = f"Python {ours.python}"
    elif theirs.source != ours.source:
        has = f"another build of tvpdist {theirs.version} (source {theirs.source})"
        wanted = f"source {ours.source}"
    else:
        return
    raise ClusterError(
        f"{who} has {has}, but the job was started with {wanted}; install the same version on the scheduler "
        "and on every worker, and restart them"
    )


def run_sealed(proof: Proof, call: Sealed, *results: Any) -> Any:
    """Run a task. Dask may give one to a worker that has just joined, before that has been checked."""
    proof.require(get_worker().name)
    function, arguments, places = call.open()
    for place, result in zip(places, results, strict=True):
        arguments[place] = result
    return function(*arguments)
