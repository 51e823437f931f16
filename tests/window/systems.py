"""Systems and shortcuts that the tests of afresh fits and of windows share."""

import numpy as np

from tests.cases import Case, assert_close
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.protocol import Model
from tvpdist.noise import checked, checked_prior
from tvpdist.readers.build import from_arrays

METHODS = ["orthogonal", "hyperbolic", "afresh", "auto"]


def model_of(case):
    panel = from_arrays(case.y, case.x)
    noise = checked(case.noise(), panel.layout, len(panel))
    return Model(panel, noise, checked_prior(case.prior, panel.layout))


def problem_of(case, separate=True):
    return Problem(model_of(case), separate)


def shares(periods=40):
    """Three shares that sum to one, and the same system without the third."""
    rng = np.random.default_rng(8)
    x = np.column_stack([np.ones(periods), rng.normal(size=periods)])
    spread = np.array([[0.05, 0.0], [0.02, 0.04], [-0.07, -0.04]])
    y = x @ [[0.2, 0.3, 0.5], [0.03, -0.01, -0.02]] + rng.normal(size=(periods, 2)) @ spread.T
    sigma, still = spread @ spread.T, np.zeros((2, 2))
    return Case(y, [x] * 3, sigma, [still] * 3, None), Case(
        y[:, :2], [x] * 2, sigma[:2, :2], [still] * 2, None
    )


def roll(case, window, method, **options):
    return case.model().rolling(case.noise(), window, method=method, **options)


def assert_windows(results, case, window, periods=None):
    """Each window's estimates and standard errors are those of dense GLS on its periods."""
    for t in range(len(case.y)) if periods is None else periods:
        fit = case.gls(t, range(max(0, t - window + 1), t + 1))
        assert_close(results.params.iloc[t], fit.params, 1e-8)
        assert_close(results.bse.iloc[t], fit.bse, 1e-8)
