"""The whole state of a single period, for covariances, forecasts and updating."""

from tvpdist.memory import require
from tvpdist.methods.dense.costs import state_bytes
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.whole import LocalEngine, load_whole
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import FactorCovariance


def restored(model: Model, separate: bool, saved: Saved) -> DensePosterior:
    arrangement = whole_problem(model, 2, separate).arrangement
    return DensePosterior(arrangement, load_whole(saved, arrangement))


def state_at(model: Model, job: Job, at: int) -> DensePosterior:
    problem = whole_problem(model, 7 if job.kind == "smooth" else 3)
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


def _filtered(problem: Problem, engine: LocalEngine, state: SqrtState, periods: range) -> SqrtState:
    """Through the periods, forward or backward."""
    for done in range(0, len(periods), engine.stride):
        some = periods[done : done + engine.stride]
        y, x = (array[:: some.step].copy() for array in problem.read(slice(min(some), max(some) + 1)))
        try:
            state, _ = engine.filter(state, y, x, done == 0, problem.paths(len(y), False, False))
        except Contradiction as broken:
            problem.refuse(some[broken.period], broken.equation)
    return state


def whole_problem(model: Model, states: int, separate: bool = True) -> Problem:
    """Refuses a model whose whole state, with its workspace, does not fit."""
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
