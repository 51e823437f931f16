"""Alternating between volatility, drift and the start, for regressions that are held in memory.

`learn` finds what the equations have in common while it fits them. `apply` fits any equations to a
population that is known, each without regard to the others.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.bayes import drift, error_variance, minnesota, start
from tvpdist.estimation.bayes.centred import Centred, Units
from tvpdist.estimation.bayes.minnesota import Minnesota
from tvpdist.estimation.kernels.filters import (
    Candidates,
    FilterState,
    Recursion,
    Track,
    compare,
    followed,
)
from tvpdist.estimation.partitions import EstimationTask

#: The most rounds while the population is learnt, and the rounds once it is known.
_ROUNDS, _LATER_ROUNDS = 12, 4
#: Learning ends once a round changes the variances' logarithms by less than this, in root mean square.
_SETTLED = 0.08
#: The Bayes factor that it takes to give up a constant variance.
_STRONG_EVIDENCE = 10.0
_DECAYS, _SLOW_WEIGHTS = (0.8, 0.88, 0.93, 0.96, 0.98, 0.99), (0.25, 0.0, 0.5)
#: The slow mean remembers this many times as long. Variances return to it after a burst, as in GARCH, but
#: it follows a lasting change, which a fixed level would not.
_SLOWER = 10
#: The least error variance, as a share of y's.
FLOOR = 1e-12
#: A start that is wider than this many error variances would cost the filters all their digits.
_WIDEST = 1e13
#: Likelihoods are found for this many numbers of covariance at once, which stay in the cache.
_CACHED = 4096


class Volatility(NamedTuple):
    decay: float = 1.0
    slow_decay: float = 1.0
    slow_weight: float = 0.0


@dataclass(frozen=True)
class BayesTask(EstimationTask):
    #: (K,): a number for each coefficient's name, the same throughout the panel.
    names: Ints
    minnesota: Minnesota | None
    #: None to choose it.
    volatility: Volatility | None
    #: At how many values of a ratio the likelihood is found.
    nodes: int

    def select(self, equations: slice | Ints) -> Self:
        columns = self.panel.layout.columns_of(equations)
        lags = self.minnesota and self.minnesota.select(columns)
        return replace(super().select(equations), names=self.names[columns], minnesota=lags)


class Population(NamedTuple):
    """What the equations have in common. Arrays by name have one more entry, for names that are new."""

    names: Ints
    x_units: Floats  # (2, names + 1)
    y_units: Floats  # (2,)
    errors: Floats  # (2,): the mean and variance of log σ²
    volatility: Floats  # (3,)
    drift: Floats  # (names + 1, grid): the prior of a ratio
    #: (names + 1,): by how much the best common ratio raises the log-likelihood above that of no drift.
    evidence: Floats
    section: Floats  # (4, names + 1): a `CrossSection`
    tightness: Floats  # (2,)


class PooledFit:
    """The estimates so far, in standard units."""

    def __init__(self, task: BayesTask, population: Population | None = None) -> None:
        self.learning, self.task = population is None, task
        self.data = data = Centred(task.panel.layout, *task.panel.read(), task.scale)
        self.grid, self.owners = drift.grid_for(data.periods, task.nodes), data.owners
        self.common = self._first_population() if population is None else population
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
        self._direct()
        self.ratios = np.full(self.direction_names.shape, drift.first_ratio(data.periods))
        if population is not None:
            typical_ratios = np.exp(
                population.drift @ np.log(self.grid.ratios) / population.drift.sum(axis=1)
            )
            self.ratios = typical_ratios[self.direction_names]
        self._moves: Floats = np.zeros_like(self.ratios)
        self._pace: Floats = np.ones_like(self.ratios)
        self.mean, self.variance = np.zeros(size), np.full(size, start.WIDE)
        self.level, self.freedom = np.full(count, 0.25), data.observed.astype(float)
        self.weight, self.pooled = np.ones(size), np.zeros(size, bool)
        if task.minnesota is not None:
            self.mean = task.minnesota.mean / data.coefficient_units.size
            self._tighten(self.common.tightness)
        for _ in range(3):
            self.refilter(Volatility())

    def _first_population(self) -> Population:
        data, (known, names) = self.data, np.unique(self.task.names, return_inverse=True)
        usable = data.visible & ~data.short[self.owners]
        usable |= data.visible & (np.bincount(names, usable)[names] == 0)
        x_units = np.array([_medians(part[usable], names[usable], len(known) + 1) for part in data.x_units])
        sized = data.y_units.size > 0
        sized &= ~data.short | data.short[sized].all()
        y_units = (
            np.array([np.median(part[sized]) for part in data.y_units]) if sized.any() else np.arange(2.0)
        )
        return Population(
            known,
            x_units,
            y_units,
            np.array([0.0, np.inf]),
            np.array(self.task.volatility or Volatility()),
            np.empty(0),
            np.zeros(len(known) + 1),
            np.full((4, len(known) + 1), np.nan),
            np.array(minnesota.FIRST_TIGHTNESS),
        )

    def _direct(self) -> None:
        """Give each coefficient that drifts a direction: the ratio of its equation that it follows."""
        layout, places = self.data.layout, np.arange(len(self.names))
        tied = self.lags | (self.task.drift == "scalar")
        firsts = np.minimum.reduceat(np.where(tied, places, len(places) - 1), layout.offsets[:-1])
        leader = np.where(tied, firsts[self.owners], places)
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

    def track(self, volatility: Volatility, first: Floats | None = None) -> Track:
        """Run each regression's filter. `first`, (2, K), receives the start's posterior."""
        steps = self.coefficient_ratios() * self.level[self.owners]
        whole = Track(*np.empty((4, *self.data.known.shape)))
        for batch in self.data.batches:
            (count, k), level = batch.columns.shape, self.level[batch.equations]
            basis = batch.steps if batch.steps.size else np.eye(k)
            moves = basis * steps[batch.columns][:, None, :]
            state = FilterState(
                self.mean[batch.columns],
                np.eye(k) * self.variance[batch.columns][:, None, :],
                np.outer(level, [1.0, 1.0]),
            )
            rule = Recursion(moves @ basis.mT if batch.steps.size else moves, level, *volatility)
            posterior = None if first is None else np.empty((count, 2, k))
            track = followed(batch.data, state, rule, posterior)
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
        self.precision = np.nan_to_num(1 / track.spread)
        # The start uses up this many degrees of freedom, and this much of the sum of squares (MacKay).
        used = np.add.reduceat((1 - first[1] / self.variance).clip(0, 1), starts)
        of_start = np.add.reduceat((first[0] - self.mean) ** 2 / self.variance, starts)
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
        found = error_variance.unbiased(logs + units, freedom)
        if self.learning:
            self.common = self.common._replace(
                errors=error_variance.population(found, ~exact & (freedom > 1))
            )
        mean, self.doubt = error_variance.posterior(found, self.common.errors, units)
        self.level = np.where(exact, FLOOR, np.exp(mean - units - self.doubt / 2).clip(FLOOR))

    def choose_volatility(self) -> None:
        """By predictive likelihood."""
        scores: dict[Volatility, float] = {}

        def score(decay: float, share: float) -> float:
            candidate = Volatility(decay, 1 - (1 - decay) / _SLOWER, share)
            if candidate not in scores:
                scores[candidate] = self.llf(candidate)[~self.exact].sum()
            return scores[candidate]

        decay = max(_DECAYS, key=lambda decay: score(decay, _SLOW_WEIGHTS[0]))
        for share in _SLOW_WEIGHTS:
            score(decay, share)
        evidence = np.logaddexp.reduce(list(scores.values())) - self.llf(Volatility())[~self.exact].sum()
        strong = evidence > np.log(len(scores) * _STRONG_EVIDENCE)
        best = max(scores, key=scores.__getitem__) if strong else Volatility()
        self.common = self.common._replace(volatility=np.array(best))

    def llf(self, volatility: Volatility) -> Floats:
        track = self.track(volatility)
        return -0.5 * (np.log(2 * np.pi * track.spread) + track.errors**2).sum(axis=1, where=self.data.seen.T)

    def _compare(
        self, ratios: Floats, variances: Floats, of_means: Flags | bool = False
    ) -> tuple[Floats, Floats]:
        """Log-likelihoods and error variances (G, m), for (K, m) ratios and variances of the start.

        A common factor of all variances is integrated out. Each model begins with the present one-step
        variance, so that the factor is near 1 and hardly changes the start. Where `of_means`, it is
        the quasi-likelihood of the point forecasts, which holds their variances as they are now.
        """
        present = self._one_step(self.coefficient_ratios()[:, None])
        errors = self.level[:, None] * present / self._one_step(ratios)
        steps, sums = ratios * errors[self.owners], np.empty((3, *errors.shape))
        for batch in self.data.batches:
            rows, columns = batch.equations, batch.columns
            most = 16 * max(_CACHED // (16 * columns.shape[1] ** 2), 1)
            for first in range(0, errors.shape[1], most):
                some = slice(first, first + most)
                arrays = variances[columns, some], steps[columns, some], errors[rows, some]
                spreads, moves, noises = map(np.ascontiguousarray, arrays)
                models = Candidates(
                    self.mean[columns], spreads, moves, noises, batch.steps, self.common.volatility
                )
                found = np.empty((3, *models.error.shape))
                compare(batch.data, models, self.precision[rows], found)
                sums[:, rows, some] = found
        # One made-up observation at the present variance keeps the factor finite in the shortest series.
        freedom, logs, squares, weighted = self.freedom[:, None] + 1, sums[0], sums[1] + 1, sums[2] + 1
        deviance = np.where(of_means, freedom * np.log(weighted), logs + freedom * np.log(squares))
        return -0.5 * deviance, errors * squares / freedom

    def _one_step(self, ratios: Floats) -> Floats:
        """About F / σ² in the steady state: each coefficient adds what it would to a local level."""
        added = (ratios + np.sqrt(ratios * (ratios + 4))) / 2 * self.data.visible[:, None]
        return 1 + np.add.reduceat(added, self.data.layout.offsets[:-1])

    def update_drift(self) -> float:
        """One step for every ratio. Returns the size of the steps."""
        grid, active = self.grid, self.direction_names >= 0
        if not active.any():
            return 0.0
        ratios = np.tile(self.coefficient_ratios()[:, None, None], (1, active.shape[1], len(grid.nodes)))
        moving = np.flatnonzero(self.drifting)
        ratios[moving, self.direction[moving]] = np.outer(self.weight[moving], grid.nodes)
        ratios = ratios.reshape(len(ratios), -1)
        # Drift in a VAR's lags makes the one-step variance grow with the series' level, as volatility often
        # does. So there the drift has to earn its place by better point forecasts.
        of_lags = np.isin(self.direction_names, self.names[self.lags]).repeat(len(grid.nodes), axis=1)
        start_variances = np.broadcast_to(self.variance[:, None], ratios.shape)
        llf, variances = self._compare(ratios, start_variances, of_lags)
        informed = ~self.exact & (self.data.observed > 1)
        # The prior has the factor σ / √(σ² + Σ drift). That rules out a fit without error,
        # which the likelihood alone cannot do, since it levels off as σ² → 0.
        total = np.add.reduceat(ratios * self.data.visible[:, None], self.data.layout.offsets[:-1])
        llf, penalty, variances = (
            values.reshape(*active.shape, len(grid.nodes))[active]
            for values in (llf * informed[:, None], 0.5 * np.log1p(total) * informed[:, None], variances)
        )
        curves, names = drift.likelihoods(llf - penalty, grid), self.direction_names[active]
        if self.learning:
            priors, by_name = drift.pooled(curves, names, len(self.common.evidence), grid)
            gains = drift.totals(llf - llf[:, :1], names, len(by_name))
            self.common = self.common._replace(drift=by_name, evidence=(gains @ grid.spline).max(axis=1))
        else:
            priors = self.common.drift[names]
        moves: Floats = np.zeros(self.ratios.shape)
        moves[active] = np.log(drift.posterior_ratios(curves, priors, variances, grid) / self.ratios[active])
        # All ratios move at once, so regressors that compete for the same drift would trade it back and
        # forth. A ratio that turns round goes only part of the way.
        self._pace = np.where(moves * self._moves < 0, self._pace / 2, np.minimum(1.5 * self._pace, 1.0))
        before = self._one_step(self.coefficient_ratios()[:, None])
        self.ratios, self._moves = self.ratios * np.exp(self._pace * moves), moves
        self.level = self.level * (before / self._one_step(self.coefficient_ratios()[:, None]))[:, 0]
        return _size(moves[active])

    def update_start(self) -> float:
        """Returns by how much the logarithms of its variances changed."""
        before = self.variance
        if self.task.minnesota is None:
            self._start_from_others()
        elif self.learning:
            self._choose_tightness()
        return _size(np.log(self.variance / before))

    def _start_from_others(self) -> None:
        data, found, units = self.data, self.sites, self.data.coefficient_units
        unit, usable = units.size * np.sqrt(self.level)[self.owners], data.visible & ~self.exact[self.owners]
        in_units = start.Sites(units.centre + units.size * found.value, units.size**2 * found.variance)
        pooled, mean, variance = self._pool(in_units, unit, usable & ~data.intercept)
        # Intercepts are compared where the regressors have their typical values, by way of the mean slopes.
        away = np.nan_to_num(data.x_units.centre - self.common.x_units[0, self.names])
        lift = np.add.reduceat(np.where(pooled & ~data.intercept, mean * away, 0.0), data.layout.offsets[:-1])
        lift = lift[self.owners] * data.intercept
        in_units = in_units._replace(value=in_units.value - lift)
        pooled, mean, variance = self._pool(in_units, unit, usable & data.intercept)
        mean = mean + lift
        self.pooled = pooled & data.visible
        slopes = ~pooled & ~data.intercept & data.visible
        own = start.Sites(found.value[slopes], found.variance[slopes])
        ridge = start.ridge_variances(own, self.owners[slopes], len(self.level))
        self.mean = np.where(pooled, (mean - units.centre) / units.size, 0.0)
        variance = np.where(
            pooled, variance / units.size**2, np.where(slopes, ridge[self.owners], start.WIDE)
        )
        self.variance = np.minimum(
            start.widened(found, self.mean, variance), _WIDEST * self.level[self.owners]
        )

    def _pool(self, found: start.Sites, unit: Floats, chosen: Flags) -> tuple[Flags, Floats, Floats]:
        """Learn the cross-section of the `chosen` coefficients anew, and give the start of all."""
        if self.learning:
            section = np.array(
                start.cross_section(found, unit, self.names, chosen, len(self.common.evidence))
            )
            renewed = np.bincount(self.names[chosen], minlength=section.shape[1]) > 0
            self.common = self.common._replace(section=np.where(renewed, section, self.common.section))
        return start.pooled_start(start.CrossSection(*self.common.section), unit, self.names)

    def _lag_variances(self, own: Floats | float, cross: Floats | float) -> Floats:
        """The start's variances (K, m), for m values of each tightness."""
        prior = self.task.minnesota
        assert prior is not None
        deviation = (prior.deviation / self.data.coefficient_units.size)[:, None]
        return np.where(
            self.lags[:, None], (deviation * np.where(prior.own[:, None], own, cross)) ** 2, start.WIDE
        )

    def _choose_tightness(self) -> None:
        (own, cross), (owns, crosses) = self.common.tightness, minnesota.TIGHTNESS
        same = np.ones(len(owns))
        variances = self._lag_variances(np.r_[owns, own * same], np.r_[cross * same, crosses])
        llf, _ = self._compare(
            np.broadcast_to(self.coefficient_ratios()[:, None], variances.shape), variances
        )
        curves = llf[~self.exact].sum(axis=0).reshape(2, -1)
        self._tighten(np.array(list(map(minnesota.posterior_tightness, curves, minnesota.TIGHTNESS))))

    def _tighten(self, tightness: Floats) -> None:
        """A lag's drift is in proportion to its variance at the start. An equation's weights sum to 1."""
        self.common = self.common._replace(tightness=tightness)
        self.variance = self._lag_variances(*tightness)[:, 0]
        total = np.add.reduceat(self.variance * self.lags, self.data.layout.offsets[:-1])
        self.weight = np.where(self.lags, self.variance / total[self.owners], 1.0)

    def converge(self) -> "PooledFit":
        """The volatility is chosen first, while the drift is slow, and again once the drift has settled."""
        choosing = self.learning and self.task.volatility is None
        self.update_start()
        if choosing:
            self.choose_volatility()
        self.refilter(self.volatility)
        for number in range(_ROUNDS if self.learning else _LATER_ROUNDS):
            change = self.update_drift()
            self.refilter(self.volatility)
            change = max(change, self.update_start())
            settled = self.learning and number > 0 and change < _SETTLED
            if choosing and (settled or number == _ROUNDS // 2):
                before, choosing = self.volatility, False
                self.choose_volatility()
                if self.volatility != before:
                    self.refilter(self.volatility)
                    continue
            if settled:
                break
        self.refilter(self.volatility)
        self.level = np.where(self.exact, FLOOR, self.level * np.exp(self.doubt))  # E[σ²]
        return self


def _size(changes: Floats) -> float:
    return float(np.sqrt(np.mean(changes**2)))


def _medians(values: Floats, groups: Ints, count: int) -> Floats:
    """The lower median of each group, or NaN."""
    sizes, ordered = np.bincount(groups, minlength=count), np.r_[values[np.lexsort((values, groups))], np.nan]
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)]
