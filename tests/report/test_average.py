"""`results.average`, against sums of the oracle's estimates and covariances."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from tests import oracle
from tests.compare import assert_close
from tests.methods.factor.test_common import panel, small_model, written_out
from tests.methods.features import FEATURES, PERIODS, WIDTHS, plain_case
from tests.methods.running import cut_small, resources
from tests.simulate import run
from tests.store.processes import tvpdist_here
from tvpdist import TVPSUR, InputError, Noise
from tvpdist.methods.choice import sum_variances
from tvpdist.methods.factor import method as factor
from tvpdist.methods.protocol import Job
from tvpdist.methods.sums import Sums
from tvpdist.progress import Progress

WEIGHTS = np.array([0.5, -1.0, 0.0, 2.0])


def summing(weights):
    """(regressors, K), for the plain case. None stands for equal weights."""
    places = np.concatenate([np.arange(k) for k in WIDTHS])
    has = places == np.arange(max(WIDTHS))[:, None]
    return has / has.sum(axis=1, keepdims=True) if weights is None else has * np.repeat(weights, WIDTHS)


@pytest.mark.parametrize("sigma", ["dense", "diagonal", "factor"])
@pytest.mark.parametrize("feature", ["gaps", "scale", "forgetting", "common drift", "common prior"])
def test_the_average_and_its_band(feature, sigma, monkeypatch):
    monkeypatch.setattr(factor, "_FEW", 0)
    trial = FEATURES[feature].apply(plain_case(sigma, prior=True))
    for job, weights in (("filter", None), ("smooth", WEIGHTS), (9, WEIGHTS))[
        : 2 + (feature != "forgetting")
    ]:
        with cut_small(stretch=None if job == 9 else 7):
            average = run(trial.model, job, trial.noise).average(weights)
        for at in (0, 7, 13, PERIODS - 1):
            fit, W = trial.gls(job, at), summing(weights)
            assert_close(average.mean.iloc[at], W @ fit.params, 1e-7)
            assert_close(average.se.iloc[at] ** 2, np.diag(W @ fit.cov @ W.T), 1e-7)


@pytest.mark.parametrize("sigma", ["dense", "diagonal", "factor"])
def test_only_a_coefficient_with_a_weight_must_be_identified(sigma, monkeypatch):
    monkeypatch.setattr(factor, "_FEW", 0)
    case = plain_case(sigma, prior=False)
    case.y[:10, 2] = np.nan
    results = case.model().filter(case.noise(), se=False)
    assert np.isnan(results.average().se.iloc[5]).tolist() == [True, True, False]
    cov, W = np.nan_to_num(case.gls(5, oracle.span("filter", 5, PERIODS)).cov), summing(WEIGHTS)
    assert_close(results.average(WEIGHTS).se.iloc[5] ** 2, np.diag(W @ cov @ W.T), 1e-8)


@pytest.mark.parametrize("job", [Job("filter"), Job("smooth"), Job("smooth", first=5)])
def test_partitions_on_workers_add_up(job, client, monkeypatch):
    monkeypatch.setattr(factor, "_FEW", 0)
    model = small_model([2, 3, 1, 2, 2], 0)
    sums = Sums(np.linspace(-1, 2, 10), model.panel.layout.within, 3)
    with cut_small(small_steps=True, stretch=4):
        found = sum_variances(
            model, replace(job, tolerance=0), sums, resources(client, stripes=3), Progress(False)
        )
    expected = sum_variances(written_out(model), job, sums, resources(), Progress(False))
    assert_close(found[job.first :], expected[job.first :], 1e-8)


@pytest.mark.parametrize("prior", [None, (0.0, 1.0)])
def test_the_average_of_a_common_coefficient_is_that_coefficient(prior):
    y, x, noise = panel(4, 12, 0.01)
    results = TVPSUR(y, x, prior).constrain(common="x1").smooth(noise)
    assert_close(results.average().se["x1"], results.bse.iloc[:, 1])
    assert_close(results.revise(3).average().se, results.average().se[-3:])


def test_a_wide_panel():
    y, x, noise = panel(4000, 5, 0.01)
    results = TVPSUR(y, x, (0.0, 1.0, 1.0)).smooth(noise, memory="200MB")
    average = results.average()
    # A forecast's total is another way to the last period's variance, less that of the errors and the drift.
    total = results.forecast(np.broadcast_to([0.0, 1.0], (1, 4000, 2))).total(1 / 4000)
    assert_close(average.se["x1"].iloc[-1] ** 2, total.se.iloc[0, 0] ** 2 - 1.01 / 4000 - 0.01, 1e-10)


def test_weights_by_name_the_picture_and_the_command(tmp_path):
    y, x, _ = panel(3, 12, 0.01)
    y = pd.DataFrame(y, pd.period_range("2020-01", periods=12, freq="M"), ["007", "b", "c"])
    results = TVPSUR(y, x).smooth(Noise(0.5 + np.eye(3), 0.1), store=tmp_path / "run")
    average = results.average({"c": 0.25, "007": 0.75})
    assert_close(average.mean, 0.25 * results.params["c"] + 0.75 * results.params["007"])
    assert_close(
        average.conf_int(0.1)["x1", "upper"], average.mean["x1"] + 1.6448536 * average.se["x1"], 1e-6
    )
    with pytest.raises(InputError, match="'d'"):
        results.average({"d": 1.0})
    (axes,) = average.plot("x1").axes
    assert_close(axes.lines[0].get_ydata(), average.mean["x1"])
    pyplot.close("all")

    (tmp_path / "weights.csv").write_text("stock,weight\nc,0.25\n007,0.75\n")
    words = "--weights", tmp_path / "weights.csv", "--regressor", "x1"
    assert tvpdist_here("average", tmp_path / "run", tmp_path / "out.csv", *words).exit_code == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["time", "regressor", "estimate", "se", "lower", "upper"]
    assert table["time"][0] == "2020-01"
    assert_close(table[["estimate", "se"]], np.c_[average.mean["x1"], average.se["x1"]])
    assert tvpdist_here("average", tmp_path / "run", tmp_path / "out.png").exit_code == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
