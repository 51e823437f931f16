"""The constrained method; see `protocol.Method`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.dense.costs import period_seconds
from tvpdist.methods.dense.every_state import EveryState, states_held
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.features import CONSTRAINED
from tvpdist.methods.protocol import Job, Model, Plan, Posterior, Reusable
from tvpdist.methods.sums import Sums
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import PATHS, Checkpoint

if TYPE_CHECKING:
    from tvpdist.methods.constrained.passes import ConstrainedPasses

ALGORITHMS: tuple[str, ...] = ("constrained",)
ROUTE = CONSTRAINED
#: Imposing the constraints on a state costs about this many filtered periods, and these seconds of Python.
_IMPOSING_PERIODS = 6.0
_IMPOSING_SECONDS = 5e-4
#: The states' worth of memory that it takes.
_IMPOSING_STATES = 10


def supports(model: Model, job: Job) -> bool:
    return model.constraints is not None


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    passes = _passes(model, job, resources)
    period = period_seconds(passes.states.problem.arrangement)
    # They are imposed before and after each period's data, and on a smoother's or a window's state.
    impositions = 2 if job.kind == "filter" else 3
    seconds = impositions * (_IMPOSING_PERIODS * period + _IMPOSING_SECONDS) + (job.window or 2) * period
    remark = ""
    if resources.executor.remote or resources.stripes:
        remark = "Constraints run on workers and in stripes only with a prior, and without forgetting"
    return Plan(
        route="dense factor with the constraints imposed on each state, in this process",
        run=passes.run,
        seconds=len(model.panel) * seconds,
        stripes=1,
        memory=_bytes(model, job),
        disk=16 * int(model.panel.layout.offsets[-1]) ** 2,
        remark=remark,
    )


def posterior_at(
    model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None
) -> Posterior:
    from tvpdist.methods.constrained.passes import Position

    passes = _passes(model, job, resources)
    states = passes.states
    position = Position.read(checkpoint, len(model.panel))
    last = at + 1 == len(model.panel)
    if position.state is not None and last and position.done == at + 1:
        return passes.posterior(states.engine.load(position.state))
    if job.kind != "smooth" or last:
        length = job.window or at + 1
        return passes.posterior(states.window(at, length))
    if not model.state_equation.reversible:
        raise InputError(
            "with both constraints and forgetting, a smoother has covariances only for the last period; "
            "use filter, or bse"
        )
    return next(passes.posterior(state) for t, state in states.smoothed(at) if t == at)


def sum_variances(model: Model, job: Job, sums: Sums, resources: Resources, progress: Progress) -> Floats:
    passes = _passes(model, job, resources)
    posteriors = ((t, passes.posterior(state)) for t, state in passes.states.of_job(job))
    return sums.variances_along(posteriors, model, job, progress)


def log_likelihood(model: Model) -> float:
    """The constrained model's, but for the terms of a scale. The model must have no forgetting.

    The densities of R β = q then cancel between periods, so only the first and the last are needed.
    """
    assert model.state_equation.reversible
    passes = _passes(model, Job("filter"), Resources())
    start = passes.states.engine.start()
    final, paths = passes.states.filtered(start, range(len(model.panel)), opening=True)
    unconstrained = float(paths.llf_obs.sum())
    return unconstrained + passes.posterior(final).log_density - passes.posterior(start).log_density


def reusable(model: Model, job: Job, unchanged: int, checkpoint: Checkpoint | None) -> Reusable | None:
    """The final state holds if its periods do, and with it all results that depend on no later period."""
    from tvpdist.methods.constrained.passes import Position

    old = Position.read(checkpoint, len(model.panel))
    if old.state is None or old.done > unchanged:
        return None
    # Copied into memory, because the old run's store may be updated later.
    start = Position(old.done, len(model.panel), old.state.in_memory())
    paths = ("errors", "errors_se", "llf_obs") if job.kind == "smooth" else PATHS
    return Reusable(start.written(len(model.panel)), old.done, paths)


def _bytes(model: Model, job: Job) -> int:
    return 8 * int(model.panel.layout.offsets[-1]) ** 2 * (states_held(model, job) + _IMPOSING_STATES)


def _passes(model: Model, job: Job, resources: Resources) -> "ConstrainedPasses":
    from tvpdist.methods.constrained.passes import ConstrainedPasses

    assert model.constraints is not None
    what = f"imposing constraints on the whole state of {model.constraints.size:,} coefficients"
    remedy = "give the model a prior or use estimator='bayes', and no forgetting: the start then carries them"
    require(_bytes(model, job), resources.memory, what, remedy)
    states = EveryState(Problem(replace(model, constraints=None), separate=False))
    return ConstrainedPasses(states, model.constraints, job)
