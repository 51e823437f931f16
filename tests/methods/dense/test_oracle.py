"""The filter and the smoother against dense GLS, on each engine and at sizes that reach each form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compare import assert_close
from tests.simulate import cases, random_case


def check_path(results, case, job):
    params, bse = case.path(job)
    assert_close(results.params, params)
    assert_close(results.bse, bse)
    assert_close(results.llf, case.gls().llf)
    assert_close(results.state.cov_params(), case.gls().cov)


@settings(max_examples=150)
@given(cases())
def test_filter(case):
    check_path(case.model().filter(case.noise()), case, "filter")


@settings(max_examples=150)
@given(cases())
def test_smoother(case):
    check_path(case.model().smooth(case.noise()), case, "smooth")


@settings(max_examples=100)
@given(cases())
def test_smoothed_means_from_gains(case):
    means, whole = (case.model().smooth(case.noise(), se=se) for se in (False, True))
    assert_close(means.params, case.path("smooth")[0])
    assert_close(means.fittedvalues, whole.fittedvalues)
    assert_close(means.llf, case.gls().llf)


@settings(max_examples=60)
@given(cases(), st.integers(1, 5), st.sampled_from(["filter", "smooth"]))
def test_stripes(case, stripes, job):
    check_path(getattr(case.model(), job)(case.noise(), stripes=stripes), case, job)


@settings(max_examples=60)
@given(cases(), st.integers(2, 5), st.sampled_from(["filter", "smooth"]))
def test_stripes_whose_b_rows_are_taken_in_batches(case, stripes, job):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "tvpdist.methods.dense.stripes.striping._STRIPES_PER_BATCH", 0
        )  # as if each filled the memory
        check_path(getattr(case.model(), job)(case.noise(), stripes=stripes), case, job)


@given(cases(), st.integers(1, 5), st.data())
def test_afresh_in_stripes(case, stripes, data):
    at = data.draw(st.integers(0, len(case.y) - 1))
    state = case.model().afresh(case.noise(), at, stripes=stripes)
    assert_close(state.params, case.gls(at).params)
    assert_close(state.cov_params(), case.gls(at).cov)


@given(cases(), st.data())
def test_covariances_and_revisions(case, data):
    at = data.draw(st.integers(0, len(case.y) - 1))
    filtered, smoothed = case.model().filter(case.noise()), case.model().smooth(case.noise())
    assert_close(filtered.cov_params(at), case.gls(at, range(at + 1)).cov)
    assert_close(smoothed.cov_params(at), case.gls(at).cov)
    revised, (params, bse) = filtered.revise(last=len(case.y) - at), case.path("smooth")
    assert_close(revised.params, params[at:])
    assert_close(revised.bse, bse[at:])


@pytest.mark.parametrize("stripes", [None, 3])
@pytest.mark.parametrize(
    ("equations", "options"),
    [
        (12, {"drift": "coupled", "prior": "full"}),
        (30, {"missing": 0.1, "awkward": True}),
        (60, {"drift": "singular", "missing": 0.1}),
        (204, {"prior": "diagonal", "missing": 0.1}),
    ],
)
def test_sizes_that_reach_the_blocked_forms(equations, options, stripes):
    periods = 3 if equations > 100 else 9
    case = random_case(equations, [3, 4, 2, 5] * (equations // 4) + [3] * (equations % 4), periods, **options)
    model, last, first = case.model(), case.gls(), case.gls(0)
    filtered, smoothed = (job(case.noise(), stripes=stripes) for job in (model.filter, model.smooth))
    assert_close(filtered.params.iloc[-1], last.params)
    assert_close(filtered.bse.iloc[-1], last.bse)
    assert_close(filtered.llf, last.llf)
    assert_close(smoothed.params.iloc[0], first.params)
    assert_close(smoothed.bse.iloc[0], first.bse)
    assert_close(model.smooth(case.noise(), se=False).params, smoothed.params)
    assert np.isfinite(last.params).mean() > 0.9
