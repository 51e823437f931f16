"""Tasks as the scheduler sees them.

The scheduler unpickles each task, and so imports whatever it names: for a method, 300 MB of libraries and
kernels. A sealed task names only this module, which must stay light.
"""

import pickle
from collections import deque
from collections.abc import Callable
from typing import Any

from distributed import get_worker
from distributed.protocol.pickle import dumps

import tvpdist
from tvpdist.errors import ClusterError, InputError, StoreError

#: The ids of the latest proofs that this process has passed.
_PASSED: deque[str] = deque(maxlen=64)


class Sealed:
    """A pickled value, whose arrays are not copied. Dask does not search it for keys or collections."""

    def __init__(self, stream: bytes, *buffers: Any) -> None:
        self.stream, self.buffers = stream, buffers

    @classmethod
    def of(cls, value: Any) -> "Sealed":
        buffers: list[pickle.PickleBuffer] = []
        stream = dumps(value, buffer_callback=buffers.append)
        return cls(stream, *(buffer.raw() for buffer in buffers))

    def open(self) -> Any:
        return pickle.loads(self.stream, buffers=self.buffers)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Sealed, (self.stream, *map(pickle.PickleBuffer if protocol >= 5 else bytes, self.buffers))


class Proof:
    """A test that each worker must pass once: a function that raises if it does not see what we see."""

    def __init__(self, key: str, test: Callable[[], None] | None) -> None:
        self.key, self.version, self.test = key, tvpdist.__version__, Sealed.of(test)

    def require(self, worker: object) -> None:
        if self.key in _PASSED:
            return
        require_version(f"worker {worker!r}", tvpdist.__version__, self.version)
        try:
            if test := self.test.open():
                test()
        except (StoreError, InputError, ImportError) as error:
            kind = StoreError if isinstance(error, StoreError) else ClusterError
            raise kind(f"worker {worker!r} cannot be used: {error}") from None
        _PASSED.append(self.key)


def require_version(who: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        raise ClusterError(
            f"{who} has {f'tvpdist {theirs}' if theirs else 'no tvpdist'}, but the job was started with "
            f"tvpdist {ours}; install the same version on the scheduler and on every worker"
        )


def run_sealed(proof: Proof, call: Sealed, *results: Any) -> Any:
    """Run a task. Dask may give one to a worker that has just joined, before that has been checked."""
    proof.require(get_worker().name)
    function, arguments, places = call.open()
    for place, result in zip(places, results, strict=True):
        arguments[place] = result
    return function(*arguments)
