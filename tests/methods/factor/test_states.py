"""Going on from a wide panel's state: updating, saving, appending, and what the run records."""

import json

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tests.compare import assert_close, assert_same_results
from tests.methods.factor.test_compression import forgetful
from tests.methods.running import cut_small, resources, run, shapes
from tests.simulate import dense, long_factor_case
from tests.store.processes import tvpdist_here
from tvpdist.methods.factor import method as factor
from tvpdist.methods.protocol import Job
from tvpdist.store.sink import ResultSink


def test_updating_equals_filtering_again(tmp_path):
    case = long_factor_case(150, 50, shared=True, ragged=True)
    state = case.model(slice(30)).filter(case.noise()).state
    for t in range(30, 50):
        state = state.update(case.y[t], case.rows(t))
        if t == 40:
            state.save(tmp_path / "state")
            state = tvpdist.load(tmp_path / "state")
    expected, x = case.model().filter(case.noise(dense(case.sigma))).state, [x[:2] for x in case.x]
    assert_close(state.params, expected.params, 1e-8)
    assert_close(state.cov_params(), expected.cov_params(), 1e-8)
    assert_close(state.forecast(x).se, expected.forecast(x).se, 1e-8)


def test_a_saved_state_is_linear_in_the_number_of_regressions(tmp_path):
    sizes = []
    for count in (200, 800):
        case = long_factor_case(count, 10)
        case.model().smooth(case.noise()).state.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < 4.1 * sizes[0]


def test_a_filter_goes_on_without_its_past():
    case = long_factor_case(30, 50)
    short, job = case.head(40).checked(), Job("filter")
    earlier, expected = ResultSink(shapes(short)), run(case.checked(), job)
    run(short, job, sink=earlier, stretch=16, stripes=3)
    case.y[:40] = np.nan
    sink = ResultSink(shapes(model := case.checked()))
    sink.commit(factor.reusable(model, job, 40, earlier.latest()).checkpoint)
    for name, path in run(model, job, sink=sink, stretch=16, stripes=2).items():
        assert_close(path[40:], expected[name][40:], 1e-8, name)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_a_stored_run_in_stretches_is_extended_and_revised(job, tmp_path, client):
    case = long_factor_case(300, 40, shared=True)
    with cut_small(stretch=16):
        begun = getattr(case.model(slice(36)), job)(case.noise(), store=tmp_path / "run", client=client)
        assert "shared columns" in str(begun.summary())
        results = tvpdist.load(tmp_path / "run").append(case.y[36:], [x[36:] for x in case.x])
        revised, dropped = results.revise(last=10), results.drop(periods=[20])
    with cut_small(stretch=40):
        expected = getattr(case.model(), job)(case.noise())
        assert_same_results(results, expected, 1e-8)
        assert_same_results(revised, expected.revise(last=10), 1e-8)
        assert_same_results(dropped, expected.drop(periods=[20]), 1e-8)
    assert_close(results.state.bse, expected.state.bse, 1e-8)


def test_a_state_too_large_still_gives_each_regression_alone():
    model, job = long_factor_case(600, 60).checked(), Job("smooth")
    whole, tight = (
        factor.posterior_at(model, job, 20, resources(memory=own), None) for own in (None, 1_500_000)
    )
    assert_close(tight.estimates(), whole.estimates(), 1e-8)
    assert_close(tight.covariance(7), whole.covariance(7), 1e-8)
    with pytest.raises(tvpdist.InputError, match="whole state .* limit is 1.5 MB"):
        tight.bundles()


def test_a_last_smoothed_state_too_large_is_not_taken_for_whole_under_forgetting():
    model = forgetful(long_factor_case(600, 60))
    tight = factor.posterior_at(model, Job("smooth"), 59, resources(memory=1_500_000), None)
    with pytest.raises(tvpdist.InputError, match="whole state .* limit is 1.5 MB"):
        tight.bundles()


def test_the_command_line_records_the_tolerance_and_the_rank(tmp_path):
    case, out = long_factor_case(200, 40, shared=True), tmp_path / "run"
    table = pd.DataFrame(case.y).add_prefix("y").assign(x=case.x[0][:, 1], t=range(40))
    table.to_parquet(tmp_path / "in.parquet")
    case.noise().save(tmp_path / "noise.json")
    words = ["fit", tmp_path / "in.parquet", "--time", "t", "--x", "x", "--noise", tmp_path / "noise.json"]
    done = tvpdist_here(*words, "--filter", "--out", out, "--tolerance", "1e-3")
    manifest = json.loads((out / "_run/manifest.json").read_text())
    manifest = manifest.get("content", manifest)
    rank = manifest["result"]["notes"]["rank"]
    assert manifest["job"]["tolerance"] == 1e-3 and 0 < rank < 20
    assert f"at most {rank} shared columns, at a tolerance of 0.001" in done.stdout
    assert "tolerance was 0.001 and is now 1e-08" in tvpdist_here(*words, "--filter", "--out", out).stderr


@pytest.mark.parametrize("tolerance", [-1e-3, 1, float("nan"), "1e-3", True, None])
def test_a_tolerance_is_a_small_number(tolerance):
    case = long_factor_case(2, 5)
    with pytest.raises(tvpdist.InputError, match="tolerance .* at least 0 and below 1"):
        case.model().smooth(case.noise(), tolerance=tolerance)
