"""A regression's start and drift as sums of independent terms, one for each coefficient.

A slope's term turns the regression about its regressor's mean: it raises the slope by one, and moves the
intercept by a *pivot*, minus that mean. The intercept's term is then y's level at the regressors' means.
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.layout import Layout


class Terms(NamedTuple):
    """K numbers each, in the user's units."""

    # The order of the fields is that of the columns of `Fits.terms`, which are stored.
    start_variance: Floats
    start_pivot: Floats
    step_variance: Floats
    #: Zero where the intercept is held constant.
    step_pivot: Floats
    #: The variance of a step that the own filter would find about half of the time.
    visible_step: Floats
    #: The size of a coefficient that would explain all of y's variation.
    unit: Floats
    #: 1 where a coefficient is like its namesakes in other equations, else 0.
    pooled: Floats
    #: The place of the equation's intercept among its coefficients, or -1.
    intercept_place: Floats

    def select(self, columns: slice | Ints) -> "Terms":
        return Terms(*(part[columns] for part in self))

    def intercepts(self, layout: Layout) -> Ints:
        """For each coefficient the index of its equation's intercept, or its own if there is none."""
        firsts = np.repeat(layout.offsets[:-1], layout.widths)
        places = self.intercept_place.astype(np.int64)
        return np.where(places < 0, np.arange(len(places)), firsts + places)


def covariance_blocks(variances: Floats, pivots: Floats, intercepts: Ints, layout: Layout) -> Floats:
    """The (K, kmax) covariance of the coefficients, from the variances of their terms."""
    rows = np.arange(len(variances))
    places = layout.within
    blocks = np.zeros((len(rows), layout.widths.max()))
    blocks[rows, places] = variances
    blocks[rows, places[intercepts]] += variances * pivots
    blocks[intercepts, places] += variances * pivots
    np.add.at(blocks, (intercepts, places[intercepts]), variances * pivots**2)
    return blocks


def coefficient_loadings(loadings: Floats, pivots: Floats, intercepts: Ints) -> Floats:
    """The (K, c) loadings of the coefficients on some common variables, from those of their terms."""
    moved = loadings.copy()
    np.add.at(moved, intercepts, loadings * pivots[:, None])
    return moved
