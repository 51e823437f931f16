"""Diagnostics, the summary and the pictures."""

import io
import xml.etree.ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera

from tests.compare import assert_close
from tests.simulate import NAMES, labelled_case, run
from tvpdist import TVPSUR, InputError, Noise

SYSTEM = labelled_case(80)


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def wide(count, regressors=3, periods=24):
    rng = np.random.default_rng(0)
    names = [f"a firm with a very long name, number {number}" for number in range(count)]
    y = pd.DataFrame(-1e-5 * rng.normal(size=(periods, count)), columns=names)
    x = pd.DataFrame(rng.normal(size=(periods, regressors))).add_prefix("a regressor with a long name ")
    return TVPSUR(y, x).filter(Noise(np.full(count, 1e-10), 1e-13))


def test_tests_of_the_errors_equal_statsmodels():
    results = SYSTEM.model().smooth(SYSTEM.noise())
    table = results.diagnostics(lags=6)
    for name in NAMES:
        errors = results.standardized_forecasts_error[name].dropna()
        assert_close(table.loc[name, ["ljung_box", "ljung_box_p"]], acorr_ljungbox(errors, [6]).iloc[0])
        assert_close(table.loc[name, ["jarque_bera", "jarque_bera_p"]], jarque_bera(errors)[:2])
    assert table["nobs"].tolist() == [78, 79, 77]
    pd.testing.assert_frame_equal(results.diagnostics(6, ["west", "north"]), table.loc[["west", "north"]])


def test_tests_keep_their_size_with_gaps_and_find_what_they_look_for():
    rng = np.random.default_rng(1)
    y = rng.normal(size=(150, 1004))
    y[:, 0] += np.sin(np.arange(150)) * 2
    y[:, 1] **= 3
    y[:, 2] += np.linspace(0, 3, 150)
    y[rng.random(y.shape) < 0.3] = np.nan
    y[:, 3] = np.r_[1.0, 2.0, np.full(148, np.nan)]
    results = TVPSUR(y, np.ones((150, 1))).filter(Noise(np.ones(1004), 0.0))
    table = results.diagnostics()[["ljung_box_p", "jarque_bera_p", "drift_p"]]
    assert (np.diag(table) < 0.001).all()
    assert table.iloc[3].isna().all()
    np.testing.assert_allclose((table[4:] < 0.05).mean(), 0.05, atol=0.02)


@pytest.mark.parametrize(
    ("count", "regressors"), [(1, 1), (3, 4), (3, 22), (12, 3), (12, 4), (3000, 3), (20, 20)]
)
def test_the_summary_fits_a_screen(count, regressors):
    lines = str(wide(count, regressors).summary()).splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100
    assert f"{count:,} equation" in lines[2]


@pytest.mark.parametrize(("job", "word"), [("filter", "Filtered"), ("smooth", "Smoothed"), (8, "Rolling")])
def test_the_summary_says_what_the_paths_are_and_what_was_missing(job, word):
    y, x = SYSTEM.labelled()
    y, x["west"] = y.copy(), x["west"].copy()
    y.iloc[10, :2] = x["west"].iloc[20, 1] = np.nan
    results = run(TVPSUR(y, x), job, SYSTEM.noise())
    text = results.summary()
    assert text.startswith(word)
    assert "237 observed, 3 missing (1 for a missing regressor)" in text
    assert "given, not estimated" in text
    assert f"{results.params['west', 'wage'].iloc[-1]:.4g}" in text
    assert repr(text) == str(text)


def test_the_summary_reports_on_the_estimation():
    rng = np.random.default_rng(0)
    y = pd.Series(np.tile([1.0, -1.0], 30) + 0.1 * rng.normal(size=60), name="steady")
    results = TVPSUR(y, pd.DataFrame({"const": np.ones(60)})).fit()
    text, parameters = results.summary(), 3  # two variances and a diffuse coefficient
    assert "maximum likelihood" in text
    assert "2 parameters, converged" in text
    assert "Drift variances at zero (1): steady: const" in text
    aic, bic = (penalty * parameters - 2 * results.llf for penalty in (2, np.log(60)))
    assert f"AIC {aic:.2f}, BIC {bic:.2f}" in text


def test_names_stay_text_in_a_notebook_a_terminal_and_a_picture():
    y = pd.DataFrame(SYSTEM.y, columns=["<b>R&D</b>", "$ and $_^", "two\nlines\x1b"])
    results = TVPSUR(y, np.ones((80, 1))).smooth(Noise(SYSTEM.sigma, 0.1))
    page = xml.etree.ElementTree.fromstring(f"<div>{results.summary()._repr_html_()}</div>")
    assert "<b>R&D</b>" in [cell.text for cell in page.iter("td")]
    assert "two lines " in results.summary()
    results.plot().savefig(io.BytesIO(), dpi=20)


def test_paths_are_drawn_with_their_bands_on_a_date_axis():
    results = SYSTEM.model().smooth(SYSTEM.noise())
    figure = results.plot(["west", "north"], "price", alpha=0.1)
    assert [axes.get_title() for axes in figure.axes] == ["west: price", "north: price"]
    axes = figure.axes[0]
    assert_close(axes.lines[0].get_ydata(), results.params["west", "price"])
    assert pd.DatetimeIndex(axes.lines[0].get_xdata()).equals(SYSTEM.time.to_timestamp())
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_close(np.unique(band), np.unique(results.conf_int(0.1)["west", "price"]))
    assert "90% bands" in figure.get_suptitle()


def test_many_equations_become_fans_or_heat_maps():
    results = wide(60, 2)
    first = results.params.iloc[:, ::2]
    fans = results.plot()
    assert len(fans.axes) == 2
    assert_close(fans.axes[0].lines[0].get_ydata(), first.median(axis=1), 1e-15)
    mesh = results.plot(kind="heatmap").axes[0].collections[0]
    assert_close(mesh.get_array().filled(np.nan), first[first.mean().sort_values().index].T, 1e-15)


@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2024-03-25", periods=12, tz="Europe/Paris"),
        pd.Index(list("abcdefghijkl")),
        pd.to_timedelta(np.arange(12), unit="h"),
        pd.Index(1990 + np.arange(12) / 4),
    ],
)
def test_every_kind_of_time_can_be_drawn_summarised_and_continued(time):
    results = TVPSUR(pd.Series(SYSTEM.y[:12, 0], time), np.ones((12, 1))).filter(Noise(1.0, 0.1))
    for kind in ("paths", "heatmap"):
        results.plot(kind=kind).savefig(io.BytesIO(), dpi=20)
    assert "12 periods" in results.summary()
    assert results.state.update([1.0], [[1.0]]).forecast(np.ones((2, 1))).mean.shape == (2, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "pie"}, "kind must be one of"),
        ({"regressors": "rent"}, "no regressor 'rent'"),
        ({"equations": "south", "regressors": "wage"}, "nothing to plot"),
    ],
)
def test_bad_choices_draw_nothing(arguments, message):
    with pytest.raises(InputError, match=message):
        SYSTEM.model().filter(SYSTEM.noise()).plot(**arguments)
    assert not pyplot.get_fignums()
