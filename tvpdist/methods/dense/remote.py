"""The engine for systems too small to gain from stripes: a worker runs the compiled loops on whole states."""

from typing import Any

from tvpdist.methods.dense.state import System
from tvpdist.methods.dense.system import Arrangement, Start
from tvpdist.methods.dense.whole import LocalEngine
from tvpdist.parallel.pools import Pool


class RemoteEngine(LocalEngine):
    """States stay with the coordinator between calls."""

    def __init__(self, pool: Pool, arrangement: Arrangement, system: System, prior: Start | None) -> None:
        super().__init__(arrangement, system, prior)
        self.pool = pool
        self.stride *= 5

    def filter(self, *arguments: Any) -> Any:
        return self._on_worker("filter", arguments)

    def smooth(self, *arguments: Any) -> Any:
        return self._on_worker("smooth", arguments)

    def smooth_means(self, *arguments: Any) -> Any:
        return self._on_worker("smooth_means", arguments)

    def _on_worker(self, method: str, arguments: tuple[Any, ...]) -> Any:
        self.pool.deal()
        parcel = self.pool.put(0, (self.arrangement, self.system, arguments))
        return self.pool.gather([self.pool.submit(0, compiled_loop, method, parcel)])[0]


def compiled_loop(method: str, parcel: Any) -> Any:
    from copy import deepcopy

    arrangement, system, arguments = deepcopy(parcel)  # the loops work in place
    return getattr(LocalEngine(arrangement, system, None), method)(*arguments)
