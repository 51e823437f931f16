"""Formulas see the table as the other constructors do, and are applied to later tables."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvpdist
from tests.compare import assert_close
from tests.readers.common import written
from tvpdist import TVPSUR, InputError, Noise
from tvpdist.errors import DataWarning
from tvpdist.readers.build import following, from_formula

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame([(firm, year) for firm in "AB" for year in range(2000, 2016)], columns=["firm", "year"])
TABLE = TABLE.assign(x=RANDOM.normal(5, 1, 32), y=RANDOM.uniform(1, 9, 32), regime=TABLE.year % 3)
TABLE = TABLE.assign(late=TABLE.year % 4 > 1, kind=np.where(TABLE.year % 2, "odd", "even"))
PAST, LATER = TABLE[TABLE.year < 2012], TABLE[TABLE.year >= 2012]
ONE = TABLE[:16].drop(columns="firm").set_index("year")


def by_year(column, table=TABLE):
    return table.assign(own=column).pivot(index="year", columns="firm", values="own").astype(float)


def terms(panel):
    """(T, G, k), without the intercept."""
    return panel.read_raw()[1].reshape(len(panel), len(panel.layout.equations), -1)[..., 1:]


@pytest.mark.parametrize("table", [TABLE.drop(index=20), TABLE.assign(x=TABLE.x.mask(TABLE.index == 20))])
def test_transforms_learn_from_the_values_that_exist(table):
    x = by_year(table.x, table)
    expected = {
        "center(x)": x - x.mean(),
        "scale(x)": (x - x.mean()) / x.std(),
        "center(lag(x))": (x.shift() - x.shift()[x.notna() | (len(table) == 32)].mean()),
        "lag(center(x), 2)": (x - x.mean()).shift(2),
        "I(x.diff())": x.diff(),
    }
    for term, values in expected.items():
        assert_allclose(terms(from_formula(f"y ~ {term}", table, "firm", "year"))[..., 0], values)


def test_an_absent_row_changes_no_names_and_no_dummies():
    text, table = "y ~ C(regime) + C(late) + kind + late:x", TABLE.drop(index=20)
    whole, gapped = (from_formula(text, data, "firm", "year") for data in (TABLE, table))
    assert gapped.layout == whole.layout and "C(regime)[T.1]" in whole.layout.regressors[1]
    assert_array_equal(np.delete(terms(gapped), 4, axis=0), np.delete(terms(whole), 4, axis=0))


@pytest.mark.parametrize("spell", [lambda value: Decimal(str(value)), str, float])
def test_numbers_are_numbers_whatever_their_type(spell):
    panel = from_formula("y ~ X", ONE.assign(x=ONE.x.map(spell).astype(object)))
    assert_array_equal(terms(panel)[:, 0, 0], ONE.x)


def test_the_callers_functions_and_constants_are_seen_but_not_its_data():
    def power(values, exponent):
        return values**exponent

    degree, scale, z = 3, None, np.ones(16)  # noqa: F841
    model = TVPSUR.from_formula("y ~ power(x, degree) + scale(x)", ONE)
    assert_allclose(terms(model._panel)[:, 0, 0], ONE.x**3)
    for text in ("y ~ z", "y ~ np.log(z)"):
        with pytest.raises(InputError, match="'z'|`z`"):
            TVPSUR.from_formula(text, ONE)


def test_formulas_take_joined_and_selected_tables(tmp_path):
    common = written(
        tmp_path, "Year,Mkt-RF\n" + "".join(f"{year},{year / 8}\n" for year in range(1990, 2020))
    )
    panel = from_formula("y ~ `Mkt-RF` + year", [TABLE, common], "firm", "year", where={"firm": "B"})
    assert_array_equal(terms(panel)[:, 0], np.c_[ONE.index / 8, ONE.index])


def test_dates_serve_through_their_parts(tmp_path):
    table = ONE.set_axis(pd.date_range("2020-01-31", periods=16, freq="ME", name="date")).reset_index()
    for data in (table, written(tmp_path, table.to_csv(index=False))):
        assert_array_equal(terms(from_formula("y ~ I(date.dt.month)", data))[:, 0, 0], table.date.dt.month)
        with pytest.raises(InputError, match="'date' holds dates"):
            from_formula("y ~ x + date", data)


def test_later_tables_get_the_transforms_that_were_learnt(tmp_path):
    past = from_formula("np.log(y) ~ center(x) + lag(x) + C(regime) + kind", PAST, "firm", "year")
    x = by_year(TABLE.x)
    columns = (
        x - x[:12].mean(),
        x.shift(),
        *map(by_year, (TABLE.regime == 1, TABLE.regime == 2, TABLE.kind == "odd")),
    )
    whole = past
    for data in (LATER[LATER.year == 2012][::-1], written(tmp_path, LATER[LATER.year > 2012].to_csv())):
        whole = whole.extended(following(whole, data))
    assert_allclose(whole.read_raw()[0], np.log(by_year(TABLE.y)))
    assert_allclose(terms(whole)[1:], np.stack(columns, axis=2)[1:])


def test_forecast_append_and_update_agree_with_the_built_regressors(tmp_path):
    noise, model = Noise([1.0], 0.01), TVPSUR.from_formula("np.log(y) ~ center(x) + lag(x)", ONE[:12])
    results = model.filter(noise, store=tmp_path / "run")
    built = pd.DataFrame({"center(x)": ONE.x - ONE.x[:12].mean(), "lag(x)": ONE.x.shift()})[12:]
    loaded, logs = tvpdist.load(tmp_path / "run"), np.log(ONE.y[12:]).rename("np.log(y)")
    for x in (ONE[12:], ONE[12:].reset_index()[::-1], {"x": ONE.x[12:].tolist()}, ONE.x[12:], built):
        assert_close(results.forecast(x).mean, loaded.forecast(built).mean)
    results = model.filter(noise)
    expected, state = results.append(logs, built), results.state
    assert_close(results.append(ONE[12:]).params, expected.params)
    assert_close(results.append(ONE.y[12:], ONE[["x"]][:11:-1]).params, expected.params)
    for year in (2012, 2013):
        state = state.update(ONE.loc[year])
    assert_close(state.update(ONE[14:]).params, expected.params.iloc[-1])

    for stored in (loaded, pickle.loads(pickle.dumps(results))):
        with pytest.raises(InputError, match="never taken from a store"):
            stored.append(ONE[12:])
        with pytest.raises(InputError, match="y is named 'y', but the equation is 'np.log"):
            stored.append(ONE.y[12:], built)


def test_a_formula_of_lags_forecasts_one_step_without_x():
    results = TVPSUR.from_formula("y ~ lag(y)", ONE).filter(Noise([1.0], 0.0))
    assert_close(results.forecast().mean.iloc[0, 0], results.params.iloc[-1] @ [1, ONE.y.iloc[-1]])
    with pytest.raises(InputError, match="needs x"):
        TVPSUR.from_formula("y ~ x", ONE).filter(Noise([1.0], 0.0)).forecast(steps=2)


@pytest.mark.parametrize(
    ("text", "later", "message"),
    [
        ("y ~ kind", LATER.assign(kind="new"), "no coefficient for: .*'new'"),
        ("y ~ I(x - x.mean())", LATER, "change the earlier values"),
        ("y ~ np.log(x)", LATER.drop(columns="x"), "no column 'x'"),
        ("y ~ x", LATER.assign(firm="C"), "'C', which the model lacks"),
    ],
)
def test_later_tables_that_a_formula_cannot_serve_are_refused(text, later, message):
    with pytest.raises(InputError, match=message):
        following(from_formula(text, PAST, "firm", "year"), later)


def test_a_y_named_as_both_the_equation_and_its_variable_is_doubted():
    with pytest.warns(DataWarning, match="taken to be 'np.log"):
        following(from_formula({"y": "np.log(y) ~ x"}, ONE[:12]), ONE.y[12:], ONE[["x"]][12:])
