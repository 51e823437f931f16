"""A noise meets a sample: its volatility and the weights of outliers become a scale of the errors.

Both come from a small filter for each regression on its own, which runs ahead of the job. The job then takes
each period's covariance as known, so it needs nothing new and stays exact. A period's volatility depends on
earlier periods alone, and its weights on those and itself, so a longer sample repeats the numbers of a
shorter one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.estimation.correlations import blended, moment_path
from tvpdist.estimation.own_filters import DiffuseFilters, OwnFilters, OwnState
from tvpdist.estimation.standard import partitions
from tvpdist.memory import require
from tvpdist.noise import Covariances, Noise, checked, checked_start, noise_of, record_of, with_scale
from tvpdist.noise.factors import error_variances
from tvpdist.noise.outliers import SeriesKind
from tvpdist.noise.placing import kinds_in_order
from tvpdist.noise.population import values_worth
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor

_SAVED = tuple(f"own_{name}" for name in OwnState._fields)


@dataclass(frozen=True, eq=False)
class Tracker:
    """What the errors so far say of the coming period's covariance."""

    filters: OwnFilters | DiffuseFilters
    #: The noise's covariances, without a scale.
    noise: Covariances
    state: OwnState
    #: (G, G): the weighted products of standardised errors, if correlations move.
    moments: Floats | None

    @classmethod
    def first(cls, noise: Noise, layout: Layout) -> "Tracker | None":
        """Before the first period; None if nothing moves and no value can lose weight."""
        record = record_of(noise)
        dynamics = record.dynamics
        if not record.tracked:
            return None
        covariances = checked(with_scale(noise, None), layout, None)
        pilot = noise_of(record.pilot or replace(record.with_scale(None), constraints=None))
        own = checked(pilot, layout, None)
        start = checked_start(pilot, layout)
        error_variance = error_variances(own.sigma)
        equation = own.state_equation.marginal()
        if start is None and not dynamics.moving and record.outliers is not None:
            diffuse = DiffuseFilters(layout, error_variance, equation, record.outliers)
            return cls(diffuse, covariances, diffuse.first(), None)
        if start is None or not (error_variance > 0).all():
            raise InputError("a noise whose errors' covariance moves needs a start and variances above zero")
        drift = equation.drift_blocks
        kinds = kinds_in_order(record, layout)
        transition = equation.transition
        filters = OwnFilters(
            layout, dynamics, error_variance, drift, start, record.outliers, kinds, transition
        )
        if record.series_kinds is not None:
            variances = error_variances(pilot.sigma)[record.series_kinds == SeriesKind.ORDINARY]
            filters = replace(filters, variance_worth=values_worth(variances))
        moments = _correlations(covariances) if dynamics.correlation_decay < 1 else None
        return cls(filters, covariances, filters.first(), moments)

    def through(
        self, panel: Panel, scale: Floats | None, executor: Executor | None = None
    ) -> tuple["Tracker", Covariances]:
        """The tracker after these periods, and their covariances. `scale` is known, and multiplies on top."""
        layout = panel.layout
        count = len(layout.equations)
        remedy = "use volatility='constant' and outliers=False"
        require(8 * 3 * len(panel) * count, None, "the errors' volatility and weights", remedy)
        state = OwnState(*(part.copy() for part in self.state))
        after = replace(self, state=state)
        total = np.ones((len(panel), count)) if scale is None else np.array(scale, order="C")
        weights = None if self.filters.outliers is None else np.empty(total.shape)
        errors = np.empty((0 if self.moments is None else len(panel), count))  # only correlations need them
        cuts = partitions(panel)
        tasks = ((cut, self._task(panel, scale, cut, len(cuts) == 1)) for cut in cuts)
        if executor is None or not panel.lazy:  # data in memory are quicker filtered than sent
            executor = Executor()
        for done in executor.completed(_follow, tasks):
            if done is None:
                continue
            cut, (own, volatility, own_weights, own_errors) = done
            columns = layout.columns_of(cut)
            state.mean[columns] = own.mean
            state.cov[columns, : own.cov.shape[1]] = own.cov
            state.averages[cut] = own.averages
            state.counts[cut] = own.counts
            errors[:, cut] = own_errors[: len(errors)]
            total[:, cut] *= volatility / np.sqrt(own_weights)
            if weights is not None:
                weights[:, cut] = own_weights
        covariances = replace(self.noise, scale=scale)
        if self.filters.dynamics.decay < 1 or weights is not None:
            covariances = replace(self.noise, scale=total, weights=weights)
        if self.moments is None:
            return after, covariances
        require(8 * 4 * len(panel) * count**2, None, "correlations that move", "use correlation_decay=1")
        moments = moment_path(self.moments, errors, self.filters.dynamics.correlation_decay)
        sigmas = self._sigma(moments)
        covariances = replace(covariances, sigma=sigmas[-1].copy(), sigma_path=sigmas[:-1])
        return replace(after, moments=moments[-1].copy()), covariances

    def step(self, y: Floats, x: Floats, scale: Floats | None) -> tuple["Tracker", Floats | float]:
        """The tracker after one more period, and the weights of its values."""
        period = Panel.from_flat(self.filters.layout, pd.RangeIndex(1), y[None], x[None])
        tracker, covariances = self.through(period, None if scale is None else scale[None])
        return tracker, 1.0 if covariances.weights is None else covariances.weights[0]

    def coming(self, ahead: Ints, scale: Floats | None) -> tuple[Covariances, Floats]:
        """The covariances that are expected so many periods `ahead`, and the errors' scale in each."""
        from tvpdist.estimation.kernels.filter_step import LEAST_VARIANCE

        # Both means are drawn to the variance itself, so the gap between them shrinks geometrically.
        decay, slow_decay, slow_weight = self.filters.dynamics[:3]
        quick, slow = self.state.averages.T
        closing = (1 - decay) * slow_weight + (1 - slow_decay) * (1 - slow_weight)
        left = (1 - closing) ** (np.maximum(ahead, 1)[:, None] - 1.0)
        gained = (1 - left) * ((1 - slow_decay) / closing if closing else 0.0)
        variances = slow + (1 - slow_weight) * (quick - slow) * (left + gained)
        deviations = np.ones(variances.shape)
        if isinstance(self.filters, OwnFilters):
            deviations = np.sqrt((variances / self.filters.error_variance).clip(LEAST_VARIANCE))
        noise = self.noise if self.moments is None else replace(self.noise, sigma=self._sigma(self.moments))
        return noise, deviations if scale is None else deviations * scale

    def arrays(self) -> dict[str, Floats]:
        """For a saved state. With the noise they give the tracker again."""
        arrays = dict(zip(_SAVED, self.state, strict=True))
        return arrays if self.moments is None else arrays | {"own_moments": self.moments}

    def restored(self, arrays: Mapping[str, Floats]) -> "Tracker":
        known = self.arrays() | dict(arrays)  # format 2 has no counts
        state = OwnState(*(known[name] for name in _SAVED))
        return replace(self, state=state, moments=arrays.get("own_moments"))

    def _sigma(self, moments: Floats) -> Floats:
        deviations = np.sqrt(error_variances(self.noise.sigma))
        weight = self.filters.dynamics.correlation_weight
        return blended(_correlations(self.noise), moments, weight) * np.outer(deviations, deviations)

    def _task(self, panel: Panel, scale: Floats | None, cut: slice, whole: bool) -> tuple:
        if whole:
            return self.filters, panel, scale, self.state
        columns = panel.layout.columns_of(cut)
        mean, cov, averages, counts = self.state
        state = OwnState(mean[columns], cov[columns], averages[cut], counts[cut])
        return self.filters.select(cut), panel.select(cut), None if scale is None else scale[:, cut], state


def with_newcomers(
    arrays: Mapping[str, Floats], noise: Noise, layout: Layout, periods: int
) -> Mapping[str, Floats]:
    """A tracker's `arrays` after so many periods, with the later equations of `layout` as yet unobserved."""
    from scipy.linalg import block_diag

    known = len(arrays["own_averages"])
    if known == len(layout.equations):
        return arrays
    new = layout.select(slice(known, None))
    first = Tracker.first(noise, new)
    assert first is not None
    waiting = first.through(Panel.unobserved(new, periods), None)[0].arrays()
    spare = layout.widths.max() - waiting["own_cov"].shape[1]
    waiting["own_cov"] = np.pad(waiting["own_cov"], ((0, 0), (0, spare)))
    joined = {name: np.concatenate([arrays[name], waiting[name]]) for name in _SAVED}
    if "own_moments" in arrays:
        joined["own_moments"] = block_diag(arrays["own_moments"], waiting["own_moments"])
    return joined


def _correlations(noise: Covariances) -> Floats:
    if not isinstance(noise.sigma, np.ndarray) or noise.sigma.ndim != 2:
        raise InputError("correlations can move only if sigma is a (G, G) matrix")
    deviations = np.sqrt(noise.sigma.diagonal())
    return noise.sigma / np.outer(deviations, deviations)


def _follow(task: tuple, _: None) -> tuple[OwnState, Floats, Floats, Floats]:
    filters, *arguments = task
    return filters.follow(*arguments)[:4]
