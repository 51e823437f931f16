"""Panels with a known noise, and the oracle's likelihood of an estimate."""

import numpy as np
import pandas as pd

from tests import oracle
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel


def panel_of(y, x):
    """`x` is a list of (T, k_i) arrays."""
    y = np.reshape(y, (len(y), -1))
    names = [[f"r{j}" for j in range(block.shape[1])] for block in x]
    layout = Layout([f"e{i}" for i in range(len(x))], names)
    return Panel.from_flat(layout, pd.RangeIndex(len(y)), y, np.hstack(x))


def simulate(widths, periods, seed=0, drift=0.02, correlation=0.5, missing=0.0):
    """y and x, with an intercept in each regression, unit error variances and equal correlations."""
    rng = np.random.default_rng(seed)
    x = [np.column_stack([np.ones(periods), rng.normal(size=(periods, k - 1))]) for k in widths]
    paths = [1 + np.sqrt(drift) * rng.normal(size=(periods, k)).cumsum(axis=0) for k in widths]
    y = np.column_stack([(block * path).sum(axis=1) for block, path in zip(x, paths, strict=True)])
    y += np.sqrt(correlation) * rng.normal(size=(periods, 1))
    y += np.sqrt(1 - correlation) * rng.normal(size=y.shape)
    y[rng.random(y.shape) < missing] = np.nan
    return y, x


def dense(sigma):
    sigma = np.asarray(sigma)
    return np.diag(sigma) if sigma.ndim == 1 else sigma


def oracle_llf(y, x, sigma, drift, prior=None):
    return oracle.gls(np.reshape(y, (len(y), -1)), x, dense(sigma), list(drift), 0, prior=prior).llf
