"""`constrain` and `wald_test`, against restricted GLS, linearmodels and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_results
from tests.simulate import covariance, random_case, regressors, run
from tests.store.processes import tvpdist_here
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise
from tvpdist.noise.constraints.reading import Request, read_constraints
from tvpdist.panel.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore:.*(identified|one-step error)")


def some_constraints(rng, widths, kind):
    size = sum(widths)
    R = rng.normal(size=(rng.integers(1, size + 1), size))
    if kind == "sparse":
        R = np.sign(R) * (rng.random(R.shape) < 2 / size)
    if kind == "within":
        R *= np.repeat(np.arange(len(widths)), widths) == rng.integers(len(widths), size=(len(R), 1))
    independent = [
        i for i in range(len(R)) if np.linalg.matrix_rank(R[: i + 1]) > np.linalg.matrix_rank(R[:i])
    ]
    R = R[independent] if independent else np.eye(size)[:1]
    return R, rng.normal(size=len(R))


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=4),
    st.integers(0, 2**31),
    st.sampled_from(["dense", "sparse", "within"]),
    st.fixed_dictionaries(
        {
            "sigma": st.sampled_from(["dense", "diagonal"]),
            "drift": st.sampled_from(["blocks", "diagonal", "singular", "zero", "coupled"]),
            "prior": st.sampled_from([None, None, "diagonal", "full"]),
            "missing": st.sampled_from([0.0, 0.3]),
            "awkward": st.booleans(),
        }
    ),
    st.sampled_from(["filter", "smooth", 4]),
)
def test_every_period_is_restricted_gls(widths, seed, kind, features, job):
    case = random_case(seed, widths, 7, **features)
    R, q = some_constraints(np.random.default_rng(seed), widths, kind)
    results = run(case.model().constrain((R, q)), job, case.noise())
    params, bse = case.restricted(R, q).path(job)
    assert_close(results.params, params, 1e-7)
    assert_close(results.bse**2, bse**2, 1e-7)


def stores(periods=16, count=3, seed=0):
    """y and x for equations a, b, c, ... with the regressors const, price and wage."""
    rng = np.random.default_rng(seed)
    names = list("abcdefgh"[:count]) if count <= 8 else list(range(count))
    x = regressors(rng, [3] * count, periods)
    y = np.column_stack([own.sum(axis=1) for own in x]) + rng.normal(size=(periods, count))
    tables = {
        name: pd.DataFrame(own, columns=["const", "price", "wage"])
        for name, own in zip(names, x, strict=True)
    }
    return pd.DataFrame(y, columns=names), tables


def rows(x, periods):
    return {name: table.iloc[periods] for name, table in x.items()}


SIGMA = 0.5 + np.eye(3)
PRIORS = pytest.mark.parametrize("prior", [None, (0.0, 2.0)], ids=["diffuse", "prior"])


def pooled(y, x):
    """The system with one price coefficient as a single regression, a period at a time."""
    basis = np.delete(np.eye(9), [4, 7], axis=1)
    basis[[4, 7], 1] = 1.0
    design = np.stack([linalg.block_diag(*[own.iloc[t] for own in x.values()]) for t in range(len(y))])
    return basis, design @ basis


def test_the_errors_and_the_likelihood_are_those_of_the_substituted_model():
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    y, x = stores()
    y.iloc[5, 1] = np.nan
    scale = np.random.default_rng(1).uniform(0.5, 2, y.shape)
    basis, design = pooled(y, x)
    referee = MLEModel(y.to_numpy(), k_states=7, initialization="diffuse")
    referee["design"] = design.transpose(1, 2, 0)
    referee["transition"] = referee["selection"] = np.eye(7)
    referee["state_cov"] = np.diag([0.03, 0.01 + 0.02, 0.03, 0.03, 0.03, 0.03, 0.03])
    referee["obs_cov"] = (SIGMA * scale[:, :, None] * scale[:, None, :]).transpose(1, 2, 0)
    expected = referee.ssm.smooth()
    noise = Noise(SIGMA, 0.03, scale, common_drift={"price": 0.02})
    results = TVPSUR(y, x).constrain(common="price").smooth(noise)
    assert_close(results.params, expected.smoothed_state.T @ basis.T, 1e-8)
    assert_close(results.llf, expected.llf, 1e-8)
    assert_close(results.llf_obs[4:], expected.llf_obs[4:], 1e-8)
    errors = y.to_numpy() - np.einsum("tgk,kt->tg", design, expected.predicted_state[:, :-1])
    assert_close(results.forecasts_error[4:], errors[4:], 1e-8)
    spread = np.einsum("tgk,klt,tgl->tg", design, expected.predicted_state_cov[:, :, :-1], design)
    deviations = np.sqrt(spread + SIGMA.diagonal() * scale**2)
    assert_close(results.standardized_forecasts_error[4:], (errors / deviations)[4:], 1e-8)


@PRIORS
def test_with_forgetting_the_filter_is_discounted_restricted_gls(prior):
    y, x = stores(200)
    basis, design = pooled(y, x)
    model, noise = TVPSUR(y, x, prior).constrain(common=["price"]), Noise(SIGMA, 0.0, forgetting=0.9)
    white = np.linalg.cholesky(np.linalg.inv(SIGMA)).T * 0.9 ** (np.arange(199, -1, -1)[:, None, None] / 2)
    expected = np.linalg.lstsq((white @ design).reshape(-1, 7), (white @ y.to_numpy()[:, :, None]).ravel())[0]
    filtered, smoothed = model.filter(noise).params.to_numpy(), model.smooth(noise).params.to_numpy()
    assert_close(filtered[-1], basis @ expected, 1e-8)
    assert_close(smoothed[3:-1], 0.1 * filtered[3:-1] + 0.9 * smoothed[4:])


def test_constraints_identify_what_the_data_cannot():
    """A full set of dummies beside an intercept, and a store with a single period."""
    y, x = stores(12)
    dummies = pd.DataFrame(np.eye(2)[np.arange(12) % 2], columns=["even", "odd"])
    y.iloc[1:, 2] = np.nan
    x = {name: own.join(dummies) for name, own in x.items()}
    model = TVPSUR(y, x).constrain("even + odd = 0", common=["price", "wage", "even"])
    results = model.smooth(Noise(SIGMA, 0.01))
    assert np.isfinite(results.bse).all(axis=None)
    draws = results.sample(30, seed=0).to_numpy()
    assert_close(draws[:, :, 3] + draws[:, :, 14], 0.0)
    assert 0.6 < np.mean(draws.std(axis=0) / results.bse.to_numpy()) < 1.4


@PRIORS
@pytest.mark.parametrize("job", ["filter", "smooth", 6])
def test_runs_and_states_keep_the_constraints(prior, job, tmp_path):
    y, x = stores()
    noise = Noise(SIGMA, 0.03)

    def model(periods):
        return TVPSUR(y[periods], rows(x, periods), prior).constrain("const + wage = 2", common="price")

    whole = run(model(slice(None)), job, noise)
    early = run(model(slice(13)), job, noise, store=tmp_path / "run", checkpoint_every=4)
    early.state.save(tmp_path / "state")
    later = y[13:], rows(x, slice(13, None))
    assert_same_results(run(model(slice(13)), job, noise).append(*later), whole)
    with pytest.raises(tvpdist.StoreError, match="constraints"):
        run(model(slice(13)).constrain("a[wage] = 0"), job, noise, store=tmp_path / "run")
    assert_same_results(tvpdist.load(tmp_path / "run").append(*later), whole)
    assert "under 5 constraints" in str(whole.summary())
    assert_close(np.sqrt(np.diag(whole.cov_params(8))), whole.bse.iloc[8])
    if job != 6:
        state = tvpdist.load(tmp_path / "state")
        for t in range(13, 16):
            state = state.update(y.iloc[t].to_numpy(), [own.iloc[t].to_numpy() for own in x.values()])
        assert_close(state.params, whole.params.iloc[-1])
        assert_close(state.cov_params(), whole.cov_params())
    if job == "smooth":
        assert_close(model(slice(None)).afresh(noise, 5).params, whole.params.iloc[5])
    # The constraints belong to the model, and do not come along with its noise.
    assert_same_results(run(TVPSUR(y, x, prior), job, whole.noise), run(TVPSUR(y, x, prior), job, noise))


@PRIORS
def test_forecasts_and_draws(prior):
    y, x = stores()
    model, noise = TVPSUR(y[:15], rows(x, slice(15)), prior).constrain(common="price"), Noise(SIGMA, 0.03)
    results = model.smooth(noise)
    forecast = results.forecast(rows(x, slice(15, None)))
    longer = results.append(y[15:], rows(x, slice(15, None)))
    assert_close(y[15:] - forecast.mean, longer.forecasts_error[15:])
    assert_close((y[15:] - forecast.mean) / forecast.se, longer.standardized_forecasts_error[15:])
    density = stats.multivariate_normal(forecast.mean.iloc[0], forecast.cov()).logpdf(y.iloc[15])
    assert_close(density, longer.llf_obs.iloc[-1])
    draws = results.sample(4000, seed=0).to_numpy()
    assert_close(draws[:, :, 1], draws[:, :, 7])
    assert_close(draws.std(axis=0) / results.bse.to_numpy(), 1.0, 0.03)


@pytest.mark.parametrize("sigma", [np.ones(5000), FactorCovariance(np.ones(5000), np.ones(5000))])
def test_a_common_coefficient_in_a_wide_panel_is_the_within_estimator(sigma):
    rng = np.random.default_rng(0)
    x = np.stack([np.ones((5, 5000)), rng.normal(size=(5, 5000))], axis=2)
    y = rng.normal(size=5000) + 2 * x[:, :, 1] + rng.normal(size=(5, 5000))
    results = TVPSUR(y, x, prior=(0.0, 1e8)).constrain(common="x1").smooth(Noise(sigma, 0.0), memory="200MB")
    price = x[:, :, 1] - x[:, :, 1].mean(axis=0)
    if isinstance(sigma, FactorCovariance):  # so many equations reveal each period's common shock
        price -= price.mean(axis=1, keepdims=True)
    assert_close(results.params.iloc[:, 1::2], float((price * y).sum() / (price**2).sum()), 1e-6)
    assert_close(results.bse.iloc[:, 1::2] * np.sqrt((price**2).sum()), 1.0, 1e-4)


def test_without_a_prior_style_weights_stay_separate_and_a_common_coefficient_needs_the_whole_state():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(6, 2)), rng.normal(size=(6, 3000))
    model, noise = TVPSUR(y, x), Noise(np.ones(3000), 0.02)
    results = model.constrain("x0 + x1 = 1").filter(noise, memory="200MB")
    substituted = TVPSUR(y - x[:, 1:], x[:, :1] - x[:, 1:]).filter(Noise(np.ones(3000), 0.01))
    assert_close(results.params.iloc[:, ::2], substituted.params)
    assert_close(results.bse.iloc[:, 1::2], substituted.bse)
    assert_close(results.llf, substituted.llf)
    with pytest.raises(InputError, match="give the model a prior"):
        model.constrain(common="x0").filter(noise, memory="200MB")


@pytest.mark.parametrize("estimator", ["ml", "bayes"])
def test_an_estimated_noise_lets_a_common_coefficient_drift_as_much_as_it_does(estimator):
    y, x = stores(150, 6)
    walk = 0.1 * np.random.default_rng(1).normal(size=150).cumsum()
    y += np.column_stack([walk * own["price"] for own in x.values()])
    results = TVPSUR(y, x).constrain(common="price").fit(estimator=estimator)
    slopes, bse = (table.xs("price", axis=1, level=1) for table in (results.params, results.bse))
    assert_close(slopes.sub(slopes["a"], axis=0), 0.0)
    assert 0.005 < results.noise.common_drift.loc["price", "price"] < 0.02
    assert np.mean(abs(slopes["a"] - 1 - walk) < 1.96 * bse["a"]) > 0.88


def test_a_back_test_imposes_them():
    y, x = stores(30)
    model = TVPSUR(y, x).constrain(common=["price", "wage"])
    early = TVPSUR(y[:20], rows(x, slice(20))).constrain(common=["price", "wage"])
    expected = model.filter(early.estimate_noise(estimator="bayes")).forecasts_error[20:]
    assert_close(model.backtest(20, estimator="bayes").errors, expected)


def test_with_components():
    y, x = stores(30)
    noise = Noise(SIGMA, 0.01)
    seasonal = TVPSUR(y, x).with_components(seasonal={6: 2}).constrain(common="seasonal").smooth(noise).params
    assert_close(seasonal["a"].iloc[:, 3:], seasonal["c"].iloc[:, 3:])
    R = pd.DataFrame([[1.0, -1.0]], columns=pd.MultiIndex.from_product([["a", "c"], ["wage"]]))
    trending = TVPSUR(y, x).constrain((R, 0.5)).with_components(trend=True)
    params = trending.smooth(noise).params
    assert_close(params["a", "wage"] - params["c", "wage"], 0.5)
    with pytest.raises(InputError, match="constrain the slope"):
        trending.constrain(common="const").smooth(noise)
    params = trending.constrain(common=["const", "slope"]).smooth(noise).params
    assert_close(params["a", "const"], params["b", "const"])


LAYOUT = Layout(["General Motors", 7, "a-b"], [["const", "log(p)", "L1.y"]] * 2 + [["const", "p", "p-1"]])


@pytest.mark.parametrize(
    ("text", "R", "q"),
    [
        ("General Motors[log(p)] = 7[ log(p) ]", {1: 1, 4: -1}, 0),
        ("2 * a-b[p-1] - a-b[p] / 4 + 1e-1 == -(a-b[const] - 3) * 2", {8: 2, 7: -0.25, 6: 2}, 5.9),
        ("p-1 = p - 1", {8: 1, 7: -1}, -1),
    ],
)
def test_names_need_no_quotes(text, R, q):
    found = read_constraints(LAYOUT, [Request(LAYOUT, text)])
    row = pd.Series(R).reindex(range(9), fill_value=0.0).to_numpy()
    pivot = row[found.dependent[0]]
    assert_close(found.matrix.toarray(), row[None] / pivot)
    assert_close(found.values, [q / pivot])


def test_what_follows_from_other_constraints_is_dropped():
    texts = ["const = 1", "7[const] = a-b[const] = General Motors[const], log(p) + L1.y = 0"]
    assert len(read_constraints(LAYOUT, [Request(LAYOUT, texts, ["const"])])) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"constraints": "a[prise] = 1"},
            "'a\\[prise\\] = 1'.*equation 'a' has no regressor 'prise'.*'price'",
        ),
        ({"constraints": "z[price] = 1"}, "no equation 'z'"),
        ({"constraints": "wages + price = 1"}, "no regressor 'wages'; did you mean 'wage'"),
        ({"common": ["prices"]}, "common=.*no regressor 'prices'"),
        ({"constraints": "price + wage"}, "no = sign"),
        ({"constraints": "2 price = 1"}, "operator is missing"),
        ({"constraints": "price * wage = 1"}, "multiplied by a number"),
        ({"constraints": "price = "}, "is missing"),
        ({"constraints": "a[price = 1"}, "no regressor"),
        ({"constraints": "price - price = 1"}, "cannot hold"),
        (
            {"constraints": ["a[price] = 1", "c[wage] = 0", "b[price] = 2"], "common": "price"},
            "'b\\[price\\] = 2' contradicts 'a\\[price\\] = 1', 'common price';",
        ),
        ({"constraints": (np.ones((2, 9)), [1, 2])}, "'row 1 of R' contradicts 'row 0 of R'"),
        ({"constraints": (np.ones((2, 8)), 0)}, "R must have 9 columns"),
        ({"constraints": (sparse.eye_array(9), [1, 2])}, "q must have 9 values"),
        ({"constraints": (np.full(9, np.nan), 0)}, "R must be finite"),
        ({"constraints": np.ones((2, 9))}, "a pair \\(R, q\\)"),
    ],
)
def test_bad_constraints_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        TVPSUR(*stores()).constrain(**arguments)


def test_a_prior_that_contradicts_them_is_refused():
    model = TVPSUR(*stores(), prior=(0.0, {"const": 1.0, "price": 0.0, "wage": 0.0}))
    with pytest.raises(InputError, match="prior contradicts"):
        model.constrain("price + wage = 1").smooth(Noise(SIGMA, 0.0))


SYMMETRY = ["sK[pL] = sL[pK]", "sK[pE] = sE[pK]", "sL[pE] = sE[pL]"]
#: From linearmodels 7.1: SUR with these constraints, fit(method="gls", cov_type="unadjusted").
ITS_SIGMA = [
    [9.353249984569911e-06, 7.090331695354947e-06, 3.2729373095289993e-06],
    [7.090331695354947e-06, 2.685234456224063e-05, 1.7251192596879943e-07],
    [3.2729373095289993e-06, 1.7251192596879943e-07, 3.7512957213161436e-06],
]
ITS_PARAMS = [
    [0.05682400224906, 0.02987036025640, 0.00002207618043, -0.00820348072725],
    [0.25354582772940, 0.00002207618043, 0.07487718959586, -0.00321190828346],
    [0.04383281451068, -0.00820348072725, -0.00321190828346, 0.02938302704868],
]
#: With iterate=True.
ITS_ITERATED = [
    [0.056892, 0.029483, -0.000047, -0.010675],
    [0.253438, -0.000047, 0.075433, -0.004756],
    [0.044410, -0.010675, -0.004756, 0.018339],
]
ITS_ERRORS = [
    [0.001307206513, 0.005750185020, 0.003674830101, 0.004060894556],
    [0.001987279361, 0.003674830101, 0.006393546334, 0.002748090213],
    [0.001048903690, 0.004060894556, 0.002748090213, 0.007405765790],
]


def test_berndt_and_woods_cost_shares(shared_data):
    data = pd.read_csv(shared_data / "berndt_wood.csv", index_col="year")
    prices = sm.add_constant(np.log(data[["pK", "pL", "pE", "pM"]]))
    shares = data[["sK", "sL", "sE"]]
    model = TVPSUR(shares, prices).constrain([*SYMMETRY, "pK + pL + pE + pM = 0"])
    results = model.smooth(Noise(ITS_SIGMA, 0.0))
    for found, expected in ((results.params, ITS_PARAMS), (results.bse, ITS_ERRORS)):
        assert_close(found.iloc[0].to_numpy().reshape(3, 5)[:, :4], expected, 1e-11)

    # With all four shares sigma is singular, and adding up gives the fourth equation's coefficients.
    summing = np.r_[np.eye(3), -np.ones((1, 3))]
    system = TVPSUR(shares.assign(sM=1 - shares.sum(axis=1)), prices).constrain(
        [*SYMMETRY, "pK + pL + pE + pM = 0", "sK[const] + sL[const] + sE[const] + sM[const] = 1"]
    )
    whole = system.smooth(Noise(summing @ ITS_SIGMA @ summing.T, 0.0)).params.iloc[0]
    assert_close(whole.iloc[:15], results.params.iloc[0])
    assert_close(whole["sM", "pK"], whole["sK", "pM"])

    # Iterated GLS is maximum likelihood too, but with a sigma that does not allow for the coefficients.
    estimated = model.fit(sigma="full", constant=list(prices)).params.iloc[0].to_numpy().reshape(3, 5)[:, :4]
    assert (abs(estimated - ITS_ITERATED) < 0.02 * np.array(ITS_ERRORS)).all()


def test_the_wald_test_of_constant_coefficients_is_that_of_least_squares():
    y, x = stores(40)
    expected = sm.OLS(y["a"], x["a"]).fit()
    results = TVPSUR(y["a"], x["a"]).smooth(Noise([expected.scale], 0.0))
    found = results.wald_test(["price + wage = 2", "const = 0.8", "2 * const = 1.6"], at=3)
    theirs = expected.wald_test("price + wage = 2, const = 0.8", use_f=False, scalar=True)
    assert_close([found.statistic, found.df, found.pvalue], [theirs.statistic, 2, theirs.pvalue])


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_the_wald_test_across_equations(job):
    case = random_case(0, [2, 3, 2], 9)
    R, q = covariance(np.random.default_rng(0), 7)[:3], np.ones(3)
    fit = case.gls(5, oracle.span(job, 5, 9))
    gap = R @ fit.params - q
    found = run(case.model(), job, case.noise()).wald_test((R, q), at=5)
    assert_close(found.statistic, gap @ np.linalg.solve(R @ fit.cov @ R.T, gap))
    assert_close(found.pvalue, stats.chi2(3).sf(found.statistic))


@PRIORS
def test_the_wald_test_in_a_constrained_model(prior):
    results = TVPSUR(*stores(), prior).constrain(common="price").smooth(Noise(SIGMA, 0.01))
    found = results.wald_test("price = 1")
    assert found.df == 1
    assert_close(found.statistic, ((results.params - 1) / results.bse).iloc[-1, 1] ** 2)
    with pytest.raises(InputError, match="imposes these constraints already"):
        results.wald_test("a[price] = b[price]")
    with pytest.raises(InputError, match="contradicts"):
        results.wald_test("a[price] = b[price] + 1")


def test_the_wald_test_names_what_is_not_identified():
    with pytest.raises(InputError, match="not identified.*wage"):
        TVPSUR(*stores()).filter(Noise(SIGMA, 0.01)).wald_test("a[wage] = 0", at=0)


def test_the_commands(tmp_path):
    y, x = stores(25)
    table = pd.concat({name: own.assign(y=y[name]) for name, own in x.items()}, names=["store", "week"])
    table.reset_index().to_csv(tmp_path / "data.csv", index=False)
    roles = "--entity store --time week --y y --x price --x wage"
    words = [tmp_path / "data.csv", *roles.split()]
    words += ["--out", tmp_path / "run", "--common", "price"]
    assert tvpdist_here("fit", *words, "--constrain", "const + wage = 2").exit_code == 0
    found = tvpdist.load(tmp_path / "run")
    assert_close(found.params, TVPSUR(y, x).constrain("const + wage = 2", "price").fit().params, 1e-5)
    assert tvpdist_here("fit", *words).exit_code == 2
    shown = tvpdist_here("wald", tmp_path / "run", "a[wage] = 1", "b[wage] = 1", "--at", "7").output.split()
    expected = found.wald_test(["a[wage] = 1", "b[wage] = 1"], at=7)
    assert_close(list(map(float, shown[1::2])), [expected.statistic, 2, expected.pvalue], 1e-3)
