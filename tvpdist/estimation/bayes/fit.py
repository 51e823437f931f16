"""Regressions held in memory, with their estimates so far and the filters that judge them.

Without a population, one is learnt on the way. With one, no equation has any effect on another.
"""

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.bayes import drift, error_variance, robust, start
from tvpdist.estimation.bayes.centred import Centred, Units
from tvpdist.estimation.bayes.components import Transition
from tvpdist.estimation.bayes.population import BayesTask, Population, Volatility, first_population
from tvpdist.estimation.kernels.candidates import Candidates, compare
from tvpdist.estimation.kernels.filters import run_filters
from tvpdist.estimation.kernels.outliers import OutlierState
from tvpdist.estimation.kernels.records import FilterModel, FilterPaths, FilterState
from tvpdist.noise.outliers import SeriesKind

#: The least error variance, as a share of y's.
FLOOR = 1e-12


class PooledFit:
    """The estimates so far, in standard units. A *ratio* is a step's variance over the error variance."""

    def __init__(self, task: BayesTask, population: Population | None = None) -> None:
        self.task = task
        self.learning = population is None
        y, x = task.panel.read()
        if task.minnesota is not None:
            y = np.where(task.minnesota.left_out[:, None], np.nan, y)
        self.data = data = Centred(task.panel.layout, y, x, task.scale, robust=task.outliers is not None)
        count = len(data.observed)
        size = len(task.names)
        #: (K,): each coefficient's equation.
        self.owners = data.owners
        #: (G,): the standard deviations beyond which a value loses weight.
        self.limits = np.where(data.kinds == SeriesKind.ORDINARY, task.outliers or np.inf, np.inf)
        self.grid = drift.grid_for(data.periods, task.nodes)
        self.population = first_population(task, data) if population is None else population
        #: (K,): each coefficient's row in the population's arrays by name.
        self.names = _rows_of(task.names, self.population.names)

        typical = Units(*self.population.x_units[:, self.names])
        # A regressor that varies in no equation has no unit in which its coefficient could drift.
        self.drifting = task.drifting & (data.visible | np.isfinite(typical.size))
        typical = Units(np.nan_to_num(typical.centre), np.nan_to_num(typical.size, nan=1.0))
        data.standardise(typical, Units(*np.outer(self.population.y_units, np.ones(count))), task.drifting)

        #: (K,): which coefficients are a VAR's lags.
        self.lags = np.zeros(size, bool) if task.minnesota is None else task.minnesota.deviation > 0
        self.transition = Transition(data)
        self.persistence = self.transition.first_persistence(self.population.persistence, self.names)
        self._assign_ratios()
        #: (G, most ratios of an equation)
        self.ratios = np.full(self.ratio_names.shape, drift.first_ratio(data.periods))
        if population is not None:
            mean_logs = population.drift @ np.log(self.grid.ratios) / population.drift.sum(axis=1)
            self.ratios = np.exp(mean_logs)[self.ratio_names]
        #: The last change that was proposed for each ratio's logarithm, and the share of it that was made.
        self.last_changes: Floats = np.zeros_like(self.ratios)
        self.damping: Floats = np.ones_like(self.ratios)
        #: (K,): what multiplies a coefficient's ratio.
        self.ratio_weight = np.ones(size)

        #: (K,) each: the start, and whether it comes from the cross-section.
        self.start_mean = np.zeros(size)
        self.start_variance = np.full(size, start.WIDE)
        self.pooled = np.zeros(size, bool)
        #: (G,) each: σ², and the degrees of freedom that it rests on.
        self.error_variance = np.full(count, 0.25)
        self.freedom = data.observed.astype(float)
        if task.minnesota is not None:
            self.start_mean = task.minnesota.mean / data.coefficient_units.size
            self.tighten(self.population.tightness)
        for _ in range(3):
            self.refilter(Volatility())

    def _assign_ratios(self) -> None:
        """Say which of its equation's ratios each drifting coefficient follows.

        A VAR's lags have one between them, and so have a season's waves, and the regressors of a scalar
        drift. The first coefficient of such a group leads it, and gives the ratio its name.
        """
        layout = self.data.layout
        places = np.arange(len(self.names))
        roles = self.data.roles
        leader = places
        scalar = (self.task.drift == "scalar") & ~roles.slope & (roles.season < 0)
        seasons = [roles.season == season for season in range(roles.season.max() + 1)]
        for tied in (self.lags | scalar, *seasons):
            firsts = np.minimum.reduceat(np.where(tied, places, len(places) - 1), layout.offsets[:-1])
            leader = np.where(tied, firsts[self.owners], leader)
        leaders = np.unique(leader[self.drifting])
        ranks = np.arange(len(leaders)) - np.searchsorted(leaders, layout.offsets[self.owners[leaders]])
        #: (K,): the column of `ratios`, or -1.
        self.ratio_index = np.full(len(places), -1)
        self.ratio_index[self.drifting] = ranks[np.searchsorted(leaders, leader[self.drifting])]
        #: Like `ratios`: the name under which each is pooled, or -1 where an equation has fewer.
        self.ratio_names = np.full((len(layout.widths), ranks.max(initial=0) + 1), -1)
        self.ratio_names[self.owners[leaders], ranks] = self.names[leaders]

    @property
    def exact(self) -> Flags:
        return self.error_variance <= FLOOR

    @property
    def volatility(self) -> Volatility:
        return Volatility(*self.population.volatility.tolist())

    def coefficient_ratios(self) -> Floats:
        """(K,), with zero for a coefficient that does not drift."""
        moving = self.drifting & ~self.exact[self.owners]
        return self.ratios[self.owners, self.ratio_index] * self.ratio_weight * moving

    def filter(self, volatility: Volatility, first: Floats | None = None) -> FilterPaths:
        """Run each regression's filter. `first`, (2, K), receives the start's posterior mean and variance."""
        relative_steps = self.transition.steps(self.coefficient_ratios()[:, None])[:, 0]
        steps = relative_steps * self.error_variance[self.owners]
        variances = self.transition.start(self.start_variance, steps, self.persistence)
        whole = FilterPaths(*np.empty((len(FilterPaths._fields), *self.data.known.shape)))
        for batch in self.data.batches:
            count, k = batch.columns.shape
            of_errors = self.error_variance[batch.equations]
            if batch.steps.size:
                Q = (batch.steps * steps[batch.columns][:, None, :]) @ batch.steps.mT
            else:
                Q = np.eye(k) * steps[batch.columns][:, None, :]
            state = FilterState(
                mean=self.start_mean[batch.columns],
                cov=np.eye(k) * variances[batch.columns][:, None, :],
                averages=np.outer(of_errors, [1.0, 1.0]),
            )
            transition = self.transition.factors(batch.columns, self.persistence)
            model = FilterModel(transition, Q, of_errors, *volatility)
            outlier_state = OutlierState.settled(self.limits[batch.equations])
            posterior = None if first is None else np.empty((count, 2, k))
            paths = run_filters(batch.data, state, model, outlier_state, posterior)
            if first is not None and posterior is not None:
                first[:, batch.columns] = posterior.swapaxes(0, 1)
            if len(self.data.batches) == 1:
                return paths
            for part, values in zip(whole, paths, strict=True):
                part[batch.equations] = values
        return whole

    def refilter(self, volatility: Volatility) -> None:
        """Bring the error variances, and what the data say of the start, up to date."""
        data = self.data
        observed = data.observed
        first = np.empty((2, len(self.start_mean)))
        paths = self.filter(volatility, first)
        posterior_mean, posterior_variance = first
        self.sites = start.sites(self.start_mean, self.start_variance, posterior_mean, posterior_variance)
        #: What multiplies the error variances while models are compared: the known scale, and the weights.
        self.known = data.known / paths.weight
        added_by_weights = paths.moving_variance * (self.known - data.known)
        #: 1 / F, with the weights; zero where y is missing.
        self.precision = np.nan_to_num(1 / (paths.innovation_variance + added_by_weights))

        # The start uses up this many degrees of freedom, and this much of the sum of squares (MacKay).
        fixed = ~data.roles.deviation
        firsts = data.layout.offsets[:-1]
        used = np.add.reduceat((1 - posterior_variance / self.start_variance).clip(0, 1) * fixed, firsts)
        squares = (posterior_mean - self.start_mean) ** 2 / self.start_variance
        of_start = np.add.reduceat(squares * fixed, firsts)
        freedom = (observed - used).clip(1e-9)
        self.freedom = np.minimum(freedom + of_start, observed)
        factor = ((np.nansum(paths.clipped**2, axis=1) - of_start) / freedom).clip(FLOOR)
        if volatility.decay < 1:
            # Here σ² is the errors' mean square. That says little of it where the drift hides them.
            shares = paths.moving_variance * data.known / paths.innovation_variance
            share = np.nansum(shares, axis=1) / observed.clip(1)
            mean_square = np.nansum(paths.expected_square, axis=1) / observed.clip(1)
            factor = factor ** (1 - share) * (mean_square / self.error_variance) ** share
        own = self.error_variance * factor
        self._pool_variances(np.log(own.clip(FLOOR / 100)), freedom)

    def _pool_variances(self, logs: Floats, freedom: Floats) -> None:
        """From each equation's own log σ². While iterating, `error_variance` is 1 / E[1/σ²]."""
        units = 2 * np.log(self.data.y_units.size)
        exact = (logs <= np.log(FLOOR)) & (freedom > 0.5)
        exact |= self.data.kinds == SeriesKind.CONSTANT
        found = error_variance.unbiased(logs + units, freedom)
        if self.learning and self.task.pools_variances:
            errors = error_variance.population(found, ~exact & (freedom > 1))
            self.population = self.population._replace(errors=errors)
        mean, self.variance_of_log = error_variance.posterior(found, self.population.errors, units)
        variances = np.exp(mean - units - self.variance_of_log / 2)
        self.error_variance = np.where(exact, FLOOR, variances.clip(FLOOR))

    def llf(self, volatility: Volatility) -> Floats:
        """Each regression's, in standard units. An outlier costs less than it would under the normal."""
        paths = self.filter(volatility)
        squares = robust.deviance(paths.standardised, paths.clipped)
        deviance = np.log(2 * np.pi * paths.innovation_variance) + squares
        return -0.5 * deviance.sum(axis=1, where=self.data.seen.T)

    def compare(
        self,
        ratios: Floats,
        variances: Floats,
        point_forecasts: Flags | bool = False,
        persistence: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Log-likelihoods and error variances (G, m), for (K, m) ratios and variances of the start.

        `persistence` is (K, m) too, or by default the present one.

        A common factor of all variances is integrated out. Each model begins with the present one-step
        variance, so that the factor is near 1 and hardly changes the start. Where `point_forecasts`, it is
        the quasi-likelihood of the point forecasts, which holds their variances as they are now.
        """
        present = self.one_step_ratio(self.coefficient_ratios()[:, None])
        errors = self.error_variance[:, None] * present / self.one_step_ratio(ratios)
        steps = self.transition.steps(ratios) * errors[self.owners]
        if persistence is None:
            persistence = np.broadcast_to(self.persistence[:, None], ratios.shape)
        variances = self.transition.start(variances, steps, persistence)
        sums = np.empty((3, *errors.shape))
        for batch in self.data.batches:
            rows = batch.equations
            columns = batch.columns
            data = batch.data._replace(known=self.known[rows])
            links, gains = self.transition.links(columns, persistence)
            models = Candidates(
                mean=self.start_mean[columns],
                start=variances[columns],
                drift=steps[columns],
                error=errors[rows],
                steps=batch.steps,
                volatility=self.population.volatility,
                links=links,
                gains=gains,
            )
            sums[:, rows] = compare(data, models, self.precision[rows])
        # One made-up observation at the present variance keeps the factor finite in the shortest series.
        freedom = self.freedom[:, None] + 1
        logs = sums[0]
        squares = sums[1] + 1
        weighted = sums[2] + 1
        deviance = np.where(point_forecasts, freedom * np.log(weighted), logs + freedom * np.log(squares))
        return -0.5 * deviance, errors * squares / freedom

    def one_step_ratio(self, ratios: Floats) -> Floats:
        """About F / σ² in the steady state: each coefficient adds what it would to a local level."""
        added = (ratios + np.sqrt(ratios * (ratios + 4))) / 2 * self.data.visible[:, None]
        return 1 + np.add.reduceat(added, self.data.layout.offsets[:-1])

    def lag_variances(self, own: Floats | float, cross: Floats | float) -> Floats:
        """The start's variances (K, m), for m values of each tightness."""
        prior = self.task.minnesota
        assert prior is not None
        deviation = (prior.deviation / self.data.coefficient_units.size)[:, None]
        tightness = np.where(prior.own[:, None], own, cross)
        return np.where(self.lags[:, None], (deviation * tightness) ** 2, start.WIDE)

    def tighten(self, tightness: Floats) -> None:
        """A lag's drift is in proportion to its variance at the start. An equation's weights sum to 1."""
        self.population = self.population._replace(tightness=tightness)
        self.start_variance = self.lag_variances(*tightness)[:, 0]
        total = np.add.reduceat(self.start_variance * self.lags, self.data.layout.offsets[:-1])
        self.ratio_weight = np.where(self.lags, self.start_variance / total[self.owners], 1.0)


def _rows_of(names: Ints, known: Ints) -> Ints:
    """The position of each name among the `known`, which are sorted; one past them if it is not there."""
    rows = np.searchsorted(known, names).clip(max=len(known) - 1)
    return np.where(known[rows] == names, rows, len(known))
