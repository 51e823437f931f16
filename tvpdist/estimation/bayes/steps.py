"""The steps between which the estimator alternates: volatility, drift and the start."""

from collections.abc import Callable

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.bayes import components, drift, minnesota, start
from tvpdist.estimation.bayes.fit import FLOOR, PooledFit
from tvpdist.estimation.bayes.population import Volatility
from tvpdist.panel.layout import Layout

#: The most iterations while the population is learnt, and their number once it is known.
_ITERATIONS = 12
_LATER_ITERATIONS = 4
#: So many times more, since the data tell a persistence from a drift only slowly.
_TIMES_WITH_REVERSION = 3
#: Learning ends once an iteration changes the variances' logarithms by less than this (root mean square).
_SETTLED = 0.08
#: The Bayes factor that it takes to give up a constant variance.
_STRONG_EVIDENCE = 10.0
_DECAYS = (0.8, 0.88, 0.93, 0.96, 0.98, 0.99)
_SLOW_WEIGHTS = (0.25, 0.0, 0.5)
#: The slow mean remembers this many times as long. Variances return to it after a burst, as in GARCH, but
#: it follows a lasting change, which a fixed level would not.
_SLOWER = 10
#: Once an equation's ratios sum to more than this, the prior falls in proportion to σ².
_STEEP = 3.0
#: A start that is wider than this many error variances would cost the filters all their digits.
_WIDEST = 1e13


def most_iterations(layout: Layout, learning: bool) -> int:
    iterations = _ITERATIONS if learning else _LATER_ITERATIONS
    return iterations * (_TIMES_WITH_REVERSION if layout.components.reverting else 1)


def converge(fit: PooledFit, on_iteration: Callable[[], None] | None = None) -> PooledFit:
    """The volatility is chosen first, while the drift is slow, and again once the drift has settled."""
    choosing = fit.learning and fit.task.volatility is None
    update_start(fit)
    if choosing:
        choose_volatility(fit)
    fit.refilter(fit.volatility)
    reverting = (fit.data.roles.deviation & fit.drifting).any()
    for iteration in range(most_iterations(fit.data.layout, fit.learning)):
        if on_iteration is not None:
            on_iteration()
        change = update_drift(fit)
        if reverting:
            change = max(change, update_persistence(fit))
        fit.refilter(fit.volatility)
        change = max(change, update_start(fit))
        settled = fit.learning and iteration > 0 and change < _SETTLED
        if choosing and (settled or iteration == _ITERATIONS // 2):
            choosing = False
            before = fit.volatility
            choose_volatility(fit)
            if fit.volatility != before:
                fit.refilter(fit.volatility)
                continue
        if settled:
            break
    fit.refilter(fit.volatility)
    fit.error_variance = np.where(fit.exact, FLOOR, fit.error_variance * np.exp(fit.variance_of_log))  # E[σ²]
    return fit


def choose_volatility(fit: PooledFit) -> None:
    """By predictive likelihood: the decay, then the slow mean's weight, then whether to move at all."""
    scores: dict[Volatility, float] = {}

    def score(decay: float, slow_weight: float) -> float:
        candidate = Volatility(decay, 1 - (1 - decay) / _SLOWER, slow_weight)
        if candidate not in scores:
            scores[candidate] = fit.llf(candidate)[~fit.exact].sum()
        return scores[candidate]

    decay = max(_DECAYS, key=lambda decay: score(decay, _SLOW_WEIGHTS[0]))
    for slow_weight in _SLOW_WEIGHTS:
        score(decay, slow_weight)
    evidence = np.logaddexp.reduce(list(scores.values())) - fit.llf(Volatility())[~fit.exact].sum()
    strong = evidence > np.log(len(scores) * _STRONG_EVIDENCE)
    best = max(scores, key=scores.__getitem__) if strong else Volatility()
    fit.population = fit.population._replace(volatility=np.array(best))


def update_drift(fit: PooledFit) -> float:
    """One step for every ratio. Returns the size of the steps."""
    grid = fit.grid
    active = fit.ratio_names >= 0
    if not active.any():
        return 0.0
    names = fit.ratio_names[active]
    llf, penalty, variances = _trace_ratios(fit, active)
    curves = drift.likelihoods(llf - penalty, grid)
    if fit.learning:
        priors, by_name = drift.pooled(curves, names, len(fit.population.evidence), grid)
        gains = drift.totals(llf - llf[:, :1], names, len(by_name))
        fit.population = fit.population._replace(drift=by_name, evidence=(gains @ grid.spline).max(axis=1))
    else:
        priors = fit.population.drift[names]
    changes: Floats = np.zeros(fit.ratios.shape)
    changes[active] = np.log(drift.posterior_ratios(curves, priors, variances, grid) / fit.ratios[active])
    _move_ratios(fit, changes)
    return _root_mean_square(changes[active])


def _trace_ratios(fit: PooledFit, active: Flags) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood, the prior's penalty and σ² along each `active` ratio, as (ratios, nodes).

    One ratio at a time goes through the grid's nodes, while the others keep their present values.
    """
    nodes = fit.grid.nodes
    ratios = np.tile(fit.coefficient_ratios()[:, None, None], (1, active.shape[1], len(nodes)))
    moving = np.flatnonzero(fit.drifting)
    ratios[moving, fit.ratio_index[moving]] = np.outer(fit.ratio_weight[moving], nodes)
    ratios = ratios.reshape(len(ratios), -1)
    # Drift in a VAR's lags makes the one-step variance grow with the series' level, as volatility often
    # does. So there the drift has to earn its place by better point forecasts.
    of_lags = np.isin(fit.ratio_names, fit.names[fit.lags]).repeat(len(nodes), axis=1)
    start_variances = np.broadcast_to(fit.start_variance[:, None], ratios.shape)
    llf, variances = fit.compare(ratios, start_variances, of_lags)
    # The likelihood levels off as σ² → 0, so the prior must rule out a fit without error. Every equation
    # adds this penalty, which is therefore next to nothing until the drift outweighs the errors.
    total = np.add.reduceat(ratios * fit.data.visible[:, None], fit.data.layout.offsets[:-1])
    penalty = 0.5 * np.log1p((total / _STEEP) ** 2)
    informed = _informed(fit)[:, None]

    def by_ratio(values: Floats) -> Floats:
        return values.reshape(*active.shape, len(nodes))[active]

    return by_ratio(llf * informed), by_ratio(penalty * informed), by_ratio(variances)


def _move_ratios(fit: PooledFit, changes: Floats) -> None:
    """Change the ratios' logarithms, and σ² with them so that the one-step variance stays as it is."""
    # All ratios move at once, so regressors that compete for the same drift would trade it back and
    # forth. A ratio that turns round goes only part of the way.
    turned = changes * fit.last_changes < 0
    fit.damping = np.where(turned, fit.damping / 2, np.minimum(1.5 * fit.damping, 1.0))
    fit.last_changes = changes
    before = fit.one_step_ratio(fit.coefficient_ratios()[:, None])
    fit.ratios = fit.ratios * np.exp(fit.damping * changes)
    after = fit.one_step_ratio(fit.coefficient_ratios()[:, None])
    fit.error_variance = fit.error_variance * (before / after)[:, 0]


def _informed(fit: PooledFit) -> Flags:
    """The equations whose likelihoods say anything of drift."""
    return ~fit.exact & (fit.data.observed > 1)


def update_persistence(fit: PooledFit) -> float:
    """Move each persistence to its posterior mean, pooled as ratios are. Returns the size of the steps."""
    grid = components.persistence_grid(fit.data.periods)
    reverting = np.flatnonzero(fit.data.roles.deviation & fit.drifting)
    owners = fit.owners[reverting]
    names = fit.names[reverting]
    shape = (len(fit.names), len(grid.nodes))
    ratios = np.broadcast_to(fit.coefficient_ratios()[:, None], shape)
    variances = np.broadcast_to(fit.start_variance[:, None], shape)
    llf = np.empty((len(reverting), len(grid.nodes)))
    for name in np.unique(fit.task.names[reverting]):
        chosen = fit.task.names[reverting] == name
        candidates = np.tile(fit.persistence[:, None], len(grid.nodes))
        candidates[reverting[chosen]] = components.persistence_at(grid.nodes)
        llf[chosen] = fit.compare(ratios, variances, persistence=candidates)[0][owners[chosen]]
    curves = drift.likelihoods(llf * _informed(fit)[owners, None], grid)
    if fit.learning:
        priors, by_name = drift.pooled(curves, names, len(fit.population.evidence), grid)
        fit.population = fit.population._replace(persistence=by_name)
    else:
        priors = fit.population.persistence[names] if fit.population.persistence.size else grid.centre_prior
    before = fit.persistence[reverting]
    fit.persistence[reverting] = components.mean_persistence(curves * priors, grid)
    return _root_mean_square(np.log((1 - fit.persistence[reverting]) / (1 - before))) * components.STRICTER


def update_start(fit: PooledFit) -> float:
    """Learn the start anew. Returns by how much the logarithms of its variances changed."""
    before = fit.start_variance
    if fit.task.minnesota is None:
        _start_from_others(fit)
    elif fit.learning:
        _choose_tightness(fit)
    return _root_mean_square(np.log(fit.start_variance / before))


def _start_from_others(fit: PooledFit) -> None:
    """A coefficient starts as its namesakes in the other equations do, or else about zero."""
    data = fit.data
    units = data.coefficient_units
    pooled, mean, variance, quiet = _cross_section_start(fit)
    fit.pooled = pooled & (data.visible | fit.task.shared)
    fit.start_mean = np.where(pooled, (mean - units.centre) / units.size, 0.0)
    variance = np.where(pooled, variance / units.size**2, _unpooled_variances(fit, pooled))
    variance = np.where(pooled & quiet, variance, start.widened(fit.sites, fit.start_mean, variance))
    variance[data.roles.deviation] = start.WIDE  # the filters give it the stationary one
    fit.start_variance = np.minimum(variance, _WIDEST * fit.error_variance[fit.owners])


def _cross_section_start(fit: PooledFit) -> tuple[Flags, Floats, Floats, Flags]:
    """Which coefficients are pooled, their means and variances in the user's units, and which are quiet."""
    data = fit.data
    units = data.coefficient_units
    sites = start.Sites(units.centre + units.size * fit.sites.value, units.size**2 * fit.sites.variance)
    natural_unit = units.size * np.sqrt(fit.error_variance)[fit.owners]
    usable = data.visible & ~fit.exact[fit.owners] & ~data.roles.deviation

    pooled, mean, variance = _pool(fit, sites, natural_unit, usable & ~data.intercept)
    relative_size = np.ones(len(natural_unit))
    if fit.task.shared:
        relative_size = _quiet_regressors(fit, sites, mean, variance * pooled)
        natural_unit = natural_unit * relative_size
        fit.ratio_weight = relative_size**2
        section = start.CrossSection(*fit.population.section)
        pooled, mean, variance = start.pooled_start(section, natural_unit, fit.names)

    # Intercepts are compared where the regressors have their typical values, by way of the mean slopes.
    distance = np.nan_to_num(data.x_units.centre - fit.population.x_units[0, fit.names])
    by_slope = np.where(pooled & ~data.intercept, mean * distance, 0.0)
    shift = np.add.reduceat(by_slope, data.layout.offsets[:-1])[fit.owners] * data.intercept
    sites = sites._replace(value=sites.value - shift)
    pooled, mean, variance = _pool(fit, sites, natural_unit, usable & data.intercept)
    return pooled, mean + shift, variance, relative_size < 1


def _unpooled_variances(fit: PooledFit, pooled: Flags) -> Floats:
    """An equation's slopes of one kind that are not `pooled` share a ridge. All else is wide."""
    data = fit.data
    slopes = ~pooled & ~data.intercept & data.visible & ~data.roles.deviation
    sites = start.Sites(fit.sites.value[slopes], fit.sites.variance[slopes])
    groups = data.roles.kinds(fit.owners)
    ridges = start.ridge_variances(sites, groups[slopes], groups.max() + 1)
    return np.where(slopes, ridges[groups], start.WIDE)


def _quiet_regressors(fit: PooledFit, found: start.Sites, mean: Floats, variance: Floats) -> Floats:
    """The size of each regressor that hardly varies in its equation, over its namesakes'; else 1.

    Such a regressor, say a promotion that one store has almost never run, looks as if it had other units. But
    that would give it a huge start and drift, and wild forecasts once it does vary. So it is measured in the
    typical unit if its values are about as large as its namesakes', or its coefficient may be like theirs.
    """
    typical = fit.population.x_units[:, fit.names]
    relative = fit.data.x_units.size / typical[1]
    as_large = start.comparable(np.hypot(*fit.data.x_units) / np.hypot(*typical)) & np.isfinite(mean)
    like_others = (found.value - mean) ** 2 <= start.OUTLIER**2 * (found.variance + variance)
    quiet = (relative < 1 / start.OTHER_UNITS) & (as_large | like_others) & ~fit.data.intercept
    return np.where(quiet, relative, 1.0)


def _pool(fit: PooledFit, found: start.Sites, unit: Floats, chosen: Flags) -> tuple[Flags, Floats, Floats]:
    """Learn the cross-section of the `chosen` coefficients anew, and give the start of all."""
    if fit.learning:
        section = np.array(start.cross_section(found, unit, fit.names, chosen, len(fit.population.evidence)))
        renewed = np.bincount(fit.names[chosen], minlength=section.shape[1]) > 0
        fit.population = fit.population._replace(section=np.where(renewed, section, fit.population.section))
    return start.pooled_start(start.CrossSection(*fit.population.section), unit, fit.names)


def _choose_tightness(fit: PooledFit) -> None:
    """Trace the marginal likelihood along each tightness, with the other at its present value."""
    own, cross = fit.population.tightness
    own_nodes, cross_nodes = minnesota.TIGHTNESS
    ones = np.ones(len(own_nodes))
    variances = fit.lag_variances(np.r_[own_nodes, own * ones], np.r_[cross * ones, cross_nodes])
    llf, _ = fit.compare(np.broadcast_to(fit.coefficient_ratios()[:, None], variances.shape), variances)
    own_curve, cross_curve = llf[~fit.exact].sum(axis=0).reshape(2, -1)
    own = minnesota.posterior_tightness(own_curve, own_nodes)
    cross = minnesota.posterior_tightness(cross_curve, cross_nodes)
    fit.tighten(np.array([own, cross]))


def _root_mean_square(changes: Floats) -> float:
    return float(np.sqrt(np.mean(changes**2)))
