"""A trend and mean reversion in the pooled estimator's standard units.

Every ratio r stands for a bandwidth: a filter follows its coefficient over about 1 / √r periods. For a random
walk, r is the step's variance over the error variance. For a trend's slope, that is r². A persistence φ has
the bandwidth -log φ, whose square is pooled across equations on a grid just as ratios are.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.bayes import drift
from tvpdist.estimation.bayes.centred import Centred
from tvpdist.estimation.kernels.transition import TransitionFactors

#: Where the search for a persistence begins.
_FIRST_PERSISTENCE = 0.8
#: The logarithm of a squared bandwidth is near that of 1 / T a priori, with this deviation.
_PRIOR_DEVIATION = 4.0
#: A persistence has settled once it moves by this many times less than the variances may.
STRICTER = 4.0
#: A deviation that takes no steps starts with this variance, since the filters need one above zero.
_LEAST_VARIANCE = 1e-12


@lru_cache(maxsize=8)
def persistence_grid(periods: int) -> drift.Grid:
    """The likelihood is found at every point, since it is far from smooth on any coarser scale."""
    grid = drift.grid_for(periods, 4)
    logs = np.log(grid.ratios)
    edges = np.r_[-np.inf, (logs[1:] + logs[:-1]) / 2, np.inf]
    centre_prior = np.diff(ndtr((edges + np.log(max(periods, 4))) / _PRIOR_DEVIATION))
    return grid._replace(nodes=grid.ratios, spline=np.eye(len(logs)), centre_prior=centre_prior)


def persistence_at(ratios: Floats) -> Floats:
    return np.exp(-np.sqrt(ratios))


def mean_persistence(weights: Floats, grid: drift.Grid) -> Floats:
    return weights @ persistence_at(grid.ratios) / weights.sum(axis=-1)


class Transition:
    """For the regressions of `data`. Arrays of several models have those on their last axis."""

    def __init__(self, data: Centred) -> None:
        self.roles = roles = data.roles
        self.periods = data.periods
        sizes = data.x_units.size
        #: For each coefficient, the index of the one that is added to it in a time step.
        self.sources = np.arange(len(sizes))
        self.sources[roles.level] = np.flatnonzero(roles.slope)
        self.sizes = sizes

    @property
    def growth(self) -> Floats:
        """For each trend, what a slope of 1 adds to its level."""
        return self.sizes[self.roles.level] / self.sizes[self.roles.slope]

    def first_persistence(self, population: Floats, names: Ints) -> Floats:
        """(K,), with 1 for all but deviations. `population` has a prior for each name, or is empty."""
        typical = np.full(len(names), _FIRST_PERSISTENCE)
        if population.size:
            typical = mean_persistence(population, persistence_grid(self.periods))[names]
        return np.where(self.roles.deviation, typical, 1.0)

    def steps(self, ratios: Floats) -> Floats:
        """The steps' variances over the error variance, (K, m)."""
        if not self.roles.slope.any():
            return ratios
        steps = np.array(ratios)
        steps[self.roles.slope] = (ratios[self.roles.slope] / self.growth[:, None]) ** 2
        return steps

    def start(self, variances: Floats, steps: Floats, persistence: Floats) -> Floats:
        """The start's `variances`, with the stationary ones for deviations."""
        reverting = self.roles.deviation
        if not reverting.any():
            return variances
        variances = np.array(variances)
        variances[reverting] = (steps[reverting] / (1 - persistence[reverting] ** 2)).clip(_LEAST_VARIANCE)
        return variances

    def links(self, columns: Ints, persistence: Floats) -> tuple[Ints, Floats]:
        """The `links` and `gains` of `Candidates`, for the regressions with these (n, k) columns."""
        places = np.flatnonzero((self.roles.level | self.roles.deviation)[columns].any(axis=0))
        targets = columns[:, places]
        growth = np.zeros(len(self.sources))
        growth[self.roles.level] = self.growth
        gains = growth[targets, None] + persistence[targets] - 1
        links = np.stack([targets, self.sources[targets]], axis=2) - columns[:, :1, None]
        return np.ascontiguousarray(links), np.ascontiguousarray(gains)

    def factors(self, columns: Ints, persistence: Floats) -> TransitionFactors:
        """The same for one model of each regression."""
        links, gains = self.links(columns, persistence[:, None])
        identity = np.eye(columns.shape[1])
        parts = gains * identity[links[:, :, 0]], identity[links[:, :, 1]], np.zeros(links.shape[:2])
        return TransitionFactors(*map(np.ascontiguousarray, parts))
