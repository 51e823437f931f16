"""A small filter for each regression on its own, which finds its volatility and its outliers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.standard import widths_of
from tvpdist.linalg.roots import upper_roots
from tvpdist.noise import Prior
from tvpdist.noise.learnt import Dynamics
from tvpdist.noise.outliers import SeriesKind
from tvpdist.noise.state_equation import StateEquation
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel

#: While a series has never moved, its error variance is this share of the guess.
_DORMANT_SHARE = 0.01
#: A persistence below this is raised to it, so that the transition has an inverse.
_LEAST_PERSISTENCE = 1e-6


class Whitened(NamedTuple):
    """Regressions of one width, with coefficients β = origin + root · u, where u starts as N(0, I).

    In these terms a covariance filter is accurate whatever the regressors' units and origins.
    """

    equations: Ints
    columns: Ints  # (n, k)
    origin: Floats  # (n, k)
    root: Floats  # (n, k, k)
    drift: Floats  # (n, k, k), of u
    #: The transition of u, as the parts of the kernels' `Moves`.
    moves: tuple[Floats, Floats, Floats]


class OwnState(NamedTuple):
    """What the filters know of the coming period."""

    mean: Floats  # (K,), of the whitened coefficients; with no start, z of z = R β + v
    cov: Floats  # (K, kmax); with no start, R
    averages: Floats  # (G, 2): the quick and the slow mean of squared errors
    counts: Floats  # (G, 2): `recent` and `learnt` of the kernels' `Guard`


class Followed(NamedTuple):
    """The filters' state after some periods, and four (T, G) paths."""

    state: OwnState
    #: What the volatility multiplies the errors' deviations by. It rests on earlier periods alone.
    scale: Floats
    weights: Floats
    #: The standardised one-step errors, with outliers cut short, and the variances that they had.
    errors: Floats
    spread: Floats


@dataclass(frozen=True, eq=False)
class OwnFilters:
    """The model by which each regression is filtered on its own, from a proper start."""

    layout: Layout
    dynamics: Dynamics
    level: Floats  # (G,)
    drift: Floats  # (K, kmax)
    start: Prior
    #: The number of standard deviations beyond which a value loses weight.
    outliers: float | None = None
    #: (G,) of `SeriesKind`; None if all are ordinary.
    kinds: np.ndarray | None = None
    #: (K, kmax), as in `StateEquation`.
    transition: Floats | None = None
    #: How many values the `level` of a series that joined is worth.
    level_worth: float = 1.0

    def select(self, equations: slice | Ints) -> "OwnFilters":
        columns = self.layout.columns_of(equations)
        return OwnFilters(
            self.layout.select(equations),
            self.dynamics,
            self.level[equations],
            self.drift[columns],
            Prior(self.start.mean[columns], self.start.blocks[columns]),
            self.outliers,
            None if self.kinds is None else self.kinds[equations],
            None if self.transition is None else self.transition[columns],
            self.level_worth,
        )

    @cached_property
    def batches(self) -> list[Whitened]:
        batches = []
        for equations, columns in widths_of(self.layout):
            k = columns.shape[1]
            # The margin lets rounding leave a start that is nearly singular its factor.
            root = np.linalg.cholesky(self.start.blocks[columns, :k] * (1 + 4e-16 * k * np.eye(k)))
            drift = np.linalg.solve(root, np.linalg.solve(root, self.drift[columns, :k]).mT)
            origin = self.start.mean[columns]
            moves = self._moves(columns, origin, root)
            batches.append(Whitened(equations, columns, origin, root, (drift + drift.mT) / 2, moves))
        return batches

    def _moves(self, columns: Ints, origin: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        """A factor for each row in which the transition differs from the identity."""
        count, k = columns.shape
        change = (
            np.zeros((count, k, k)) if self.transition is None else self.transition[columns, :k] - np.eye(k)
        )
        rows = np.flatnonzero(change.any(axis=(0, 2)))
        directions = np.linalg.solve(root, np.eye(k)[None, :, rows]).mT
        shift = np.einsum("nfk,nk->nf", change[:, rows], origin)
        return np.ascontiguousarray(directions), np.ascontiguousarray(change[:, rows] @ root), shift.copy()

    def first(self) -> OwnState:
        layout = self.layout
        places = np.arange(layout.offsets[-1]) - np.repeat(layout.offsets[:-1], layout.widths)
        averages = np.outer(self.level, [1.0, 1.0])
        counts = _first_counts(len(self.level))
        if self.kinds is not None:
            averages[self.kinds == SeriesKind.CONSTANT] *= _DORMANT_SHARE
            counts[self.kinds == SeriesKind.CONSTANT, 1] = 0.0
            counts[self.kinds == SeriesKind.ABSENT, 1] = 1.0
            counts[self.kinds == SeriesKind.JOINED, 1] = self.level_worth
        return OwnState(np.zeros(len(places)), np.eye(layout.widths.max())[places], averages, counts)

    def follow(self, panel: Panel, scale: Floats | None, before: OwnState) -> Followed:
        """Filter these periods, whose errors have a known `scale` besides their volatility."""
        from tvpdist.estimation.kernels.filters import FilterState, Recursion, Series, followed
        from tvpdist.estimation.kernels.outliers import Guard
        from tvpdist.estimation.kernels.transition import Moves

        y, x = panel.read()
        after = OwnState(*(part.copy() for part in before))
        found = Followed(after, *np.empty((4, *y.shape)))
        limits = np.full(len(self.level), self.outliers or np.inf)
        if self.kinds is not None:
            limits[self.kinds == SeriesKind.STICKY] = np.inf
        for equations, columns, origin, root, drift, moves in self.batches:
            k = columns.shape[1]
            level = self.level[equations]
            design = np.nan_to_num(x.T[columns]).mT
            known = np.ones((len(equations), len(y))) if scale is None else scale.T[equations] ** 2
            arrays = y.T[equations] - (design @ origin[:, :, None])[:, :, 0], design @ root, known
            cov = np.ascontiguousarray(after.cov[columns, :k])
            state = FilterState(after.mean[columns], cov, after.averages[equations])
            guard = Guard(limits[equations], *after.counts[equations].T.copy())
            rule = Recursion(Moves(*moves), drift, level, *self.dynamics[:3])

            track = followed(Series(*map(np.ascontiguousarray, arrays)), state, rule, guard)

            after.mean[columns] = state.mean
            after.cov[columns, :k] = state.cov
            after.averages[equations] = state.averages
            after.counts[equations] = np.column_stack([guard.recent, guard.learnt])
            found.scale[:, equations] = np.sqrt(track.variance.T / level)
            found.weights[:, equations] = track.weight.T
            found.errors[:, equations] = track.errors.T
            found.spread[:, equations] = track.spread.T
        return found


@dataclass(frozen=True, eq=False)
class DiffuseFilters:
    """The same for a noise that has no start. Its variances do not move, so only weights are found."""

    layout: Layout
    level: Floats  # (G,)
    state_equation: StateEquation
    outliers: float
    dynamics = Dynamics()

    def select(self, equations: slice | Ints) -> "DiffuseFilters":
        layout = self.layout.select(equations)
        columns = self.layout.columns_of(equations)
        moves = replace(self.state_equation, drift_full=None).select(equations, columns, layout.widths.max())
        return DiffuseFilters(layout, self.level[equations], moves, self.outliers)

    def first(self) -> OwnState:
        size = int(self.layout.offsets[-1])
        factors = np.zeros((size, self.layout.widths.max()))
        return OwnState(
            np.zeros(size), factors, np.ones((len(self.level), 2)), _first_counts(len(self.level))
        )

    def follow(self, panel: Panel, scale: Floats | None, before: OwnState) -> Followed:
        """The `errors` and their `spread` are not found, and have no rows."""
        from tvpdist.estimation.kernels.outliers import Guard, Steps, weigh

        y, x = panel.read()
        after = OwnState(*(part.copy() for part in before))
        found = Followed(after, np.ones(y.shape), np.ones(y.shape), y[:0], y[:0])
        # An equation with no error has nothing that a weight could scale.
        deviations = np.sqrt(np.where(self.level > 0, self.level, np.nan)) * (1.0 if scale is None else scale)
        deviations = np.broadcast_to(deviations, y.shape)
        for equations, columns in widths_of(self.layout):
            count, k = columns.shape
            rows = np.concatenate([x.T[columns].mT, y.T[equations][:, :, None]], axis=2)
            rows = np.ascontiguousarray(rows / deviations.T[equations][:, :, None])
            factors = np.zeros((count, k + 1, k + 1))
            factors[:, :k, :k] = after.cov[columns, :k]
            factors[:, :k, k] = after.mean[columns]
            steps = Steps(self._backward(columns), self._roots(columns), self.state_equation.forgetting**0.5)
            guard = Guard(np.full(count, self.outliers), *after.counts[equations].T.copy())
            weights = np.empty((count, len(y)))

            weigh(rows, factors, steps, guard, weights)

            after.cov[columns, :k] = factors[:, :k, :k]
            after.mean[columns] = factors[:, :k, k]
            after.counts[equations, 0] = guard.recent
            found.weights[:, equations] = weights.T
        return found

    def _roots(self, columns: Ints) -> Floats:
        """Of each regression's whole drift: on its own, it cannot tell the common part from the rest."""
        drift = self.state_equation.drift_blocks[columns, : columns.shape[1]]
        if (common := self.state_equation.common_drift) is not None:
            drift = drift + common[columns] @ common[columns].mT
        return np.ascontiguousarray(upper_roots(drift))

    def _backward(self, columns: Ints) -> Floats:
        count, k = columns.shape
        if self.state_equation.transition is None:
            return np.tile(np.eye(k), (count, 1, 1))
        transition = self.state_equation.transition[columns, :k]
        small = np.eye(k, dtype=bool) & (abs(transition) < _LEAST_PERSISTENCE)
        return np.linalg.inv(np.where(small, _LEAST_PERSISTENCE, transition))


def _first_counts(equations: int) -> Floats:
    """No outliers so far, and variances that are known."""
    return np.tile([0.0, np.inf], (equations, 1))
