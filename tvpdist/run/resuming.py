"""Going on from the tracker that a stored run kept, so that the past need not be read to find the volatility.

The model then lacks the earlier periods' scale. A filter that goes on from its last state needs none. Should
it go back after all, because its route has changed or a checkpoint is damaged, it meets a fence.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.tracking import Tracker, with_newcomers
from tvpdist.methods.protocol import Model
from tvpdist.noise import Covariances
from tvpdist.panel.layout import Layout
from tvpdist.panel.sources import Equations, Rearranged, Source
from tvpdist.parallel.executor import Executor
from tvpdist.run.specification import Specification
from tvpdist.store.sink import Bundle


class PastNeeded(Exception):
    """The job must be done with the whole specification."""


@dataclass
class _Fence:
    #: No period before this one may be read.
    first: int = 0


@dataclass(frozen=True)
class _Fenced:
    inner: Source
    fence: _Fence

    @property
    def lazy(self) -> bool:
        return self.inner.lazy

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        if periods.start < self.fence.first:
            raise PastNeeded
        return self.inner.read(layout, periods, equations)

    def select(self, layout: Layout, equations: Equations) -> "_Fenced":
        return _Fenced(self.inner.select(layout, equations), self.fence)


@dataclass(frozen=True, eq=False)
class Resumed(Specification):
    """A specification whose tracker had these `arrays` after so many `periods`."""

    periods: int
    arrays: Bundle
    _fence: _Fence = field(default_factory=_Fence)

    @classmethod
    def of(cls, given: Specification, periods: int, arrays: Bundle) -> "Resumed":
        return cls(given.panel, given.noise, given.prior, periods, arrays)

    def close_the_past(self) -> None:
        """Call this before any numbers are computed. A plan may sample the past, for its costs alone."""
        self._fence.first = self.periods

    def model_on(self, executor: Executor | None) -> Model:
        model = super().model_on(executor)
        return replace(model, panel=replace(model.panel, source=_Fenced(model.panel.source, self._fence)))

    def _followed(
        self, tracker: Tracker, scale: Floats | None, executor: Executor | None
    ) -> tuple[Tracker, Covariances]:
        panel = self.panel
        rows = np.arange(self.periods, len(panel))
        later = replace(panel, time=panel.time[self.periods :], source=Rearranged(panel.source, rows))
        tracker = tracker.restored(with_newcomers(self.arrays, self.noise, panel.layout, self.periods))
        tracker, noise = tracker.through(later, None if scale is None else scale[rows])
        return tracker, replace(
            noise,
            scale=self._after_filler(noise.scale),
            weights=self._after_filler(noise.weights),
            sigma_path=self._after_filler(noise.sigma_path, noise.sigma),
        )

    def _after_filler(self, path: Floats | None, filler: Any = 1.0) -> Floats | None:
        if path is None:
            return None
        whole = np.empty((len(self.panel), *path.shape[1:]))
        whole[: self.periods] = filler
        whole[self.periods :] = path
        return whole
