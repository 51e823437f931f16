"""Drift pooled across equations and regressors, by posterior means.

A ratio r is a step's variance over the error variance, in standard units. The prior has three levels:

    log r ~ N(μ, s²) across equations,  μ ~ N(m, d²) across regressors,  m ~ N(log (8/T)², 2.5²).

A regression's likelihood is traced along one ratio at a time, with its others at their posterior means.
Everything above that is one-dimensional, and is integrated on a grid: no parameter is ever set to its mode,
so few equations or short series give wide posteriors, and no ratio is zero.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csc_array
from scipy.special import ndtr

from tvpdist.arrays import Floats, Ints

_LARGEST = 50.0
#: T² r at the grid's lower end, which stands for no drift at all.
_NEGLIGIBLE = 0.02
_STEP = 1 / 3
#: The values of s and of d, all equally likely.
_SPREADS = (0.3, 0.6, 1.2, 2.4)
#: T √r at the prior's centre: the drift that a test of constant coefficients finds about half of the time.
_CENTRE, _CENTRE_SPREAD = 8.0, 2.5


class Grid(NamedTuple):
    nodes: Floats  # the ratios at which a filter is run, from 0 to the largest
    ratios: Floats  # (n,), evenly spaced in their logarithm
    spline: Floats  # (nodes, n): from values at the nodes to values at the ratios
    #: (n, spreads · n): P(ratio | spread, centre), with the tails' mass at the two ends.
    normals: Floats
    top: Floats  # (n,): the prior of m


@lru_cache(maxsize=8)
def grid_for(periods: int, count: int) -> Grid:
    """The slowest cosine of a walk has variance r T² / π², so llf is smooth in log(1 + r T² / π²)."""
    unit = (np.pi / max(periods, 4)) ** 2
    nodes = np.linspace(0.0, np.log1p(_LARGEST / unit), count)
    logs = np.arange(np.log(_LARGEST), np.log(_NEGLIGIBLE * unit / np.pi**2), -_STEP)[::-1]
    spline = CubicSpline(nodes, np.eye(count))(np.log1p(np.exp(logs) / unit)).T
    edges = np.r_[-np.inf, logs[1:] - _STEP / 2, np.inf][:, None]
    normals = np.hstack([np.diff(ndtr((edges - logs) / spread), axis=0) for spread in _SPREADS])
    top = np.diff(ndtr((edges[:, 0] - np.log(unit * (_CENTRE / np.pi) ** 2)) / _CENTRE_SPREAD))
    return Grid(unit * np.expm1(nodes), np.exp(logs), spline, normals + 1e-100, top)


def visible_ratio(periods: int) -> float:
    """The prior's centre."""
    return (_CENTRE / max(periods, 4)) ** 2


def first_ratio(periods: int) -> float:
    """Where the search begins: a drift too slow to hide any volatility."""
    return (np.pi / max(periods, 4)) ** 2


def likelihoods(llf: Floats, grid: Grid) -> Floats:
    """On the grid, up to a factor, from rows of log-likelihoods at the nodes."""
    return _scaled((llf - llf[:, :1]) @ grid.spline)


def pooled(curves: Floats, names: Ints, count: int, grid: Grid) -> tuple[Floats, Floats]:
    """The prior that the others give each of these ratios, and the prior for a new one of each name.

    `curves` are likelihoods on the grid, and `names` run from 0 to `count` - 1.
    """
    size, spreads = len(grid.ratios), len(_SPREADS)
    own = curves @ grid.normals
    of_name = totals(np.log(own), names, count)
    by_centre = _scaled(of_name).reshape(count, spreads, size).sum(axis=1)
    above = np.log(by_centre @ grid.normals)
    others = np.tile(np.log(grid.top + 1e-100), spreads) + above.sum(axis=0) - above
    centres = np.tile(np.log(_scaled(others) @ grid.normals.T), spreads) + of_name
    centres = np.exp(centres - centres.max(axis=1, keepdims=True))
    return centres[names] / own @ grid.normals.T, centres @ grid.normals.T


def totals(rows: Floats, groups: Ints, count: int) -> Floats:
    """The sum of the rows in each of `count` groups."""
    return csc_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups))) @ rows


def posterior_ratios(curves: Floats, priors: Floats, variances: Floats, grid: Grid) -> Floats:
    """E[r σ²] / E[σ²], where `variances` holds σ² at each node. E[r] itself is unbounded as σ² → 0."""
    weights = curves * priors * _scaled(np.log(variances) @ grid.spline)
    return weights @ grid.ratios / weights.sum(axis=1)


def _scaled(logs: Floats) -> Floats:
    """The exponential of each row, with a largest value of 1."""
    return np.exp((logs - logs.max(axis=-1, keepdims=True)).clip(-200))
