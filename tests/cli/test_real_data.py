"""One command each on files as they were downloaded. The betas are held against least squares."""

import numpy as np
import pandas as pd

import tvpdist
from tests.store.processes import tvpdist_here


def least_squares(y, x):
    return np.linalg.lstsq(np.c_[np.ones(len(x)), x], y, rcond=None)[0]


def test_a_hundred_stocks_on_the_index(shared_data, tmp_path):
    file = shared_data / "sp500_2010_returns.csv"
    returns = pd.read_csv(file, index_col=0)
    index = "SP500"
    stocks = list(returns.columns.drop(index)[:100])
    chosen = [word for stock in stocks for word in ("--y", stock)]
    done = tvpdist_here(
        "fit", file, "--time", returns.index.name, *chosen, "--x", index, "--out", tmp_path / "run"
    )
    assert done.exit_code == 0, done.output
    results = tvpdist.load(tmp_path / "run")
    assert results.params.shape == (len(returns), 200) and (results.bse > 0).all(axis=None)
    betas = results.params.xs(index, axis=1, level="regressor").mean()
    assert np.corrcoef(betas, least_squares(returns[stocks], returns[index])[1])[0, 1] > 0.95


def test_the_49_industries_on_the_three_factors(shared_data, tmp_path):
    files = [shared_data / name for name in ("49_Industry_Portfolios.CSV", "F-F_Research_Data_Factors.CSV")]
    factors = ["--x", "Mkt-RF", "--x", "SMB", "--x", "HML"]
    done = tvpdist_here("fit", *files, *factors, "--missing=-99.99", "--out", tmp_path / "run")
    assert done.exit_code == 0, done.output
    results = tvpdist.load(tmp_path / "run")
    assert results.params.shape == (1182, 49 * 4)
    assert results.resid["Hlth"].isna().sum() > 400
    betas = results.params.xs("Mkt-RF", axis=1, level="regressor").mean()
    assert betas["Util"] < 0.9 < 1.1 < betas["Steel"]
