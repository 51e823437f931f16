"""Partitions: against the undivided dense route, on workers, stopped and resumed, and with more periods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compare import assert_close, assert_same_paths
from tests.methods.factor.test_oracle import JOBS, cases
from tests.methods.running import cut_small, resources, run, shapes
from tests.simulate import dense, factor_case
from tvpdist.errors import InputError, Stopped
from tvpdist.methods import choice
from tvpdist.methods.dense import plan as undivided
from tvpdist.methods.dense import separate
from tvpdist.methods.factor import method as factor
from tvpdist.methods.factor.posterior import FactorPosterior
from tvpdist.methods.protocol import Job
from tvpdist.parallel.executor import Resources
from tvpdist.store.sink import MemoryArrayStore, ResultSink

WIDTHS = [2, 1, 3, 2, 2, 1, 1, 2, 3, 1]
#: Equations 0 and 2 form a block with 1 between them.
BLOCKS = np.array([0, 1, 0, 2, 2, 3, 4, 5, 4, 6])


def models(kind, periods=12):
    """(route, model), where the model's first periods do not depend on `periods`."""
    case = factor_case(WIDTHS, 16, 2, missing=0.1, prior=kind == "blocks").head(periods)
    sigma = {
        "factor": None,
        "diagonal": case.sigma.specific,
        "blocks": dense(case.sigma) * (BLOCKS[:, None] == BLOCKS),
    }[kind]
    return factor if kind == "factor" else separate, case.checked(sigma)


class Stopping(ResultSink):
    """Commits after every partition, stops after `patience` commits, and counts the values sent to it."""

    array_store = MemoryArrayStore()
    patience, received = -1, 0

    def due(self, periods):
        return periods > 0

    def accept(self, written):
        self.received += sum(block.size for *_, block in written.blocks)
        super().accept(written)

    def commit(self, checkpoint):
        super().commit(checkpoint)
        self.patience -= 1
        if self.patience == 0:
            raise Stopped


@given(cases(), st.sampled_from(JOBS[:2]), st.booleans())
def test_factors_equal_the_dense_route(case, job, scaled):
    if scaled:
        case = case._replace(scale=np.random.default_rng(0).uniform(0.2, 5.0, case.y.shape))
    assert_same_paths(run(case.checked(), job), run(case.checked(dense(case.sigma)), job, undivided), 1e-8)


@settings(max_examples=10)
@given(
    st.sampled_from([*JOBS[:2], Job("smooth", se=False)]),
    st.integers(2, 10),
    st.sampled_from(["diagonal", "blocks"]),
)
def test_separate_blocks_equal_the_undivided_run(job, stripes, kind):
    _, model = models(kind)
    divided, whole = ResultSink(shapes(model)), ResultSink(shapes(model))
    assert_same_paths(run(model, job, separate, divided, stripes=stripes), run(model, job, undivided, whole))
    got, expected = (
        choice.posterior_at(model, job, len(model.panel) - 1, Resources(), sink.latest())
        for sink in (divided, whole)
    )
    assert_close(got.covariance(), expected.covariance(), 1e-8)
    assert_close(got.estimates(), expected.estimates(), 1e-8)


def test_what_cannot_be_divided_is_declined():
    case = factor_case([1] * 4, 5, 1)
    interleaved = dense(case.sigma) * (np.arange(4)[:, None] % 2 == np.arange(4) % 2)
    for sigma in (None, dense(case.sigma), interleaved):
        assert separate.plan(case.checked(sigma), Job("filter"), Resources(stripes=2)) is None
    assert separate.plan(case.checked(case.sigma.specific), Job("filter"), Resources()) is None


def test_a_broken_constraint_in_a_partition_is_named():
    case = factor_case([1] * 4, 5, 1)._replace(drift=0.0)
    with pytest.raises(InputError, match="at 1 .* equation 3"):
        run(case.checked(np.array([1.0, 1.0, 1.0, 0.0])), Job("filter"), separate, stripes=2)


@pytest.mark.parametrize("kind", ["factor", "blocks"])
@pytest.mark.parametrize("job", JOBS[:2], ids=lambda job: job.kind)
def test_workers_give_the_same_paths(client, kind, job):
    route, model = models(kind)
    assert_same_paths(run(model, job, route, client=client, stretch=5), run(model, job, route, stripes=3))


def test_a_posterior_on_workers(client):
    _, model = models("factor")
    with cut_small(stretch=3):
        there, here = (FactorPosterior.computed(model, JOBS[1], 4, resources(own)) for own in (client, None))
    assert_close(there.estimates(), here.estimates(), 1e-8)


@pytest.mark.parametrize(
    ("kind", "job", "small_steps", "stretch"),
    [
        ("factor", job, small_steps, stretch)
        for job in JOBS
        for small_steps, stretch in ((False, None), (True, 5))
    ]
    + [("blocks", job, False, None) for job in JOBS[:2]],
)
def test_a_stopped_run_goes_on_with_other_partitions_and_repeats_nothing(kind, job, small_steps, stretch):
    route, model = models(kind)
    unbroken, sink = Stopping(shapes(model)), Stopping(shapes(model))
    expected, stops = run(model, job, route, unbroken, stripes=2, small_steps=small_steps, stretch=stretch), 0
    while True:
        sink.patience = 1
        try:
            run(model, job, route, sink, stripes=3 + stops % 3, small_steps=small_steps, stretch=stretch)
            break
        except Stopped:
            stops += 1
    assert stops >= 4
    assert_same_paths(sink.paths, expected)
    assert sink.received == unbroken.received


@pytest.mark.parametrize(
    ("kind", "job"), [("factor", job) for job in JOBS] + [("blocks", job) for job in JOBS[:2]]
)
def test_a_run_goes_on_when_the_panel_grows(kind, job):
    (route, short), (_, model) = models(kind), models(kind, 16)
    earlier, sink = ResultSink(shapes(short)), Stopping(shapes(model))
    sink.write(slice(0, 12), run(short, job, route, earlier, stripes=3))
    sink.commit(earlier.latest())
    sink.patience = 1
    with pytest.raises(Stopped):
        run(model, job, route, sink, stripes=4)
    assert_same_paths(run(model, job, route, sink, stripes=2), run(model, job, route, stripes=2))
    if job.kind != "smooth":
        assert sink.received == 4 * (2 * sum(WIDTHS) + 3 * len(WIDTHS))
