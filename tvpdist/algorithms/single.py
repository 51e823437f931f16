"""The whole state of a single period, for covariances, forecasts and updating."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tvpdist.algorithms.job import Job, Model, Resources
from tvpdist.algorithms.placement import despite_losses, means, striped_engine
from tvpdist.algorithms.posterior import DensePosterior
from tvpdist.algorithms.problem import Problem
from tvpdist.engines.base import Contradiction, Saved
from tvpdist.engines.costs import state_bytes
from tvpdist.engines.local import LocalEngine, load_whole
from tvpdist.kernels.operations import Evidence
from tvpdist.memory import require
from tvpdist.noise import FactorCovariance
from tvpdist.progress import Progress
from tvpdist.storage.journal import Journal, MemoryShelf


def restored(model: Model, separate: bool, saved: Saved) -> DensePosterior:
    arrangement = _problem(model, 2, separate).arrangement
    return DensePosterior(arrangement, load_whole(saved, arrangement))


def state_at(model: Model, job: Job, at: int) -> DensePosterior:
    problem = _problem(model, 7 if job.kind == "smooth" else 3)
    engine, first = problem.local_engine(), max(0, at + 1 - (job.window or at + 1))
    state = _filtered(problem, engine, engine.start(), range(first, at + 1))
    if job.kind == "smooth":
        backward = _filtered(problem, engine, engine.blank(), range(problem.periods - 1, at, -1))
        try:
            y, x = problem.read(slice(at, at + 1))
            state = engine.smooth(state, backward, y, x, problem.paths(1, True, False))[0]
        except Contradiction as broken:
            problem.refuse(at, broken.equation)
    return DensePosterior(problem.arrangement, state)


def _filtered(problem: Problem, engine: LocalEngine, state: Evidence, periods: range) -> Evidence:
    """Through the periods, forward or backward."""
    for done in range(0, len(periods), engine.stride):
        some = periods[done : done + engine.stride]
        y, x = (array[:: some.step].copy() for array in problem.read(slice(min(some), max(some) + 1)))
        try:
            state, _ = engine.filter(state, y, x, done == 0, problem.paths(len(y), False, False))
        except Contradiction as broken:
            problem.refuse(some[broken.period], broken.equation)
    return state


def _problem(model: Model, states: int, separate: bool = True) -> Problem:
    """Refuses a model whose whole state, with room to work on it, does not fit."""
    size, sigma = int(model.panel.layout.offsets[-1]), model.noise.sigma
    what, remedy = (
        f"the whole state of {size:,} coefficients",
        "use params, bse and one equation's covariance",
    )
    if isinstance(sigma, FactorCovariance) and sigma.loadings.any():
        require(states * 8 * size**2, None, what, remedy)
    problem = Problem(model, separate)
    require(states * state_bytes(problem.arrangement), None, what, "use the results' params and bse")
    return problem


def afresh(model: Model, at: int, resources: Resources) -> DensePosterior:
    from tvpdist.algorithms import afresh as whole

    problem, (workers, allowed) = _problem(model, 2), means(resources)
    needed = whole.afresh_bytes(problem, problem.periods)
    separable = len(problem.arrangement.blocks) > 8
    if resources.stripes is None and (separable or (needed <= allowed and not workers)):
        require(needed, allowed, "afresh", "use smooth, which gives the same numbers")
        return DensePosterior(problem.arrangement, whole.afresh(problem, slice(None), at))
    problem = _problem(model, 2, separate=False)
    stack = whole.Stack(problem, *problem.read(slice(None)), at)
    make_engine = striped_engine(problem, stack.offsets, resources, workers, allowed, live_states=5)[0]

    def attempt() -> Saved:
        engine = make_engine()
        return engine.save(engine.merge(engine.blank(), _stacked(engine, stack)), MemoryShelf())

    try:
        saved = despite_losses(attempt, resources.client, Journal({}), Progress())
    except Contradiction as broken:
        whole.refuse(problem, slice(0, problem.periods), at, broken.equation)
    return DensePosterior(problem.arrangement, load_whole(saved, problem.arrangement))


def _stacked(engine: Any, stack: Any) -> Any:
    """All periods as one striped piece of evidence, widened by its drift noise."""
    from tvpdist.engines.stripe_tasks import Given
    from tvpdist.engines.striped import Striped

    stripes: Sequence[Any] = []
    noises = []
    for r, (first, last) in enumerate(zip(engine.cuts[:-1], engine.cuts[1:], strict=True)):
        rows = stack.rows(first, last)
        noises.append(stack.drift_noise(rows.design, first, last))
        stripes = [*stripes, engine.pool.put(r, rows)]
    while True:
        given = []
        for r, noise in enumerate(noises):
            if (columns := next(noise, None)) is None:
                return Striped(stripes, stack.offsets)
            given.append(engine.pool.put(r, Given(np.ascontiguousarray(columns))))
        stripes = engine.widen(given, stripes, stack.offsets)
