"""The whole state of a single period, for covariances, forecasts and updating."""

import numpy as np

from tvpdist.memory import require
from tvpdist.methods.dense.costs import state_bytes
from tvpdist.methods.dense.engine import Contradiction, Saved
from tvpdist.methods.dense.mixing import mix_in
from tvpdist.methods.dense.operations import workspace
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.switching import Switched, SwitchingEngine
from tvpdist.methods.dense.whole import load_whole
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import FactorCovariance

_NEGLIGIBLE_WEIGHT = 1e-30


def restored(model: Model, separate: bool, saved: Saved) -> DensePosterior:
    arrangement = whole_problem(model, 2, separate).arrangement
    return DensePosterior(arrangement, load_whole(saved, arrangement))


def state_at(model: Model, job: Job, at: int) -> DensePosterior:
    problem = whole_problem(model, 7 if job.kind == "smooth" else 3)
    engine = problem.engine("orthogonal" if job.kind == "rolling" else job.arithmetic)
    first = max(0, at + 1 - (job.window or at + 1))
    state = problem.filtered(engine, engine.start(), range(first, at + 1), opening=True)
    if job.kind == "smooth" and model.noise.forgetting is not None:
        return DensePosterior(problem.arrangement, _mixed(problem, engine, state, at))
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


def _mixed(problem: Problem, engine: SwitchingEngine, filtered: Switched, at: int) -> SqrtState:
    """The smoothed state under forgetting, from the `filtered` state of that period."""
    system, (_, regressors, width) = problem.system, problem.arrangement.shape
    state = engine.as_root(filtered)
    total, work = (
        SqrtState(state.R.copy(), np.zeros_like(state.z), np.zeros_like(state.L)),
        workspace(width, 1, regressors),
    )
    for t in range(at, problem.periods):
        if t > at:
            state = engine.as_root(problem.filtered(engine, filtered, range(t, t + 1), opening=False))
        share = 1.0 if t == problem.periods - 1 else 1.0 - system.forgetting
        mix_in(total, state, system, share, power := system.forgetting ** (t - at), work)
        if power < _NEGLIGIBLE_WEIGHT:
            break
    return total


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
