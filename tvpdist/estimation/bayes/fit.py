"""Regressions held in memory, with their estimates so far and the filters that judge them.

Without a population, one is learnt on the way. With one, no equation has any effect on another.
"""

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.bayes import drift, error_variance, robust, start
from tvpdist.estimation.bayes.centred import Centred, Units
from tvpdist.estimation.bayes.components import Transition
from tvpdist.estimation.bayes.population import BayesTask, Population, Volatility, first_population
from tvpdist.estimation.kernels.candidates import Candidates, compare
from tvpdist.estimation.kernels.filters import (
    FilterState,
    Recursion,
    Track,
    followed,
)
from tvpdist.estimation.kernels.outliers import Guard
from tvpdist.noise.outliers import SeriesKind

#: The least error variance, as a share of y's.
FLOOR = 1e-12


class PooledFit:
    """The estimates so far, in standard units."""

    def __init__(self, task: BayesTask, population: Population | None = None) -> None:
        self.learning, self.task = population is None, task
        y, x = task.panel.read()
        if task.minnesota is not None:
            y = np.where(task.minnesota.left_out[:, None], np.nan, y)
        self.data = data = Centred(task.panel.layout, y, x, task.scale, task.outliers is not None)
        self.limits = np.where(data.kinds == SeriesKind.ORDINARY, task.outliers or np.inf, np.inf)
        self.grid, self.owners = drift.grid_for(data.periods, task.nodes), data.owners
        self.common = first_population(task, data) if population is None else population
        known = self.common.names
        places = np.searchsorted(known, task.names).clip(max=len(known) - 1)
        self.names = np.where(known[places] == task.names, places, len(known))
        count, size = len(data.observed), len(self.names)
        typical = Units(*self.common.x_units[:, self.names])
        # A regressor that varies in no equation has no unit in which its coefficient could drift.
        self.drifting = task.drifting & (data.visible | np.isfinite(typical.size))
        typical = Units(np.nan_to_num(typical.centre), np.nan_to_num(typical.size, nan=1.0))
        data.standardise(typical, Units(*np.outer(self.common.y_units, np.ones(count))), task.drifting)

        self.lags = np.zeros(size, bool) if task.minnesota is None else task.minnesota.deviation > 0
        self.transition = Transition(data)
        self.persistence = self.transition.first_persistence(self.common.persistence, self.names)
        self._direct()
        self.ratios = np.full(self.direction_names.shape, drift.first_ratio(data.periods))
        if population is not None:
            typical_ratios = np.exp(
                population.drift @ np.log(self.grid.ratios) / population.drift.sum(axis=1)
            )
            self.ratios = typical_ratios[self.direction_names]
        #: Each ratio's last step, and the share of its next one that it will take.
        self.moves: Floats = np.zeros_like(self.ratios)
        self.pace: Floats = np.ones_like(self.ratios)
        self.mean, self.variance = np.zeros(size), np.full(size, start.WIDE)
        self.level, self.freedom = np.full(count, 0.25), data.observed.astype(float)
        self.weight, self.pooled = np.ones(size), np.zeros(size, bool)
        if task.minnesota is not None:
            self.mean = task.minnesota.mean / data.coefficient_units.size
            self.tighten(self.common.tightness)
        for _ in range(3):
            self.refilter(Volatility())

    def _direct(self) -> None:
        """Give each coefficient that drifts a direction: the ratio of its equation that it follows."""
        layout, places = self.data.layout, np.arange(len(self.names))
        roles, leader = self.data.roles, places
        scalar = (self.task.drift == "scalar") & ~roles.slope & (roles.season < 0)
        seasons = [roles.season == season for season in range(roles.season.max() + 1)]
        for tied in (self.lags | scalar, *seasons):
            firsts = np.minimum.reduceat(np.where(tied, places, len(places) - 1), layout.offsets[:-1])
            leader = np.where(tied, firsts[self.owners], leader)
        leaders = np.unique(leader[self.drifting])
        ranks = np.arange(len(leaders)) - np.searchsorted(leaders, layout.offsets[self.owners[leaders]])
        self.direction = np.full(len(places), -1)
        self.direction[self.drifting] = ranks[np.searchsorted(leaders, leader[self.drifting])]
        #: (G, directions): the name under which each is pooled, or -1 where an equation has fewer.
        self.direction_names = np.full((len(layout.widths), ranks.max(initial=0) + 1), -1)
        self.direction_names[self.owners[leaders], ranks] = self.names[leaders]

    @property
    def exact(self) -> Flags:
        return self.level <= FLOOR

    @property
    def volatility(self) -> Volatility:
        return Volatility(*self.common.volatility.tolist())

    def coefficient_ratios(self) -> Floats:
        moving = self.drifting & ~self.exact[self.owners]
        return self.ratios[self.owners, self.direction] * self.weight * moving

    def step_variances(self) -> Floats:
        return self.transition.steps(self.coefficient_ratios()[:, None])[:, 0] * self.level[self.owners]

    def start_variances(self, steps: Floats) -> Floats:
        """With the stationary ones of deviations that take these `steps`."""
        return self.transition.start(self.variance, steps, self.persistence)

    def track(self, volatility: Volatility, first: Floats | None = None) -> Track:
        """Run each regression's filter. `first`, (2, K), receives the start's posterior."""
        steps = self.step_variances()
        variances = self.start_variances(steps)
        whole = Track(*np.empty((len(Track._fields), *self.data.known.shape)))
        for batch in self.data.batches:
            (count, k), level = batch.columns.shape, self.level[batch.equations]
            basis = batch.steps if batch.steps.size else np.eye(k)
            moves = basis * steps[batch.columns][:, None, :]
            state = FilterState(
                self.mean[batch.columns],
                np.eye(k) * variances[batch.columns][:, None, :],
                np.outer(level, [1.0, 1.0]),
            )
            transition = self.transition.moves(batch.columns, self.persistence)
            rule = Recursion(transition, moves @ basis.mT if batch.steps.size else moves, level, *volatility)
            posterior = None if first is None else np.empty((count, 2, k))
            track = followed(batch.data, state, rule, Guard.settled(self.limits[batch.equations]), posterior)
            if first is not None and posterior is not None:
                first[:, batch.columns] = posterior.swapaxes(0, 1)
            if len(self.data.batches) == 1:
                return track
            for part, values in zip(whole, track, strict=True):
                part[batch.equations] = values
        return whole

    def refilter(self, volatility: Volatility) -> None:
        """Bring the error variances, and what the data say of the start, up to date."""
        first, starts = np.empty((2, len(self.mean))), self.data.layout.offsets[:-1]
        track, observed = self.track(volatility, first), self.data.observed
        self.sites = start.sites(self.mean, self.variance, *first)
        #: What multiplies the error variances while models are compared: the known scale, and the weights.
        self.known = self.data.known / track.weight
        self.precision = np.nan_to_num(1 / (track.spread + track.variance * (self.known - self.data.known)))
        # The start uses up this many degrees of freedom, and this much of the sum of squares (MacKay).
        fixed = ~self.data.roles.deviation
        used = np.add.reduceat((1 - first[1] / self.variance).clip(0, 1) * fixed, starts)
        of_start = np.add.reduceat((first[0] - self.mean) ** 2 / self.variance * fixed, starts)
        freedom = (observed - used).clip(1e-9)
        self.freedom = np.minimum(freedom + of_start, observed)
        factor = ((np.nansum(track.errors**2, axis=1) - of_start) / freedom).clip(FLOOR)
        if volatility.decay < 1:
            # The level is the errors' mean square. That says little of it where the drift hides them.
            share = np.nansum(track.variance * self.data.known / track.spread, axis=1) / observed.clip(1)
            mean_square = np.nansum(track.energy, axis=1) / observed.clip(1)
            factor = factor ** (1 - share) * (mean_square / self.level) ** share
        own = self.level * factor
        self._pool_variances(np.log(own.clip(FLOOR / 100)), freedom)

    def _pool_variances(self, logs: Floats, freedom: Floats) -> None:
        """From each equation's own log σ². The filters take 1 / E[1/σ²]; `doubt` is Var log σ²."""
        exact, units = (logs <= np.log(FLOOR)) & (freedom > 0.5), 2 * np.log(self.data.y_units.size)
        exact |= self.data.kinds == SeriesKind.CONSTANT
        found = error_variance.unbiased(logs + units, freedom)
        if self.learning and self.task.pools_variances:
            self.common = self.common._replace(
                errors=error_variance.population(found, ~exact & (freedom > 1))
            )
        mean, self.doubt = error_variance.posterior(found, self.common.errors, units)
        self.level = np.where(exact, FLOOR, np.exp(mean - units - self.doubt / 2).clip(FLOOR))

    def llf(self, volatility: Volatility) -> Floats:
        track = self.track(volatility)
        deviance = np.log(2 * np.pi * track.spread) + robust.deviance(track.surprise, track.errors)
        return -0.5 * deviance.sum(axis=1, where=self.data.seen.T)

    def compare(
        self,
        ratios: Floats,
        variances: Floats,
        of_means: Flags | bool = False,
        persistence: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Log-likelihoods and error variances (G, m), for (K, m) ratios and variances of the start.

        `persistence` is (K, m) too, or by default the present one.

        A common factor of all variances is integrated out. Each model begins with the present one-step
        variance, so that the factor is near 1 and hardly changes the start. Where `of_means`, it is
        the quasi-likelihood of the point forecasts, which holds their variances as they are now.
        """
        present = self.one_step(self.coefficient_ratios()[:, None])
        errors = self.level[:, None] * present / self.one_step(ratios)
        steps = self.transition.steps(ratios) * errors[self.owners]
        if persistence is None:
            persistence = np.broadcast_to(self.persistence[:, None], ratios.shape)
        variances = self.transition.start(variances, steps, persistence)
        sums = np.empty((3, *errors.shape))
        for batch in self.data.batches:
            rows, columns = batch.equations, batch.columns
            data = batch.data._replace(known=self.known[rows])
            models = Candidates(
                self.mean[columns],
                variances[columns],
                steps[columns],
                errors[rows],
                batch.steps,
                self.common.volatility,
                *self.transition.links(columns, persistence),
            )
            sums[:, rows] = compare(data, models, self.precision[rows])
        # One made-up observation at the present variance keeps the factor finite in the shortest series.
        freedom, logs, squares, weighted = self.freedom[:, None] + 1, sums[0], sums[1] + 1, sums[2] + 1
        deviance = np.where(of_means, freedom * np.log(weighted), logs + freedom * np.log(squares))
        return -0.5 * deviance, errors * squares / freedom

    def one_step(self, ratios: Floats) -> Floats:
        """About F / σ² in the steady state: each coefficient adds what it would to a local level."""
        added = (ratios + np.sqrt(ratios * (ratios + 4))) / 2 * self.data.visible[:, None]
        return 1 + np.add.reduceat(added, self.data.layout.offsets[:-1])

    def lag_variances(self, own: Floats | float, cross: Floats | float) -> Floats:
        """The start's variances (K, m), for m values of each tightness."""
        prior = self.task.minnesota
        assert prior is not None
        deviation = (prior.deviation / self.data.coefficient_units.size)[:, None]
        return np.where(
            self.lags[:, None], (deviation * np.where(prior.own[:, None], own, cross)) ** 2, start.WIDE
        )

    def tighten(self, tightness: Floats) -> None:
        """A lag's drift is in proportion to its variance at the start. An equation's weights sum to 1."""
        self.common = self.common._replace(tightness=tightness)
        self.variance = self.lag_variances(*tightness)[:, 0]
        total = np.add.reduceat(self.variance * self.lags, self.data.layout.offsets[:-1])
        self.weight = np.where(self.lags, self.variance / total[self.owners], 1.0)
