"""Draws of a model's paths: the equations in independent groups, each by the quickest way that fits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import require
from tvpdist.methods.choice import choose
from tvpdist.methods.dense.system import arrange
from tvpdist.methods.draws import singly, together
from tvpdist.methods.draws.simulation import Simulation
from tvpdist.methods.draws.unconstrained import Unconstrained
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
    if model.constraints is not None and model.state_equation.reversible:
        free = Unconstrained.of(model, kept)
        if free is not None:
            drawn = draw_paths(free.model, job, kept, free.means, draws, rng, resources, progress)
            free.impose(model.constraints.matrix, drawn, means)
            return drawn

    job = replace(job, kind="smooth", se=False, first=0)
    layout = model.panel.layout
    limit = resources.capacity().limit
    held = 8 * means.size * draws
    require(held, limit, f"holding {draws:,} draws", "ask for fewer, with another seed each time")
    drawn = np.empty((*means.shape, draws))
    progress.stage("drawing", len(layout.equations))
    for equations in _groups(model):
        seed = int(rng.integers(2**63))
        if len(equations) == len(layout.equations):
            _draw_errors(Simulation(model, draws, seed), job, kept, means, resources, held, limit, drawn)
        else:
            simulation = Simulation(model.select(equations), draws, seed)
            columns = layout.columns_of(equations)
            errors = drawn[:, columns]
            with_copy = held + errors.nbytes
            _draw_errors(simulation, job, kept, means[:, columns], resources, with_copy, limit, errors)
            drawn[:, columns] = errors
        progress.advance(len(equations))
    drawn += means[:, :, None]
    return drawn


def _draw_errors(
    simulation: Simulation,
    job: Job,
    kept: Ints,
    means: Floats,
    resources: Resources,
    held: int,
    limit: int,
    out: Floats,
) -> None:
    """Fill `out` (kept, K, draws) with one group's smoothing errors. `held` of `limit` bytes are in use."""
    model = simulation.model
    draws = simulation.draws
    if not model.state_equation.reversible:
        singly.errors_from_filter(simulation, kept, job, resources, out)
        return

    spare = limit - held - together.working_bytes(model, draws)
    can_share = DRAWS_TOGETHER.takes(model.features) and model.noise.specific_weights is None
    if can_share and spare > 0 and _sharing_pays(model, job, draws, resources):
        trusted = together.smoothing_errors(simulation, kept, means, spare // 2, out)
        if trusted:
            return

    count = len(model.panel.layout.equations)
    sample_bytes = 8 * len(model.panel) * (count * (draws + 5) + 3 * out.shape[1])
    require(held + sample_bytes, limit, f"simulating {draws:,} samples", "ask for fewer draws")
    if resources.memory:
        resources = replace(resources, memory=limit - held - sample_bytes + 1)
    singly.smoothing_errors(simulation, kept, job, resources, out)


def _sharing_pays(model: Model, job: Job, draws: int, resources: Resources) -> bool:
    """Shared gains cost K²G a period, which a wide panel's factor route never does."""
    seconds = together.flops(model, draws) / _FLOPS_A_SECOND
    return seconds < 1.0 or seconds < draws * choose(model, job, resources)[1].seconds


def _groups(model: Model) -> Iterator[Ints]:
    """Equations that nothing ties to the others. Factors are taken to tie them all."""
    sigma = model.noise.sigma
    equations = np.arange(len(model.panel.layout.equations))
    has_factors = not isinstance(sigma, np.ndarray) and sigma.loadings.any()
    if has_factors or model.constraints is not None:
        yield equations
        return
    arrangement = arrange(model.panel.layout.offsets, model.noise, model.prior)
    starts = arrangement.blocks[:-1]
    group_of_block = arrangement.offsets[starts] // _GROUP
    cuts = starts[np.flatnonzero(np.diff(group_of_block)) + 1]
    for group in np.split(arrangement.equations(equations), cuts):
        yield np.sort(group)
