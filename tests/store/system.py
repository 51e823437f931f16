"""A small system with gaps, as arrays and as files, and what the oracle says of it."""

from functools import cache

import numpy as np
import pandas as pd

import tvpdist
from tests import oracle

PERIODS, EQUATIONS = 24, 3
_random = np.random.default_rng(3)
X = np.stack([np.ones((PERIODS, EQUATIONS)), _random.standard_normal((PERIODS, EQUATIONS))], axis=2)
Y = X.sum(axis=2) + _random.standard_normal((PERIODS, EQUATIONS))
Y[5, 1] = X[9, 2, 1] = np.nan
SIGMA = np.array([[1.0, 0.3, 0.2], [0.3, 2.0, 0.5], [0.2, 0.5, 1.5]])
DRIFT = np.linspace(0.01, 0.1, 2 * EQUATIONS)
NOISE = tvpdist.Noise(SIGMA, DRIFT)
WINDOW = 7

#: The options of `tvpdist fit` for each job.
JOBS = {"filter": ["--filter"], "smooth": [], "rolling": ["--window", str(WINDOW)]}


def model(periods=PERIODS):
    return tvpdist.TVPSUR(Y[:periods], X[:periods])


def run(job, periods=PERIODS, noise=NOISE, **options):
    return getattr(model(periods), job)(noise, *[WINDOW] * (job == "rolling"), **options)


@cache
def expected(job, periods=PERIODS):
    regressors = list(X[:periods].transpose(1, 0, 2))
    return oracle.path(Y[:periods], regressors, SIGMA, np.diag(DRIFT), WINDOW if job == "rolling" else job)


def assert_right(results, job, periods=PERIODS):
    """The estimates are the oracle's, and all else is as in a run that nothing disturbed."""
    np.testing.assert_allclose([results.params, results.bse], expected(job, periods), rtol=1e-9, atol=1e-9)
    assert_same(results, run(job, periods))


def assert_same(results, unbroken):
    for name in ("params", "bse", "fittedvalues", "resid", "standardized_forecasts_error", "llf_obs"):
        np.testing.assert_allclose(getattr(results, name), getattr(unbroken, name), 1e-9, 1e-9, err_msg=name)
    np.testing.assert_allclose(results.state.cov_params(), unbroken.state.cov_params(), 1e-9, 1e-9)


def write_table(file, periods=slice(None)):
    years = np.repeat(2000 + np.arange(PERIODS), EQUATIONS)
    table = pd.DataFrame(
        {"year": years, "firm": list("abc") * PERIODS, "y": Y.ravel(), "x": X[..., 1].ravel()}
    )
    table[table.year.isin(np.unique(years)[periods])].to_csv(file, index=False)
    return str(file)


def fit_command(folder, job, periods=PERIODS, noise=NOISE):
    """The words of a fit into folder/run.zarr, with a checkpoint every five periods."""
    data = write_table(folder / "data.csv", slice(periods))
    words = ["fit", data, "--entity", "firm", "--time", "year", "--y", "y", "--x", "x", *JOBS[job]]
    if noise is not None:
        noise.save(folder / "noise.json")
        words += ["--noise", str(folder / "noise.json")]
    return [*words, "--checkpoint-every", "5", "--out", str(folder / "run.zarr")]
