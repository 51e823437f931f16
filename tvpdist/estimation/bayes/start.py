"""The start that a panel suggests: each coefficient's mean across equations, and its variance net of
sampling error (Swamy's random coefficients, Vasicek's betas).

A coefficient with too few namesakes is instead centred on zero, in standard units, with a variance that it
shares with its equation's other such slopes. That is ridge regression where there are many, and next to no
prior where there are few. Variances are posterior means under a flat prior on the deviation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.bayes.drift import totals
from tvpdist.panel.layout import Layout

#: With fewer equations, the posterior mean of a variance is infinite.
FEWEST_EQUATIONS = 5
#: An equation whose natural unit for a coefficient is off by this factor measures something else.
OTHER_UNITS = 10.0
#: No coefficient is taken to lie more than this many deviations from the mean (Efron and Morris).
OUTLIER = 2.5
#: The variance, in standard units, of a coefficient of which nothing is known.
WIDE = 25.0
#: The grid of a ridge's deviation, and the exponents of that of a cross-section's.
_DEVIATIONS = np.geomspace(1e-3, 1e3, 64)
_EXPONENTS = np.linspace(0, 1, 48)


class Sites(NamedTuple):
    """What its regression's data say of each coefficient, given the priors of the others.

    It is an estimate with its sampling variance: a normal likelihood, or "site" in expectation propagation.
    """

    value: Floats
    variance: Floats


class CrossSection(NamedTuple):
    """By name, in the user's units; NaN for a name that is not pooled."""

    mean: Floats
    mean_variance: Floats
    variance: Floats
    #: The median of the equations' natural units: the errors' deviation over the regressor's.
    unit: Floats


def sites(mean: Floats, variance: Floats, posterior_mean: Floats, posterior_variance: Floats) -> Sites:
    """Divide the prior out of the posterior."""
    remaining = (posterior_variance / variance).clip(1e-14, 1 - 1e-8)
    return Sites(mean + (posterior_mean - mean) / (1 - remaining), variance * remaining / (1 - remaining))


def cross_section(found: Sites, unit: Floats, names: Ints, usable: Flags, count: int) -> CrossSection:
    """From the `usable` coefficients of `count` names. `unit` is each coefficient's natural one."""
    section = np.full((4, count), np.nan)
    for name in np.flatnonzero(np.bincount(names[usable], minlength=count) >= FEWEST_EQUATIONS):
        chosen = np.flatnonzero(usable & (names == name))
        typical = np.median(unit[chosen])
        chosen = chosen[comparable(unit[chosen] / typical)]
        if len(chosen) >= FEWEST_EQUATIONS:
            shape = _shape(unit[chosen] / typical)
            section[:3, name] = _random_effects(found.value[chosen], found.variance[chosen], shape)
            section[3, name] = typical
    return CrossSection(*section)


def _random_effects(value: Floats, noise: Floats, shape: Floats) -> tuple[Floats, Floats, Floats]:
    """E[μ], Var[μ] and E[τ²], where each value is N(μ, τ² · shape + noise), under flat priors on μ and τ."""
    # The grid of τ runs from far below a standard error to well beyond the furthest precise value.
    error = np.sqrt(np.median(noise))
    reach = abs(value - np.median(value))[noise <= 100 * error**2].max()
    deviations = 0.02 * error * (500 * (1 + reach / error)) ** _EXPONENTS
    precision = 1 / (noise + np.outer(deviations**2, shape))
    total = precision.sum(axis=1)
    means = precision @ value / total
    deviance = (precision * (value - means[:, None]) ** 2 - np.log(precision)).sum(axis=1) + np.log(total)
    weights = _posterior(deviance, deviations)
    mean = weights @ means
    return mean, weights @ (1 / total + (means - mean) ** 2), weights @ deviations**2


def pooled_start(section: CrossSection, unit: Floats, names: Ints) -> tuple[Flags, Floats, Floats]:
    """Which coefficients the cross-section speaks for, and their means and variances."""
    relative = unit / section.unit[names]
    variance = section.variance[names] * _shape(relative) + section.mean_variance[names]
    return comparable(relative), section.mean[names], variance


def ridge_variances(found: Sites, groups: Ints, count: int) -> Floats:
    """For each of `count` groups of slopes, their variance about zero."""
    total = found.variance[:, None] + _DEVIATIONS**2
    deviance = totals(found.value[:, None] ** 2 / total + np.log(total), groups, count)
    # The flat prior tapers off as a half-Cauchy, which gives one or two slopes a posterior.
    return _posterior(deviance + 2 * np.log1p(_DEVIATIONS**2 / WIDE), _DEVIATIONS) @ _DEVIATIONS**2


def widened(found: Sites, mean: Floats, variance: Floats) -> Floats:
    """The variances, raised for coefficients that are plainly not like the rest."""
    return np.maximum(variance, ((found.value - mean) / OUTLIER) ** 2 - found.variance)


def with_common_parts(mean: Floats, sites: Floats, layout: Layout, loadings: Floats) -> Floats:
    """The user's K means, moved to where coefficients differ along the errors' common factors (G, r).

    Equations whose errors move together often have like coefficients, as stocks of one industry do. The start
    is independent across equations, so a job would take all that such a group has in common for sampling
    error, and shrink it away. Where that part is too large for chance, it goes into the mean instead.

    A row of `sites` has a coefficient's distance from its mean in standard errors (NaN unless it is pooled),
    its prior variance in their square, and how one standard error moves its equation's coefficients.
    """
    mean = mean.copy()
    names = layout.columns.codes[1]
    owners = layout.columns.codes[0]
    pooled = np.isfinite(sites[:, 0])
    for name in np.unique(names[pooled]):
        chosen = np.flatnonzero(pooled & (names == name))
        distance = sites[chosen, 0]
        prior_variance = sites[chosen, 1]
        axes, lengths, _ = np.linalg.svd(loadings[owners[chosen]], full_matrices=False)
        along = distance @ axes
        by_chance = 1 + lengths**2 + prior_variance @ axes**2
        # A spike and a slab: by chance alone, or, at prior odds of 1 to 10, WIDE times that variance more.
        slab = expit(along**2 / by_chance * WIDE / (2 + 2 * WIDE) - np.log(10 * np.sqrt(1 + WIDE)))
        reach = OUTLIER * np.sqrt(prior_variance)
        common_part = (axes @ (slab * along * (lengths > 1e-6))).clip(-reach, reach)
        moves = common_part[:, None] * sites[chosen, 2:]
        places = layout.offsets[owners[chosen], None] + np.arange(moves.shape[1])
        np.add.at(mean, places.clip(max=len(mean) - 1), moves)
    return mean


def comparable(relative: Floats) -> Flags:
    """Whether units of this size, relative to the typical one, are taken to measure the same thing."""
    return (relative < OTHER_UNITS) & (relative > 1 / OTHER_UNITS)


def _shape(relative: Floats) -> Floats:
    """Half of the variance is common to all equations, and half grows with an equation's natural unit."""
    return (1 + relative**2) / 2


def _posterior(deviance: Floats, deviations: Floats) -> Floats:
    """Weights on a geometric grid of deviations, under a flat prior."""
    weights = deviations * np.exp((deviance.min(axis=-1, keepdims=True) - deviance) / 2)
    return weights / weights.sum(axis=-1, keepdims=True)
