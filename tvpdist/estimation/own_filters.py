"""A small filter for each regression on its own, which finds its volatility and its outliers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.standard import batches_of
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
#: The columns of `OwnState.counts`.
_RECENT, _LEARNT = range(2)


class Whitened(NamedTuple):
    """Regressions of one width, with coefficients β = origin + root · u, where u starts as N(0, I).

    In these terms a covariance filter is accurate whatever the regressors' units and origins.
    """

    equations: Ints
    columns: Ints  # (n, k)
    origin: Floats  # (n, k)
    root: Floats  # (n, k, k)
    drift: Floats  # (n, k, k), of u
    #: The transition of u, as the three parts of the kernels' `TransitionFactors`.
    transition: tuple[Floats, Floats, Floats]


class OwnState(NamedTuple):
    """What the filters know of the coming period. The fields' names are keys of the store."""

    mean: Floats  # (K,), of the whitened coefficients; with no start, z of z = R β + v
    cov: Floats  # (K, kmax); with no start, R
    averages: Floats  # (G, 2): the quick and the slow mean of E[ε² | data so far]
    counts: Floats  # (G, 2): `recent` and `learnt` of the kernels' `OutlierState`


class OwnPaths(NamedTuple):
    """The filters' state after some periods, and four (T, G) paths."""

    state: OwnState
    #: What the volatility multiplies the errors' deviations by. It rests on earlier periods alone.
    scale: Floats
    weights: Floats
    #: The standardised one-step errors, with outliers cut short, and the variances that they had.
    errors: Floats
    innovation_variance: Floats


@dataclass(frozen=True, eq=False)
class OwnFilters:
    """The model by which each regression is filtered on its own, from a proper start."""

    layout: Layout
    dynamics: Dynamics
    error_variance: Floats  # (G,): what the volatility is relative to
    drift: Floats  # (K, kmax)
    start: Prior
    #: The number of standard deviations beyond which a value loses weight.
    outliers: float | None = None
    #: (G,) of `SeriesKind`; None if all are ordinary.
    kinds: np.ndarray | None = None
    #: (K, kmax), as in `StateEquation`.
    transition: Floats | None = None
    #: How many values the `error_variance` of a series that joined is worth.
    variance_worth: float = 1.0

    def select(self, equations: slice | Ints) -> "OwnFilters":
        columns = self.layout.columns_of(equations)
        return OwnFilters(
            self.layout.select(equations),
            self.dynamics,
            self.error_variance[equations],
            self.drift[columns],
            Prior(self.start.mean[columns], self.start.blocks[columns]),
            self.outliers,
            None if self.kinds is None else self.kinds[equations],
            None if self.transition is None else self.transition[columns],
            self.variance_worth,
        )

    @cached_property
    def batches(self) -> list[Whitened]:
        batches = []
        for equations, columns in batches_of(self.layout):
            k = columns.shape[1]
            # The margin lets rounding leave a start that is nearly singular its factor.
            root = np.linalg.cholesky(self.start.blocks[columns, :k] * (1 + 4e-16 * k * np.eye(k)))
            drift = np.linalg.solve(root, np.linalg.solve(root, self.drift[columns, :k]).mT)
            origin = self.start.mean[columns]
            transition = self._transition_factors(columns, origin, root)
            batches.append(Whitened(equations, columns, origin, root, (drift + drift.mT) / 2, transition))
        return batches

    def _transition_factors(
        self, columns: Ints, origin: Floats, root: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """A factor for each row in which the transition differs from the identity."""
        count, k = columns.shape
        change = np.zeros((count, k, k))
        if self.transition is not None:
            change = self.transition[columns, :k] - np.eye(k)
        rows = np.flatnonzero(change.any(axis=(0, 2)))
        directions = np.linalg.solve(root, np.eye(k)[None, :, rows]).mT
        shift = np.einsum("nfk,nk->nf", change[:, rows], origin)
        return np.ascontiguousarray(directions), np.ascontiguousarray(change[:, rows] @ root), shift.copy()

    def first(self) -> OwnState:
        layout = self.layout
        averages = np.outer(self.error_variance, [1.0, 1.0])
        counts = _first_counts(len(self.error_variance))
        if self.kinds is not None:
            averages[self.kinds == SeriesKind.CONSTANT] *= _DORMANT_SHARE
            counts[self.kinds == SeriesKind.CONSTANT, _LEARNT] = 0.0
            counts[self.kinds == SeriesKind.ABSENT, _LEARNT] = 1.0
            counts[self.kinds == SeriesKind.JOINED, _LEARNT] = self.variance_worth
        identities = np.eye(layout.widths.max())[layout.within]
        return OwnState(np.zeros(len(identities)), identities, averages, counts)

    def follow(self, panel: Panel, scale: Floats | None, before: OwnState) -> OwnPaths:
        """Filter these periods, whose errors have a known `scale` besides their volatility."""
        from tvpdist.estimation.kernels.filters import run_filters
        from tvpdist.estimation.kernels.outliers import OutlierState
        from tvpdist.estimation.kernels.records import FilterModel, FilterState, Regressions
        from tvpdist.estimation.kernels.transition import TransitionFactors

        y, x = panel.read()
        after = OwnState(*(part.copy() for part in before))
        found = OwnPaths(after, *np.empty((4, *y.shape)))
        limits = np.full(len(self.error_variance), self.outliers or np.inf)
        if self.kinds is not None:
            limits[self.kinds == SeriesKind.STICKY] = np.inf
        for equations, columns, origin, root, drift, transition in self.batches:
            k = columns.shape[1]
            error_variance = self.error_variance[equations]
            design = np.nan_to_num(x.T[columns]).mT
            known = np.ones((len(equations), len(y))) if scale is None else scale.T[equations] ** 2
            residuals = y.T[equations] - (design @ origin[:, :, None])[:, :, 0]
            data = Regressions(*map(np.ascontiguousarray, (residuals, design @ root, known)))
            cov = np.ascontiguousarray(after.cov[columns, :k])
            state = FilterState(after.mean[columns], cov, after.averages[equations])
            outlier_state = OutlierState(limits[equations], *after.counts[equations].T.copy())
            model = FilterModel(TransitionFactors(*transition), drift, error_variance, *self.dynamics[:3])

            paths = run_filters(data, state, model, outlier_state)

            after.mean[columns] = state.mean
            after.cov[columns, :k] = state.cov
            after.averages[equations] = state.averages
            after.counts[equations] = np.column_stack([outlier_state.recent, outlier_state.learnt])
            found.scale[:, equations] = np.sqrt(paths.moving_variance.T / error_variance)
            found.weights[:, equations] = paths.weight.T
            found.errors[:, equations] = paths.clipped.T
            found.innovation_variance[:, equations] = paths.innovation_variance.T
        return found


@dataclass(frozen=True, eq=False)
class DiffuseFilters:
    """The same for a noise that has no start. Its variances do not move, so only weights are found."""

    layout: Layout
    error_variance: Floats  # (G,)
    state_equation: StateEquation
    outliers: float
    dynamics = Dynamics()

    def select(self, equations: slice | Ints) -> "DiffuseFilters":
        layout = self.layout.select(equations)
        columns = self.layout.columns_of(equations)
        separate = replace(self.state_equation, drift_full=None)
        state_equation = separate.select(equations, columns, layout.widths.max())
        return DiffuseFilters(layout, self.error_variance[equations], state_equation, self.outliers)

    def first(self) -> OwnState:
        size = int(self.layout.offsets[-1])
        factors = np.zeros((size, self.layout.widths.max()))
        return OwnState(
            np.zeros(size),
            factors,
            np.ones((len(self.error_variance), 2)),
            _first_counts(len(self.error_variance)),
        )

    def follow(self, panel: Panel, scale: Floats | None, before: OwnState) -> OwnPaths:
        """The `errors` and their variances are not found, and have no rows."""
        from tvpdist.estimation.kernels.outliers import OutlierState, Steps, find_weights

        y, x = panel.read()
        after = OwnState(*(part.copy() for part in before))
        found = OwnPaths(after, np.ones(y.shape), np.ones(y.shape), y[:0], y[:0])
        # An equation with no error has nothing that a weight could scale.
        deviations = np.sqrt(np.where(self.error_variance > 0, self.error_variance, np.nan)) * (
            1.0 if scale is None else scale
        )
        deviations = np.broadcast_to(deviations, y.shape)
        for equations, columns in batches_of(self.layout):
            count, k = columns.shape
            rows = np.concatenate([x.T[columns].mT, y.T[equations][:, :, None]], axis=2)
            rows = np.ascontiguousarray(rows / deviations.T[equations][:, :, None])
            factors = np.zeros((count, k + 1, k + 1))
            factors[:, :k, :k] = after.cov[columns, :k]
            factors[:, :k, k] = after.mean[columns]
            steps = Steps(
                self._inverse_transitions(columns),
                self._drift_roots(columns),
                self.state_equation.forgetting**0.5,
            )
            outlier_state = OutlierState(np.full(count, self.outliers), *after.counts[equations].T.copy())
            weights = np.empty((count, len(y)))

            find_weights(rows, factors, steps, outlier_state, weights)

            after.cov[columns, :k] = factors[:, :k, :k]
            after.mean[columns] = factors[:, :k, k]
            after.counts[equations, _RECENT] = outlier_state.recent
            found.weights[:, equations] = weights.T
        return found

    def _drift_roots(self, columns: Ints) -> Floats:
        """Of each regression's whole drift: on its own, it cannot tell the common part from the rest."""
        drift = self.state_equation.drift_blocks[columns, : columns.shape[1]]
        common = self.state_equation.common_drift
        if common is not None:
            drift = drift + common[columns] @ common[columns].mT
        return np.ascontiguousarray(upper_roots(drift))

    def _inverse_transitions(self, columns: Ints) -> Floats:
        """F⁻¹ for each regression."""
        count, k = columns.shape
        if self.state_equation.transition is None:
            return np.tile(np.eye(k), (count, 1, 1))
        transition = self.state_equation.transition[columns, :k]
        small = np.eye(k, dtype=bool) & (abs(transition) < _LEAST_PERSISTENCE)
        return np.linalg.inv(np.where(small, _LEAST_PERSISTENCE, transition))


def _first_counts(equations: int) -> Floats:
    """No outliers so far, and variances that are known."""
    return np.tile([0.0, np.inf], (equations, 1))
