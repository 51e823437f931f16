"""The covariance form and its monitor: the orthogonal steps' numbers, and which form gave them."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvpdist
from tests.compare import assert_close, assert_same_results, assert_same_run
from tests.methods.dense.hazards import HAZARDS, both_ways, forms, hazardous, own_rounding
from tests.simulate import drifting_case, random_case, shares
from tvpdist.methods.dense.covariance import whole
from tvpdist.methods.protocol import Job

JOBS = [("filter", True), ("smooth", True), ("smooth", False)]
DRIFTS = ["diagonal", "full", "singular", "zero", "coupled", "forgetting"]
LATE = 80  # of 120 periods


def counts(results):
    """The periods in covariance form and the orthogonal ones, as the summary gives them."""
    found = re.search(r"([\d,]+) periods? in covariance form, ([\d,]+) orthogonal", str(results.summary()))
    return tuple(int(count.replace(",", "")) for count in found.groups())


def agreed(model, kind, se=True, **options):
    difference, taken = both_ways(model, kind, se, **options)
    assert difference < 1e-9
    return taken


@pytest.mark.parametrize("hazard", HAZARDS)
@settings(max_examples=12)
@given(
    st.integers(0, 2**32 - 1),
    st.integers(0, 20),
    st.sampled_from([(3, 2, 4), (2, 2), (8, 9, 10, 12)]),
    st.sampled_from(DRIFTS),
    st.booleans(),
)
def test_a_late_hazard_costs_no_digits(hazard, seed, size, widths, drift, prior):
    model = hazardous(seed, hazard, size / 20, widths, 90, drift, prior)
    for kind, se in JOBS:
        difference = both_ways(model, kind, se)[0]
        # An observation of 1e8 standard deviations is itself rounded by 1e-8 of one, in either form.
        assert difference < 1e-9 or (hazard == "leverage" and difference < 20 * own_rounding(model, kind))


@pytest.mark.parametrize(("kind", "se"), JOBS)
@pytest.mark.parametrize(("hazard", "size"), [("leverage", 0.5), ("collinearity that ends", 0.9)])
def test_the_fast_steps_stop_for_a_hazard_and_resume(hazard, size, kind, se):
    taken = agreed(hazardous(1, hazard, size), kind, se)
    # The smoother's own monitor may begin afresh in some period.
    assert not taken[:4].any() and (~taken[20:LATE]).sum() <= (kind == "smooth")
    assert not taken[LATE] and taken[-15:].all()


@pytest.mark.parametrize(("kind", "se"), JOBS)
def test_the_fast_steps_wait_for_a_late_regressor(kind, se):
    taken = agreed(hazardous(1, "late regressor", 1.0), kind, se)
    assert not taken[: LATE + 1].any() and taken[-15:].all()


@pytest.mark.parametrize("hazard", ["tiny sigma", "nearly singular sigma"])
def test_errors_that_vanish_are_left_to_the_orthogonal_steps(hazard):
    taken = agreed(hazardous(1, hazard, 1.0), "smooth")
    assert taken[20 : LATE - 4].all() and not taken[LATE:].any()


def test_the_hazards_would_cost_digits_without_the_monitor(monkeypatch):
    """Leverage of 1e7 leaves 1e-14 of a variance, so a subtraction would keep two digits of it."""
    model = hazardous(1, "leverage", 7 / 9)
    assert both_ways(model, "filter")[0] < 1e-7
    monkeypatch.setattr(whole, "LIMIT", np.inf)
    difference, taken = both_ways(model, "filter")
    assert taken[LATE] and difference > 1e-6


@pytest.mark.parametrize("se", [True, False])
def test_the_smoother_has_a_monitor_of_its_own(se):
    """The filter follows a steep rise, but sums back from its top would carry their rounding to the start."""
    case = drifting_case([1, 1], 3000, drift=0.3)
    case.y[1000:, 0] += 15 * np.arange(2000)
    model, noise = case.model(), case.noise()
    found, expected = model.smooth(noise, se=se), model.smooth(noise, arithmetic="orthogonal")
    assert counts(model.filter(noise))[1] < counts(found)[1] < 300
    assert (abs(found.params - expected.params) / expected.bse).iloc[:900].max(axis=None) < 1e-9


@pytest.mark.parametrize("drift", [3e-3, 0.3])
def test_rounding_does_not_gather_over_a_long_sample(drift):
    assert agreed(drifting_case([2, 2], 100_000, drift=drift).checked(), "smooth").mean() > 0.99


def test_variances_that_fall_by_orders_on_the_way_back_begin_afresh():
    """After precise data come none, for long: the last variances dwarf the earlier ones."""
    case = drifting_case([1, 1], 3000, drift=1.0)._replace(sigma=1e-2 * (0.5 + np.eye(2)))
    case.y[20:] = np.nan
    assert agreed(case.checked(), "smooth").sum() > 2000


@pytest.mark.parametrize(("kind", "se"), JOBS)
@pytest.mark.parametrize("drift", ["blocks", "diagonal", "coupled singular"])
@pytest.mark.parametrize(("widths", "sigma"), [([2, 3] * 20, "dense"), ([20, 14, 1, 3] * 2, "blocks")])
def test_sizes_that_reach_blas(widths, sigma, drift, kind, se):
    case = random_case(3, widths, 12, sigma, drift, "diagonal", missing=0.2)
    assert agreed(case.checked(), kind, se).all()


@pytest.mark.parametrize(("kind", "se"), JOBS[1:])
def test_many_rejections_within_little_memory(kind, se):
    case = drifting_case([4] * 10, 400)
    case.x[3][25::30, 1] = 1e4
    taken = agreed(case.checked(), kind, se, memory=1_200_000)
    assert not taken[25::30].any() and taken.mean() > 0.6
    model = case.checked()
    tracemalloc.start()
    try:
        paths = forms(model, Job(kind, se), memory=1_200_000)[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - sum(path.nbytes for path in paths.values()) < 1_200_000


def test_a_var_in_levels_with_a_tight_prior_gets_a_new_basis():
    levels = 8 + 0.01 * np.random.default_rng(0).normal(0.5, 1, (150, 4)).cumsum(axis=0)
    model, noise = (
        tvpdist.TVPSUR.from_var(levels, 2, prior=(0.0, 0.04)),
        tvpdist.Noise(1e-4 * (1 + np.eye(4)), 0.0),
    )
    found = model.smooth(noise)
    assert counts(found)[1] < 10
    assert_same_results(found, model.smooth(noise, arithmetic="orthogonal"))


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_the_summary_counts_the_periods(job, tmp_path):
    case = drifting_case([3, 2], 40)
    run = getattr(case.model(), job)
    assert counts(run(case.noise())) == (37, 3)
    assert counts(getattr(case.model(prior=(0.0, 1.0)), job)(case.noise())) == (40, 0)
    assert counts(run(case.noise(), arithmetic="orthogonal")) == (0, 40)
    assert counts(getattr(shares()[0].model(), job)(shares()[0].noise())) == (0, 40)
    # By partitions of separate equations.
    assert counts(run(case.noise(np.ones(2)), stripes=2)) == (37, 3)
    stored = run(case.noise(), store=tmp_path / "run.zarr", checkpoint_every=7)
    assert counts(stored) == counts(tvpdist.load(tmp_path / "run.zarr")) == (37, 3)
    assert_same_run(stored, run(case.noise(), arithmetic="orthogonal"))


@pytest.mark.parametrize(("arithmetic", "expected"), [("auto", (37, 3)), ("orthogonal", (0, 40))])
def test_later_calls_keep_the_setting(arithmetic, expected, tmp_path):
    case = drifting_case([3, 2], 40)
    later = case.y[30:], [x[30:] for x in case.x]
    for options in ({}, {"store": tmp_path / "run.zarr"}):
        first = case.model(slice(30)).filter(case.noise(), arithmetic=arithmetic, **options)
        results = pickle.loads(pickle.dumps(first)).append(*later)
        assert counts(results) == expected
        assert_close(results.params.iloc[-1], case.gls().params)
    assert (counts(results.revise(last=10))[0] > 0) == (arithmetic == "auto")


def test_a_store_refuses_the_other_setting_and_an_unknown_one(tmp_path):
    case = drifting_case([2], 10)
    case.model().filter(case.noise(), store=tmp_path / "run.zarr")
    with pytest.raises(tvpdist.StoreError, match="arithmetic"):
        case.model().filter(case.noise(), store=tmp_path / "run.zarr", arithmetic="orthogonal")
    with pytest.raises(tvpdist.InputError, match="arithmetic must be one of 'auto', 'orthogonal'"):
        case.model().filter(case.noise(), arithmetic="covariance")
