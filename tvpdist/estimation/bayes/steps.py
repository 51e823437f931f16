"""The steps between which the estimator alternates: volatility, drift and the start."""

from collections.abc import Callable

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.bayes import components, drift, minnesota, start
from tvpdist.estimation.bayes.fit import FLOOR, PooledFit
from tvpdist.estimation.bayes.population import Volatility
from tvpdist.panel.layout import Layout

#: The most rounds while the population is learnt, and the rounds once it is known.
_ROUNDS, _LATER_ROUNDS = 12, 4
#: So many times more, since the data tell a persistence from a drift only slowly.
_ROUNDS_WITH_REVERSION = 3
#: Learning ends once a round changes the variances' logarithms by less than this, in root mean square.
_SETTLED = 0.08
#: The Bayes factor that it takes to give up a constant variance.
_STRONG_EVIDENCE = 10.0
_DECAYS, _SLOW_WEIGHTS = (0.8, 0.88, 0.93, 0.96, 0.98, 0.99), (0.25, 0.0, 0.5)
#: The slow mean remembers this many times as long. Variances return to it after a burst, as in GARCH, but
#: it follows a lasting change, which a fixed level would not.
_SLOWER = 10
#: Once an equation's ratios sum to more than this, the prior falls in proportion to σ².
_STEEP = 3.0
#: A start that is wider than this many error variances would cost the filters all their digits.
_WIDEST = 1e13


def most_rounds(layout: Layout, learning: bool) -> int:
    rounds = _ROUNDS if learning else _LATER_ROUNDS
    return rounds * (_ROUNDS_WITH_REVERSION if layout.components.reverting else 1)


def converge(fit: PooledFit, each_round: Callable[[], None] | None = None) -> PooledFit:
    """The volatility is chosen first, while the drift is slow, and again once the drift has settled."""
    choosing = fit.learning and fit.task.volatility is None
    update_start(fit)
    if choosing:
        choose_volatility(fit)
    fit.refilter(fit.volatility)
    reverting = (fit.data.roles.deviation & fit.drifting).any()
    for number in range(most_rounds(fit.data.layout, fit.learning)):
        if each_round is not None:
            each_round()
        change = update_drift(fit)
        if reverting:
            change = max(change, update_persistence(fit))
        fit.refilter(fit.volatility)
        change = max(change, update_start(fit))
        settled = fit.learning and number > 0 and change < _SETTLED
        if choosing and (settled or number == _ROUNDS // 2):
            before, choosing = fit.volatility, False
            choose_volatility(fit)
            if fit.volatility != before:
                fit.refilter(fit.volatility)
                continue
        if settled:
            break
    fit.refilter(fit.volatility)
    fit.level = np.where(fit.exact, FLOOR, fit.level * np.exp(fit.doubt))  # E[σ²]
    return fit


def choose_volatility(fit: PooledFit) -> None:
    """By predictive likelihood."""
    scores: dict[Volatility, float] = {}

    def score(decay: float, share: float) -> float:
        candidate = Volatility(decay, 1 - (1 - decay) / _SLOWER, share)
        if candidate not in scores:
            scores[candidate] = fit.llf(candidate)[~fit.exact].sum()
        return scores[candidate]

    decay = max(_DECAYS, key=lambda decay: score(decay, _SLOW_WEIGHTS[0]))
    for share in _SLOW_WEIGHTS:
        score(decay, share)
    evidence = np.logaddexp.reduce(list(scores.values())) - fit.llf(Volatility())[~fit.exact].sum()
    strong = evidence > np.log(len(scores) * _STRONG_EVIDENCE)
    best = max(scores, key=scores.__getitem__) if strong else Volatility()
    fit.common = fit.common._replace(volatility=np.array(best))


def update_drift(fit: PooledFit) -> float:
    """One step for every ratio. Returns the size of the steps."""
    grid, active = fit.grid, fit.direction_names >= 0
    if not active.any():
        return 0.0
    ratios = np.tile(fit.coefficient_ratios()[:, None, None], (1, active.shape[1], len(grid.nodes)))
    moving = np.flatnonzero(fit.drifting)
    ratios[moving, fit.direction[moving]] = np.outer(fit.weight[moving], grid.nodes)
    ratios = ratios.reshape(len(ratios), -1)
    # Drift in a VAR's lags makes the one-step variance grow with the series' level, as volatility often
    # does. So there the drift has to earn its place by better point forecasts.
    of_lags = np.isin(fit.direction_names, fit.names[fit.lags]).repeat(len(grid.nodes), axis=1)
    start_variances = np.broadcast_to(fit.variance[:, None], ratios.shape)
    llf, variances = fit.compare(ratios, start_variances, of_lags)
    informed = ~fit.exact & (fit.data.observed > 1)
    # The likelihood levels off as σ² → 0, so the prior must rule out a fit without error. Every equation
    # adds this penalty, which is therefore next to nothing until the drift outweighs the errors.
    total = np.add.reduceat(ratios * fit.data.visible[:, None], fit.data.layout.offsets[:-1])
    penalty = 0.5 * np.log1p((total / _STEEP) ** 2)
    llf, penalty, variances = (
        values.reshape(*active.shape, len(grid.nodes))[active]
        for values in (llf * informed[:, None], penalty * informed[:, None], variances)
    )
    curves, names = drift.likelihoods(llf - penalty, grid), fit.direction_names[active]
    if fit.learning:
        priors, by_name = drift.pooled(curves, names, len(fit.common.evidence), grid)
        gains = drift.totals(llf - llf[:, :1], names, len(by_name))
        fit.common = fit.common._replace(drift=by_name, evidence=(gains @ grid.spline).max(axis=1))
    else:
        priors = fit.common.drift[names]
    moves: Floats = np.zeros(fit.ratios.shape)
    moves[active] = np.log(drift.posterior_ratios(curves, priors, variances, grid) / fit.ratios[active])
    # All ratios move at once, so regressors that compete for the same drift would trade it back and
    # forth. A ratio that turns round goes only part of the way.
    fit.pace = np.where(moves * fit.moves < 0, fit.pace / 2, np.minimum(1.5 * fit.pace, 1.0))
    before = fit.one_step(fit.coefficient_ratios()[:, None])
    fit.ratios, fit.moves = fit.ratios * np.exp(fit.pace * moves), moves
    fit.level = fit.level * (before / fit.one_step(fit.coefficient_ratios()[:, None]))[:, 0]
    return _size(moves[active])


def update_persistence(fit: PooledFit) -> float:
    """Move each persistence to its posterior mean, pooled as ratios are. Returns the size of the steps."""
    grid = components.persistence_grid(fit.data.periods)
    reverting = np.flatnonzero(fit.data.roles.deviation & fit.drifting)
    owners, names = fit.owners[reverting], fit.names[reverting]
    shape = (len(fit.names), len(grid.nodes))
    ratios = np.broadcast_to(fit.coefficient_ratios()[:, None], shape)
    variances = np.broadcast_to(fit.variance[:, None], shape)
    llf = np.empty((len(reverting), len(grid.nodes)))
    for name in np.unique(fit.task.names[reverting]):
        chosen = fit.task.names[reverting] == name
        candidates = np.tile(fit.persistence[:, None], len(grid.nodes))
        candidates[reverting[chosen]] = components.persistence_at(grid.nodes)
        llf[chosen] = fit.compare(ratios, variances, persistence=candidates)[0][owners[chosen]]
    informed = ~fit.exact & (fit.data.observed > 1)
    curves = drift.likelihoods(llf * informed[owners, None], grid)
    if fit.learning:
        priors, by_name = drift.pooled(curves, names, len(fit.common.evidence), grid)
        fit.common = fit.common._replace(persistence=by_name)
    else:
        priors = fit.common.persistence[names] if fit.common.persistence.size else grid.top
    before = fit.persistence[reverting]
    fit.persistence[reverting] = components.mean_persistence(curves * priors, grid)
    return _size(np.log((1 - fit.persistence[reverting]) / (1 - before))) * components.STRICTER


def update_start(fit: PooledFit) -> float:
    """Returns by how much the logarithms of its variances changed."""
    before = fit.variance
    if fit.task.minnesota is None:
        _start_from_others(fit)
    elif fit.learning:
        _choose_tightness(fit)
    return _size(np.log(fit.variance / before))


def _start_from_others(fit: PooledFit) -> None:
    data, found, units = fit.data, fit.sites, fit.data.coefficient_units
    unit, usable = units.size * np.sqrt(fit.level)[fit.owners], data.visible & ~fit.exact[fit.owners]
    usable &= ~data.roles.deviation
    in_units = start.Sites(units.centre + units.size * found.value, units.size**2 * found.variance)
    pooled, mean, variance = _pool(fit, in_units, unit, usable & ~data.intercept)
    relative_size = np.ones(len(unit))
    if fit.task.shared:
        relative_size = _quiet_regressors(fit, in_units, mean, variance * pooled)
        unit = unit * relative_size
        fit.weight = relative_size**2
        pooled, mean, variance = start.pooled_start(start.CrossSection(*fit.common.section), unit, fit.names)
    # Intercepts are compared where the regressors have their typical values, by way of the mean slopes.
    away = np.nan_to_num(data.x_units.centre - fit.common.x_units[0, fit.names])
    lift = np.add.reduceat(np.where(pooled & ~data.intercept, mean * away, 0.0), data.layout.offsets[:-1])
    lift = lift[fit.owners] * data.intercept
    in_units = in_units._replace(value=in_units.value - lift)
    pooled, mean, variance = _pool(fit, in_units, unit, usable & data.intercept)
    mean = mean + lift
    fit.pooled = pooled & (data.visible | fit.task.shared)
    slopes = ~pooled & ~data.intercept & data.visible & ~data.roles.deviation
    own = start.Sites(found.value[slopes], found.variance[slopes])
    ridges = data.roles.kinds(fit.owners)
    ridge = start.ridge_variances(own, ridges[slopes], ridges.max() + 1)
    fit.mean = np.where(pooled, (mean - units.centre) / units.size, 0.0)
    variance = np.where(pooled, variance / units.size**2, np.where(slopes, ridge[ridges], start.WIDE))
    variance = np.where(pooled & (relative_size < 1), variance, start.widened(found, fit.mean, variance))
    variance[data.roles.deviation] = start.WIDE  # the filters give it the stationary one
    fit.variance = np.minimum(variance, _WIDEST * fit.level[fit.owners])


def _quiet_regressors(fit: PooledFit, found: start.Sites, mean: Floats, variance: Floats) -> Floats:
    """The size of each regressor that hardly varies in its equation, over its namesakes'; else 1.

    Such a regressor, say a promotion that one store has almost never run, looks as if it had other units. But
    that would give it a huge start and drift, and wild forecasts once it does vary. So it is measured in the
    typical unit if its values are about as large as its namesakes', or its coefficient may be like theirs.
    """
    typical = fit.common.x_units[:, fit.names]
    relative = fit.data.x_units.size / typical[1]
    as_large = start.comparable(np.hypot(*fit.data.x_units) / np.hypot(*typical)) & np.isfinite(mean)
    like_others = (found.value - mean) ** 2 <= start.OUTLIER**2 * (found.variance + variance)
    quiet = (relative < 1 / start.OTHER_UNITS) & (as_large | like_others) & ~fit.data.intercept
    return np.where(quiet, relative, 1.0)


def _pool(fit: PooledFit, found: start.Sites, unit: Floats, chosen: Flags) -> tuple[Flags, Floats, Floats]:
    """Learn the cross-section of the `chosen` coefficients anew, and give the start of all."""
    if fit.learning:
        section = np.array(start.cross_section(found, unit, fit.names, chosen, len(fit.common.evidence)))
        renewed = np.bincount(fit.names[chosen], minlength=section.shape[1]) > 0
        fit.common = fit.common._replace(section=np.where(renewed, section, fit.common.section))
    return start.pooled_start(start.CrossSection(*fit.common.section), unit, fit.names)


def _choose_tightness(fit: PooledFit) -> None:
    (own, cross), (owns, crosses) = fit.common.tightness, minnesota.TIGHTNESS
    same = np.ones(len(owns))
    variances = fit.lag_variances(np.r_[owns, own * same], np.r_[cross * same, crosses])
    llf, _ = fit.compare(np.broadcast_to(fit.coefficient_ratios()[:, None], variances.shape), variances)
    curves = llf[~fit.exact].sum(axis=0).reshape(2, -1)
    fit.tighten(np.array(list(map(minnesota.posterior_tightness, curves, minnesota.TIGHTNESS))))


def _size(changes: Floats) -> float:
    return float(np.sqrt(np.mean(changes**2)))
