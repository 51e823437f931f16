"""Regressions of one width, laid out so that the kernels can take them side by side."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.methods.factor import local_filter
from tvpdist.methods.factor import map_kernels as kernels
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.local_filter import LocalFilter, States, filter_locally
from tvpdist.methods.factor.schedule import FactorStep, Sharing
from tvpdist.methods.factor.state import Regressions, SharedState, groups
from tvpdist.methods.time_step import TimeStep, time_step
from tvpdist.store.sink import Bundle

#: In whitening, a pivot of L counts as at least this share of the specific errors' standard deviation.
#: Only a prior can be so certain, and rounding error must not pass for a column that matters.
_LEAST_PIVOT = 1e-6
#: The same where coefficients have common parts, beside which their own variance may well be zero.
_LEAST_PIVOT_BESIDE_COMMON = 0.3


class Data(NamedTuple):
    """Some periods of a partition, as a panel gives them."""

    y: Floats
    x: Floats
    scale: Floats | None
    #: See `Covariances.specific_weights`.
    weights: Floats | None = None

    def during(self, periods: slice) -> "Data":
        scale = None if self.scale is None else self.scale[periods]
        weights = None if self.weights is None else self.weights[periods]
        return Data(self.y[periods], self.x[periods], scale, weights)


class Boundary(NamedTuple):
    """The state at one end of a stretch."""

    state: SharedState
    #: Whether it is of the period beyond that end, and so needs a time update. A prior does not.
    drifts: bool

    def of_width(self, columns: Ints) -> "Boundary":
        return Boundary(self.state.of_width(columns), self.drifts)

    def as_states(self) -> States:
        """After `of_width`, its R and L as those of one period."""
        return States(self.state.R[:, None], self.state.L[:, None])


@dataclass(frozen=True)
class RegressionBatch:
    """Arrays have the regression first and the period second. y, sd and scale are 0 where y is missing."""

    #: Positions among the regressions that the batch was taken from; `columns` is (regressions, k).
    equations: Ints
    columns: Ints
    y: Floats
    x: Floats
    #: Of the specific errors.
    sd: Floats
    #: What multiplies the common errors F_i f_t.
    scale: Floats
    loadings: Floats
    least_pivots: Floats
    drift_roots: Floats
    #: The coefficients' responses to the c common steps, (regressions, k, c).
    common_roots: Floats
    #: Its transition has the regressions' blocks one below another.
    time_step: TimeStep
    start: Boundary
    #: What the periods after the last have to say.
    opposite: Boundary
    buffers: Buffers

    def __len__(self) -> int:
        return len(self.y)

    @property
    def steps(self) -> int:
        """The common steps of a period."""
        return self.common_roots.shape[2]

    @property
    def shocks(self) -> int:
        return self.loadings.shape[1] + self.steps

    def opposite_inputs(self) -> tuple[Floats, Floats]:
        """The values and shared columns of a merge's inputs: the opposite z, and the common steps to it."""
        z = self.opposite.state.z
        U = self.opposite.state.U
        if not self.steps:
            return z, U
        count, k, rank = U.shape
        columns = np.zeros((count, k + self.steps, self.steps + rank))
        columns[:, :k, self.steps :] = U
        columns[:, k:, : self.steps] = np.eye(self.steps)
        return np.pad(z, ((0, 0), (0, self.steps))), columns

    def during(self, periods: slice) -> "RegressionBatch":
        def cut(values: Floats) -> Floats:
            return np.ascontiguousarray(values[:, periods])

        return replace(self, y=cut(self.y), x=cut(self.x), sd=cut(self.sd), scale=cut(self.scale))

    def reversed(self) -> "RegressionBatch":
        """The batch that the opposite filter sees."""
        step = self.time_step._replace(backward=not self.time_step.backward)
        last_first = self.during(slice(None, None, -1))
        return replace(last_first, time_step=step, start=self.opposite, opposite=self.start)

    def filter(self) -> LocalFilter:
        start = self.start.as_states()
        return filter_locally(
            self.x, self.sd, self.drift_roots, self.common_roots, self.time_step, start, self.start.drifts
        )

    def local_llf(self, filtered: LocalFilter) -> Floats:
        """Each period's terms of the log-likelihood that involve neither y nor the shared errors."""
        return -filtered.log_dets.sum(axis=0) - 0.5 * np.log(2 * np.pi) * np.count_nonzero(self.sd, axis=0)

    def merge(self, states: States, opposite: States) -> Floats:
        """Merge `opposite` into `states`, which end with the last period. Returns the gains."""
        count, periods, k, _ = states.R.shape
        gains = np.empty((count, periods, 2 * k, 2 * k + self.steps))
        local_filter.merge(
            *states,
            *opposite,
            self.drift_roots,
            self.common_roots,
            self.time_step,
            self.opposite.drifts,
            gains,
        )
        return gains

    def responses(self, maps: Floats, periods: int, border: bool = False, spare: int = 0) -> Floats:
        """Maps as rows of responses to the start's shared columns and the shocks of the first `periods`.

        With a `border`, their values come first. `spare` columns are left at the end.
        """
        U = self.start.state.U
        left = 1 if border else 0
        width = left + U.shape[2] + periods * self.shocks + spare
        out = self.buffers.take("responses", maps.shape[0] * maps.shape[1], width)
        kernels.expand(np.ascontiguousarray(maps), U, self.loadings, self.steps, periods, left, out)
        if border:
            out[:, 0] = maps[:, :, 0].ravel()
        return out

    def values_given(self, maps: Floats, shared_errors: Floats) -> Floats:
        """The values of the maps once these shared errors are taken out of the start and of y."""
        U = self.start.state.U
        u, shocks = np.split(shared_errors.copy(), [U.shape[2]])
        by_period = shocks.reshape(len(shocks) // max(self.shocks, 1), self.shocks)
        values = np.empty(maps.shape[:2])
        kernels.subtract_shared(maps, U, self.loadings, u, by_period, values)
        return values


def batch_bytes(step: FactorStep, k: int, sharing: Sharing) -> int:
    """What one regression in a batch needs at most."""
    periods = step.data_periods.stop - step.data_periods.start
    matrices = 12 if step.smooths else 3
    rows = 5 * k if step.compresses or step.merges else 2 * k + 2
    inputs = matrices * (k + 1 + sharing.steps) + 6 * (1 + sharing.steps)
    return 8 * ((periods + k + 1) * (k + 1) * inputs + rows * step.order(sharing.shocks))


def batches(
    regressions: Regressions,
    data: Data,
    step: FactorStep,
    states: Mapping[str, Bundle],
    memory: int,
    members: Flags | None = None,
) -> Iterator[RegressionBatch]:
    """The regressions, or these `members`, in batches that fit, with the step's periods in its direction."""
    buffers = Buffers()
    sharing = regressions.sharing
    least_share = _LEAST_PIVOT_BESIDE_COMMON if sharing.steps or sharing.prior else _LEAST_PIVOT
    equation = regressions.state_equation.reversed() if step.backward else regressions.state_equation
    start, opposite = _boundaries(regressions, step, states)
    data = data.during(step.direction)
    for equations, columns in _divided(regressions, step, memory, members):
        k = columns.shape[1]
        y = np.ascontiguousarray(data.y.T[equations])
        sd = regressions.sd[equations]
        loadings = np.ascontiguousarray(regressions.loadings[equations])
        scale = np.ones_like(y)
        if data.scale is not None:
            scale[:] = data.scale.T[equations]
        least_pivots = least_share * sd * scale.min(axis=1)

        missing = np.isnan(y)
        y[missing] = 0.0
        scale[missing] = 0.0
        specific = scale * sd[:, None]
        if data.weights is not None:  # the variance that a weight takes off the factors' part is specific
            weights = np.ascontiguousarray(data.weights.T[equations])
            common = scale * np.linalg.norm(loadings, axis=1, keepdims=True)
            specific = np.hypot(specific, common * np.sqrt(1.0 - weights))
            scale = scale * np.sqrt(weights)
        yield RegressionBatch(
            equations=equations,
            columns=columns,
            y=y,
            x=np.ascontiguousarray(data.x[:, columns].transpose(1, 0, 2)),
            sd=np.ascontiguousarray(specific),
            scale=scale,
            loadings=loadings,
            least_pivots=least_pivots,
            drift_roots=np.ascontiguousarray(regressions.drift_roots[columns, :k]),
            common_roots=np.ascontiguousarray(regressions.common_roots[columns]),
            time_step=time_step(equation, columns.ravel()),
            start=start.of_width(columns),
            opposite=opposite.of_width(columns),
            buffers=buffers,
        )


def _boundaries(
    regressions: Regressions, step: FactorStep, states: Mapping[str, Bundle]
) -> tuple[Boundary, Boundary]:
    """The state that the step starts from, and the one that it merges with."""
    prior = Boundary(regressions.prior, drifts=False)
    blank = Boundary(SharedState.blank(*regressions.drift_roots.shape), drifts=False)

    def named(name: str | None, otherwise: Boundary) -> Boundary:
        return otherwise if name is None else Boundary(SharedState.from_bundle(states[name]), drifts=True)

    start = named(step.source, blank if step.backward else prior)
    if not step.merges:
        return start, blank
    return start, named(step.opposite, prior if step.backward else blank)


def _divided(
    regressions: Regressions, step: FactorStep, memory: int, members: Flags | None
) -> Iterator[tuple[Ints, Ints]]:
    """The equations of each batch, and their coefficients."""
    for equations, columns in groups(regressions.widths, members):
        most = max(1, memory // batch_bytes(step, columns.shape[1], regressions.sharing))
        parts = math.ceil(len(equations) / most)
        yield from zip(np.array_split(equations, parts), np.array_split(columns, parts), strict=True)
