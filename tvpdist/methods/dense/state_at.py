"""The whole state of a single period, for covariances, forecasts and updating."""

from tvpdist.memory import require
from tvpdist.methods.dense.costs import merges_states, state_bytes
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.mixing import mixed
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.whole import load_whole
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import FactorCovariance


def restored(model: Model, separate: bool, saved: Saved) -> DensePosterior:
    """From a state that a checkpoint holds."""
    arrangement = whole_problem(model, 2, separate).arrangement
    return DensePosterior(arrangement, load_whole(saved, arrangement))


def state_at(model: Model, job: Job, at: int) -> DensePosterior:
    """What the job knows of period `at`, found anew from the data."""
    problem = whole_problem(model, states=7 if job.kind == "smooth" else 3)
    engine = problem.engine("orthogonal" if job.kind == "rolling" else job.arithmetic)
    first = max(0, at + 1 - job.window) if job.window else 0
    state = problem.filtered(engine, engine.start(), range(first, at + 1), opening=True)
    if merges_states(model, job):
        later = range(problem.periods - 1, at, -1)
        backward = problem.filtered(engine, engine.blank(), later, opening=True)
        state, _ = problem.smoothed(engine, state, backward, at)
    elif job.kind == "smooth":
        return DensePosterior(problem.arrangement, mixed(problem, engine, state, at))
    return DensePosterior(problem.arrangement, engine.as_root(state))


def whole_problem(model: Model, states: int, separate: bool = True) -> Problem:
    """The model's problem. It is refused if so many whole `states` would not fit in memory."""
    size = int(model.panel.layout.offsets[-1])
    sigma = model.noise.sigma
    what = f"the whole state of {size:,} coefficients"
    if isinstance(sigma, FactorCovariance) and sigma.loadings.any():
        require(states * 8 * size**2, None, what, "use params, bse and one equation's covariance")
    problem = Problem(model, separate)
    require(states * state_bytes(problem.arrangement), None, what, "use the results' params and bse")
    return problem
