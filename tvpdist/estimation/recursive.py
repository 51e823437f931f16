"""The one-step errors of each regression's own least squares: expanding, weighted or in a window.

These are filters with no drift and errors of unit variance, so the methods compute them.
"""

from collections.abc import Mapping

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.choice import choose
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import Noise, checked
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes


def recursive_errors(
    panel: Panel, forgetting: float | None = None, window: int | None = None, scale: Floats | None = None
) -> tuple[Floats, Floats]:
    """The errors (T, G), and their standard deviations in units of σ; NaN where there is no forecast yet."""
    paths = recursive_paths(panel, forgetting, window, scale)
    return paths["errors"], paths["errors_se"]


def recursive_paths(
    panel: Panel, forgetting: float | None = None, window: int | None = None, scale: Floats | None = None
) -> Mapping[str, Floats]:
    """All of the job's paths, by the names of `path_shapes`."""
    layout = panel.layout
    count = len(panel.layout.equations)
    noise = Noise(np.ones(count), 0.0, scale, forgetting=forgetting)
    model = Model(panel, checked(noise, layout, len(panel)))
    job = Job("filter" if window is None else "rolling", se=False, window=window)
    sink = ResultSink(path_shapes(len(panel), count, int(layout.offsets[-1])))
    _, plan = choose(model, job, Resources())
    plan.run(sink, Progress(False))
    return sink.paths
