"""Running one method on a model, into a sink in memory."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from tvpdist.methods.factor import division
from tvpdist.methods.factor import route as factor
from tvpdist.methods.factor.costs import Costs
from tvpdist.parallel.dask.executor import DaskExecutor
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes


def resources(client=None, **options):
    return Resources(Executor() if client is None else DaskExecutor(client), **options)


def shapes(model):
    return path_shapes(len(model.panel), len(model.panel.layout.widths), int(model.panel.layout.offsets[-1]))


@contextmanager
def cut_small(rounds=False, stretch=None):
    """Cut a small panel as a large one would be: into `rounds` and batches, and at each `stretch`."""
    with ExitStack() as patches:
        if rounds:
            patches.enter_context(patch.multiple(division, _ROUND_BYTES=8000, _BATCH_BYTES=20_000))
        if stretch:
            patches.enter_context(patch.object(Costs, "stretches", lambda _: [stretch]))
        yield


def run(model, job, route=factor, sink=None, rounds=False, stretch=None, **options):
    sink = sink or ResultSink(shapes(model))
    with cut_small(rounds, None if job.window else stretch):
        route.plan(model, job, resources(**options)).run(sink, Progress(False))
    return sink.paths
