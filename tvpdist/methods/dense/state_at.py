"""The whole state of a single period, for covariances, forecasts and updating."""

from tvpdist.memory import require
from tvpdist.methods.dense.costs import state_bytes
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.mixing import mixed
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.whole import load_whole
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import FactorCovariance


def restored(model: Model, separate: bool, saved: Saved) -> DensePosterior:
    arrangement = whole_problem(model, 2, separate).arrangement
    return DensePosterior(arrangement, load_whole(saved, arrangement))


def state_at(model: Model, job: Job, at: int) -> DensePosterior:
    problem = whole_problem(model, 7 if job.kind == "smooth" else 3)
    engine = problem.engine("orthogonal" if job.kind == "rolling" else job.arithmetic)
    first = max(0, at + 1 - (job.window or at + 1))
    state = problem.filtered(engine, engine.start(), range(first, at + 1), opening=True)
    if job.kind == "smooth" and not model.state_equation.reversible:
        return DensePosterior(problem.arrangement, mixed(problem, engine, state, at))
    if job.kind == "smooth":
        backward = problem.filtered(engine, engine.blank(), range(problem.periods - 1, at, -1), opening=True)
        y, x = problem.read(own := slice(at, at + 1))
        try:
            state = engine.smooth(state, backward, y, x, problem.paths(1, True, False), problem.sigmas(own))[
                0
            ]
        except Contradiction as broken:
            problem.refuse(at, broken.equation)
    return DensePosterior(problem.arrangement, engine.as_root(state))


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
