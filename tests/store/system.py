"""A small system with gaps, as arrays and as files, and what the oracle says of it."""

from functools import cache, partial

import numpy as np
import pandas as pd

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_run
from tests.simulate import drifting_case

PERIODS, EQUATIONS = 24, 3
_CASE = drifting_case([2] * EQUATIONS, PERIODS, seed=3)
Y, X = _CASE.y, np.stack(_CASE.x, axis=1)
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
    assert_close([results.params, results.bse], expected(job, periods))
    assert_same(results, run(job, periods))


assert_same = partial(assert_same_run, labels=False)  # a table and arrays name things differently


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
