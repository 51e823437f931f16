"""What users are told of outliers and of explosive coefficients."""

import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tvpdist
from tests.estimation.test_outliers import sample
from tvpdist import TVPSUR, Noise
from tvpdist.cli import main


@pytest.fixture(scope="module")
def dirty():
    y, x, _ = sample(60, 3)
    y.loc["2004-05", "s1"] += 40
    return y, x


def test_the_summary_names_the_worst_and_a_picture_marks_them(dirty):
    results = TVPSUR(*dirty).smooth(Noise(np.ones(3), 0.01, outliers=5))
    text = str(results.summary())
    assert "1 value beyond 5 standard deviations lost weight" in text
    assert f"s1 at 2004-05: {results.weights.min(axis=None):.2g}" in text
    marked = [axes.lines[1].get_ydata() for axes in results.plot(kind="outliers").axes[:3]]
    assert [len(values) for values in marked] == [0, 1, 0]
    assert marked[1][0] == results.standardized_forecasts_error.loc["2004-05", "s1"]


def test_the_picture_labels_standard_deviations_in_plain_numbers(dirty):
    results = TVPSUR(*dirty).smooth(Noise(np.ones(3), 0.01, outliers=5))
    axes = results.plot(kind="outliers").axes[1]
    assert {"0", "3", "10", "30"} <= {label.get_text() for label in axes.get_yticklabels()}


def test_a_job_without_weights_warns_of_a_far_error_once(dirty):
    y, x = dirty
    noise = Noise(np.ones(3), 0.001)
    message = r"error of 's1' at 2004-05 is \d\d standard deviations.*outliers='auto'"
    with pytest.warns(UserWarning, match=message):
        assert (TVPSUR(y, x).smooth(noise).weights == 1).all(axis=None)
    with pytest.warns(UserWarning, match=message):
        results = TVPSUR(y[:30], x[:30]).filter(noise).append(y[30:50], x[30:50])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results.append(y[50:], x[50:])
        TVPSUR(y, x).smooth(Noise(np.ones(3), 0.001, outliers="auto"))


@pytest.mark.parametrize("root", [0.9, 1.1])
def test_an_explosive_var_warns_with_its_root(root):
    values = np.random.default_rng(0).normal(size=(80, 2))
    for t in range(1, 80):
        values[t, 0] += root * values[t - 1, 0]
    results = TVPSUR.from_var(pd.DataFrame(values, columns=["a", "b"])).smooth(Noise([1, 1], 0.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results.forecast(steps=3)
        results.impulse_responses(3)
        results.variance_decomposition(3)
        results.connectedness(3)
    assert len(caught) == (4 if root > 1 else 0)
    assert all("the largest root is 1.100" in str(each.message) for each in caught)


def test_the_commands_weigh_outliers_and_list_them(dirty, tmp_path):
    y, x = dirty
    y.join(x["u"]).to_csv(tmp_path / "data.csv", index_label="month")
    run, out = str(tmp_path / "run"), str(tmp_path / "weights.csv")
    fit = ["fit", str(tmp_path / "data.csv"), "--x", "u", "--outliers", "6", "--out", run]
    for command in (fit, ["export", run, out, "--weights"]):
        done = CliRunner().invoke(main, command)
        assert done.exit_code == 0, done.output
    weight = TVPSUR(y, x).fit(outliers=6).weights.loc["2004-05", "s1"]
    assert pd.read_csv(out).to_numpy().tolist() == [["2004-05", "s1", pytest.approx(weight)]]
    assert float(tvpdist.load(run).to_xarray()["weights"].min()) == pytest.approx(weight)
