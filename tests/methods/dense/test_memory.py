"""`memory=`: fewer states, then stripes that spill, then a refusal; and always the same numbers."""

import logging
import math
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_close, assert_same_results
from tests.simulate import cases, covariance, random_case
from tvpdist import InputError
from tvpdist.methods.dense.schedule import spacing, steps
from tvpdist.methods.dense.stripes import placement, striping


@given(st.integers(1, 3000), st.integers(1, 40), st.integers(1, 60), st.integers(0, 1), st.data())
def test_the_schedule_smooths_each_period_once_within_its_snapshots(periods, length, allowed, lead, data):
    first = data.draw(st.integers(0, periods - 1))
    spaced, held, end = spacing(periods - first, length, allowed), set(), periods
    for smooths, start, stop in steps([-lead], first, periods, spaced):
        assert start in held or start == -lead
        if smooths:
            assert stop == end and 0 < stop - start <= length
            held.discard(start)
            end = start
        else:
            held.add(stop)
        assert len(held) <= spaced.snapshots <= max(allowed, math.log2(periods) + 2)
    assert end == first


@pytest.mark.parametrize("se", [True, False])
@pytest.mark.parametrize("sigma", ["dense", "blocks"])
def test_a_smoother_short_of_memory_recomputes(se, sigma):
    case = random_case(1, [4] * 25, 300, sigma=sigma, missing=0.1)
    assert_same_results(
        case.model().smooth(case.noise(), se=se, memory="6MB"), case.model().smooth(case.noise(), se=se)
    )


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_stripes_spill_and_the_limit_holds(job, caplog):
    case = random_case(2, [20] * 50, 3, prior="diagonal", missing=0.1)  # a state has 8 MB
    model, noise = case.model(), case.noise()
    expected = getattr(model, job)(noise)
    getattr(random_case(0, [2, 2], 3).model(), job)(random_case(0, [2, 2], 3).noise(), stripes=2)
    tracemalloc.start()
    try:
        with caplog.at_level(logging.INFO, "tvpdist"):
            results = getattr(model, job)(noise, memory="10MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "spilling to disk" in caplog.text
    assert peak < 10e6
    assert_same_results(results, expected)
    assert_close(results.state.bse, expected.state.bse)


def test_a_job_that_cannot_fit_is_refused_with_its_size():
    case = random_case(3, [20] * 50, 3)
    with pytest.raises(InputError, match=r"needs ([\d.]+) MB of memory, but the limit is 1 MB") as refusal:
        case.model().smooth(case.noise(), memory="1MB")
    needed = float(re.search(r"needs ([\d.]+) MB", str(refusal.value))[1])
    assert np.isfinite(case.model().filter(case.noise(), memory=f"{needed * 1.1}MB").llf)


@given(cases(), st.sampled_from(["filter", "smooth"]), st.booleans())
def test_one_batch_for_each_stripe(case, job, singular):
    if singular and not isinstance(case.drift, list) and np.linalg.matrix_rank(case.drift) == len(case.drift):
        case = case._replace(sigma=covariance(np.random.default_rng(0), len(case.x), len(case.x) // 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(placement, "Striping", lambda cuts, *_: striping.Striping(cuts, 3, allowance=1))
        found = getattr(case.model(), job)(case.noise(), stripes=5)
    assert_same_results(found, getattr(case.model(), job)(case.noise()), 1e-8)
