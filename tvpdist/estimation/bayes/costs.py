"""What the "bayes" estimator costs, and how many equations it learns the population from."""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.bayes.population import BayesTask
from tvpdist.estimation.bayes.steps import most_iterations
from tvpdist.linalg._jit.vectors import WIDTH

#: The population is learnt from as many equations as this much `work` allows, within these bounds.
_SAMPLE_WORK = 2.0
_FEWEST = 32
_MOST = 1000
#: For a coefficient's posterior on the grid. Counting it also bounds a partition's memory where T is small.
_WORK_PER_COEFFICIENT = 1e-4
#: The passes of each equation's own filter, while the population is learnt and once it is known.
_LEARNING_PASSES = 30
_LATER_PASSES = 12
#: Beyond so many coefficients, the candidates' covariances no longer fit the processor's cache.
_CACHED = 100
#: The search for what equations share has a sample of bounded size.
_SHARING_SECONDS_PER_PERIOD = 5e-3
_SHARING_PERIODS = 300


def _ratio_count(task: BayesTask) -> Ints | int:
    """The ratios that each equation has to find."""
    layout = task.panel.layout
    return 4 if task.panel.lags else layout.widths - max(len(layout.components.waves) - 1, 0)


def work(task: BayesTask) -> float:
    """A bound on the seconds of all equations' fits. The sample rests on it, and so do the estimates.

    It must therefore not follow the kernels' speed, as the times below do.
    """
    layout = task.panel.layout
    each = task.nodes * (_ratio_count(task) + 2) * (layout.widths + 3.0) ** 2
    return 3e-9 * len(task.panel) * float(np.sum(each)) + _WORK_PER_COEFFICIENT * int(layout.offsets[-1])


def sample_size(task: BayesTask) -> int:
    """The equations that the population is learnt from: all, unless that would be twice the sample."""
    count = len(task.panel.layout.equations)
    size = int(np.clip(_SAMPLE_WORK * count / work(task), _FEWEST, _MOST))
    return count if count <= 2 * size else size


def _seconds(task: BayesTask, iterations: float, passes: int) -> float:
    k: Floats = task.panel.layout.widths.astype(float)
    vectors = np.ceil(task.nodes * _ratio_count(task) / WIDTH)
    comparing = vectors * WIDTH / 32 * (4e-8 + 2e-9 * k**2 * np.where(k > _CACHED, 2, 1))
    filtering = 1.5e-8 + 4e-10 * k**2
    return len(task.panel) * float(np.sum(iterations * comparing + passes * filtering)) + 2e-5 * float(
        k.sum()
    )


def learning_seconds(task: BayesTask) -> float:
    """If the population were learnt from all equations. It settles in about half the iterations allowed."""
    for_tightness = 4 if task.panel.lags else 0
    iterations = most_iterations(task.panel.layout, learning=True) / 2 + for_tightness
    return _seconds(task, iterations, _LEARNING_PASSES)


def applying_seconds(task: BayesTask) -> float:
    return _seconds(task, most_iterations(task.panel.layout, learning=False), _LATER_PASSES)


def sharing_seconds(task: BayesTask) -> float:
    return _SHARING_SECONDS_PER_PERIOD * min(len(task.panel), _SHARING_PERIODS) if task.shared else 0.0
