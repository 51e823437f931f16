"""New periods and future regressors are matched to the model by name (hard case 13)."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.readers.common import assert_holds, assert_is_grunfeld, grunfeld, investment, written
from tvpdist import InputError
from tvpdist.panel.layout import Layout
from tvpdist.readers.build import (
    following,
    from_arrays,
    from_var,
    from_wide,
)
from tvpdist.readers.new_arrays import future_design, one_period

DAYS = pd.bdate_range("2010-12-01", periods=30).delete([7, 17, 22, 26])
RANDOM = np.random.default_rng(0)
Y = pd.DataFrame(RANDOM.normal(size=(26, 2)), DAYS, ["a", "b"])
X = pd.DataFrame(RANDOM.normal(size=(26, 3)), DAYS, ["u", "v", "w"])
LAYOUT = Layout("ab", [("const", "u", "v"), ("const", "w")])


def test_business_days_are_appended_with_their_dates_and_matched_by_name():
    panel = from_arrays(Y[:20], X[:20])
    whole = panel.extended(following(panel, Y[20:][["b", "a"]][::-1], X[20:][["w", "u", "v"]]))
    assert whole.time.equals(DAYS)
    assert_holds(whole, Y, np.tile(X, 2))


def test_plain_arrays_and_single_periods_take_the_next_times():
    y, x = Y.to_numpy(), X.to_numpy()
    panel = from_arrays(y[:20], x[:20])
    for new in ((y[20:24], x[20:24]), (y[24], x[24]), (list(y[25]), [x[25], x[25]])):
        panel = panel.extended(following(panel, *new))
    assert panel.time.tolist() == list(range(26))
    assert_holds(panel, y, np.tile(x, 2))
    assert following(from_arrays(Y[:20], X[:20]), Y.iloc[22], X.iloc[22]).time.tolist() == [DAYS[22]]


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (Y[18:] + 1, X[18:], "runs to 2010-12-30: y of equation 'a' at 2010-12-29 was .*restate"),
        (Y[20:].rename(columns={"b": "c"}), X[20:], "has 'c', which the model lacks; add_equations"),
        (Y[20:], X[20:][["u", "v"]], "lacks the regressor 'w' of equation 'a'"),
        (Y[20:], X[20:].to_numpy()[:, :2], "has 3 regressors"),
        (Y[20:], X[19:-1], "not indexed by the same times"),
        (Y[20:].reset_index(drop=True), X[20:].to_numpy(), "cannot be matched"),
        (Y[20:] * np.inf, X[20:], "infinite at 2011-01-03"),
        (Y[20:], None, "need x"),
    ],
)
def test_new_periods_that_do_not_fit_are_refused(y, x, message):
    with pytest.raises(InputError, match=message):
        following(from_arrays(Y[:20], X[:20]), y, x)


def test_a_long_table_goes_on_from_another_with_gaps():
    table = grunfeld()
    panel = investment(table.query("year < 1950"))
    assert json.loads(json.dumps(panel.recipe)) == panel.recipe
    assert_is_grunfeld(panel.extended(following(panel, table.query("year >= 1950")[::-1])))
    later = following(panel, table.query("year == 1952 and firm != 'IBM'"))
    assert later.time.tolist() == [1950, 1951, 1952] and later.counts().observed == 10
    with pytest.raises(InputError, match="'Ford', which the model lacks"):
        following(panel, table.query("year == 1950").replace({"IBM": "Ford"}))


def test_a_new_file_is_read_as_the_first_was(tmp_path):
    first = written(tmp_path, "day;y;x\n30/03/2020;1,5;-9\n31/03/2020;2,5;3\n")
    panel = from_wide(first, x="x", missing=-9)
    later = following(panel, [written(tmp_path, "X;day;Y\n-9;01/04/2020;1,234\n", "new.csv")])
    assert later.time.tolist() == [pd.Timestamp("2020-04-01")]
    assert_holds(later, [[1.234]], [[1, np.nan]])


def test_a_var_makes_the_lags_of_its_new_periods(tmp_path):
    panel = from_var(Y[:20], lags=3)
    for new in (Y[20:][["b", "a"]], written(tmp_path, Y[20:].to_csv())):
        assert_holds(panel.extended(following(panel, new)), *from_var(Y, lags=3).read())


def test_future_regressors_may_leave_out_the_intercept():
    expected = np.column_stack([np.ones(26), X["u"], X["v"], np.ones(26), X["w"]])
    for x in (X, {"b": X["w"], "a": X[["v", "u"]]}, [expected[:, :3], expected[:, 3:]]):
        assert_array_equal(future_design(LAYOUT, x)[1], expected)
    assert future_design(LAYOUT, X)[0].equals(DAYS)
    with pytest.raises(InputError, match="one row per entity"):
        future_design(LAYOUT, X.assign(firm=["a", "b"] * 13))


@pytest.mark.parametrize(
    "x",
    [
        [[1, 2, 3], [1, 4]],
        [1, 2, 3, 1, 4],
        {"b": [1, 4], "a": {"v": 3, "u": 2}},
        {"u": 2, "v": 3, "w": 4},
        pd.Series({"w": 4, "v": 3, "u": 2}),
        pd.Series([1, 2, 3, 1, 4], LAYOUT.columns),
        pd.DataFrame({"u": [0, 2], "v": [0, 3], "w": [4, 0]}, ["b", "a"]),
    ],
)
def test_one_period_in_each_form(x):
    y, design = one_period(LAYOUT, {"b": 6, "a": 5}, x)
    assert y.tolist() == [5, 6] and design.tolist() == [1, 2, 3, 1, 4]


def test_one_period_of_the_wrong_size_is_refused():
    for y, x in (([1, 2, 3], [[1, 2, 3], [1, 4]]), ([1, 2], [[1, 2], [1, 4]]), ([1, 2], np.ones((3, 3)))):
        with pytest.raises(InputError, match="equation"):
            one_period(LAYOUT, y, x)
