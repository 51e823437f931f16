"""The covariance form in stripes: its numbers, when it runs, resuming it, and when workers are chosen."""

from itertools import count

import numpy as np
import pytest

import tvpdist
from tests.compare import assert_close, assert_same_results
from tests.methods.dense.hazards import both_ways, forms, hazardous
from tests.methods.running import resources
from tests.simulate import drifting_case, random_case
from tvpdist.errors import Stopped
from tvpdist.methods.dense import plan
from tvpdist.methods.dense.stripes import placement, striping
from tvpdist.methods.dense.stripes.covariance import steps
from tvpdist.methods.protocol import Job
from tvpdist.store.checkpoints import StoredSink

WIDTHS = [2, 3, 1, 4, 3]


@pytest.fixture
def joins(monkeypatch):
    """Grows whenever the way back begins from an orthogonal merge."""
    calls, join = [], steps.join_stripes
    monkeypatch.setattr(steps, "join_stripes", lambda *given: calls.append(1) or join(*given))
    return calls


@pytest.mark.parametrize("kind", ["filter", "smooth"])
@pytest.mark.parametrize(
    ("stripes", "options"),
    [
        (1, {"prior": "diagonal"}),
        (2, {"missing": 0.2}),
        (3, {"prior": "full", "drift": "singular", "missing": 0.3}),
        (5, {"prior": "diagonal", "drift": "diagonal", "sigma": "blocks"}),
        (4, {"prior": "full", "drift": "coupled"}),
        (3, {"drift": "zero"}),
    ],
)
def test_block_rows_equal_dense_gls(kind, stripes, options):
    case = random_case(1, WIDTHS, 14, **options)
    paths, taken = forms(case.checked(), Job(kind), stripes=stripes)
    params, bse = case.path(kind)
    assert_close(paths["params"], params)
    assert_close(paths["bse"], bse)
    assert_close(paths["llf_obs"].sum(), case.gls().llf)
    by_states = kind == "smooth" and options.get("drift") == "coupled"
    assert not taken.any() if by_states else taken[0 if case.prior else 9 :].all()
    means, taken = forms(case.checked(), Job(kind, se=False), stripes=stripes)
    assert_close(means["params"], params)
    assert taken[-4:].all()


@pytest.mark.parametrize("kind", ["filter", "smooth"])
@pytest.mark.parametrize(
    ("hazard", "size", "drift"),
    [
        ("leverage", 0.5, "diagonal"),
        ("tiny sigma", 0.9, "forgetting"),
        ("nearly singular sigma", 0.7, "full"),
    ],
)
def test_the_monitor_hands_back_and_over_again(kind, hazard, size, drift):
    model = hazardous(0, hazard, size, periods=36, drift=drift, prior=True)
    difference, taken = both_ways(model, kind, stripes=3)
    assert difference < 1e-9
    assert taken[:24].all() and not taken[24]
    assert np.array_equal(taken, forms(model, Job(kind))[1])


@pytest.mark.parametrize("se", [True, False])
def test_tasks_that_have_room_for_one_stripe(monkeypatch, joins, se):
    monkeypatch.setattr(placement, "Striping", lambda cuts, *_: striping.Striping(cuts, 3, allowance=1))
    model = hazardous(1, "leverage", 0.5, widths=(3, 2, 4, 1), periods=18)
    difference, taken = both_ways(model, "smooth", se, stripes=4)
    assert difference < 1e-9
    assert joins and taken[:12].any()


@pytest.mark.parametrize(
    ("kind", "commits", "before", "after"),
    [("filter", 2, "workers", None), ("smooth", 5, None, "workers"), ("smooth", 5, 4, 2)],
)
def test_a_run_resumes_on_other_stripes(client, tmp_path, monkeypatch, kind, commits, before, after):
    case, commit, seen = (
        drifting_case(WIDTHS, 12, missing=0.1)._replace(prior=(0.0, 2.0)),
        StoredSink.commit,
        count(1),
    )

    def run(where):
        options = {"client": client, "stripes": 4} if where == "workers" else {"stripes": where}
        return getattr(case.model(), kind)(
            case.noise(), store=tmp_path / "run", checkpoint_every=3, **options
        )

    def stopping(sink, checkpoint):
        commit(sink, checkpoint)
        if next(seen) == commits:
            assert kind == "filter" or 0 < checkpoint.position["smoother"]["end"] < 12
            raise Stopped

    monkeypatch.setattr(StoredSink, "commit", stopping)
    with pytest.raises(Stopped):
        run(before)
    results, expected = run(after), getattr(case.model(), kind)(case.noise(), arithmetic="orthogonal")
    assert_same_results(results, expected)
    assert_close(tvpdist.load(tmp_path / "run").state.cov_params(), expected.state.cov_params())
    assert "12 periods in covariance form" in str(results.summary())


def route(equations, regressors, kind, workers):
    case = drifting_case([regressors] * equations, 60)._replace(drift=0.01, prior=(0.0, 1.0))
    return plan.plan(case.checked(), Job(kind), resources(workers=workers, memory=16 * 10**9)).route


@pytest.mark.parametrize("kind", ["filter", "smooth"])
def test_workers_are_chosen_only_where_they_are_quicker(kind):
    assert route(1500, 4, kind, 2) == "dense factor in stripes, on 2 worker threads"
    assert route(1500, 4, kind, 1) == "dense factor, in this process"
    assert route(800, 4, kind, 2) == "dense factor, in this process"
    assert route(20, 200, kind, 8) == "dense factor, in this process"
    assert 4 < int(route(1500, 4, kind, 512).split()[-3]) < 32


def test_a_singular_sigma_stays_orthogonal():
    case = random_case(2, [2, 2, 1], 6, prior="diagonal")._replace(sigma=np.ones((3, 3)))
    assert not forms(case.checked(), Job("filter"), stripes=2)[1].any()
