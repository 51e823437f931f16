"""The state of bounded size against the dense route, at lengths where it is compressed."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvpdist
from tests.compare import assert_close
from tests.methods.running import cut_small, resources, run, shapes
from tests.simulate import dense, factor_case, long_factor_case
from tvpdist.methods.dense import plan as undivided
from tvpdist.methods.dense.state_at import state_at
from tvpdist.methods.factor import method as factor
from tvpdist.methods.protocol import Job
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink


def assert_within(found, expected, tolerance):
    """In standard errors, with NaN in the same places."""
    units = {"params": "bse", "bse": "bse", "errors": "errors_se", "errors_se": "errors_se"}
    for name, unit in units.items():
        scaled = [paths[name] / expected[unit] for paths in (found, expected)]
        np.testing.assert_allclose(*scaled, rtol=0, atol=tolerance, err_msg=name)
    assert_close(found["llf_obs"], expected["llf_obs"], 10 * tolerance)


def compressed(case, job, **cuts):
    """The paths by the factor route and by the dense one, and the rank reached."""
    model = case.checked()
    sink = ResultSink(shapes(model))
    with cut_small(**cuts):
        notes = factor.plan(model, job, resources(stripes=2)).run(sink, Progress(False))
    return sink.paths, run(case.checked(dense(case.sigma)), job, undivided), notes["rank"]


@settings(max_examples=12)
@given(
    st.sampled_from(["filter", "smooth"]),
    st.sampled_from([1e-8, 1e-5, 1e-2]),
    st.integers(0, 2**31),
    st.fixed_dictionaries({name: st.booleans() for name in ("shared", "ragged", "prior", "scaled")}),
    st.sampled_from([5, 16, 40]),
)
def test_the_error_is_within_the_tolerance(kind, tolerance, seed, features, stretch):
    case = long_factor_case(40, 130, seed, **features)
    paths, expected, rank = compressed(case, Job(kind, tolerance=tolerance), stretch=stretch)
    assert_within(paths, expected, tolerance)
    assert rank < min(130, paths["params"].shape[1])


def test_a_larger_tolerance_keeps_fewer_columns():
    case = long_factor_case(40, 130, shared=True)
    ranks = [compressed(case, Job("filter", tolerance=own), stretch=16)[2] for own in (1e-8, 1e-4, 1e-2)]
    assert 40 > ranks[0] > ranks[1] > ranks[2]


def test_errors_do_not_add_up_where_coefficients_hardly_drift():
    paths, expected, _ = compressed(
        long_factor_case(25, 2400, drift=1e-5, shared=True), Job("filter", tolerance=1e-3), stretch=16
    )
    assert_within(paths, expected, 5e-4)


def test_data_far_from_their_noise_are_compressed_less():
    case = long_factor_case(40, 130, shared=True)
    paths, expected, _ = compressed(case._replace(y=300 * case.y), Job("smooth", tolerance=1e-4), stretch=16)
    assert_close((paths["params"] - expected["params"]) / expected["bse"], 0.0, 1e-4)


@pytest.mark.parametrize("specific", [0.0, 1e-9])
def test_a_nearly_exact_regression_leaves_the_rest_compressed(specific):
    case = long_factor_case(40, 130, shared=True)
    case = case.with_specific(np.r_[specific, case.sigma.specific[1:]])
    paths, expected, rank = compressed(case, Job("smooth"), stretch=16)
    assert_within(paths, expected, 1e-8)
    assert rank < 45


def test_coefficients_known_exactly_leave_the_rest_compressed():
    case = long_factor_case(40, 130, shared=True)
    drift, variances = case.drift * np.tile([1, 0], 40), np.tile([1.0, 0.0], 40)
    paths, expected, rank = compressed(
        case._replace(drift=drift, prior=(np.ones(80), variances)), Job("smooth"), stretch=16
    )
    for name in ("params", "bse", "llf_obs"):
        assert_close(paths[name], expected[name], 1e-8, name)
    assert rank < 20


@pytest.mark.parametrize("factors", [0, 1])
def test_no_factors_leave_no_shared_columns(factors):
    case = long_factor_case(10, 40)
    case = case._replace(sigma=tvpdist.FactorCovariance(np.zeros((10, factors)), case.sigma.specific))
    paths, expected, rank = compressed(case, Job("smooth"), stretch=16)
    assert_within(paths, expected, 1e-10)
    assert rank == 0


def test_a_smoother_short_of_memory_computes_its_states_again():
    model = long_factor_case(200, 120).checked()
    with cut_small(stretch=6):
        assert factor.plan(model, Job("smooth"), resources(memory=4_000_000)).run.__self__.spacing > 1
    assert_within(run(model, Job("smooth"), stretch=6, memory=4_000_000), run(model, Job("smooth")), 1e-8)


def forgetful(case, sigma=None):
    model = case._replace(drift=0.0).checked(sigma)
    equation = replace(model.state_equation, forgetting=0.8)
    return replace(model, noise=replace(model.noise, state_equation=equation))


@pytest.mark.parametrize("job", [Job("filter"), Job("smooth"), Job("smooth", se=False, first=11)])
@pytest.mark.parametrize(("small_steps", "stretch"), [(False, None), (True, 12)])
@pytest.mark.parametrize("prior", [False, True])
def test_forgetting_equals_the_dense_route(job, small_steps, stretch, prior):
    case = factor_case([2, 1, 3, 2, 2], 30, 2, missing=0.1, prior=prior)
    case.x[2][:9, 2] = 0.0
    paths = run(forgetful(case), job, small_steps=small_steps, stretch=stretch, stripes=2)
    expected = run(forgetful(case, dense(case.sigma)), job, undivided)
    for name, path in expected.items():
        assert_close(paths[name][job.first :], path[job.first :], 1e-8, name)


def test_forgetting_outlasts_a_regressor_that_stays_zero():
    case = factor_case([2] * 3, 4000, 1)
    case.x[0][50:, 1] = 0.0
    paths, expected = (
        run(forgetful(case), Job("filter"), stretch=64),
        run(forgetful(case, dense(case.sigma)), Job("filter"), undivided),
    )
    for name in ("params", "bse"):
        assert_close(np.delete(paths[name], 1, axis=1), np.delete(expected[name], 1, axis=1), 1e-8, name)


@pytest.mark.parametrize("forgets", [False, True])
def test_the_smoothed_covariance_of_a_wide_panel(forgets):
    case = long_factor_case(70, 30, shared=True, ragged=True)
    model = forgetful(case) if forgets else case.checked()
    with cut_small(stretch=8):
        found = factor.posterior_at(model, Job("smooth"), 17, resources(), None)
    expected = state_at(model, Job("smooth"), 17)
    assert_close(found.estimates(), expected.estimates(), 1e-8)
    assert_close(found.covariance(), expected.covariance(), 1e-8)
    for ours, theirs in zip(found.particular(), expected.particular(), strict=True):
        assert_close(ours, theirs, 1e-8)


def test_the_plan_says_where_the_state_does_not_compress():
    shared, own = (
        str(
            factor.plan(
                long_factor_case(150, 120, shared=same, drift=1e-3).checked(), Job("smooth"), resources()
            )
        )
        for same in (True, False)
    )
    assert int(re.search(r"Expect .* keeps about (\d+) of 120 shared columns", shared)[1]) < 60
    assert re.search("does not compress at tolerance=1e-08.*With tolerance=1e-2, expect", own)
