"""A small simulated system, and the same system in statsmodels."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tools.sm_exceptions import OutputWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel

import tvpdist

NAMES = ["north", "south", "west"]
REGRESSORS = [["const", "price"], ["const"], ["const", "price", "wage"]]


class System(NamedTuple):
    y: np.ndarray
    x: list
    sigma: np.ndarray
    drift: list
    time: pd.Index

    @property
    def noise(self):
        return tvpdist.Noise(self.sigma, self.drift)

    def labelled(self, rows=slice(None)):
        y = pd.DataFrame(self.y, self.time, NAMES).iloc[rows]
        tables = zip(NAMES, self.x, REGRESSORS, strict=True)
        return y, {name: pd.DataFrame(x, self.time, columns).iloc[rows] for name, x, columns in tables}

    def model(self, rows=slice(None), prior=None):
        return tvpdist.TVPSUR(*self.labelled(rows), prior)

    def rows(self, t):
        return [x[t] for x in self.x]

    def statsmodels(self, scale=None):
        """The exact diffuse smoother's results."""
        size = sum(x.shape[1] for x in self.x)
        model = MLEModel(self.y, k_states=size, initialization="diffuse")
        model["design"] = np.stack([linalg.block_diag(*self.rows(t)) for t in range(len(self.y))], axis=-1)
        model["transition"] = model["selection"] = np.eye(size)
        model["state_cov"] = linalg.block_diag(*self.drift)
        model["obs_cov"] = (
            self.sigma if scale is None else np.einsum("ij,ti,tj->ijt", self.sigma, scale, scale)
        )
        with warnings.catch_warnings(action="ignore", category=OutputWarning):
            return model.ssm.smooth()


def simulate(periods=30, seed=0, time=None, missing=0.0):
    rng = np.random.default_rng(seed)
    x = [np.c_[np.ones(periods), rng.normal(size=(periods, len(names) - 1))] for names in REGRESSORS]
    roots = [0.1 * rng.normal(size=(len(names), len(names))) for names in REGRESSORS]
    sigma = 0.2 * np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.2], [-0.3, 0.2, 0.7]])
    paths = [1 + np.cumsum(rng.normal(size=(periods, len(root))) @ root.T, axis=0) for root in roots]
    y = np.column_stack([(design * path).sum(axis=1) for design, path in zip(x, paths, strict=True)])
    y += rng.multivariate_normal(np.zeros(3), sigma, periods)
    y[5:][rng.random((periods - 5, 3)) < missing] = np.nan
    time = pd.period_range("1990Q1", periods=periods, freq="Q") if time is None else time
    return System(y, x, sigma, [root @ root.T for root in roots], time)


def close(actual, expected, tolerance=1e-9):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def same(actual, expected):
    """Two results have the same labels and numbers."""
    for name in ("params", "bse", "fittedvalues", "resid", "forecasts_error", "standardized_forecasts_error"):
        ours, theirs = getattr(actual, name), getattr(expected, name)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-9, check_freq=False)
    close(actual.llf_obs, expected.llf_obs)
    close(actual.state.params, expected.state.params)
    close(actual.state.cov_params(), expected.state.cov_params())


def run(model, job, noise, **options):
    """`job` is "filter", "smooth" or the length of a window, as for the oracle."""
    if isinstance(job, int):
        return model.rolling(noise, job, **options)
    return getattr(model, job)(noise, **options)
