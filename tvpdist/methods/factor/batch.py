"""Regressions with the same number of coefficients, filtered side by side as if the scores were known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.roots import upper_roots
from tvpdist.methods.factor import maps as factor_maps
from tvpdist.methods.factor import sweeps as factor_local
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.protocol import Model
from tvpdist.noise import FactorCovariance

#: An error with no specific part is given this share of its standard deviation. The effect on an
#: estimate is the square of it.
SMALLEST_SHARE = 1e-12


class States(NamedTuple):
    """Each regression's R and L."""

    designs: Floats
    roots: Floats

    def at(self, periods: slice) -> "States":
        return States(*(np.ascontiguousarray(values[:, periods]) for values in self))


class Sweep(NamedTuple):
    """A filter's run, as `factor_local.sweep` describes it. The state after period t is at t + 1."""

    states: States
    transitions: Floats
    spreads: Floats
    log_dets: Floats


@dataclass(frozen=True)
class RegressionBatch:
    """Arrays have the regression first and the period second. All but x are 0 where y is missing."""

    #: Positions in the model that the batch was taken from; `columns` is (regressions, k).
    equations: Ints
    columns: Ints
    y: Floats
    x: Floats
    #: Of the specific errors.
    sd: Floats
    scale: Floats
    loadings: Floats
    drift_roots: Floats
    prior_means: Floats
    prior_roots: Floats | None
    buffers: Buffers

    def __len__(self) -> int:
        return len(self.y)

    def during(self, periods: slice) -> "RegressionBatch":
        cut = {
            name: np.ascontiguousarray(getattr(self, name)[:, periods]) for name in ("y", "x", "sd", "scale")
        }
        return replace(self, **cut)  # type: ignore[arg-type]

    def reversed(self) -> "RegressionBatch":
        """The batch that the backward filter sees."""
        flipped = self.during(slice(None, None, -1))
        return replace(flipped, prior_means=np.zeros_like(self.prior_means), prior_roots=None)

    def sweep(self) -> Sweep:
        count, periods, k = self.x.shape
        states = States(np.empty((count, periods + 1, k, k)), np.empty((count, periods + 1, k, k)))
        states.designs[:, 0] = 0.0 if self.prior_roots is None else np.eye(k)
        states.roots[:, 0] = 0.0 if self.prior_roots is None else self.prior_roots
        sweep = Sweep(states, np.empty((count, periods, k + 1, k + 1)), *np.empty((2, count, periods)))
        factor_local.sweep(self.x, self.sd, self.drift_roots, *states, *sweep[1:])
        return sweep

    def local_llf(self, sweep: Sweep) -> Floats:
        """Each period's terms of the log-likelihood that involve neither y nor the scores."""
        return -sweep.log_dets.sum(axis=0) - 0.5 * np.log(2 * np.pi) * np.count_nonzero(self.sd, axis=0)

    def join(self, forward: States, backward: States) -> Floats:
        """Merge `backward`, a period later, into `forward`. Returns the maps from both targets to the new."""
        count, periods, k, _ = forward.designs.shape
        gains = np.empty((count, periods, k, 2 * k))
        factor_local.join(*forward, *backward, self.drift_roots, gains)
        return gains


class Maps:
    """The targets of a sweep as linear maps (see `factor_maps`), carried from period to period."""

    def __init__(self, batch: RegressionBatch, sweep: Sweep) -> None:
        count, periods, k = batch.x.shape
        self._inputs = sweep.transitions, batch.y, batch.scale
        self._values = np.zeros((count, k + 1, periods + 1))
        self._values[:, :k, 0] = batch.prior_means
        self._room = batch.buffers
        self.period = 0

    def targets(self) -> Floats:
        """A copy of the maps, (regressions, k, period + 1)."""
        used = self._values[:, :-1, : self.period + 1]
        copy = self._room.take("targets", *used.shape)
        copy[:] = used
        return copy

    def step(self) -> Floats:
        """Take in one period. Returns the maps of its innovations, (regressions, 1, period + 1)."""
        out = self._room.take("innovations", len(self._values), 1, self.period + 2)
        factor_maps.advance(*self._inputs, self.period, self._values, out)
        self.period += 1
        return out

    def skip(self, periods: int) -> None:
        factor_maps.advance(
            *self._inputs, self.period, self._values, np.empty((len(self._values), periods, 0))
        )
        self.period += periods

    def leap(self, periods: int, most: int) -> Iterator[tuple[slice, Floats]]:
        """Take in the first `periods`, yielding their innovations' maps for `most` regressions at once."""
        for first in range(0, len(self._values), most):
            some = slice(first, first + most)
            transitions, y, scale = (values[some] for values in self._inputs)
            out = self._room.take("innovations", len(y), periods, periods + 1)
            out.fill(0.0)
            factor_maps.advance(transitions, y, scale, 0, self._values[some], out)
            yield some, out
        self.period = periods


def readouts(designs: Floats, x: Floats) -> Floats:
    """(..., k + 1, k): the rows that take a target to β and to x β, NaN for what is not identified."""
    k = x.shape[-1]
    out = np.empty((*x.shape[:-1], k + 1, k))
    designs, x = np.ascontiguousarray(designs), np.ascontiguousarray(x)
    factor_local.readouts(designs.reshape(-1, k, k), x.reshape(-1, k), out.reshape(-1, k + 1, k))
    return out


def responses(maps: Floats, loadings: Floats, periods: int, buffers: Buffers, border: bool = False) -> Floats:
    """Maps as rows of responses to the scores of the first `periods`, after their values if `border`."""
    out = buffers.take("responses", maps.shape[0] * maps.shape[1], border + periods * loadings.shape[1])
    factor_maps.spread(np.ascontiguousarray(maps), loadings, int(border), out)
    if border:
        out[:, 0] = maps[:, :, 0].ravel()
    return out


def batch_bytes(periods: int, k: int, factors: int) -> int:
    """What one regression in a batch needs at most."""
    return 8 * (periods + 1) * (11 * (k + 1) ** 2 + (k + 1) * (factors + 4))


def batches(
    model: Model, periods: slice, memory: int, members: Ints | None = None
) -> Iterator[RegressionBatch]:
    """Read `periods` of the model, and yield its regressions, or these `members`, in batches that fit."""
    layout, noise, prior = model.panel.layout, model.noise, model.prior
    sigma = noise.sigma
    assert isinstance(sigma, FactorCovariance)
    (y, x), buffers = model.panel.read(periods), Buffers()
    members = np.arange(len(layout.widths)) if members is None else members
    for k in np.unique(layout.widths[members]).tolist():
        alike = members[layout.widths[members] == k]
        most = max(1, memory // batch_bytes(len(y), k, sigma.loadings.shape[1]))
        for equations in np.array_split(alike, -(-len(alike) // most)):
            columns = layout.offsets[equations, None] + np.arange(k)
            own_y, loadings = (
                np.ascontiguousarray(y.T[equations]),
                np.array(sigma.loadings[equations], order="C"),
            )
            missing = np.isnan(own_y)
            scale = np.ones_like(own_y)
            if noise.scale is not None:
                scale[:] = noise.scale[periods, equations].T
            own_y[missing] = scale[missing] = 0.0
            sd = np.maximum(
                np.sqrt(sigma.specific[equations]), SMALLEST_SHARE * np.linalg.norm(loadings, axis=1)
            )
            yield RegressionBatch(
                equations,
                columns,
                own_y,
                np.ascontiguousarray(x[:, columns].transpose(1, 0, 2)),
                scale * sd[:, None],
                scale,
                loadings,
                np.ascontiguousarray(upper_roots(noise.drift_blocks[columns, :k])),
                np.zeros(columns.shape) if prior is None else prior.mean[columns],
                None if prior is None else upper_roots(prior.blocks[columns, :k]),
                buffers,
            )
