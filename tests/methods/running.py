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
def cut_small(small_steps=False, stretch=None):
    """Cut a small panel as a large one would be: at each `stretch`, and into `small_steps` and batches."""
    with ExitStack() as patches:
        if small_steps:
            patches.enter_context(patch.multiple(division, _MOMENTS_BYTES=8000, _BATCH_BYTES=20_000))
        if stretch:
            patches.enter_context(patch.object(Costs, "stretch_lengths", lambda _: [stretch]))
        yield


def run(model, job, route=factor, sink=None, small_steps=False, stretch=None, **options):
    sink = sink or ResultSink(shapes(model))
    with cut_small(small_steps, None if job.window else stretch):
        route.plan(model, job, resources(**options)).run(sink, Progress(False))
    return sink.paths
