"""Planning the filter and the smoother on a dense factor: which engine, and how many states to keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.dense import fast
from tvpdist.methods.dense.backward_pass import Smoother
from tvpdist.methods.dense.costs import (
    COMFORT,
    SMOOTHING,
    gain_bytes,
    period_seconds,
    periods_in_hand,
    state_bytes,
    workspace_bytes,
)
from tvpdist.methods.dense.driver import Driver
from tvpdist.methods.dense.engine import Engine
from tvpdist.methods.dense.forward_pass import run_filter
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.remote import RemoteEngine
from tvpdist.methods.dense.schedule import Spacing, spacing
from tvpdist.methods.dense.stripes.placement import striped_engine
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.noise import Covariances
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

#: Up to this many bytes, all forward states are kept; beyond it, about 2√T of them.
_KEEP_ALL = 32_000_000
_GAINS = 200_000_000
_RESTARTS = 32_000_000
_LONGEST_SWEEP = 10.0  # seconds in which no checkpoint can be taken
#: A state of fewer bytes is left whole on a cluster too.
_WORTH_STRIPING = 18_000_000


@dataclass(frozen=True)
class Setup:
    """All that was decided about a dense run."""

    problem: Problem
    job: Job
    engine: Callable[[], Engine]
    executor: Executor
    #: The most periods whose data and results are in memory at once.
    stride: int
    restarts: int
    form: str
    spaced: Spacing

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        spaced, every = self.spaced, sink.checkpoint_every
        if every is not None and every < spaced.leaf:  # a sweep cannot be interrupted
            periods = self.problem.periods - self.job.first
            spaced = spacing(periods, every, max(spaced.snapshots, 2 * math.isqrt(periods // every) + 2))

        def attempt() -> None:
            driver = Driver(self.problem, self.engine(), sink, progress, self.stride, self.restarts)
            if self.job.kind == "filter":
                run_filter(driver, self.job.se)
            else:
                Smoother(driver, self.form, self.job.se, spaced).run(self.job.first)

        self.executor.retrying(attempt, sink, progress)
        return {}


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    problem = Problem(model)
    workers, allowed = resources.capacity()
    whole = plan_whole(problem, job, resources, allowed)
    if not _can_stripe(model.noise):
        require(whole.memory, allowed, "this job", "allow more with memory=")
        return whole
    small = state_bytes(problem.arrangement) < _WORTH_STRIPING or len(problem.arrangement.blocks) > 8
    if resources.stripes is None and whole.memory <= allowed and (small or not workers):
        return whole
    try:
        return _striped(Problem(model, separate=False), job, resources, workers, allowed)
    except InputError:
        if resources.stripes is None and len(problem.arrangement.blocks) > 8:
            require(whole.memory, allowed, "this job", "allow more with memory=")
        raise


def _can_stripe(noise: Covariances) -> bool:
    return noise.forgetting is None and noise.sigma_path is None


def _form(noise: Covariances, job: Job) -> str:
    """How the smoother goes back; see `Smoother`."""
    if job.kind == "filter":
        return ""
    if noise.forgetting is not None:
        return "forgetting"
    return "states" if job.se or not fast.applies(noise) else "gains"


def plan_whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    """With whole states. The plan may need more memory than is `allowed`."""
    arrangement, periods, executor = problem.arrangement, problem.periods - job.first, resources.executor
    state, seconds = state_bytes(arrangement), period_seconds(arrangement)
    form = _form(problem.model.noise, job)
    stride, in_hand = periods_in_hand(arrangement, problem.periods, allowed)
    fixed = workspace_bytes(arrangement, form == "states") + 2 * state + in_hand
    comfort = max(0, int(min(COMFORT * allowed, allowed - fixed)))
    restarts = min(16, min(_RESTARTS, comfort // 4) // state)
    comfort -= restarts * state
    spaced, each = Spacing(1, 2, 0), 0
    if form == "states":
        each = state + in_hand // stride
        leaf = max(
            math.isqrt(periods - 1) + 1, _KEEP_ALL // each // (1 if periods * each <= _KEEP_ALL else 4)
        )
        leaf = max(1, min(leaf, periods, comfort // 2 // each, int(_LONGEST_SWEEP / SMOOTHING / seconds)))
        spaced = spacing(periods, leaf, min((comfort - leaf * each) // state, 2 * math.isqrt(periods) + 2))
    elif form:
        each = gain_bytes(arrangement) * (form == "gains") + in_hand // stride
        budget = comfort * 3 // 4 if resources.memory else min(_GAINS, comfort * 3 // 4)
        leaf = max(1, min(periods, budget // each, int(3 * _LONGEST_SWEEP / seconds)))
        spaced = spacing(periods, leaf, (comfort - leaf * each) // state)

    def engine() -> Engine:
        if not executor.remote:
            return problem.local_engine()
        return RemoteEngine(executor.pool(0), arrangement, problem.system, problem.prior)

    blocks = len(arrangement.blocks) - 1
    shape = "dense factor" if blocks == 1 else f"{blocks:,} separate blocks"
    where = "whole on one worker" if executor.remote or resources.workers else "in this process"
    return Plan(
        route=f"{shape}, {where}",
        run=Setup(problem, job, engine, executor, stride, restarts, form, spaced).run,
        seconds=seconds * periods * (SMOOTHING if form == "states" else 1),
        stripes=1,
        memory=fixed + spaced.leaf * each + (spaced.snapshots + restarts) * state,
        disk=(spaced.snapshots + 4) * state // 2,
    )


def _striped(problem: Problem, job: Job, resources: Resources, workers: int, allowed: int) -> Plan:
    arrangement, periods = problem.arrangement, problem.periods - job.first
    state = state_bytes(arrangement) // 2
    spaced = Spacing(1, 2, 0)
    if job.kind == "smooth":
        affordable = int(COMFORT * allowed * max(workers, 1)) // state
        spaced = spacing(periods, 1, min(max(affordable, 12), 2 * math.isqrt(periods) + 2))
    # A merge holds its arguments, its result, and with a whole state four triangles more.
    live = spaced.snapshots + (8 if job.kind == "smooth" else 4)
    engine, stripes, memory, spilled = striped_engine(
        problem, arrangement.offsets, resources, workers, allowed, live
    )
    restarts = min(16, min(_RESTARTS, allowed // 20) // state) if 8 * state < allowed else -1
    stride = periods_in_hand(arrangement, problem.periods, allowed)[0]
    where = f"on {workers} worker thread{'s' * (workers != 1)}" if workers else "in this process"
    return Plan(
        route=f"dense factor in stripes, {where}{', spilling to disk' * bool(spilled)}",
        run=Setup(problem, job, engine, resources.executor, stride, restarts, "states", spaced).run,
        seconds=(period_seconds(arrangement) / max(workers, 1) + 0.02 * stripes * bool(workers))
        * (periods * (SMOOTHING if job.kind == "smooth" else 1)),
        stripes=stripes,
        memory=memory,
        disk=spilled + (spaced.snapshots + 4) * state,
    )
