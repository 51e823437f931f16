"""Regressions of one width, filtered side by side as if the shared errors were known."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.methods.factor import maps as kernels
from tvpdist.methods.factor import sweeps
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.schedule import FactorStep, Sharing
from tvpdist.methods.factor.state import Regressions, SharedState, groups, inverses
from tvpdist.methods.time_step import TimeStep, time_step
from tvpdist.store.sink import Bundle

#: In whitening, a pivot of L counts as at least this share of the specific errors' standard deviation.
#: Only a prior can be so certain, and rounding error must not pass for a column that matters.
_LEAST_PIVOT = 1e-6
#: The same where coefficients have common parts, beside which their own variance may well be zero.
_LEAST_PIVOT_BESIDE_COMMON = 0.3
#: Under forgetting, the least weight of a stretch's first period at its end.
_FAINTEST = 1e-100


class Data(NamedTuple):
    """Some periods of a partition, as a panel gives them."""

    y: Floats
    x: Floats
    scale: Floats | None
    #: See `Covariances.specific_weights`.
    weights: Floats | None = None


class Boundary(NamedTuple):
    """The state at one end of a stretch. All but a prior are of the period beyond that end, so they drift."""

    state: SharedState
    drifts: bool


class States(NamedTuple):
    """Each regression's R and L."""

    designs: Floats
    roots: Floats

    def at(self, periods: slice) -> "States":
        return States(*(np.array(values[:, periods], order="C") for values in self))


class Sweep(NamedTuple):
    """A filter's run, as `sweeps.sweep` describes it. The state after period t is at t + 1."""

    states: States
    transitions: Floats
    fades: Floats
    spreads: Floats
    log_dets: Floats


@dataclass(frozen=True)
class RegressionBatch:
    """Arrays have the regression first and the period second. All but x are 0 where y is missing."""

    #: Positions among the regressions that the batch was taken from; `columns` is (regressions, k).
    equations: Ints
    columns: Ints
    y: Floats
    x: Floats
    #: Of the specific errors.
    sd: Floats
    scale: Floats
    loadings: Floats
    least_pivots: Floats
    drift_roots: Floats
    #: The coefficients' responses to the c common steps, (regressions, k, c).
    common_roots: Floats
    #: Its transition has the regressions' blocks one below another.
    step: TimeStep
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
        """The values and shared columns of a merge's inputs: the opposite targets, and the steps to them."""
        z, U = self.opposite.state.z, self.opposite.state.U
        if not self.steps:
            return z, U
        count, k, rank = U.shape
        columns = np.zeros((count, k + self.steps, self.steps + rank))
        columns[:, :k, self.steps :] = U
        columns[:, k:, : self.steps] = np.eye(self.steps)
        return np.pad(z, ((0, 0), (0, self.steps))), columns

    def during(self, periods: slice) -> "RegressionBatch":
        cut = {
            name: np.ascontiguousarray(getattr(self, name)[:, periods]) for name in ("y", "x", "sd", "scale")
        }
        return replace(self, **cut)  # type: ignore[arg-type]

    def reversed(self) -> "RegressionBatch":
        """The batch that the opposite filter sees."""
        step = self.step._replace(backward=not self.step.backward)
        return replace(
            self.during(slice(None, None, -1)), step=step, start=self.opposite, opposite=self.start
        )

    def sweep(self) -> Sweep:
        (count, periods, k), (start, drifts) = self.x.shape, self.start
        states = States(*np.empty((2, count, periods + 1, k, k)))
        states.designs[:, 0], states.roots[:, 0] = start.R, start.L
        fades = np.ones((count, periods, k * (self.step.forgetting < 1.0)))
        transitions = np.empty((count, periods, k + 1, k + 1 + self.steps))
        sweep = Sweep(states, transitions, fades, *np.empty((2, count, periods)))
        sweeps.sweep(
            self.x, self.sd, self.drift_roots, self.common_roots, self.step, drifts, *states, *sweep[1:]
        )
        return sweep

    def local_llf(self, sweep: Sweep) -> Floats:
        """Each period's terms of the log-likelihood that involve neither y nor the shared errors."""
        return -sweep.log_dets.sum(axis=0) - 0.5 * np.log(2 * np.pi) * np.count_nonzero(self.sd, axis=0)

    def join(self, own: States, opposite: States) -> Floats:
        """Merge `opposite` into `own`, which ends with the last period. Returns the gains."""
        count, periods, k, _ = own.designs.shape
        gains = np.empty((count, periods, 2 * k, 2 * k + self.steps))
        sweeps.join(
            *own, *opposite, self.drift_roots, self.common_roots, self.step, self.opposite.drifts, gains
        )
        return gains

    def responses(self, maps: Floats, periods: int, border: bool = False, spare: int = 0) -> Floats:
        """Maps as rows of responses to the start's shared columns and the shocks of the first `periods`.

        Their values come first if `border`, and `spare` columns are left at the end.
        """
        shared = self.start.state.U
        width = border + shared.shape[2] + periods * self.shocks + spare
        out = self.buffers.take("responses", maps.shape[0] * maps.shape[1], width)
        kernels.spread(
            np.ascontiguousarray(maps), shared, self.loadings, self.steps, periods, int(border), out
        )
        if border:
            out[:, 0] = maps[:, :, 0].ravel()
        return out

    def discount(self, maps: Floats, errors: Floats) -> Floats:
        """The values of the maps once these shared errors are taken out of the start and of y."""
        shared, values = self.start.state.U, np.empty(maps.shape[:2])
        columns, shocks = np.split(errors.copy(), [shared.shape[2]])
        by_period = shocks.reshape(len(shocks) // max(self.shocks, 1), self.shocks)
        kernels.discount(maps, shared, self.loadings, columns, by_period, values)
        return values


class End(NamedTuple):
    """Each regression's R and L after a stretch. Its target is `weights` times those of `Maps.rows`."""

    R: Floats
    L: Floats
    weights: Floats


class Maps:
    """The targets of a batch's filter as linear maps (see `maps.py`), carried from period to period.

    Under forgetting the values are in units that grow (see `growth`), and `unit` takes them back.
    """

    def __init__(self, batch: RegressionBatch) -> None:
        count, periods, k = batch.x.shape
        self.batch, self.sweep, self.period = batch, batch.sweep(), 0
        fades, y = self.sweep.fades, batch.y * growth(batch.step, periods)
        fades[:, 1:] /= np.sqrt(batch.step.forgetting)
        self._inputs = self.sweep.transitions, fades, y, batch.scale
        self._k = k
        self._values = np.zeros((count, k + 1, self.width(periods)))
        self._values[:, :k, 0], self._values[:, :k, 1 : 1 + k] = batch.start.state.z, np.eye(k)

    def width(self, periods: int) -> int:
        """The columns of a map after so many periods."""
        return 1 + self._k + periods * (1 + self.batch.steps)

    @property
    def unit(self) -> float:
        return float(self.batch.step.forgetting ** ((self.period - 1) / 2))

    def targets(self) -> Floats:
        """A copy of the maps, (regressions, k, columns)."""
        used = self._values[:, :-1, : self.width(self.period)]
        copy = self.batch.buffers.take("targets", *used.shape)
        copy[:] = used
        return copy

    def step(self) -> Floats:
        """Take in one period. Returns the maps of its innovations, (regressions, 1, columns)."""
        out = self.batch.buffers.take("innovations", len(self._values), 1, self.width(self.period + 1))
        kernels.advance(*self._inputs, self.period, self._values, out)
        self.period += 1
        return out

    def innovations(self) -> Floats:
        """Take in one period. Returns its innovations as bordered rows of responses."""
        return self.batch.responses(self.step(), self.period, border=True)

    def skip(self, periods: int) -> None:
        kernels.advance(*self._inputs, self.period, self._values, np.empty((len(self._values), periods, 0)))
        self.period += periods

    def leap(self, periods: int, most: int) -> Iterator[tuple[slice, Floats]]:
        """Take in the first `periods`, yielding their innovations' maps for `most` regressions at once."""
        for first in range(0, len(self._values), most):
            some = slice(first, first + most)
            inputs = [values[some] for values in self._inputs]
            out = self.batch.buffers.take("innovations", len(inputs[0]), periods, self.width(periods))
            out.fill(0.0)
            kernels.advance(*inputs, 0, self._values[some], out)  # type: ignore[call-arg, arg-type]
            yield some, out
        self.period = periods

    def end(self, merged: bool) -> End:
        """The state after the last period, or that `merged` with the opposite one."""
        states, gains = self._merge() if merged else (self.sweep.states.at(slice(-1, None)), None)
        R, L = (values[:, 0] for values in states)
        return End(R, L, np.broadcast_to(np.eye(self._k), R.shape) if gains is None else gains[:, : self._k])

    def merge_innovations(self) -> Floats:
        """Those of the merge with the opposite state, as `rows`."""
        return self.rows(self._merge()[1][:, self._k :])

    def whitened(self, merged: bool) -> Floats:
        """The `rows` of L⁻¹ z in the state at the end."""
        _, L, weights = self.end(merged)
        return self.rows(self._whitening(L) @ weights)

    def retained(self) -> Floats:
        """For each regression, the largest share of any variance at the end that comes from the start."""
        passed = self._values[:, :-1, 1 : 1 + self._k] @ self.batch.start.state.L
        shares = self._whitening(self.end(False).L) @ passed
        return np.linalg.eigvalsh(shares @ shares.transpose(0, 2, 1))[:, -1].clip(max=1.0)

    def _whitening(self, L: Floats) -> Floats:
        diagonal = np.arange(self._k)
        L[:, diagonal, diagonal] = np.maximum(L[:, diagonal, diagonal], self.batch.least_pivots[:, None])
        return inverses(L)

    def rows(self, weights: Floats) -> Floats:
        """Bordered rows of responses for sums of the k targets, or of these and the `opposite_inputs`."""
        k, batch = self._k, self.batch
        maps = weights[:, :, :k] @ self.targets()
        if weights.shape[2] == k:
            return batch.responses(maps, self.period, border=True)
        values, shared = batch.opposite_inputs()
        rank = shared.shape[2]
        rows = batch.responses(maps, self.period, border=True, spare=rank)
        rows[:, 0] += np.einsum("ijk,ik->ij", weights[:, :, k:], values).ravel()
        # Column 0 stands for the value, and is not read.
        others = np.ascontiguousarray(weights[:, :, k - 1 :])
        kernels.spread(others, shared, batch.loadings, batch.steps, 0, rows.shape[1] - rank, rows)
        return rows

    def _merge(self) -> tuple[States, Floats]:
        own, opposite = self.sweep.states.at(slice(-1, None)), self.batch.opposite.state
        return own, self.batch.join(own, States(opposite.R[:, None], opposite.L[:, None]))[:, 0]


def growth(step: TimeStep, periods: int) -> Floats:
    """What multiplies each period's data in a stretch.

    Forgetting shrinks all earlier data by √λ, but not their noise. Enlarging the later data comes to the
    same, and leaves the moments of the earlier ones as they are.
    """
    return step.forgetting ** (-np.arange(periods) / 2)


def longest_stretch(step: TimeStep, periods: int) -> int:
    """The most of so many periods that a stretch may have, lest `growth` overflow."""
    if step.forgetting == 1.0:
        return periods
    return min(periods, max(int(math.log(_FAINTEST, step.forgetting)), 2))


def readouts(designs: Floats, x: Floats) -> Floats:
    """(..., k + 1, k): the rows that take a target to β and to x β, NaN for what is not identified."""
    k = x.shape[-1]
    out = np.empty((*x.shape[:-1], k + 1, k))
    designs, x = np.ascontiguousarray(designs), np.ascontiguousarray(x)
    sweeps.readouts(designs.reshape(-1, k, k), x.reshape(-1, k), out.reshape(-1, k + 1, k))
    return out


def folded(roots: Floats, columns: Floats) -> Floats:
    """The roots of each regression's L Lᵀ + E Eᵀ, for `columns` E."""
    out = np.empty(roots.shape)
    sweeps.fold(np.ascontiguousarray(np.concatenate([roots, columns], axis=2)), out)
    return out


def batch_bytes(step: FactorStep, k: int, sharing: Sharing) -> int:
    """What one regression in a batch needs at most."""
    periods, squares = step.span.stop - step.span.start, 12 if step.kind in ("whole", "smooth") else 3
    rows = 5 * k if step.compresses or step.merges else 2 * k + 2
    inputs = squares * (k + 1 + sharing.steps) + 6 * (1 + sharing.steps)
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
    buffers, sharing = Buffers(), regressions.sharing
    least_share = _LEAST_PIVOT_BESIDE_COMMON if sharing.steps or sharing.prior else _LEAST_PIVOT
    blank = SharedState.blank(*regressions.drift_roots.shape)
    equation = regressions.state_equation.reversed() if step.backward else regressions.state_equation

    def boundary(name: str | None, earlier: bool) -> Boundary:
        if name is None:
            return Boundary(regressions.prior if earlier else blank, False)
        return Boundary(SharedState.from_bundle(states[name]), True)

    start = boundary(step.source, not step.backward)
    opposite = boundary(step.opposite, step.backward) if step.merges else Boundary(blank, False)
    y, x, scales, weights = (None if v is None else v[:: -1 if step.backward else 1] for v in data)
    assert y is not None and x is not None
    for alike, their_columns in groups(regressions.widths, members):
        k = their_columns.shape[1]
        parts = -(-len(alike) // max(1, memory // batch_bytes(step, k, sharing)))
        for equations, columns in zip(
            *(np.array_split(a, parts) for a in (alike, their_columns)), strict=True
        ):
            own_y, sd = np.ascontiguousarray(y.T[equations]), regressions.sd[equations]
            missing, scale = np.isnan(own_y), np.ones_like(own_y)
            if scales is not None:
                scale[:] = scales.T[equations]
            least_pivots = least_share * sd * scale.min(axis=1)
            own_y[missing] = scale[missing] = 0.0
            loadings = np.ascontiguousarray(regressions.loadings[equations])
            specific = scale * sd[:, None]
            if weights is not None:  # the variance that a weight takes off the factors' part is specific
                common = scale * np.linalg.norm(loadings, axis=1, keepdims=True)
                specific = np.hypot(specific, common * np.sqrt(1.0 - weights.T[equations]))
                scale = scale * np.sqrt(np.ascontiguousarray(weights.T[equations]))
            yield RegressionBatch(
                equations,
                columns,
                own_y,
                np.ascontiguousarray(x[:, columns].transpose(1, 0, 2)),
                np.ascontiguousarray(specific),
                scale,
                loadings,
                least_pivots,
                np.ascontiguousarray(regressions.drift_roots[columns, :k]),
                np.ascontiguousarray(regressions.common_roots[columns]),
                time_step(equation, columns.ravel()),
                start._replace(state=start.state.of_width(columns)),
                opposite._replace(state=opposite.state.of_width(columns)),
                buffers,
            )
