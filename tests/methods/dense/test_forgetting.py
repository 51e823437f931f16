"""Forgetting in place of drift, against weighted GLS and the random walk that it amounts to."""

from functools import partial

import numpy as np
import pytest

import tvpdist
from tests import oracle
from tests.compare import assert_close, assert_same_results, assert_same_run
from tests.simulate import dense, drifting_case, factor_case, labelled_case, random_case, shares
from tvpdist import InputError, Noise
from tvpdist.store.checkpoints import StoredSink

FORGETTING = 0.9


def noise_of(case, forgetting=FORGETTING):
    return Noise(case.sigma, 0.0, case.scale, forgetting=forgetting)


def weighted(case, at, last=None):
    return oracle.discounted(case.y, case.x, dense(case.sigma), FORGETTING, at, last, case._dense_prior())


def as_random_walk(case):
    steps = oracle.forgetting_drift(case.y, case.x, dense(case.sigma), FORGETTING, case._dense_prior())
    return case._replace(drift=steps)


@pytest.mark.filterwarnings("ignore:.*not identified")
@pytest.mark.parametrize("sigma", ["dense", "blocks", "diagonal"])
@pytest.mark.parametrize(("prior", "awkward"), [(None, False), (None, True), ("full", True)])
def test_the_filter_is_weighted_gls(sigma, prior, awkward):
    case = random_case(3, [2, 3, 1, 3], 10, sigma, prior=prior, missing=0.15, awkward=awkward)
    results = case.model().filter(noise_of(case))
    for t in range(10):
        fit = weighted(case, t)
        assert_close(results.params.iloc[t], fit.params, 1e-8)
        assert_close(results.bse.iloc[t], fit.bse, 1e-8)
        assert_close(results.llf_obs.iloc[t], fit.llf - (weighted(case, t, t - 1).llf if t else 0), 1e-8)
    assert_close(results.state.cov_params(), fit.cov, 1e-8)


@pytest.mark.parametrize(
    "case",
    [
        random_case(4, [2, 3, 1], 9, "dense", prior="full", missing=0.2),
        random_case(5, [2, 3, 1, 2], 9, "blocks", prior="diagonal", missing=0.2),
        factor_case([2, 1, 3, 2], 9, 2, missing=0.1, prior=True),
    ],
)
def test_the_smoother_is_gls_on_the_random_walk(case):
    results, walk = case.model().smooth(noise_of(case)), as_random_walk(case)
    params, bse = walk.path("smooth")
    assert_close(results.params, params, 1e-8)
    assert_close(results.bse, bse, 1e-8)
    assert_close(results.llf, walk.gls().llf, 1e-8)
    assert_close(case.model().smooth(noise_of(case), se=False).params, params, 1e-8)
    ends = np.cumsum([0, *(x.shape[1] for x in case.x)])[:-1]
    assert_close(results.fittedvalues, np.add.reduceat(np.hstack(case.x) * params, ends, axis=1), 1e-8)
    for at in (0, 4, 8):
        assert_close(results.cov_params(at=at), walk.gls(at).cov, 1e-8)
    assert_close(case.model().afresh(noise_of(case), 3).params, params[3], 1e-8)


def test_without_a_prior_the_smoother_begins_where_the_filter_does():
    case = drifting_case([3, 2], 12)
    results = case.model().smooth(noise_of(case))
    assert results.params.iloc[1].isna().tolist() == [True] * 3 + [False] * 2
    start = weighted(case, 2)
    y = case.y[2:].copy()
    y[0] = np.nan
    rest = case._replace(y=y, x=[x[2:] for x in case.x], prior=(start.params, start.cov))
    params, bse = as_random_walk(rest).path("smooth")
    assert_close(results.params[2:], params, 1e-8)
    assert_close(results.bse[2:], bse, 1e-8)
    assert_close(np.sqrt(np.diag(results.cov_params(at=1))), results.bse.iloc[1], 1e-8)


def test_a_forecast_is_the_filter_through_missing_periods():
    case = labelled_case(20)
    forecast = case.model(slice(17)).filter(noise_of(case)).forecast(case.labelled(slice(17, None))[1])
    for h in range(3):
        fit, x = weighted(case, 17 + h, 16), np.zeros((3, 6))
        x[[0, 0, 1, 2, 2, 2], range(6)] = np.concatenate(case.rows(17 + h))
        assert_close(forecast.mean.iloc[h], x @ fit.params, 1e-8)
        assert_close(forecast.se.iloc[h] ** 2, np.diag(x @ fit.cov @ x.T + case.sigma), 1e-8)


def test_a_vars_first_forecast_is_the_filters_prediction():
    case = labelled_case(30)
    y, noise = case.labelled()[0], noise_of(case)
    whole = tvpdist.TVPSUR.from_var(y).filter(noise)
    forecast = tvpdist.TVPSUR.from_var(y[:-1]).filter(noise).forecast(steps=1)
    standardised = (y.iloc[-1] - forecast.mean.iloc[0]) / forecast.se.iloc[0]
    assert_close(standardised, whole.standardized_forecasts_error.iloc[-1], 1e-8)


def test_a_saved_state_and_a_noise_file_keep_forgetting(tmp_path):
    case = labelled_case(20, missing=0.1)
    noise_of(case).save(tmp_path / "noise.json")
    noise = Noise.load(tmp_path / "noise.json")
    case.model(slice(19)).filter(noise).state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state").update(case.y[19], case.rows(19))
    assert_close(state.params, weighted(case, 19).params, 1e-8)
    assert_close(state.cov_params(), weighted(case, 19).cov, 1e-8)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_a_stored_run_is_extended_and_refuses_another_factor(job, tmp_path):
    case, store = labelled_case(24, missing=0.1), tmp_path / "run"
    earlier = getattr(case.model(slice(20)), job)
    earlier(noise_of(case), store=store, checkpoint_every=6)
    with pytest.raises(tvpdist.StoreError, match="forgetting differs"):
        earlier(noise_of(case, 0.95), store=store)
    extended = tvpdist.load(store).append(*case.labelled(slice(20, None)))
    assert_same_run(extended, getattr(case.model(), job)(noise_of(case)))
    assert "forgetting 0.9" in str(extended.summary())


def test_revising_and_dropping():
    case = labelled_case(24)
    filtered, smoothed = case.model().filter(noise_of(case)), case.model().smooth(noise_of(case))
    assert_close(filtered.revise(5).params, smoothed.params[-5:])
    assert_close(filtered.revise(5).bse, smoothed.bse[-5:])
    case.y[15] = np.nan
    assert_same_results(smoothed.drop(15), case.model().smooth(noise_of(case)))


@pytest.mark.parametrize("correlation", [0.0, 0.5])
@pytest.mark.parametrize("options", [{"stripes": 2}, {"memory": "3MB"}])
def test_partitions_change_nothing(correlation, options):
    case = drifting_case([2, 3, 2, 2], 40, correlation=correlation, missing=0.1)
    assert_same_results(case.model().smooth(noise_of(case), **options), case.model().smooth(noise_of(case)))


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("stuck", [0.0, 2.0], ids=["zero", "collinear"])
@pytest.mark.filterwarnings("ignore:some regressors are collinear")
def test_a_regressor_that_says_nothing_for_15000_periods_harms_no_other(column, stuck):
    case, quiet = drifting_case([3, 2], 15_600, drift=1e-4), slice(100, 15_100)
    other = (column + 1) % 3
    case.x[0][quiet, column] = stuck * case.x[0][quiet, other]
    results = case.model().smooth(noise_of(case))
    assert np.isfinite(results.params[3:]).all(axis=None) and np.isfinite(results.bse[3:]).all(axis=None)
    assert np.isfinite(results.llf)

    # Beyond 500 periods the weights are below 1e-22, so shorter samples are exact.
    without = case._replace(x=[np.delete(case.x[0], column, axis=1), case.x[1]])
    expected, late = without.model(slice(14_000, 15_100)).filter(noise_of(case)), slice(15_000, 15_100)
    assert_close(results.forecasts_error[late], expected.forecasts_error[-100:], 1e-8)
    assert_close(results.llf_obs[late], expected.llf_obs[-100:], 1e-8)
    back = case.model(slice(15_100, None)).filter(noise_of(case))
    assert_close(results.params.iloc[-1], back.params.iloc[-1], 1e-8)
    assert_close(results.bse.iloc[-1], back.bse.iloc[-1], 1e-8)


def test_a_known_coefficient_stays_known_or_the_job_is_refused():
    case = drifting_case([3, 2], 1500)._replace(prior=(1.0, [1.0, 1.0, 0.0, 1.0, 1.0]))
    assert_close(case.model(slice(340)).filter(noise_of(case)).params.iloc[:, 2], 1.0, 1e-8)
    with pytest.raises(InputError, match="prior variance of zero does not hold for 1,500 periods"):
        case.model().filter(noise_of(case))


def test_shares_that_sum_to_one():
    three, two = (case.model().filter(noise_of(case)) for case in shares(1000))
    assert_close(three.params.iloc[:, :4], two.params, 1e-8)
    assert_close(three.bse.iloc[:, :4], two.bse, 1e-8)


@pytest.mark.parametrize("stripes", [None, 2])
def test_on_workers(client, stripes):
    case = drifting_case([2, 3, 2], 12, missing=0.1)
    found = case.model().smooth(noise_of(case), client=client, stripes=stripes)
    assert_same_results(found, case.model().smooth(noise_of(case)))


def test_a_smoother_that_stopped_on_its_way_back_goes_on_from_there(tmp_path, monkeypatch):
    case, commit, ends = drifting_case([2, 3], 24), StoredSink.commit, []

    def commit_and_stop(sink, checkpoint):
        commit(sink, checkpoint)
        if "backward" in checkpoint.bundles:
            ends.append(checkpoint.position["smoother"]["end"])
            if len(ends) == 2:
                raise KeyboardInterrupt

    monkeypatch.setattr(StoredSink, "commit", commit_and_stop)
    job = partial(case.model().smooth, noise_of(case), store=tmp_path / "run", checkpoint_every=4)
    with pytest.raises(KeyboardInterrupt):
        job()
    assert_same_run(job(), case.model().smooth(noise_of(case)))
    assert ends == [20, 16, 12, 8, 4]


def test_a_factor_of_one_forgets_nothing():
    case = drifting_case([2, 2], 15)
    assert_same_results(case.model().smooth(noise_of(case, 1)), case.model().smooth(Noise(case.sigma, 0.0)))


@pytest.mark.parametrize("forgetting", [0, -0.5, 1.01, np.nan, "0.9", True, [0.9, 0.8]])
def test_a_factor_lies_between_zero_and_one(forgetting):
    with pytest.raises(InputError, match="forgetting must be a number above 0 and at most 1"):
        Noise(1.0, 0.0, forgetting=forgetting)


def test_forgetting_goes_with_neither_drift_nor_a_window():
    with pytest.raises(InputError, match="takes the place of drift"):
        Noise(1.0, [np.eye(2), np.zeros((1, 1))], forgetting=0.9)
    case = drifting_case([2, 2], 15)
    with pytest.raises(InputError, match="takes no window"):
        case.model().rolling(noise_of(case), 5)
