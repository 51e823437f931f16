"""Running one method on a model, into a sink in memory."""

from contextlib import nullcontext
from unittest.mock import patch

from tvpdist.methods.factor import route as factor
from tvpdist.parallel.dask.executor import DaskExecutor
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes


def resources(client=None, **options):
    return Resources(Executor() if client is None else DaskExecutor(client), **options)


def shapes(model):
    return path_shapes(len(model.panel), len(model.panel.layout.widths), int(model.panel.layout.offsets[-1]))


def run(model, job, route=factor, sink=None, rounds=False, **options):
    """With `rounds`, a small panel is cut along time, and into batches, as a large one would be."""
    sink = sink or ResultSink(shapes(model))
    with patch.multiple(factor, _ROUND_BYTES=8000, _BATCH_BYTES=20_000) if rounds else nullcontext():
        route.plan(model, job, resources(**options)).run(sink, Progress(False))
    return sink.paths
