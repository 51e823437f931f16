"""A noise meets a sample: its learnt start becomes the prior, and its volatility a scale of the errors.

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
from tvpdist.methods.protocol import Model
from tvpdist.noise import Covariances, Noise, Prior, checked, checked_start
from tvpdist.noise.factors import error_variances
from tvpdist.noise.learnt import Dynamics
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor


class Whitened(NamedTuple):
    """Regressions of one width, with coefficients β = origin + root · u, where u starts as N(0, I).

    In these terms a covariance filter is accurate whatever the regressors' units and origins.
    """

    equations: Ints
    columns: Ints  # (n, k)
    origin: Floats  # (n, k)
    root: Floats  # (n, k, k)
    drift: Floats  # (n, k, k), of u


@dataclass(frozen=True, eq=False)
class OwnFilters:
    """The model by which each regression is filtered on its own."""

    layout: Layout
    dynamics: Dynamics
    level: Floats  # (G,)
    drift: Floats  # (K, kmax)
    start: Prior

    def select(self, equations: slice) -> "OwnFilters":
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


@dataclass(frozen=True, eq=False)
class Tracker:
    """What the errors so far say of the coming period's covariance."""

    filters: OwnFilters
    #: The noise's own, without a scale.
    noise: Covariances
    #: Of the whitened coefficients: (K,) and (K, kmax).
    mean: Floats
    cov: Floats
    #: (G, 2): the quick and the slow mean of squared errors.
    averages: Floats
    #: (G, G): the weighted products of standardised errors, if correlations move.
    moments: Floats | None

    @classmethod
    def first(cls, noise: Noise, layout: Layout) -> "Tracker | None":
        """Before the first period; None if nothing moves."""
        dynamics, pilot = noise._dynamics, noise._pilot or noise
        if not dynamics.moving:
            return None
        covariances = checked(noise._with_scale(None), layout, None)
        own, start = checked(pilot._with_scale(None), layout, None), checked_start(pilot, layout)
        level = error_variances(own.sigma)
        if start is None or not (level > 0).all():
            raise InputError("a noise whose errors' covariance moves needs a start and variances above zero")
        filters = OwnFilters(layout, dynamics, level, own.drift_blocks, start)
        places = np.arange(layout.offsets[-1]) - np.repeat(layout.offsets[:-1], layout.widths)
        moments = _correlations(covariances) if dynamics.correlation_decay < 1 else None
        return cls(
            filters,
            covariances,
            np.zeros(len(places)),
            np.eye(layout.widths.max())[places],
            np.outer(level, [1.0, 1.0]),
            moments,
        )

    def through(
        self, panel: Panel, scale: Floats | None, executor: Executor | None = None
    ) -> tuple["Tracker", Covariances]:
        """The tracker after these periods, and their covariances. `scale` is known, and multiplies on top."""
        count, layout = len(self.averages), panel.layout
        require(8 * 3 * len(panel) * count, None, "the errors' volatility", "use volatility='constant'")
        after = replace(self, mean=self.mean.copy(), cov=self.cov.copy(), averages=self.averages.copy())
        deviations, errors = (
            np.empty((len(panel), count)),
            np.empty((len(panel) * (self.moments is not None), count)),
        )
        cuts = partitions(panel)
        tasks = ((cut, self._task(panel, scale, cut, len(cuts) == 1)) for cut in cuts)
        for done in (executor if executor and panel.lazy else Executor()).completed(_follow, tasks):
            if done is not None:
                cut, (mean, cov, after.averages[cut], deviations[:, cut], found) = done
                after.mean[layout.columns_of(cut)], after.cov[layout.columns_of(cut)] = mean, cov
                errors[:, cut] = found[: len(errors)]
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
        (decay, slow_decay, share), (quick, slow) = self.filters.dynamics[:3], self.averages.T
        closing = (1 - decay) * share + (1 - slow_decay) * (1 - share)
        left = (1 - closing) ** (np.maximum(ahead, 1)[:, None] - 1.0)
        gained = (1 - left) * ((1 - slow_decay) / closing if closing else 0.0)
        variances = slow + (1 - share) * (quick - slow) * (left + gained)
        deviations = np.sqrt((variances / self.filters.level).clip(LEAST_VARIANCE))
        noise = self.noise if self.moments is None else replace(self.noise, sigma=self._sigma(self.moments))
        return noise, deviations if scale is None else deviations * scale

    def arrays(self) -> dict[str, Floats]:
        """For a saved state. With the noise they give the tracker again."""
        arrays = {"own_mean": self.mean, "own_cov": self.cov, "own_averages": self.averages}
        return arrays if self.moments is None else arrays | {"own_moments": self.moments}

    def restored(self, arrays: Mapping[str, Floats]) -> "Tracker":
        mean, cov, averages = (arrays[name] for name in ("own_mean", "own_cov", "own_averages"))
        return replace(self, mean=mean, cov=cov, averages=averages, moments=arrays.get("own_moments"))

    def _sigma(self, moments: Floats) -> Floats:
        deviations = np.sqrt(error_variances(self.noise.sigma))
        weight = self.filters.dynamics.correlation_weight
        return blended(_correlations(self.noise), moments, weight) * np.outer(deviations, deviations)

    def _task(self, panel: Panel, scale: Floats | None, cut: slice, whole: bool) -> tuple:
        columns = panel.layout.columns_of(cut)
        state = self.mean[columns], self.cov[columns], self.averages[cut]
        known = None if scale is None else scale[:, cut]
        return (
            (self.filters, panel, known, state)
            if whole
            else (self.filters.select(cut), panel.select(cut), known, state)
        )


@dataclass(frozen=True, eq=False)
class Specification:
    """A panel, a noise and a prior as the user gave them. The panel is read once the model is asked for."""

    panel: Panel
    noise: Noise
    prior: Prior | None

    @property
    def model(self) -> Model:
        return self._tracked()[0]

    @property
    def tracker(self) -> Tracker | None:
        """After the last period."""
        return self._tracked()[1]

    def model_on(self, executor: Executor | None) -> Model:
        """The model, for which the workers read a lazy panel."""
        return self._tracked(executor)[0]

    def _tracked(self, executor: Executor | None = None) -> tuple[Model, Tracker | None]:
        if "_found" not in vars(self):
            panel, noise = self.panel, self.noise
            covariances, tracker = (
                checked(noise, panel.layout, len(panel)),
                Tracker.first(noise, panel.layout),
            )
            if tracker is not None:
                tracker, covariances = tracker.through(panel, covariances.scale, executor)
            vars(self)["_found"] = (
                Model(panel, covariances, self.prior or checked_start(noise, panel.layout)),
                tracker,
            )
        return vars(self)["_found"]


def model_for(panel: Panel, noise: Noise, prior: Prior | None, executor: Executor | None = None) -> Model:
    """The model that a job is given."""
    return Specification(panel, noise, prior).model_on(executor)


def _correlations(noise: Covariances) -> Floats:
    if not isinstance(noise.sigma, np.ndarray) or noise.sigma.ndim != 2:
        raise InputError("correlations can move only if sigma is a (G, G) matrix")
    deviations = np.sqrt(noise.sigma.diagonal())
    return noise.sigma / np.outer(deviations, deviations)


def _follow(task: tuple, _: None) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """A partition's state after its periods; and in each, its errors' scale and its standardised errors."""
    from tvpdist.estimation.kernels.filters import FilterState, Recursion, Series, followed

    filters, panel, scale, (mean, cov, averages) = task
    (y, x), mean, cov, averages = panel.read(), mean.copy(), cov.copy(), averages.copy()
    deviations, errors = np.empty((2, *y.shape))
    for equations, columns, origin, root, drift in filters.batches:
        k, level, design = columns.shape[1], filters.level[equations], np.nan_to_num(x.T[columns]).mT
        known = np.ones((len(equations), len(y))) if scale is None else scale.T[equations] ** 2
        arrays = y.T[equations] - (design @ origin[:, :, None])[:, :, 0], design @ root, known
        state = FilterState(mean[columns], np.ascontiguousarray(cov[columns, :k]), averages[equations])
        rule = Recursion(drift, level, *filters.dynamics[:3])
        track = followed(Series(*map(np.ascontiguousarray, arrays)), state, rule)
        mean[columns], cov[columns, :k], averages[equations] = state
        deviations[:, equations], errors[:, equations] = np.sqrt(track.variance.T / level), track.errors.T
    return mean, cov, averages, deviations, errors
