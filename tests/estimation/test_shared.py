"""What the "bayes" estimator finds that equations share, and what it leaves to each."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import multivariate_normal, norm

import tvpdist
from tests.compare import assert_close
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise, StoreError
from tvpdist.cli import main
from tvpdist.estimation.shared import scores, search
from tvpdist.estimation.shared.noise import SharingStage

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def simulated(equations=20, periods=50, walk=0.0, shock=0.0, seed=0):
    """y, x and the true slopes. The slopes take a common `walk`, and the errors have a common `shock`."""
    rng = np.random.default_rng(seed)
    x = np.dstack([np.ones((periods, equations)), rng.normal(size=(periods, equations))])
    slopes = 1 + 0.3 * rng.normal(size=equations) + walk * rng.normal(size=(periods, 1)).cumsum(axis=0)
    errors = rng.normal(size=(periods, equations)) + shock * rng.normal(size=(periods, 1))
    return rng.normal(size=equations) + slopes * x[:, :, 1] + errors, x, slopes


def bayes(y, x, **options):
    return TVPSUR(y, x).estimate_noise(estimator="bayes", **options)


def test_the_filters_losses_are_the_densities_of_the_stacked_values():
    rng, times = np.random.default_rng(0), [0, 1, 4]
    start, drift, errors = (np.cov(rng.normal(size=(size, 9))) for size in (4, 4, 2))
    transition = scores.Transition(np.array([0, 2]), np.array([1, 2]), np.array([1.0, -0.3]))
    F = np.eye(4)
    F[transition.targets, transition.sources] += transition.gains
    seen, designs, y = [[0, 1], [1], [0, 1]], rng.normal(size=(3, 2, 4)), rng.normal(size=(3, 2))
    periods = [
        scores.Period(steps, 0, np.array(rows), y[t, rows], designs[t, rows])
        for t, (steps, rows) in enumerate(zip([0, 1, 3], seen, strict=True))
    ]
    losses, _ = scores.run_filter(periods, transition, scores.Covariances(start, drift[None], errors[None]))

    def carried(t, since):
        return np.linalg.matrix_power(F, t - since) * (since <= t) if since <= t else np.zeros((4, 4))

    loadings = np.vstack(
        [
            design @ np.hstack([carried(t, s) for s in range(5)])
            for design, t in zip(designs, times, strict=True)
        ]
    )
    sources = np.kron(np.eye(5), drift)
    sources[:4, :4] = start
    kept = [0, 1, 3, 4, 5]
    cov = (loadings @ sources @ loadings.T + np.kron(np.eye(3), errors))[np.ix_(kept, kept)]
    values, constant = y.ravel()[kept], 2.5 * np.log(2 * np.pi)
    assert_close(losses.joint + constant, -multivariate_normal(cov=cov).logpdf(values))
    single = 0.0
    for place, earlier in enumerate([0, 0, 2, 3, 3]):
        weights = np.linalg.solve(cov[:earlier, :earlier], cov[:earlier, place])
        deviation = np.sqrt(cov[place, place] - weights @ cov[:earlier, place])
        single -= norm(weights @ values[:earlier], deviation).logpdf(values[place])
    assert_close(losses.single + constant, single)


@pytest.mark.parametrize("components", [{"trend": True}, {"reverting": ["x0"], "seasonal": {4: 1}}])
def test_the_searchs_gradient_is_that_of_its_loss(monkeypatch, components):
    y, x, _ = simulated(7, 24, walk=0.1, shock=1.0)
    y[5:7], y[10, 2] = np.nan, np.nan
    searches, original = [], search.Search.best
    monkeypatch.setattr(
        search.Search, "best", lambda self, keep: searches.append(self) or original(self, keep)
    )
    TVPSUR(y, x + [0, 2]).with_components(**components).estimate_noise(estimator="bayes")
    (found,) = searches
    point = found.first
    direction = np.random.default_rng(1).normal(size=point.logs.size + 3)

    def loss(step):
        logs = point.logs + step * direction[:-3].reshape(-1, 3)
        moved = search.Point(logs, point.evenness + step * direction[-3:], point.present)
        return found.sample.losses(found.splits(moved)).blended

    assert point.present[:, 2].any()
    assert_close(found._loss_and_gradient(point)[1] @ direction, (loss(1e-4) - loss(-1e-4)) / 2e-4, 1e-5)


@pytest.mark.parametrize("components", [{}, {"trend": True, "reverting": ["x1"]}])
def test_the_noise_is_the_model_that_was_scored(monkeypatch, components):
    """The job's likelihood is the joint filter's, so nothing is lost on the way to the user's units."""
    y, x, _ = simulated(8, 30, walk=0.5)
    model = TVPSUR(3 * y, x * [1, 5] + [0, 2]).with_components(**components)
    scored, original = [], search.Search.best

    def best(self, keep):
        point = original(self, keep)
        scored.append(self.sample.losses(self.splits(point)).joint)
        return point

    run = SharingStage.run
    monkeypatch.setattr(search.Search, "best", best)
    monkeypatch.setattr(SharingStage, "run", lambda self, *a: scored.append(self.deviations) or run(self, *a))
    noise = model.estimate_noise("diagonal", estimator="bayes", volatility="constant", outliers=False)
    deviations, loss = scored
    assert noise.estimation.shared_drift
    assert_close(model.filter(noise).llf, -loss - 30 * np.log(np.sqrt(2 * np.pi) * deviations).sum(), 1e-7)


def test_a_common_walk_is_found_and_the_averages_band_covers():
    y, x, slopes = simulated(walk=0.15)
    results = TVPSUR(y, x).fit(estimator="bayes")
    record = results.noise.estimation
    assert record.shared_start == ("x0", "x1") and record.shared_drift == ("x1",) and not record.shared_shocks
    assert 0.4 < results.noise.common_drift.loc["x1", "x1"] / 0.15**2 < 2.5
    assert "Shared by the equations: start, drift; not shared: shocks" in str(results.summary())
    average = results.average()
    assert np.mean(abs(average.mean["x1"] - slopes.mean(axis=1)) < 1.96 * average.se["x1"]) > 0.85
    alone = TVPSUR(y, x).fit(estimator="bayes", shared=False)
    assert alone.noise.common_drift is None and "Shared" not in str(alone.summary())
    errors = [np.mean((fit.params.to_numpy()[:, 1::2] - slopes) ** 2) for fit in (results, alone)]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("shock", [0.0, 1.0])
def test_a_wide_panel_has_a_factor_only_if_its_errors_do(shock):
    noise = bayes(*simulated(80, 30, shock=shock)[:2])
    assert isinstance(noise.sigma, FactorCovariance) and noise.common_drift is None
    assert (
        noise.sigma.loadings.shape[1] == noise.estimation.factors == noise.estimation.shared_shocks == shock
    )
    assert_close(np.asarray(noise.sigma).mean(), shock**2 + 1 / 80, 0.3)


def test_factors_that_are_asked_for_are_kept():
    assert bayes(*simulated(12, 30)[:2], factors=2).sigma.loadings.shape == (12, 2)


@pytest.mark.parametrize("lasting", [False, True])
def test_a_common_shock_that_lasts_is_drift(lasting):
    y, x, _ = simulated()
    common = np.random.default_rng(9).normal(size=(50, 1))
    record = bayes(y + (common.cumsum(axis=0) if lasting else common), x).estimation
    assert ("x0" in record.shared_drift, record.shared_shocks) == (lasting, not lasting)


def test_the_mean_across_equations_goes_on_being_learnt():
    y, x, slopes = simulated(30, 60)
    y[:4] += 1.5 * x[:4, :, 1]  # the first periods mislead
    noise = bayes(y[:4], x[:4], constant=["x0", "x1"], volatility="constant")
    found = TVPSUR(y[4:], x[4:]).filter(noise).average()
    assert abs(found.mean["x1"].iloc[-1] - slopes.mean()) < 3 * found.se["x1"].iloc[-1] < 0.12


def test_a_regressor_that_has_hardly_varied_gets_no_wild_coefficient():
    y, x, slopes = simulated()
    quiet = 1e-4 * x[:40, 0, 1]
    y[:40, 0] += slopes[:40, 0] * (quiet - x[:40, 0, 1])
    x[:40, 0, 1] = quiet
    errors = TVPSUR(y, x).filter(bayes(y[:40], x[:40])).forecasts_error
    assert abs(errors.iloc[40:, 0]).max() < 4


def test_equations_in_other_units_or_with_other_regressors_share_what_they_can():
    y, x, _ = simulated(14, 40, walk=0.2)
    y[:, 0] *= 1e5
    y[:25, 1], y[:, 2] = np.nan, 3.0
    designs = {
        f"y{i}": pd.DataFrame(x[:, i], columns=["const", "price" if i < 11 else f"own{i}"]) for i in range(14)
    }
    results = TVPSUR(pd.DataFrame(y, columns=list(designs)), designs).fit(estimator="bayes")
    assert results.noise.estimation.shared_drift == ("price",)
    errors = results.standardized_forecasts_error.drop(columns="y2").iloc[5:]
    assert errors.std().between(0.6, 1.5).all()


def test_workers_files_and_stores_keep_what_is_shared(client, tmp_path):
    model = TVPSUR(*simulated(12, 30, walk=0.2, shock=1.0)[:2])
    expected = model.fit(estimator="bayes")
    assert expected.noise.estimation.shared_drift and expected.noise.estimation.shared_shocks
    model.fit(estimator="bayes", client=client, store=tmp_path / "run")
    stored = tvpdist.load(tmp_path / "run")
    stored.noise.save(tmp_path / "noise.json")
    for results in (stored, model.smooth(Noise.load(tmp_path / "noise.json"))):
        assert_close(results.bse, expected.bse)
        assert results.noise.estimation == expected.noise.estimation
    with pytest.raises(StoreError, match="shared"):
        model.fit(estimator="bayes", shared=False, store=tmp_path / "run")


def test_forgetting_keeps_the_common_start_alone():
    noise = bayes(*simulated(8, 30, walk=0.2)[:2], forgetting=0.9)
    assert noise.common_drift is None and noise.estimation.shared_start and not noise.estimation.shared_drift


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": "auto"}, "only estimator='bayes'"),
        *(({"estimator": "bayes", "shared": bad}, "shared must be") for bad in (True, "yes", 0.5, ["x0"])),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        TVPSUR(*simulated(5, 10)[:2]).estimate_noise(**options)


@pytest.mark.parametrize("flags", [[], ["--shared", "off"]])
def test_the_command_line_shares_unless_told_not_to(tmp_path, flags):
    pd.DataFrame(simulated(6, 15)[0], pd.RangeIndex(2000, 2015, name="year")).add_prefix("s").to_csv(
        tmp_path / "y.csv"
    )
    command = ["fit", str(tmp_path / "y.csv"), "--time", "year", "--estimator", "bayes", *flags]
    done = CliRunner().invoke(main, [*command, "--out", str(tmp_path / "run")])
    assert done.exit_code == 0 and ("Shared by the equations" in done.output) == (not flags)
