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

#: The ratio at the grid's upper end.
_LARGEST = 50.0
#: T² r at the grid's lower end, which stands for no drift at all.
_NEGLIGIBLE = 0.02
#: The grid's spacing in log r.
_STEP = 1 / 3
#: The standard deviations s and d take these values, all equally likely.
_SPREADS = (0.3, 0.6, 1.2, 2.4)
#: T √r at the prior's centre: the drift that a test of constant coefficients finds about half of the time.
_CENTRE = 8.0
_CENTRE_SPREAD = 2.5


class Grid(NamedTuple):
    nodes: Floats  # the ratios at which a filter is run, from 0 to the largest
    ratios: Floats  # (n,), evenly spaced in their logarithm
    spline: Floats  # (nodes, n): from values at the nodes to values at the ratios
    #: (n, spreads · n): P(ratio | spread, centre), with the tails' mass at the two ends.
    normals: Floats
    centre_prior: Floats  # (n,): the prior of m


@lru_cache(maxsize=8)
def grid_for(periods: int, count: int) -> Grid:
    """The slowest cosine of a walk has variance r T² / π², so llf is smooth in log(1 + r T² / π²)."""
    unit = (np.pi / max(periods, 4)) ** 2
    nodes = np.linspace(0.0, np.log1p(_LARGEST / unit), count)
    logs = np.arange(np.log(_LARGEST), np.log(_NEGLIGIBLE * unit / np.pi**2), -_STEP)[::-1]
    spline = CubicSpline(nodes, np.eye(count))(np.log1p(np.exp(logs) / unit)).T
    edges = np.r_[-np.inf, logs[1:] - _STEP / 2, np.inf][:, None]
    normals = np.hstack([np.diff(ndtr((edges - logs) / spread), axis=0) for spread in _SPREADS])
    centre_prior = np.diff(ndtr((edges[:, 0] - np.log(unit * (_CENTRE / np.pi) ** 2)) / _CENTRE_SPREAD))
    return Grid(unit * np.expm1(nodes), np.exp(logs), spline, normals + 1e-100, centre_prior)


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
    size = len(grid.ratios)
    spreads = len(_SPREADS)
    # Upwards: the likelihood of (s, μ) from each ratio and from each name, and of (d, m) from each name.
    of_ratio = curves @ grid.normals
    log_of_name = totals(np.log(of_ratio), names, count)
    of_mean = _scaled(log_of_name).reshape(count, spreads, size).sum(axis=1)
    log_of_top = np.log(of_mean @ grid.normals)
    # Downwards: the posterior of (d, m) from all other names, and then that of each name's (s, μ).
    log_of_others = np.tile(np.log(grid.centre_prior + 1e-100), spreads) + log_of_top.sum(axis=0) - log_of_top
    log_posterior = np.tile(np.log(_scaled(log_of_others) @ grid.normals.T), spreads) + log_of_name
    posterior = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    # A ratio's prior leaves out what it said itself.
    return posterior[names] / of_ratio @ grid.normals.T, posterior @ grid.normals.T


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
