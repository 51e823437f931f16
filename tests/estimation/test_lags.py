"""lags="auto" on VARs of known order."""

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tests.store.processes import tvpdist_here


def simulated(order, periods=400):
    values = np.random.default_rng(order).normal(size=(periods, 2))
    for t in range(order, periods):
        values[t] += 0.3 * values[t - 1] + [0.4, -0.4] * values[t - order, ::-1]
    return pd.DataFrame(values, columns=["a", "b"])


@pytest.mark.parametrize("order", [1, 3])
def test_the_order_is_found_whatever_the_units_and_with_gaps(order):
    data = simulated(order) * [1e3, 1e-2]
    data.iloc[[50, 200], 0] = np.nan
    model = tvpdist.TVPSUR.from_var(data, "auto")
    assert repr(model) == repr(tvpdist.TVPSUR.from_var(data, order))
    assert f"lags = {order} among 1 to 12, by marginal likelihood on 364 periods" in model.notes[-1]


def test_the_command_line_chooses_too(tmp_path):
    simulated(2, 200).rename_axis("t").to_csv(tmp_path / "data.csv")
    done = tvpdist_here(
        "fit", tmp_path / "data.csv", "--time", "t", "--lags", "auto", "--out", tmp_path / "run"
    )
    assert "Chose lags = 2" in done.stderr
    assert tvpdist.load(tmp_path / "run").params.shape == (198, 10)


@pytest.mark.parametrize(("lags", "words"), [("auto", "too few periods"), ("best", 'or "auto"')])
def test_refusals(lags, words):
    with pytest.raises(tvpdist.InputError, match=words):
        tvpdist.TVPSUR.from_var(simulated(1, 9), lags)
