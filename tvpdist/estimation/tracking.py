"""A noise meets a sample: its volatility becomes a scale of the errors.

Volatility comes from a small filter for each regression on its own, which runs ahead of the job. The job
then takes each period's covariance as known, so it needs nothing new and stays exact. A period's covariance
depends on earlier periods alone, so a longer sample repeats the numbers of a shorter one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.estimation.correlations import blended, moment_path
from tvpdist.estimation.standard import partitions, widths_of
from tvpdist.memory import require
from tvpdist.noise import Covariances, Noise, Prior, checked, checked_start, noise_of, record_of, with_scale
from tvpdist.noise.factors import error_variances
from tvpdist.noise.learnt import Dynamics
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor

_SAVED = ("own_mean", "own_cov", "own_averages")


class Whitened(NamedTuple):
    """Regressions of one width, with coefficients β = origin + root · u, where u starts as N(0, I).

    In these terms a covariance filter is accurate whatever the regressors' units and origins.
    """

    equations: Ints
    columns: Ints  # (n, k)
    origin: Floats  # (n, k)
    root: Floats  # (n, k, k)
    drift: Floats  # (n, k, k), of u


class OwnState(NamedTuple):
    """What the filters know of the coming period."""

    mean: Floats  # (K,), of the whitened coefficients
    cov: Floats  # (K, kmax)
    averages: Floats  # (G, 2): the quick and the slow mean of squared errors


class Followed(NamedTuple):
    """The filters' state after some periods, and three (T, G) paths."""

    state: OwnState
    scale: Floats
    #: The standardised one-step errors, and the variances that they had.
    errors: Floats
    spread: Floats


@dataclass(frozen=True, eq=False)
class OwnFilters:
    """The model by which each regression is filtered on its own."""

    layout: Layout
    dynamics: Dynamics
    level: Floats  # (G,)
    drift: Floats  # (K, kmax)
    start: Prior

    def select(self, equations: slice | Ints) -> "OwnFilters":
        columns = self.layout.columns_of(equations)
        start = Prior(self.start.mean[columns], self.start.blocks[columns])
        layout = self.layout.select(equations)
        return OwnFilters(layout, self.dynamics, self.level[equations], self.drift[columns], start)

    @cached_property
    def batches(self) -> list[Whitened]:
        batches = []
        for equations, columns in widths_of(self.layout):
            k = columns.shape[1]
            # The margin lets rounding leave a start that is nearly singular its factor.
            root = np.linalg.cholesky(self.start.blocks[columns, :k] * (1 + 4e-16 * k * np.eye(k)))
            drift = np.linalg.solve(root, np.linalg.solve(root, self.drift[columns, :k]).mT)
            batches.append(
                Whitened(equations, columns, self.start.mean[columns], root, (drift + drift.mT) / 2)
            )
        return batches

    def first(self) -> OwnState:
        layout = self.layout
        places = np.arange(layout.offsets[-1]) - np.repeat(layout.offsets[:-1], layout.widths)
        return OwnState(
            np.zeros(len(places)), np.eye(layout.widths.max())[places], np.outer(self.level, [1.0, 1.0])
        )

    def follow(self, panel: Panel, scale: Floats | None, before: OwnState) -> Followed:
        """Filter these periods, whose errors have a known `scale` besides their volatility."""
        from tvpdist.estimation.kernels.filters import FilterState, Recursion, Series, followed

        (y, x), (mean, cov, averages) = panel.read(), (part.copy() for part in before)
        paths = np.empty((3, *y.shape))
        for equations, columns, origin, root, drift in self.batches:
            k, level, design = columns.shape[1], self.level[equations], np.nan_to_num(x.T[columns]).mT
            known = np.ones((len(equations), len(y))) if scale is None else scale.T[equations] ** 2
            arrays = y.T[equations] - (design @ origin[:, :, None])[:, :, 0], design @ root, known
            state = FilterState(mean[columns], np.ascontiguousarray(cov[columns, :k]), averages[equations])
            rule = Recursion(drift, level, *self.dynamics[:3])
            track = followed(Series(*map(np.ascontiguousarray, arrays)), state, rule)
            mean[columns], cov[columns, :k], averages[equations] = state
            paths[:, :, equations] = np.sqrt(track.variance.T / level), track.errors.T, track.spread.T
        return Followed(OwnState(mean, cov, averages), *paths)


@dataclass(frozen=True, eq=False)
class Tracker:
    """What the errors so far say of the coming period's covariance."""

    filters: OwnFilters
    #: The noise's own, without a scale.
    noise: Covariances
    state: OwnState
    #: (G, G): the weighted products of standardised errors, if correlations move.
    moments: Floats | None

    @classmethod
    def first(cls, noise: Noise, layout: Layout) -> "Tracker | None":
        """Before the first period; None if nothing moves."""
        record = record_of(noise)
        dynamics = record.dynamics
        if not dynamics.moving:
            return None
        covariances = checked(with_scale(noise, None), layout, None)
        pilot = noise_of(record.pilot or record.with_scale(None))
        own = checked(pilot, layout, None)
        start = checked_start(pilot, layout)
        level = error_variances(own.sigma)
        if start is None or not (level > 0).all():
            raise InputError("a noise whose errors' covariance moves needs a start and variances above zero")
        filters = OwnFilters(layout, dynamics, level, own.state_equation.drift_blocks, start)
        moments = _correlations(covariances) if dynamics.correlation_decay < 1 else None
        return cls(filters, covariances, filters.first(), moments)

    def through(
        self, panel: Panel, scale: Floats | None, executor: Executor | None = None
    ) -> tuple["Tracker", Covariances]:
        """The tracker after these periods, and their covariances. `scale` is known, and multiplies on top."""
        count, layout = len(self.filters.level), panel.layout
        require(8 * 3 * len(panel) * count, None, "the errors' volatility", "use volatility='constant'")
        state, deviations = OwnState(*(part.copy() for part in self.state)), np.empty((len(panel), count))
        after, errors = replace(self, state=state), np.empty((len(panel) * (self.moments is not None), count))
        cuts = partitions(panel)
        tasks = ((cut, self._task(panel, scale, cut, len(cuts) == 1)) for cut in cuts)
        for done in (executor if executor and panel.lazy else Executor()).completed(_follow, tasks):
            if done is not None:
                cut, ((mean, cov, state.averages[cut]), deviations[:, cut], found) = done
                columns, errors[:, cut] = layout.columns_of(cut), found[: len(errors)]
                state.mean[columns], state.cov[columns] = mean, cov
        if self.filters.dynamics.decay < 1:
            scale = deviations if scale is None else deviations * scale
        if self.moments is None:
            return after, replace(self.noise, scale=scale)
        require(8 * 4 * len(panel) * count**2, None, "correlations that move", "use correlation_decay=1")
        moments = moment_path(self.moments, errors, self.filters.dynamics.correlation_decay)
        sigmas = self._sigma(moments)
        covariances = replace(self.noise, sigma=sigmas[-1].copy(), sigma_path=sigmas[:-1], scale=scale)
        return replace(after, moments=moments[-1].copy()), covariances

    def step(self, y: Floats, x: Floats, scale: Floats | None) -> "Tracker":
        """The tracker after one more period."""
        period = Panel.from_flat(self.filters.layout, pd.RangeIndex(1), y[None], x[None])
        return self.through(period, None if scale is None else scale[None])[0]

    def coming(self, ahead: Ints, scale: Floats | None) -> tuple[Covariances, Floats]:
        """The covariances that are expected so many periods `ahead`, and the errors' scale in each."""
        from tvpdist.estimation.kernels.filters import LEAST_VARIANCE

        # Both means are drawn to the variance itself, so the gap between them shrinks geometrically.
        (decay, slow_decay, share), (quick, slow) = self.filters.dynamics[:3], self.state.averages.T
        closing = (1 - decay) * share + (1 - slow_decay) * (1 - share)
        left = (1 - closing) ** (np.maximum(ahead, 1)[:, None] - 1.0)
        gained = (1 - left) * ((1 - slow_decay) / closing if closing else 0.0)
        variances = slow + (1 - share) * (quick - slow) * (left + gained)
        deviations = np.sqrt((variances / self.filters.level).clip(LEAST_VARIANCE))
        noise = self.noise if self.moments is None else replace(self.noise, sigma=self._sigma(self.moments))
        return noise, deviations if scale is None else deviations * scale

    def arrays(self) -> dict[str, Floats]:
        """For a saved state. With the noise they give the tracker again."""
        arrays = dict(zip(_SAVED, self.state, strict=True))
        return arrays if self.moments is None else arrays | {"own_moments": self.moments}

    def restored(self, arrays: Mapping[str, Floats]) -> "Tracker":
        state = OwnState(*(arrays[name] for name in _SAVED))
        return replace(self, state=state, moments=arrays.get("own_moments"))

    def _sigma(self, moments: Floats) -> Floats:
        deviations = np.sqrt(error_variances(self.noise.sigma))
        weight = self.filters.dynamics.correlation_weight
        return blended(_correlations(self.noise), moments, weight) * np.outer(deviations, deviations)

    def _task(self, panel: Panel, scale: Floats | None, cut: slice, whole: bool) -> tuple:
        if whole:
            return self.filters, panel, scale, self.state
        columns, (mean, cov, averages) = panel.layout.columns_of(cut), self.state
        state = OwnState(mean[columns], cov[columns], averages[cut])
        return self.filters.select(cut), panel.select(cut), None if scale is None else scale[:, cut], state


def _correlations(noise: Covariances) -> Floats:
    if not isinstance(noise.sigma, np.ndarray) or noise.sigma.ndim != 2:
        raise InputError("correlations can move only if sigma is a (G, G) matrix")
    deviations = np.sqrt(noise.sigma.diagonal())
    return noise.sigma / np.outer(deviations, deviations)


def _follow(task: tuple, _: None) -> tuple[OwnState, Floats, Floats]:
    filters, *arguments = task
    return filters.follow(*arguments)[:3]
