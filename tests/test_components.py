"""Trends, seasons and mean reversion, against statsmodels' exactly diffuse filters and published values."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import SARIMAX, UnobservedComponents
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import tvpdist
from tests.compare import assert_close, assert_same_results
from tests.store.processes import tvpdist_here
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise
from tvpdist.methods import choice

PERIODS, AHEAD = 90, 7
RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-01", periods=PERIODS + AHEAD, freq="MS")
STEPS = np.arange(len(MONTHS))
TABLE = pd.DataFrame({"x": RNG.normal(size=len(MONTHS))}, MONTHS)
TABLE["y"] = 0.1 * STEPS + np.sin(np.pi * STEPS / 6) + 0.5 * TABLE.x + 0.5 * RNG.normal(size=len(MONTHS))
TABLE.iloc[[1, 20, 21, 22, 50], 1] = np.nan
SAMPLE, FUTURE = TABLE[:PERIODS], TABLE[PERIODS:]
STRUCTURAL = Noise([0.3], {"const": 0.02, "x": 0.0, "slope": 1e-4, "seasonal": 1e-3})
ROUTES = {"default": {}, "orthogonal": {"arithmetic": "orthogonal"}}


def model_of(table=SAMPLE, **components):
    return TVPSUR.from_wide(table, "y", ["x"]).with_components(**components)


def assert_like_statsmodels(model, noise, expected, states, **options):
    """`states` has statsmodels' place of each coefficient that the two have in common."""
    ours, theirs = [("y", name) for name in states], list(states.values())
    smoothed = model.smooth(noise, **options)
    assert_close(smoothed.params[ours], expected.smoothed_state[theirs].T, 1e-7)
    assert_close(smoothed.bse[ours] ** 2, expected.smoothed_state_cov[theirs, theirs].T, 1e-7)
    filtered = model.filter(noise, **options)
    assert_close(filtered.params[ours][30:], expected.filtered_state[theirs].T[30:], 1e-7)
    assert_close(filtered.bse[ours][30:] ** 2, expected.filtered_state_cov[theirs, theirs].T[30:], 1e-7)
    assert_close([smoothed.llf, filtered.llf], [expected.llf_obs.sum()] * 2, 1e-7)
    forecast = smoothed.forecast(FUTURE[["x"]])
    their_forecast = expected.get_forecast(
        AHEAD, exog=FUTURE[["x"]].assign(const=1.0)[expected.model.exog_names]
    )
    assert_close(forecast.mean.y, their_forecast.predicted_mean, 1e-7)
    assert_close(forecast.se.y, their_forecast.se_mean, 1e-7)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("period", [12, 12.5])
def test_a_trend_and_a_season_are_unobserved_components(period, route):
    referee = UnobservedComponents(
        SAMPLE.y,
        "local linear trend",
        freq_seasonal=[{"period": period, "harmonics": 2}],
        exog=SAMPLE[["x"]],
        mle_regression=False,
        use_exact_diffuse=True,
    )
    expected = referee.smooth([0.3, 0.02, 1e-4, 1e-3])
    model = model_of(trend=True, seasonal={period: 2})
    assert_like_statsmodels(model, STRUCTURAL, expected, {"const": 0, "slope": 1, "x": 6}, **ROUTES[route])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("variance", [0.0, 0.2])
def test_a_reverting_intercept_is_a_regression_with_ar_errors(variance, route):
    exog = SAMPLE[["x"]].assign(const=1.0)
    referee = SARIMAX(
        SAMPLE.y, exog, (1, 0, 0), measurement_error=True, mle_regression=False, use_exact_diffuse=True
    )
    expected = referee.smooth([0.8, variance, 0.4])
    noise = Noise([variance], {"const": 0.4, "x": 0.0}, persistence=0.8)
    model = model_of(reverting="const")
    assert_like_statsmodels(model, noise, expected, {"x": 1, "const.mean": 2}, **ROUTES[route])


def test_the_seat_belt_law_has_its_published_effect(shared_data):
    """Durbin and Koopman (2012), section 8.2, with their variances."""
    table = pd.read_csv(shared_data / "seatbelts.csv")
    table = table.assign(y=np.log(table.drivers), price=np.log(table.PetrolPrice))[["y", "price", "law"]]
    model = TVPSUR.from_wide(table, "y", ["price", "law"]).with_components(seasonal={12: 6})
    noise = Noise([0.0037862], {"const": 0.00026768, "price": 0.0, "law": 0.0, "seasonal": 1.162e-06})
    state = model.smooth(noise).state
    assert_close([state.params["y", "law"], state.bse["y", "law"]], [-0.2377, 0.0463], 5e-5)


@pytest.mark.parametrize(
    ("persistence", "sigma"),
    [
        *((value, [0.3]) for value in (0.0, 1e-9, 1 - 1e-9, None)),
        (1e-9, FactorCovariance([[0.2**0.5]], [0.1])),
    ],
)
def test_ten_thousand_periods_stay_accurate(persistence, sigma, monkeypatch):
    """With a gap of a thousand. None is a trend. Nearly at 1, the mean is as good as unidentified."""
    monkeypatch.setattr(choice, "least_seconds", lambda *_: np.inf)
    rng = np.random.default_rng(1)
    x = np.c_[np.ones(10_000), rng.normal(2.0, 1.0, 10_000)]
    y = rng.normal(size=10_000).cumsum() * 0.1 + x[:, 1] + rng.normal(size=10_000)
    y[4000:5000] = np.nan
    table = pd.DataFrame({"y": y, "x": x[:, 1]})
    # The referee's states are the intercept, the coefficient or its distance, and the slope or the mean.
    if persistence is None:
        model = model_of(table, trend=True)
        drift, design, transition = [0.01, 1e-3, 1e-6], np.c_[x, 0 * x[:, 0]], np.eye(3) + np.eye(3, k=2)
        theirs = np.eye(3)
    else:
        model = model_of(table, reverting="x")
        drift, design, transition = [0.01, 1e-3, 0.0], np.c_[x, x[:, 1]], np.diag([1.0, persistence, 1.0])
        theirs = np.eye(3) + np.diag([0.0, 1.0], 1)
    referee = MLEModel(y, k_states=3, initialization="diffuse")
    referee["design"] = design.T[None]
    referee["transition"] = transition
    referee["selection"] = np.eye(3)
    referee["state_cov"] = np.diag(drift)
    referee["obs_cov"] = [[0.3]]
    if persistence is not None:
        start = Initialization(3)
        start.set(0, "diffuse")
        start.set(1, "stationary")
        start.set(2, "diffuse")
        referee.ssm.initialize(start)
    expected = referee.ssm.smooth()
    results = model.smooth(Noise(sigma, drift, persistence=persistence))
    means = (theirs @ expected.smoothed_state).T[10:, :2]
    variances = np.einsum("ij,jkt,ik->ti", theirs, expected.smoothed_state_cov, theirs)[10:, :2]
    assert_close((results.params.iloc[10:, :2] - means) / np.sqrt(variances), 0.0, 1e-6)
    assert_close(results.bse.iloc[10:, :2] ** 2 / variances, 1.0, 1e-4 if persistence else 1e-7)
    assert_close(results.llf, expected.llf, 1e-8)


TIMES = {
    "months": MONTHS,
    "periods": MONTHS.to_period("M"),
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "fractions of years": np.round(2001 + STEPS / 12, 3),
    "weeks": pd.date_range("2001-01-05", periods=len(MONTHS), freq="7D"),
    "hours": pd.date_range("2001-01-05", periods=len(MONTHS), freq="h", tz="Europe/Oslo"),
    "weekdays": pd.bdate_range("2001-01-05", periods=len(MONTHS)),
    "numbers": 5 * STEPS + 3,
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_season_keeps_its_phase_where_rows_are_absent(kind):
    """Also in a forecast, and even if the absent periods take no drift."""
    table = TABLE.set_axis(pd.Index(TIMES[kind], name="time"))
    noise = Noise([0.3], 0.0)
    by_hand = table.assign(sin=np.sin(np.pi * STEPS / 6), cos=np.cos(np.pi * STEPS / 6))
    expected = TVPSUR.from_wide(by_hand[:PERIODS], "y", ["x", "sin", "cos"]).smooth(noise)
    model = TVPSUR.from_wide(table[:PERIODS].dropna(), "y", ["x"], gaps="ignore")
    results = model.with_components(seasonal={12: 1}).smooth(noise)
    assert_close(results.params.iloc[-1], expected.params.iloc[-1])
    later = [PERIODS + 1, PERIODS + 4]
    forecast = results.forecast(table.iloc[later][["x"]]).mean.dropna()
    assert_close(
        forecast.y,
        by_hand.iloc[later].assign(const=1.0)[["const", "x", "sin", "cos"]] @ expected.params.iloc[-1].y,
    )


def test_a_week_has_seven_days_though_the_shop_is_shut_on_sundays():
    days = pd.date_range("2020-01-06", periods=70)
    y = pd.DataFrame({"y": np.array([3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 0.0])[days.day_of_week]}, days)
    model = TVPSUR.from_wide(y[days.day_of_week < 6], "y")
    for seasonal in ({7: 3}, {6: 3}):
        with warnings.catch_warnings(action="ignore"):  # Sundays leave one direction of the seven unknown
            forecast = model.with_components(seasonal=seasonal).smooth(Noise([1.0], 0.0)).forecast(steps=3)
        assert_close(forecast.mean.y, [3.0, 1.0, 4.0])


@pytest.mark.parametrize("index", [MONTHS, pd.Index([f"row {n}" for n in STEPS])], ids=["dates", "names"])
def test_appending_updating_and_stores_equal_one_pass(index, tmp_path):
    table = TABLE.set_axis(index)
    components = {"trend": True, "seasonal": {12: 2, 5: 1}, "reverting": "x"}
    noise = Noise([0.3], {"const": 0.02, "x": 0.01, "slope": 1e-4, "seasonal": 1e-3}, persistence={"x": 0.7})

    def built(rows):
        return TVPSUR(rows.y, rows[["x"]].assign(const=1.0)).with_components(**components)

    def later(rows):
        return rows.y, rows[["x"]]

    whole = built(table).smooth(noise)
    early = built(table[:PERIODS])
    assert_same_results(early.smooth(noise).append(*later(table[PERIODS:])), whole)
    early.smooth(noise, store=tmp_path / "run")
    assert_same_results(tvpdist.load(tmp_path / "run").append(*later(table[PERIODS - 3 :])), whole)
    state = pickle.loads(pickle.dumps(early)).filter(noise).state
    for period in range(PERIODS, len(table)):
        state.save(tmp_path / "state")
        state = tvpdist.load(tmp_path / "state").update([table.y.iloc[period]], [table.x.iloc[period], 1.0])
    assert_close(state.params, whole.state.params)
    assert_close(state.forecast(np.ones((3, 2))).se, whole.forecast(np.ones((3, 2))).se)


def test_harmonics_are_chosen_from_the_data_or_taken_from_a_noise():
    rng = np.random.default_rng(2)
    steps = np.arange(600)
    y = (
        np.sin(2 * np.pi * steps / 7)
        + np.cos(6 * np.pi * steps / 52.18)
        + 0.1 * rng.normal(size=600).cumsum()
    )
    model = TVPSUR.from_wide(pd.DataFrame({"y": y + 0.5 * rng.normal(size=600)}), "y")
    model = model.with_components(seasonal=[7, 52.18])
    assert model._panel.layout.components.seasons == ((7, 1), (52.18, 3))
    names = ["const", "sin(1,7)", "cos(1,7)", "sin(1,52.18)", "cos(1,52.18)"]
    assert list(model.filter(Noise([1.0], dict.fromkeys(names, 0.0))).params.y) == names


def test_a_frequency_of_two_seasons_comes_once():
    params = model_of(seasonal={4: 2, 12: 6}).smooth(Noise([1.0], 0.0)).params
    assert params.shape[1] == 2 + 11 and params.notna().all(axis=None)


def test_one_number_for_the_drift_leaves_the_mean_constant():
    results = model_of(reverting=["x"]).smooth(Noise([0.3], 0.1, persistence=0.5))
    assert np.ptp(results.params["y", "x.mean"]) < 1e-12 < np.ptp(results.params["y", "x"])


@pytest.mark.parametrize(
    "persistence",
    [
        [0.1, 0.2, 0.3, 0.4],
        [[0.1, 0.2], [0.3, 0.4]],
        {"b": {"x": 0.4, "const": 0.3}, "a": {"const": 0.1, "x": 0.2}},
        pd.DataFrame([[0.4, 0.3], [0.2, 0.1]], ["b", "a"], ["x", "const"]),
        pd.Series({("b", "x"): 0.4, ("a", "x"): 0.2, ("b", "const"): 0.3, ("a", "const"): 0.1}),
    ],
)
def test_a_persistence_is_labelled_as_a_drift_may_be(persistence, tmp_path):
    model = TVPSUR.from_wide(SAMPLE.assign(a=SAMPLE.y, b=-SAMPLE.y), ["a", "b"], ["x"])
    model = model.with_components(reverting=["const", "x"])
    Noise([1.0, 1.0], 0.1, persistence=persistence).save(tmp_path / "noise.json")
    again = Noise([1.0, 1.0], 0.1, persistence=Noise.load(tmp_path / "noise.json").persistence)
    transition = model.filter(again)._run.model.state_equation.transition
    assert_close(transition[[0, 1, 4, 5], [0, 1, 0, 1]], [0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("prior", [None, (0.0, 4.0)])
def test_draws_have_the_smoothed_spread(prior, monkeypatch):
    monkeypatch.delattr("tvpdist.methods.draws.singly.smoothing_errors")  # the shared gains must do
    model = TVPSUR.from_wide(SAMPLE[:30], "y", ["x"], prior=prior).with_components(trend=True, reverting="x")
    results = model.smooth(Noise([0.05], {"const": 0.02, "x": 0.3, "slope": 1e-3}, persistence=0.8))
    draws = np.asarray(results.sample(4000, seed=0))
    standardised = (draws - results.params.to_numpy()) / results.bse.to_numpy()
    assert abs(standardised.mean(axis=0)).max() < 0.08
    assert abs(standardised.std(axis=0) - 1).max() < 0.06


def test_a_season_is_shown_as_one_path():
    results = model_of(trend=True, seasonal={12: 6}).smooth(STRUCTURAL)
    season = results.fittedvalues.y - results.params.y.const - results.params.y.x * SAMPLE.x
    figure = results.plot()
    assert [axes.get_title() for axes in figure.axes] == ["y: const", "y: x", "y: slope", "y: seasonal(12)"]
    assert_close(figure.axes[3].lines[0].get_ydata(), season)
    assert results.plot(regressors="sin(2,12)").axes[0].get_title() == "y: sin(2,12)"
    summary = str(results.summary())
    assert "seasonal(12)" in summary and "sin(" not in summary and "a trend, a season of 12" in summary


def test_a_reverting_spread_is_not_taken_for_drift():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(400, 40)).cumsum(axis=0)
    spread = lfilter([1.0], [1.0, -0.9], rng.normal(size=(500, 40)), axis=0)[100:]
    model = TVPSUR(2 * x + spread, np.dstack([np.ones_like(x), x])).with_components(reverting="const")
    results = model.smooth(Noise(np.zeros(40), [1.0, 0.0, 0.0] * 40, persistence=0.9))
    assert (results.diagnostics().drift_p < 0.05).sum() <= 5


def test_the_command_takes_components(tmp_path):
    SAMPLE.rename_axis("month").to_csv(tmp_path / "data.csv")
    noise = Noise([0.3], {"const": 0.02, "x": 0.01, "slope": 1e-4, "seasonal": 1e-3}, persistence=0.7)
    noise.save(tmp_path / "noise.json")
    files = [tmp_path / "data.csv", "--noise", tmp_path / "noise.json", "--out", tmp_path / "run"]
    flags = "--y y --x x --trend --seasonal 12:2 --reverting x"
    outcome = tvpdist_here("fit", *files, *flags.split())
    assert "Persistence: x 0.7" in outcome.stdout
    expected = model_of(trend=True, seasonal={12: 2}, reverting="x").smooth(noise)
    assert_same_results(tvpdist.load(tmp_path / "run"), expected)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: TVPSUR(SAMPLE.y, SAMPLE.x).with_components(trend=True), "has no intercept"),
        (lambda: model_of(seasonal=1.5), "at least 2"),
        (lambda: model_of(seasonal=True), "at least 2"),
        (lambda: model_of(seasonal={12: 7}), "from 1 to 6 harmonics"),
        (lambda: model_of(reverting="z"), "no regressor"),
        (lambda: model_of(trend=True, reverting="const"), "cannot both"),
        (lambda: TVPSUR.from_var(SAMPLE).with_components(trend=True), "VAR"),
        (lambda: TVPSUR.from_wide(SAMPLE.assign(slope=1), "y", "slope").with_components(True), "rename"),
        (lambda: Noise([1.0], 0.1, persistence=1.0), "below 1"),
        (lambda: Noise([1.0], 0.1, persistence={"x": -0.1}), "at least 0"),
        (lambda: Noise([1.0], 0.1, persistence=np.nan), "below 1"),
        (lambda: model_of(reverting="x").filter(Noise([1.0], 0.1)), "needs a persistence"),
        (lambda: model_of(reverting="x").filter(Noise([1.0], 0.1, persistence={"z": 0.5})), "persistence"),
        (lambda: model_of(reverting="x").filter(Noise([1.0], 0.1, persistence=[0.5] * 3)), "one for each"),
        (
            lambda: model_of().filter(Noise([1.0], 0.1, persistence=0.5)),
            "no coefficient of the model reverts",
        ),
        (lambda: model_of(trend=True).filter(Noise([1.0], 0.0, forgetting=0.9)), "forgetting cannot"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
