"""The factor route against dense GLS."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from tests import oracle
from tests.factor.panels import assert_close, assert_same_paths, run, simulate
from tvpdist.errors import InputError
from tvpdist.methods import factor
from tvpdist.methods.protocol import Job
from tvpdist.parallel.executor import Resources

JOBS = [Job("filter"), Job("smooth"), Job("rolling", window=4)]


@st.composite
def cases(draw):
    """Unbalanced panels with different k_i, singular drifts, and coefficients that are never identified."""
    widths, periods = draw(st.lists(st.integers(1, 3), min_size=1, max_size=5)), draw(st.integers(1, 9))
    seed, missing = draw(st.integers(0, 2**31)), draw(st.sampled_from([0.0, 0.25]))
    case = simulate(widths, periods, draw(st.integers(1, 3)), seed, missing, prior=draw(st.booleans()))
    case.y[: draw(st.integers(0, periods)), -1] = np.nan
    if draw(st.booleans()):
        case.x[0][: draw(st.integers(1, periods)), -1] = 0.0
    if widths[0] == 3 and draw(st.booleans()):
        case.x[0][:, 1] = 1.0 - case.x[0][:, 2]
    if draw(st.booleans()):
        case.x[0][periods // 2, 0] = np.nan
    return case


def gls(case, at, periods):
    prior = case.prior and (case.prior[0], block_diag(*case.prior[1]))
    return oracle.gls(case.y, case.x, case.sigma, case.drift, at, periods, prior)


def span(job, t, periods):
    return range(periods) if job.kind == "smooth" else range(max(0, t + 1 - (job.window or periods)), t + 1)


def check(case, job, **resources):
    paths, periods = run(case.model(), job, **resources), len(case.y)
    for t in range(periods):
        fit = gls(case, t, span(job, t, periods))
        assert_close(paths["params"][t], fit.params)
        assert_close(paths["bse"][t], fit.bse)
        past = range(max(0, t - (job.window or t)), t)
        before = gls(case, t - 1, past).llf if past else 0.0
        assert_close(paths["llf_obs"][t], gls(case, t, range(past.start, t + 1)).llf - before)


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
@given(cases(), st.integers(1, 3), st.booleans())
def test_paths_and_likelihood_equal_gls(job, case, stripes, rounds):
    check(case, job, stripes=stripes, rounds=rounds)


@given(cases(), st.sampled_from(JOBS), st.integers(0, 8))
def test_posterior_equals_gls(case, job, at):
    at %= len(case.y)
    fit, model = gls(case, at, span(job, at, len(case.y))), case.model()
    posterior = factor.posterior(model, job, at, Resources(stripes=2))
    assert_close(posterior.estimates(), (fit.params, fit.bse))
    assert_close(posterior.covariance(), fit.cov)
    offsets = model.panel.layout.offsets
    x = np.random.default_rng(0).normal(size=(2, offsets[-1]))
    mean, variance = posterior.project(x)
    for i, own in enumerate(map(slice, offsets, offsets[1:])):
        assert_close(posterior.covariance(i), fit.cov[own, own])
        assert_close(mean[:, i], x[:, own] @ fit.params[own])
        assert_close(variance[:, i], np.diag(x[:, own] @ fit.cov[own, own] @ x[:, own].T))


def test_one_step_errors_and_fitted_values_follow_from_gls():
    case = simulate([2, 1, 3, 2], 9, 2, missing=0.15, prior=True)
    paths, drift = run(case.model(), Job("smooth")), block_diag(*case.drift)
    for t in range(1, 9):
        fit, design = gls(case, t - 1, range(t)), block_diag(*[block[t] for block in case.x])
        se = np.sqrt(np.diag(design @ (fit.cov + drift) @ design.T + case.sigma))
        assert_close(paths["errors"][t], case.y[t] - design @ fit.params)
        assert_close(paths["errors_se"][t], np.where(np.isnan(case.y[t]), np.nan, se))
        assert_close(paths["fitted"][t], design @ gls(case, t, range(9)).params)


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
@pytest.mark.parametrize("specific", [0.0, 1e-20, 1e-13, 1e-9, 1e-6])
@pytest.mark.parametrize("seed", range(2))
def test_zero_and_tiny_specific_variances(job, specific, seed):
    case = simulate([2, 1, 3, 2, 2], 9, 2, seed, missing=0.1, prior=bool(seed))
    case.specific[[0, 3]] = specific
    case.drift[0][:] = 0.0
    check(case, job, stripes=2)


def test_all_specific_variances_tiny():
    case = simulate([2] * 6, 8, 2)
    rng = np.random.default_rng(1)
    y = rng.normal(size=(8, 2)) @ case.loadings.T + 1e-3 * rng.normal(size=(8, 6))
    check(replace(case, y=y, specific=np.full(6, 1e-6)), Job("smooth"))


def test_a_singular_sigma_and_tied_equations_are_left_to_the_dense_route():
    case = simulate([1] * 4, 6, 2)
    singular = replace(case, specific=np.array([0.0, 0.0, 0.0, 1.0]))
    tied = np.eye(4) + 0.5
    for other in (singular, replace(case, drift=tied), replace(case, prior=(np.zeros(4), tied))):
        assert factor.plan(other.model(), Job("smooth"), Resources()) is None
    assert factor.plan(case.model(case.sigma), Job("smooth"), Resources()) is None


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("prior", [False, True])
def test_units_do_not_matter(job, unit, prior):
    case = simulate([3] * 5, 20, 2, missing=0.1, prior=prior)
    case.x[1][:8, 2] = 0.0
    by_x, by_y = np.array([1.0, unit, 1 / unit]), np.array([unit, 1e-4, 1.0, 1.0, 1e5])
    units = np.outer(by_y, 1 / by_x)

    def rescaled(blocks):
        return [block * np.outer(own, own) for block, own in zip(blocks, units, strict=True)]

    other = replace(
        case,
        prior=case.prior and (case.prior[0] * units.ravel(), rescaled(case.prior[1])),
        y=case.y * by_y,
        x=[block * by_x for block in case.x],
        loadings=case.loadings * by_y[:, None],
        specific=case.specific * by_y**2,
        drift=rescaled(case.drift),
    )
    plain, scaled = run(case.model(), job), run(other.model(), job)
    for name in ("params", "bse"):
        assert_close(scaled[name] / units.ravel(), plain[name], 1e-10)
    assert_close(scaled["errors"] / by_y, plain["errors"], 1e-10)


def test_nearly_collinear_regressors_give_least_squares():
    """With the same regressors everywhere and no drift, GLS is least squares whatever Σ is."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=60)
    x = np.c_[np.ones(60), u, u + 1e-5 * rng.normal(size=60)]
    case = replace(simulate([3] * 4, 60, 2), x=[x] * 4, drift=0.0)
    paths, inverse = run(case.model(), Job("smooth")), np.linalg.pinv(x)
    assert_close(paths["params"][30], (inverse @ case.y).T.ravel())
    assert_close(
        paths["bse"][30], np.outer(np.diag(case.sigma) ** 0.5, np.linalg.norm(inverse, axis=1)).ravel()
    )


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
def test_without_standard_errors(job):
    model = simulate([2, 3, 1], 10, 2, missing=0.1).model()
    expected = run(model, job) | {"bse": np.full((10, 6), np.nan)}
    assert_same_paths(run(model, replace(job, se=False)), expected)


def test_a_smoother_can_stop_short():
    model = simulate([2, 3, 1], 10, 2, missing=0.1).model()
    whole, last = run(model, Job("smooth")), run(model, Job("smooth", first=7))
    assert_same_paths(*({name: path[7:] for name, path in paths.items()} for paths in (last, whole)))


def test_a_covariance_too_large_is_refused_with_its_size():
    model = simulate([2] * 500, 5, 1).model()
    posterior = factor.posterior(model, Job("smooth"), 2, Resources(memory=4_000_000))
    with pytest.raises(InputError, match=r"1,000 × 1,000 .* 8\.04 MB"):
        posterior.covariance()
    assert posterior.covariance(7).shape == (2, 2)
