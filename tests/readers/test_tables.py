"""Long and wide tables, joins, formulas, and the real files as downloaded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.readers.common import EXAMPLES, assert_holds, assert_is_grunfeld, grunfeld, investment, written
from tvpdist import InputError
from tvpdist.errors import DataWarning
from tvpdist.readers.build import from_files, from_formula, from_long, from_wide

MONTHS = pd.period_range("2020-01", periods=6, freq="M")
WIDE = pd.DataFrame(np.arange(18.0).reshape(6, 3) + 0.5, MONTHS, ["a", "b", "f"])


def test_entities_keep_their_order_and_the_intercept_comes_first():
    panel = investment(EXAMPLES / "grunfeld.csv")
    assert_is_grunfeld(panel)
    assert panel.layout.equations[:2] == ("General Motors", "US Steel")
    assert panel.layout.regressors[0] == ("const", "value", "capital")
    assert panel.time.name == "year" and not panel.notes


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.set_index(["firm", "year"]),
        lambda table: table.set_index("year", drop=False),
        lambda table: table.astype({"firm": "category", "year": float, "invest": str}),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.sample(frac=1, random_state=0).to_dict("list"),
        lambda table: table.set_index(["firm", "year"]).to_xarray(),
    ],
)
def test_forms_of_a_long_frame(change):
    assert_is_grunfeld(investment(change(grunfeld())))


def test_absent_rows_and_years_are_unobserved():
    table = grunfeld().query("year != 1945 and (firm != 'IBM' or year > 1937)")
    panel = investment(table)
    assert panel.time.tolist() == list(range(1935, 1955))
    assert panel.counts() == (len(table), 11 + 3, 0)
    assert len(investment(table, gaps="ignore")) == 19


@pytest.mark.parametrize(
    "data", [WIDE, WIDE[::-1], WIDE.reset_index(names="date"), WIDE.set_axis(MONTHS.astype(str))]
)
def test_a_wide_table_takes_every_other_column_as_y(data):
    panel = from_wide(data, x="f")
    assert panel.time.equals(MONTHS) and panel.layout.equations == ("a", "b")
    assert_holds(panel, WIDE[["a", "b"]], np.tile(np.column_stack([np.ones(6), WIDE["f"]]), 2))


def test_a_frame_without_times_keeps_its_rows():
    panel = from_wide(WIDE.reset_index(drop=True).assign(month=[1, 2, 3] * 2), "a", "f", intercept=False)
    assert panel.time.tolist() == list(range(6))
    assert_holds(panel, WIDE[["a"]], WIDE[["f"]])


@pytest.mark.parametrize("dates", [MONTHS.strftime("%Y%m"), MONTHS.strftime("%Y-%m-01")])
def test_files_are_joined_on_time_however_each_spells_it(dates, tmp_path):
    returns = WIDE[["a", "b"]].set_axis(MONTHS.strftime("%Y-%m-%d"))[1:].to_csv(index_label="Date")
    factors = WIDE[["f"]].assign(rf=0.5).set_axis(dates)[:-1].to_csv(sep=";", decimal=",")
    panel = from_files(
        [written(tmp_path, returns, "r.csv"), written(tmp_path, factors, "f.csv")], "date", x=["F"]
    )
    assert panel.layout.equations == ("a", "b") and panel.time.equals(MONTHS[1:])
    assert_array_equal(panel.read()[1][:, 1], [*WIDE["f"][1:-1], np.nan])
    for note in ("its 'rf' did not", "f.csv: skipped 1 period", "no row for 1 period, from 2020-06"):
        assert note in " ".join(panel.notes)


def test_tables_with_the_same_columns_are_stacked():
    assert_array_equal(from_wide([WIDE[3:], WIDE[:4]], x="f").read()[0], WIDE[["a", "b"]])
    table = grunfeld()
    assert_is_grunfeld(investment([table[:50], table[50:]]))


def test_a_long_table_joins_others_with_and_without_entities():
    table = grunfeld()
    table["capital"] = table["year"] / 2
    values, yearly = table[["firm", "year", "value"]][::-1], table[["year", "capital"]].drop_duplicates()
    assert_is_grunfeld(investment([values, table[["firm", "year", "invest"]], yearly]), table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_wide([WIDE, WIDE + 1]), "'a' at 2020-01 has another value in an earlier file"),
        (lambda: from_wide([WIDE[["a"]][:3], WIDE[["f"]][3:]], x="f"), "no time in common"),
        (
            lambda: from_wide([WIDE[["a"]], WIDE[["f"]].set_axis(pd.date_range("2020", periods=6))], x="f"),
            "frequency",
        ),
        (lambda: from_wide(grunfeld(), "invest", time="year"), "more than one row for 1935.*--entity"),
        (lambda: from_wide(WIDE, "a", "a"), "both y and a regressor"),
        (lambda: from_wide(WIDE, time="when"), "no time column 'when'"),
        (lambda: from_wide(WIDE, intercept=False), "no regressors"),
        (lambda: from_wide("absent.csv"), "no file 'absent.csv'"),
        (lambda: from_long(grunfeld(), "firm", "year", ["invest", "value"]), "exactly one y"),
        (lambda: investment(grunfeld().replace({"year": {1936: np.nan}})), "row 1: the time is missing"),
        (
            lambda: investment([grunfeld(), grunfeld()[-1:]]),
            "'American Steel' has more than one row for 1954",
        ),
        (lambda: investment(grunfeld()[:0]), "no rows"),
        (lambda: from_formula("invest ~ wealth", grunfeld(), "firm", "year"), "wealth"),
        (lambda: from_formula("value", grunfeld(), "firm", "year"), "'y ~ x'"),
        (lambda: from_formula("firm ~ value", grunfeld(), "firm", "year"), "numbers on its left"),
        (lambda: from_formula("invest ~ value", grunfeld(), time="year"), "more than one row for 1935"),
        (lambda: from_formula({"Ford": "invest ~ 1"}, grunfeld(), "firm", "year"), "'Ford'"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("data", [grunfeld()[::-1], EXAMPLES / "grunfeld.csv"])
def test_one_formula_serves_every_entity(data):
    assert_is_grunfeld(from_formula("invest ~ value + capital", data, "firm", "year"))


def test_a_lag_stays_within_its_entity_and_respects_gaps():
    table = grunfeld().query("year != 1945")
    panel = from_formula(
        {"IBM": "np.log(invest) ~ 0 + lag(value)", "Chrysler": "invest ~ 1"}, table, "firm", "year"
    )
    ibm = table.query("firm == 'IBM'").set_index("year").reindex(range(1935, 1955))
    assert panel.layout.regressors == (("lag(value)",), ("Intercept",))
    assert_allclose(panel.read_raw()[0][:, 0], np.log(ibm["invest"]))
    assert_array_equal(panel.read_raw()[1][:, 0], ibm["value"].shift())


def test_a_missing_category_is_missing_and_not_the_base_level():
    data = WIDE.assign(kind=["u", "v", None, "u", "v", "u"])
    panel = from_formula("a + b ~ kind", data)
    assert panel.layout.equations == ("a", "b") and panel.time.equals(MONTHS)
    assert_array_equal(panel.read()[1][:, 1], [0, 1, np.nan, 0, 1, 0])


def test_names_in_a_file_are_never_evaluated(tmp_path):
    name = f"open({str(tmp_path / 'made')!r}+'';'w')".replace(";", ",")
    path = written(tmp_path, WIDE.rename(columns={"f": name}).to_csv())
    assert from_files([path], x=[name]).layout.regressors[0] == ("const", name)
    assert not (tmp_path / "made").exists()


def test_fama_french_as_downloaded(shared_data):
    paths = [shared_data / "49_Industry_Portfolios.CSV", shared_data / "F-F_Research_Data_Factors.CSV"]
    returns, factors = (
        pd.read_csv(path, skiprows=skip, nrows=1182, index_col=0)
        for path, skip in zip(paths, (11, 3), strict=True)
    )
    panel = from_files(paths, "date", x=["Mkt-RF", "SMB", "HML"], missing=["-99.99"])
    assert panel.time.equals(pd.period_range("1926-07", "2024-12", freq="M"))
    assert list(panel.layout.equations) == returns.columns.str.strip().tolist()
    assert_holds(
        panel, returns.replace(-99.99, np.nan), np.tile(np.c_[np.ones(1182), factors.iloc[:, :3]], 49)
    )
    with pytest.warns(DataWarning, match="--missing=-99.99"):
        from_files(paths, x=["Mkt-RF"])


def test_fred_md_as_downloaded(shared_data):
    panel = from_wide(shared_data / "fred_md.csv", time="sasdate")
    expected = pd.read_csv(shared_data / "fred_md.csv", skiprows=[1], index_col=0)
    assert panel.time.tolist() == pd.date_range("1959-01", "2019-09", freq="MS").tolist()
    assert_allclose(panel.read()[0], expected[:-1], rtol=1e-14)
    assert "Transform:" in " ".join(panel.notes)


def test_world_bank_as_downloaded(shared_data):
    path = shared_data / "worldbank_gdp.csv"
    panel = from_long(path, "Country Name", "Year", "Value")
    table = pd.read_csv(path)
    expected = table.pivot(index="Year", columns="Country Name", values="Value")
    assert_allclose(panel.read()[0], expected[table["Country Name"].unique()], rtol=1e-14)
