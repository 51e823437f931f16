"""Whatever carries dates or names is aligned by them, or refused."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.compare import assert_close
from tvpdist import TVPSUR, InputError, Noise, StoreError
from tvpdist.errors import DataWarning
from tvpdist.noise import checked, checked_prior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
TIME = pd.date_range("2015-01-31", periods=14, freq="ME", name="date")
NAMES, REGRESSORS = ["b", "c", "a"], ["const", "v", "u"]
Y = pd.DataFrame(RANDOM.normal(size=(14, 3)), TIME, NAMES)
X = pd.DataFrame(RANDOM.normal(size=(14, 3)), TIME, REGRESSORS).assign(const=1.0)
SCALE = pd.DataFrame(RANDOM.uniform(0.5, 2, (14, 3)), TIME, NAMES)
SIGMA = pd.DataFrame(np.diag([1.0, 2.0, 3.0]) + 0.4, NAMES, NAMES)
EACH = pd.DataFrame(RANDOM.uniform(0.01, 0.1, (3, 3)), NAMES, REGRESSORS)
BLOCK = pd.DataFrame(np.diag([0.03, 0.02, 0.01]) + 0.005, REGRESSORS, REGRESSORS)
WIDE = Y.join(X[["v", "u"]])
LONG = WIDE.reset_index().melt(["date", "v", "u"], var_name="firm", value_name="y")
NOISE = Noise(SIGMA.to_numpy(), 0.01)


def shuffler(seed):
    """Shuffles the rows and columns of a table, and the items of a dict, at every depth."""
    rng = np.random.default_rng(seed)

    def shuffled(data):
        if np.isscalar(data):
            return data
        if isinstance(data, dict):
            return {
                name: shuffled(data[name]) for name in map(list(data).__getitem__, rng.permutation(len(data)))
            }
        data = data.iloc[rng.permutation(len(data))]
        return data.iloc[:, rng.permutation(data.shape[1])] if data.ndim == 2 else data

    return shuffled


def table(rows, long):
    return LONG[LONG.date.isin(TIME[rows])] if long else WIDE.iloc[rows]


WAYS = {
    "arrays": (
        lambda s, rows, **prior: TVPSUR(*WAYS["arrays"][1](s, rows), **prior),
        lambda s, rows: (s(Y.iloc[rows]), s(dict.fromkeys(NAMES, X.iloc[rows]))),
    ),
    "wide": (
        lambda s, rows, **prior: TVPSUR.from_wide(s(table(rows, False)), x=["v", "u"], **prior),
        lambda s, rows: (s(table(rows, False)),),
    ),
    "long": (
        lambda s, rows, **prior: TVPSUR.from_long(
            s(table(rows, True)), "firm", "date", "y", ["v", "u"], **prior
        ),
        lambda s, rows: (s(table(rows, True)),),
    ),
    "formula": (
        lambda s, rows, **prior: TVPSUR.from_formula(
            "y ~ v + u", s(table(rows, True)), "firm", "date", **prior
        ),
        lambda s, rows: (s(table(rows, True)),),
    ),
}
#: Each form of a number for every coefficient, with the 3 × 3 numbers that it stands for.
FORMS = [
    (EACH, EACH),
    (EACH.stack(), EACH),
    (dict(EACH.iterrows()), EACH),
    (EACH.T.to_dict(), EACH),
    (EACH.iloc[0], EACH.iloc[[0, 0, 0]]),
    (EACH.iloc[0].to_dict(), EACH.iloc[[0, 0, 0]]),
    (EACH["v"], EACH[["v", "v", "v"]]),
]


def in_order(numbers):
    """By equation and regressor, as the unshuffled arrays have them."""
    if isinstance(numbers, pd.Series):
        return in_order(numbers.to_frame().T).iloc[0]
    if numbers.columns.nlevels == 1:
        return numbers[NAMES]
    return numbers.rename(columns={"Intercept": "const"})[list(EACH.stack().index)]


@pytest.mark.parametrize(("seed", "way"), list(enumerate([*WAYS] * 2)))
def test_shuffling_any_labelled_argument_changes_no_result(way, seed):
    s, (model, later), drift, mean = shuffler(seed), WAYS[way], FORMS[seed - 1], FORMS[seed - 3]
    y, x, scale = Y.to_numpy(), X.to_numpy(), SCALE.to_numpy()
    prior = mean[1].to_numpy().ravel(), [BLOCK.to_numpy()] * 3
    noise = Noise(SIGMA.to_numpy(), drift[1].to_numpy().ravel(), scale[:10])
    plain = TVPSUR(y[:10], x[:10], prior).filter(noise)
    results = model(s, slice(10), prior=(s(mean[0]), s(BLOCK))).filter(Noise(s(SIGMA), s(drift[0]), s(SCALE)))
    assert_close(in_order(results.params), plain.params)

    ahead, expected = later(s, slice(10, 14)), plain.forecast(x[10:], scale=scale[10:])
    forecast = results.forecast(ahead[-1], scale=s(SCALE))
    assert_close((in_order(forecast.mean), in_order(forecast.se)), (expected.mean, expected.se))
    whole = plain.append(y[10:], x[10:], scale=scale[10:])
    assert_close(in_order(results.append(*ahead, scale=s(SCALE[8:])).bse), whole.bse)
    state = results.state.update(*later(s, slice(10, 11)), scale=s(SCALE.iloc[10]))
    assert_close(in_order(state.params), whole.params.iloc[10])
    mask = pd.Series(np.arange(10) == 7, TIME[:10]), pd.Series([False, True, False], NAMES)
    assert_close(in_order(results.drop(*map(s, mask)).params), plain.drop(7, 1).params)


@pytest.mark.parametrize("seed", range(3))
def test_shuffling_relative_drifts_changes_nothing(seed):
    s, model, variances = shuffler(seed), TVPSUR(Y, X), np.diag(SIGMA)[:, None]
    cases = [(s(SIGMA), 0.1, np.full((3, 3), 0.1)), *((s(SIGMA), s(form), own) for form, own in FORMS)]
    for sigma, ratios, expected in [*cases, (SIGMA.to_numpy(), s(EACH["v"]), FORMS[-1][1])]:
        blocks = checked(
            model._placed(Noise.relative(sigma, ratios)), model._panel.layout, 14
        ).state_equation.drift_blocks
        assert_close(blocks.sum(axis=1), np.ravel(variances * expected))


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (pd.Series({"const": 1.0, "v": 2.0}), "no regressor of equation 'b' called 'u'"),
        (EACH.drop(index="c"), "no equation 'c'"),
    ],
)
def test_a_prior_that_lacks_a_name_is_refused(mean, message):
    with pytest.raises(InputError, match=f"the prior's mean has {message}"):
        checked_prior((mean, 1.0), TVPSUR(Y, X)._panel.layout)


def test_a_scale_follows_its_rows_however_they_are_labelled(tmp_path):
    data = WIDE.assign(sd=SCALE.a)[::-1]
    expected = TVPSUR(Y, X).filter(Noise(SIGMA, 0.01, SCALE.a.to_numpy())).params
    numbered = data.reset_index()
    Noise(SIGMA, 0.01, data.sd).save(tmp_path / "noise.json")
    scales = (
        data.sd,
        data[["sd"]],
        data.sd.to_period("M"),
        data.sd.to_xarray(),
        pl.from_pandas(numbered[["date", "sd"]]),
    )
    cases = [(data, Noise(SIGMA, 0.01, scale)) for scale in scales]
    cases += [(numbered, Noise(SIGMA, 0.01, numbered.sd)), (data, Noise.load(tmp_path / "noise.json"))]
    cases += [(data, Noise(SIGMA, 0.01, pd.concat(dict.fromkeys(NAMES, data.sd))))]
    for rows, noise in cases:
        assert_close(TVPSUR.from_wide(rows, NAMES, ["v", "u"]).filter(noise).params, expected)
    model = TVPSUR.from_wide(data, NAMES, ["v", "u"])
    assert_close(model.estimate_noise("diagonal", constant=REGRESSORS, scale=data.sd).scale[:, 0], SCALE.a)
    with pytest.warns(DataWarning, match="scale has no dates"):
        model.filter(Noise(SIGMA, 0.01, data.sd.to_numpy()))
    with pytest.raises(InputError, match="scale has no row for 2015-01-31"):
        model.filter(Noise(SIGMA, 0.01, SCALE.shift(1, freq="ME")))


def test_a_scale_needs_no_row_for_a_period_without_data():
    results = TVPSUR(Y.drop(TIME[5]), X.drop(TIME[5])).filter(Noise(SIGMA, 0.01, SCALE.drop(TIME[5])))
    assert_close(results.params, TVPSUR(Y, X).filter(Noise(SIGMA, 0.01, SCALE)).drop(5).params)
    seen = Y > -1
    ragged = TVPSUR(Y.where(seen), X)
    assert_close(*(ragged.filter(Noise(SIGMA, 0.01, scale)).params for scale in (SCALE.where(seen), SCALE)))
    with pytest.raises(InputError, match="got nan at 2015-01-31, where 'b' is observed"):
        ragged.filter(Noise(SIGMA, 0.01, SCALE.shift()))
    assert_close(TVPSUR.from_var(Y, 2)._placed(Noise(SIGMA, 0.01, SCALE)).scale, SCALE[2:])


def test_a_store_knows_its_periods_in_another_spelling(tmp_path):
    first = TVPSUR(Y, X).filter(NOISE, store=tmp_path / "run")
    again = TVPSUR(Y.to_period("M"), X).filter(NOISE, store=tmp_path / "run")
    assert_close(again.params, first.params)
    with pytest.raises(StoreError, match="on other data"):
        TVPSUR(Y.shift(1, freq="ME"), X.to_numpy()).filter(NOISE, store=tmp_path / "run")


def test_forecast_rows_keep_their_dates():
    results = TVPSUR(Y[:10], X[:10]).filter(NOISE)
    expected = results.forecast(X[10:].to_numpy())
    with pytest.warns(DataWarning, match="2 rows in the sample"):
        pd.testing.assert_frame_equal(results.forecast(X[8:]).se, expected.se, check_freq=False)
    for time in (TIME.to_period("M"), TIME.strftime("%Y%m").astype(int), TIME.strftime("%Y-%m-01")):
        assert_close(results.forecast(X.set_axis(time)[12:]).se, expected.se[2:])
    assert_close(results.forecast(X.iloc[13]).se, expected.se[3:])
    with pytest.raises(InputError, match="one kind and frequency"):
        results.forecast(X[10:].set_axis(range(2016, 2020)))


@pytest.mark.parametrize(
    "time",
    [
        pd.Index(range(1990, 2004)),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 15)]),
        pd.period_range("2000Q1", periods=14, freq="Q").astype(str),
        pd.Index(range(1, 15), name="t"),
    ],
    ids=["years", "dates", "text", "counters"],
)
def test_an_update_is_placed_by_its_date(time):
    y, x = Y.set_axis(time), X.set_axis(time)
    state = TVPSUR(y[:10], x[:10]).filter(NOISE).state
    expected = TVPSUR(Y, X).filter(NOISE).drop([10, 11, 12]).bse.iloc[-1]
    assert_close(state.update(y.iloc[13], x.iloc[13]).bse, expected)
    assert_close(state.update(y[13:], x[13:].to_numpy()).bse, expected)
    with pytest.raises(InputError, match="already runs to"):
        state.update(y.iloc[9], x.iloc[9])


def test_an_update_takes_row_numbers_for_no_dates_and_refuses_two_dates():
    state = TVPSUR(Y[:10], X[:10]).filter(NOISE).state
    expected = state.update(Y.iloc[10], X.iloc[10]).params
    assert_close(state.update(Y.iloc[10].rename(3), X.iloc[10].rename(3)).params, expected)
    with pytest.raises(InputError, match="not of one period: 2015-11-30 and 2015-12-31"):
        state.update(Y.iloc[10], X.iloc[11])


@pytest.mark.parametrize("library", [pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy(), pa.table])
def test_polars_and_arrow_tables_have_their_names(library):
    def foreign(frame):
        return library(frame.reset_index(drop=frame.index.name is None)[::-1].reset_index(drop=True))

    expected = TVPSUR(Y[:10], X[:10]).filter(NOISE)
    whole, forecast = expected.append(Y[10:], X[10:]), expected.forecast(X[10:])
    for model, later in (
        (TVPSUR(foreign(Y[:10]), foreign(X[:10])), (Y, X.iloc[:, ::-1])),
        (TVPSUR.from_wide(foreign(WIDE[:10]), x=["v", "u"]), (WIDE,)),
        (TVPSUR.from_formula("b + c + a ~ v + u", foreign(WIDE[:10])), (WIDE,)),
    ):
        results, later = model.filter(NOISE), [foreign(frame[10:]) for frame in later]
        assert_close(results.append(*later).params, whole.params)
        assert_close(results.forecast(later[-1]).mean, forecast.mean)
    long = TVPSUR.from_long(foreign(LONG), "firm", "date", "y", ["v", "u"]).filter(Noise(SIGMA, 0.01))
    assert_close(in_order(long.params), whole.params)
    assert TVPSUR.from_var(foreign(Y))._panel.layout.equations == tuple(NAMES)


def test_columns_without_dates_follow_the_rows_of_those_with_them():
    results = TVPSUR(Y.b[:10], pl.from_pandas(X[:10])).filter(Noise([1.0], 0.01))
    later = results.append(pl.Series("b", Y.b[10:]), pl.from_pandas(X[10:].iloc[:, ::-1]))
    pd.testing.assert_frame_equal(
        later.params, TVPSUR(Y.b, X).filter(Noise([1.0], 0.01)).params, check_freq=False
    )
