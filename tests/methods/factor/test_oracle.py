"""The factor route against dense GLS."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from tests.compare import (
    assert_close,
    assert_same_paths,
)
from tests.methods.running import cut_small, run
from tests.simulate import (
    dense,
    factor_case,
)
from tvpdist import FactorCovariance
from tvpdist.errors import InputError
from tvpdist.methods.choice import able_methods
from tvpdist.methods.factor import method as factor
from tvpdist.methods.factor.posterior import FactorPosterior
from tvpdist.methods.protocol import Job
from tvpdist.parallel.executor import Resources

JOBS = [Job("filter"), Job("smooth"), Job("rolling", window=4)]
STRETCHES = st.sampled_from([1, 2, 4, None])


@st.composite
def cases(draw):
    """Unbalanced panels with different k_i, singular drifts, and coefficients that are never identified."""
    widths, periods = draw(st.lists(st.integers(1, 3), min_size=1, max_size=5)), draw(st.integers(1, 9))
    seed, missing = draw(st.integers(0, 2**31)), draw(st.sampled_from([0.0, 0.25]))
    case = factor_case(widths, periods, draw(st.integers(1, 3)), seed, missing, prior=draw(st.booleans()))
    case.y[: draw(st.integers(0, periods)), -1] = np.nan
    if draw(st.booleans()):
        case.x[0][: draw(st.integers(1, periods)), -1] = 0.0
    if widths[0] == 3 and draw(st.booleans()):
        case.x[0][:, 1] = 1.0 - case.x[0][:, 2]
    if draw(st.booleans()):
        case.x[0][periods // 2, 0] = np.nan
    return case


def span(job, t, periods):
    return range(periods) if job.kind == "smooth" else range(max(0, t + 1 - (job.window or periods)), t + 1)


def check(case, job, **options):
    paths, periods = run(case.checked(), job, **options), len(case.y)
    for t in range(periods):
        fit = case.gls(t, span(job, t, periods))
        assert_close(paths["params"][t], fit.params, 1e-8)
        assert_close(paths["bse"][t], fit.bse, 1e-8)
        past = range(max(0, t - (job.window or t)), t)
        before = case.gls(t - 1, past).llf if past else 0.0
        assert_close(paths["llf_obs"][t], case.gls(t, range(past.start, t + 1)).llf - before, 1e-8)


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
@given(cases(), st.integers(1, 3), st.booleans(), STRETCHES)
def test_paths_and_likelihood_equal_gls(job, case, stripes, small_steps, stretch):
    check(case, job, stripes=stripes, small_steps=small_steps, stretch=stretch)


@given(cases(), st.sampled_from(JOBS), st.integers(0, 8), STRETCHES)
def test_posterior_equals_gls(case, job, at, stretch):
    at %= len(case.y)
    fit, model = case.gls(at, span(job, at, len(case.y))), case.checked()
    with cut_small(stretch=stretch):
        posterior = FactorPosterior.computed(model, job, at, Resources(stripes=2))
    assert_close(posterior.estimates(), (fit.params, fit.bse), 1e-8)
    assert_close(posterior.covariance(), fit.cov, 1e-8)
    offsets = model.panel.layout.offsets
    x = np.random.default_rng(0).normal(size=(2, offsets[-1]))
    mean, variance = posterior.project(x)
    for i, own in enumerate(map(slice, offsets, offsets[1:])):
        assert_close(posterior.covariance(i), fit.cov[own, own], 1e-8)
        assert_close(mean[:, i], x[:, own] @ fit.params[own], 1e-8)
        assert_close(variance[:, i], np.diag(x[:, own] @ fit.cov[own, own] @ x[:, own].T), 1e-8)


def test_one_step_errors_and_fitted_values_follow_from_gls():
    case = factor_case([2, 1, 3, 2], 9, 2, missing=0.15, prior=True)
    paths, drift = run(case.checked(), Job("smooth"), stretch=4), block_diag(*case.drift)
    for t in range(1, 9):
        fit, design = case.gls(t - 1, range(t)), block_diag(*[block[t] for block in case.x])
        se = np.sqrt(np.diag(design @ (fit.cov + drift) @ design.T + dense(case.sigma)))
        assert_close(paths["errors"][t], case.y[t] - design @ fit.params, 1e-8)
        assert_close(paths["errors_se"][t], np.where(np.isnan(case.y[t]), np.nan, se), 1e-8)
        assert_close(paths["fitted"][t], design @ case.gls(t, range(9)).params, 1e-8)


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
@pytest.mark.parametrize("specific", [0.0, 1e-20, 1e-13, 1e-9, 1e-6])
@pytest.mark.parametrize("seed", range(2))
def test_zero_and_tiny_specific_variances(job, specific, seed):
    case = factor_case([2, 1, 3, 2, 2], 9, 2, seed, missing=0.1, prior=bool(seed))
    case = case.with_specific(np.where(np.isin(range(5), [0, 3]), specific, case.sigma.specific))
    case.drift[0][:] = 0.0
    check(case, job, stripes=2, stretch=3)


def test_all_specific_variances_tiny():
    case = factor_case([2] * 6, 8, 2)
    rng = np.random.default_rng(1)
    y = rng.normal(size=(8, 2)) @ case.sigma.loadings.T + 1e-3 * rng.normal(size=(8, 6))
    check(case._replace(y=y).with_specific(np.full(6, 1e-6)), Job("smooth"), stretch=3)


def test_a_singular_sigma_and_tied_equations_are_left_to_the_dense_route():
    case = factor_case([1] * 4, 6, 2)
    singular = case.with_specific(np.array([0.0, 0.0, 0.0, 1.0]))
    tied = np.eye(4) + 0.5
    for other in (singular, case._replace(drift=tied), case._replace(prior=(np.zeros(4), tied))):
        assert factor not in able_methods(other.checked(), Job("smooth"))
    assert not factor.supports(case.checked(dense(case.sigma)), Job("smooth"))


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("prior", [False, True])
def test_units_do_not_matter(job, unit, prior):
    case = factor_case([3] * 5, 20, 2, missing=0.1, prior=prior)
    case.x[1][:8, 2] = 0.0
    by_x, by_y = np.array([1.0, unit, 1 / unit]), np.array([unit, 1e-4, 1.0, 1.0, 1e5])
    units = np.outer(by_y, 1 / by_x)

    def rescaled(blocks):
        return [block * np.outer(own, own) for block, own in zip(blocks, units, strict=True)]

    other = case._replace(
        prior=case.prior and (case.prior[0] * units.ravel(), rescaled(case.prior[1])),
        y=case.y * by_y,
        x=[block * by_x for block in case.x],
        sigma=FactorCovariance(case.sigma.loadings * by_y[:, None], case.sigma.specific * by_y**2),
        drift=rescaled(case.drift),
    )
    plain, scaled = (run(own.checked(), job, stretch=6) for own in (case, other))
    for name in ("params", "bse"):
        assert_close(scaled[name] / units.ravel(), plain[name], 1e-10)
    assert_close(scaled["errors"] / by_y, plain["errors"], 1e-10)


def test_nearly_collinear_regressors_give_least_squares():
    """With the same regressors everywhere and no drift, GLS is least squares whatever Σ is."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=60)
    x = np.c_[np.ones(60), u, u + 1e-5 * rng.normal(size=60)]
    case = factor_case([3] * 4, 60, 2)._replace(x=[x] * 4, drift=0.0)
    paths, inverse = run(case.checked(), Job("smooth"), stretch=16), np.linalg.pinv(x)
    assert_close(paths["params"][30], (inverse @ case.y).T.ravel(), 1e-8)
    assert_close(
        paths["bse"][30],
        np.outer(np.diag(dense(case.sigma)) ** 0.5, np.linalg.norm(inverse, axis=1)).ravel(),
        1e-8,
    )


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.kind)
def test_without_standard_errors(job):
    model = factor_case([2, 3, 1], 10, 2, missing=0.1).checked()
    expected = run(model, job) | {"bse": np.full((10, 6), np.nan)}
    assert_same_paths(run(model, replace(job, se=False), stretch=4), expected)


def test_a_smoother_can_stop_short():
    model = factor_case([2, 3, 1], 10, 2, missing=0.1).checked()
    whole, last = run(model, Job("smooth")), run(model, Job("smooth", first=7), stretch=3)
    assert_same_paths(*({name: path[7:] for name, path in paths.items()} for paths in (last, whole)))


def test_a_covariance_too_large_is_refused_with_its_size():
    model = factor_case([2] * 500, 5, 1).checked()
    posterior = FactorPosterior.computed(model, Job("smooth"), 2, Resources(memory=4_000_000))
    with pytest.raises(InputError, match=r"1,000 × 1,000 .* 8\.04 MB"):
        posterior.covariance()
    assert posterior.covariance(7).shape == (2, 2)
