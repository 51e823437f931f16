"""Draws of a model's paths: the equations in independent groups, each by the quickest way that fits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import require
from tvpdist.methods.choice import choose
from tvpdist.methods.dense.system import arrange
from tvpdist.methods.draws import singly, together
from tvpdist.methods.draws.gains import Unconstrained
from tvpdist.methods.draws.simulation import Simulation
from tvpdist.methods.features import DRAWS, DRAWS_TOGETHER, Feature
from tvpdist.methods.protocol import Job, Model
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress

#: Separate blocks are grouped up to about this many coefficients, so that each call has some work to do.
_GROUP = 100
_FLOPS_A_SECOND = 2e10


def draw_paths(
    model: Model,
    job: Job,
    kept: Ints,
    means: Floats,
    draws: int,
    rng: np.random.Generator,
    resources: Resources,
    progress: Progress,
) -> Floats:
    """(kept, K, draws), about the smoothed `means` of the periods `kept`, which are in ascending order."""
    DRAWS.require(model.features - {Feature.CONSTRAINTS})
    constraints = model.constraints
    if (
        constraints is not None
        and model.state_equation.reversible
        and (free := Unconstrained.of(model, kept))
    ):
        drawn = draw_paths(free.model, job, kept, free.means, draws, rng, resources, progress)
        for own, mean, free_mean, gain in zip(drawn, means, free.means, free.gains, strict=True):
            own -= free_mean[:, None]
            own += mean[:, None] - gain @ (constraints.matrix @ own)
        return drawn
    job, limit = replace(job, kind="smooth", se=False, first=0), resources.capacity().limit
    held = 8 * means.size * draws
    require(held, limit, f"holding {draws:,} draws", "ask for fewer, with another seed each time")
    drawn, layout = np.empty((*means.shape, draws)), model.panel.layout
    progress.stage("drawing", len(layout.equations))
    for equations in _groups(model):
        whole = len(equations) == len(layout.equations)
        part, columns = (
            (model, slice(None)) if whole else (model.select(equations), layout.columns_of(equations))
        )
        simulation, errors = Simulation(part, draws, int(rng.integers(2**63))), drawn[:, columns]
        taken = held + (0 if whole else errors.nbytes)
        spare = limit - taken - together.working_bytes(part, draws)
        if not model.state_equation.reversible:
            singly.errors_from_filter(simulation, kept, job, resources, errors)
        elif not (
            spare > 0
            and DRAWS_TOGETHER.takes(model.features)
            and model.noise.specific_weights is None
            and _pays(part, job, draws, resources)
            and together.smoothing_errors(simulation, kept, means[:, columns], spare // 2, errors)
        ):
            samples = 8 * len(part.panel) * (len(equations) * (draws + 5) + 3 * errors.shape[1])
            require(taken + samples, limit, f"simulating {draws:,} samples", "ask for fewer draws")
            left = replace(resources, memory=resources.memory and limit - taken - samples + 1)
            singly.smoothing_errors(simulation, kept, job, left, errors)
        if not whole:
            drawn[:, columns] = errors
        progress.advance(len(equations))
    drawn += means[:, :, None]
    return drawn


def _pays(model: Model, job: Job, draws: int, resources: Resources) -> bool:
    """Shared gains cost K²G a period, which a wide panel's factor route never does."""
    seconds = together.flops(model, draws) / _FLOPS_A_SECOND
    return seconds < 1.0 or seconds < draws * choose(model, job, resources)[1].seconds


def _groups(model: Model) -> Iterator[Ints]:
    """Equations that nothing ties to the others. Factors are taken to tie them all."""
    sigma, each = model.noise.sigma, np.arange(len(model.panel.layout.equations))
    if model.constraints is not None or (not isinstance(sigma, np.ndarray) and sigma.loadings.any()):
        yield each
        return
    arrangement = arrange(model.panel.layout.offsets, model.noise, model.prior)
    starts = arrangement.blocks[:-1]
    cuts = starts[np.flatnonzero(np.diff(arrangement.offsets[starts] // _GROUP)) + 1]
    yield from map(np.sort, np.split(arrangement.equations(each), cuts))
