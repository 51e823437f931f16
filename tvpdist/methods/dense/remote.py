"""For systems too small to gain from stripes: a worker runs the compiled loops on whole states.

States stay with the coordinator between calls.
"""

from typing import Any

from tvpdist.methods.dense.covariance.whole import LocalSteps
from tvpdist.methods.dense.state import System
from tvpdist.methods.dense.system import Arrangement, Start
from tvpdist.methods.dense.whole import LocalEngine
from tvpdist.parallel.pools import Pool


class RemoteEngine(LocalEngine):
    def __init__(self, pool: Pool, arrangement: Arrangement, system: System, prior: Start | None) -> None:
        super().__init__(arrangement, system, prior)
        self.pool = pool
        self.stride *= 15

    def filter(self, *arguments: Any) -> Any:
        return self.on_worker(False, "filter", arguments)

    def smooth(self, *arguments: Any) -> Any:
        return self.on_worker(False, "smooth", arguments)

    def on_worker(self, covariance: bool, method: str, arguments: tuple[Any, ...]) -> Any:
        self.pool.deal()
        parcel = self.pool.put(0, (self.arrangement, self.system, arguments))
        return self.pool.gather([self.pool.submit(0, compiled_loop, covariance, method, parcel)])[0]


class RemoteSteps(LocalSteps):
    orthogonal: RemoteEngine

    def filter(self, *arguments: Any) -> Any:
        return self.orthogonal.on_worker(True, "filter", arguments)

    def smooth(self, *arguments: Any) -> Any:
        return self.orthogonal.on_worker(True, "smooth", arguments)


def compiled_loop(covariance: bool, method: str, parcel: Any) -> Any:
    from copy import deepcopy

    arrangement, system, arguments = deepcopy(parcel)  # the loops work in place
    engine = LocalEngine(arrangement, system, None)
    return getattr(LocalSteps(engine) if covariance else engine, method)(*arguments)
