"""Regressors that fade in, fade out or sleep, against a filter and a smoother in 300 digits.

`TVPDIST_FADING_SAMPLES` sets the number of random samples, for a longer search.
"""

import math
import os
from itertools import permutations

import numpy as np
import pytest

from tests.compare import assert_close
from tests.methods.dense.hazards import forms
from tests.methods.draws.test_draws import exact_covariance
from tests.methods.fading import Sample, assert_exact, fading_sample, well_conditioned
from tests.methods.running import cut_small
from tests.simulate import drifting_case, regressors
from tvpdist.methods import choice
from tvpdist.methods.dense.covariance import whole
from tvpdist.methods.dense.lanes import costs as lanes
from tvpdist.methods.protocol import Job

SAMPLES = int(os.environ.get("TVPDIST_FADING_SAMPLES", "24"))
#: The seed of a sample in which N, held in stripes, shrinks by twelve orders on the way back.
STEADY_GROWTH = 48
SIGMA = np.array([[1.0, 0.5], [0.5, 1.0]])
FORMS = [{}, {"arithmetic": "orthogonal"}]
each_form = pytest.mark.parametrize(
    "options", [*FORMS, *(form | {"stripes": 2} for form in FORMS)], ids=lambda options: "-".join(options)
)


def constant_sample(x, forgetting=1.0):
    """Two regressions on the same `x`, with no drift."""
    y = x.sum(axis=1)[:, None] + np.random.default_rng(0).normal(size=(len(x), 2))
    return Sample(y, [x, x], SIGMA, [np.zeros((x.shape[1],) * 2)] * 2, forgetting=forgetting)


def with_second_column(column):
    x = regressors(np.random.default_rng(1), [3], len(column))[0]
    x[:, 1] = column
    return x


TIME = np.arange(60)
COLUMNS = {
    "logistic": 1 / (1 + np.exp(40.0 - TIME)),
    "residue": np.r_[1e-16, -2e-16, np.sin(TIME[2:])],
    "power": (TIME / 60 + 0.01) ** 8,
    "bump that underflows": np.exp(-((TIME - 45.0) ** 2) / 2),
}


@pytest.mark.parametrize("seed", sorted({*range(SAMPLES), STEADY_GROWTH}))
def test_random_samples(seed, monkeypatch):
    monkeypatch.setattr(choice, "least_seconds", lambda *_: math.inf)  # so that factors take their route
    sigma = ("dense", "diagonal", "factor")[seed % 3]
    sample = fading_sample(seed, sigma)
    model = sample.model()
    noise = sample.noise()
    filtered, smoothed = sample.exact()
    ways = [{"tolerance": 0.0}] if sigma == "factor" else FORMS + [{"stripes": 2}] * (seed % 12 == 0)
    for options in ways:
        with cut_small(stretch=7 if seed % 2 else None):
            assert_exact(model.filter(noise, **options), filtered, well_conditioned(sample, "filter"))
            for se in (True, False):
                results = model.smooth(noise, se=se, **options)
                assert_exact(results, smoothed, well_conditioned(sample, "smooth"), se)


@pytest.mark.parametrize("seed", range(SAMPLES // 3))
def test_random_windows(seed, monkeypatch):
    sample = fading_sample(seed, ("dense", "factor")[seed % 2])._replace(forgetting=1.0)
    window = 12
    ends = (window - 1, window + 1, 19, 24, 31, 39)
    exact = {t: sample.exact(slice(t + 1 - window, t + 1))[0] for t in ends}
    trusted = well_conditioned(sample, window)
    monkeypatch.setattr(choice, "least_seconds", lambda *_: math.inf)
    for method in ("auto", "orthogonal", "hyperbolic", "afresh"):
        results = sample.model().rolling(sample.noise(), window, method)
        for t in filter(trusted.__getitem__, ends):
            bse = exact[t].bse[-1]
            assert_close((results.params.iloc[t] - exact[t].params[-1]) / bse, 0.0, 1e-8, f"{method}, {t}")
            assert_close(results.bse.iloc[t] / bse, 1.0, 1e-8, f"{method}, {t}")


@pytest.mark.parametrize("seed", range(SAMPLES // 2))
def test_random_samples_in_vector_lanes(seed, monkeypatch):
    monkeypatch.setattr(lanes, "FEWEST", 1)
    sample = fading_sample(seed, "diagonal")
    filtered, smoothed = sample.exact()
    assert_exact(sample.model().filter(sample.noise()), filtered, well_conditioned(sample, "filter"))
    assert_exact(sample.model().smooth(sample.noise()), smoothed, well_conditioned(sample, "smooth"))

    sample = sample._replace(forgetting=1.0)
    window = 12
    results = sample.model().rolling(sample.noise(), window)
    for t in filter(well_conditioned(sample, window).__getitem__, (window - 1, 19, 31, 39)):
        exact = sample.exact(slice(t + 1 - window, t + 1))[0]
        assert_close((results.params.iloc[t] - exact.params[-1]) / exact.bse[-1], 0.0, 1e-8)
        assert_close(results.bse.iloc[t] / exact.bse[-1], 1.0, 1e-8)


def least_squares(sample):
    """With shared regressors and no drift, that is every smoothed period's estimate."""
    x = sample.x[0]
    cov = np.kron(sample.sigma, np.linalg.inv(x.T @ x))
    return np.linalg.lstsq(x, sample.y)[0].T.ravel(), np.sqrt(cov.diagonal()), cov


@pytest.mark.parametrize("options", FORMS, ids=["auto", "orthogonal"])
@pytest.mark.parametrize("shape", COLUMNS)
def test_the_order_of_the_regressors_does_not_matter(shape, options):
    for order in permutations(range(3)):
        sample = constant_sample(with_second_column(COLUMNS[shape])[:, order])
        params, bse, _ = least_squares(sample)
        results = sample.model().smooth(sample.noise(), **options)
        assert_close((results.params - params) / bse, 0.0, 1e-9)
        assert_close(results.bse / bse, 1.0, 1e-9)


@each_form
@pytest.mark.parametrize("shape", ["logistic", "residue"])
def test_all_that_follows_from_results(shape, options):
    sample = constant_sample(with_second_column(COLUMNS[shape]))
    params, bse, cov = least_squares(sample)
    noise = sample.noise()
    later = sample.y[20:], [x[20:] for x in sample.x]
    appended = sample.model(slice(20)).smooth(noise, **options).append(*later)
    revised = sample.model().filter(noise, **options).revise(last=59)
    for results in (appended, revised):
        assert_close((results.params - params) / bse, 0.0, 1e-9)
        assert_close(results.bse / bse, 1.0, 1e-9)
    for at in (1, 10):
        assert_close(appended.cov_params(at=at), cov)
        assert_close(sample.model().afresh(noise, at).cov_params(), cov)


@pytest.mark.parametrize("shape", ["logistic", "residue"])
def test_draws(shape):
    sample = constant_sample(with_second_column(COLUMNS[shape]))
    results = sample.model().smooth(sample.noise())
    assert_close(exact_covariance(results), np.tile(least_squares(sample)[2], (60, 60)), 1e-8)


@pytest.mark.parametrize("stripes", [None, 2])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (0, 2, 1)])
def test_a_dummy_that_sleeps_under_forgetting_keeps_its_value(order, stripes):
    x = with_second_column((np.arange(600) // 10 == 2) * 1.0)[:, order]
    sample = constant_sample(x, forgetting=0.8)
    filtered, smoothed = sample.exact()
    assert filtered.bse[-1].max() > 1e25
    assert_close(
        sample.model().filter(sample.noise(), stripes=stripes).params[30:], filtered.params[30:], 1e-7
    )
    assert_close(
        sample.model().smooth(sample.noise(), stripes=stripes).params[30:], smoothed.params[30:], 1e-7
    )


def parting(closeness, forgetting):
    x = regressors(np.random.default_rng(2), [3], 200)[0]
    x[:140, 2] = x[:140, 1] + closeness * x[:140, 2]
    return constant_sample(x[:, ::-1], forgetting)


@pytest.mark.parametrize(("closeness", "forgetting"), [(1e-6, 1.0), (1e-11, 1.0), (1e-6, 0.95)])
@pytest.mark.filterwarnings("error")
def test_collinear_regressors_that_part(closeness, forgetting):
    sample = parting(closeness, forgetting)
    smoothed = sample.exact()[1]
    for options in FORMS:
        results = sample.model().smooth(sample.noise(), **options)
        assert_exact(results, smoothed, np.arange(200) >= 2, tolerance=1e-11 if forgetting == 1 else 1e-8)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_forgetting_warns_where_collinearity_has_taken_the_digits(job):
    sample = parting(1e-10, 0.95)
    with pytest.warns(UserWarning, match="collinear to eight digits"):
        getattr(sample.model(), job)(sample.noise())


@pytest.mark.parametrize("kind", ["filter", "smooth"])
def test_a_period_without_a_cholesky_factor_is_left_to_the_orthogonal_steps(kind, monkeypatch):
    """The covariance form alone is told of a negative variance, in the second of two separate regressions."""
    case = drifting_case([2, 2], 12)._replace(sigma=np.ones(2), prior=(np.zeros(4), np.eye(4)))
    case.y[:, 1] = np.where(np.arange(12) == 6, case.y[:, 1], np.nan)
    right = whole.error_covariance

    def spoilt(system):
        errors = right(system)
        errors.sigma[:, 1] = -100.0
        return errors

    monkeypatch.setattr(whole, "error_covariance", spoilt)
    paths, taken = forms(case.checked(), Job(kind))
    assert taken[:6].all() and not taken[6]
    assert_close((paths["params"], paths["bse"]), case.path(kind))
    assert_close(paths["llf_obs"].sum(), case.gls().llf)
