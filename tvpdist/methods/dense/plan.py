"""Planning the filter and the smoother on a dense factor: which engine, and how many states to keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.dense.backward_pass import Schedule, Smoother
from tvpdist.methods.dense.checkpoint import arithmetic_notes
from tvpdist.methods.dense.costs import (
    COMFORT,
    SMOOTHING,
    SMOOTHING_BY_GAINS,
    covariance_bytes,
    covariance_seconds,
    gain_bytes,
    job_seconds,
    period_seconds,
    periods_in_hand,
    state_bytes,
    workspace_bytes,
)
from tvpdist.methods.dense.driver import Driver
from tvpdist.methods.dense.forward_pass import run_filter
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.remote import RemoteEngine
from tvpdist.methods.dense.schedule import Spacing, spacing
from tvpdist.methods.dense.stripes.placement import striped_engine
from tvpdist.methods.dense.switching import SwitchingEngine
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.noise import Covariances
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

#: Up to this many bytes, all forward states are kept; beyond it, about 2√T of them.
_KEEP_ALL = 32_000_000
_GAINS = 200_000_000
#: The states that a sweep by gains may hold, beyond the two of any job.
_STATES_FOR_GAINS = 4
_RESTARTS = 32_000_000
_LONGEST_SWEEP = 10.0  # seconds in which no checkpoint can be taken
#: A state of fewer bytes is left whole on a cluster too.
_WORTH_STRIPING = 18_000_000


@dataclass(frozen=True)
class Setup:
    """All that was decided about a dense run."""

    problem: Problem
    job: Job
    engine: Callable[[], SwitchingEngine]
    executor: Executor
    #: The most periods whose data and results are in memory at once.
    stride: int
    restarts: int
    schedule: Schedule

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        (spaced, by_gains, spare), job = self.schedule, self.job
        if (every := sink.checkpoint_every) is not None:
            spaced, by_gains = self._within(spaced, every), by_gains and self._within(by_gains, every)
        notes: dict[str, int] = {}

        def attempt() -> None:
            driver = Driver(self.problem, self.engine(), sink, progress, self.stride, self.restarts)
            if job.kind == "filter":
                run_filter(driver, job.se)
            else:
                Smoother(driver, job.se, Schedule(spaced, by_gains, spare), job.first).run()
            notes.update(arithmetic_notes(driver.covariance[job.first :]))

        self.executor.retrying(attempt, sink, progress)
        return notes

    def _within(self, spaced: Spacing, every: int) -> Spacing:
        """A sweep cannot be interrupted, so it must not be longer than the time between checkpoints."""
        if spaced.leaf <= every:
            return spaced
        periods = self.problem.periods - self.job.first
        return spacing(periods, every, max(spaced.snapshots, 2 * math.isqrt(periods // every) + 2))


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


def plan_whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    """With whole states. The plan may need more memory than is `allowed`.

    The covariance form needs somewhat more than the orthogonal one, and gives way where that is lacking.
    """
    plan = _whole(problem, job, resources, allowed)
    if plan.memory > allowed and job.arithmetic == "auto":
        return _whole(problem, replace(job, arithmetic="orthogonal"), resources, allowed)
    return plan


def _whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    arrangement, periods, executor = problem.arrangement, problem.periods - job.first, resources.executor
    state, noise, auto = state_bytes(arrangement), problem.model.noise, job.arithmetic == "auto"
    merges = job.kind == "smooth" and noise.forgetting is None
    stride, in_hand = periods_in_hand(arrangement, problem.periods, allowed)
    fixed = workspace_bytes(arrangement, merges) + 2 * state + in_hand
    if auto:
        fixed += covariance_bytes(arrangement, noise) + merges * (
            _STATES_FOR_GAINS * state + 2 * gain_bytes(arrangement)
        )
    comfort = max(0, int(min(COMFORT * allowed, allowed - fixed)))
    restarts = min(16, min(_RESTARTS, comfort // 4) // state)
    comfort -= restarts * state
    schedule, sweep = Schedule(Spacing(1, 2, 0)), 0
    if merges:
        schedule, sweep = _merging(
            arrangement, periods, in_hand // stride, comfort, auto, bool(resources.memory)
        )
    elif job.kind == "smooth":
        leaf = min(periods, stride, int(3 * _LONGEST_SWEEP / period_seconds(arrangement)) + 1)
        schedule = Schedule(spacing(periods, leaf, comfort // state))

    def engine() -> SwitchingEngine:
        if not executor.remote:
            return problem.engine(job.arithmetic)
        return problem.engine(
            job.arithmetic, RemoteEngine(executor.pool(0), arrangement, problem.system, problem.prior)
        )

    blocks = len(arrangement.blocks) - 1
    shape = "dense factor" if blocks == 1 else f"{blocks:,} separate blocks"
    where = "whole on one worker" if executor.remote or resources.workers else "in this process"
    return Plan(
        route=f"{shape}, {where}",
        run=Setup(problem, job, engine, executor, stride, restarts, schedule).run,
        seconds=job_seconds(arrangement, problem.model, job),
        stripes=1,
        memory=fixed + sweep + (schedule.snapshots + restarts) * state,
        disk=(schedule.snapshots + 4) * state // 2,
    )


def _merging(
    arrangement: Arrangement, periods: int, in_hand: int, comfort: int, gains: bool, generous: bool
) -> tuple[Schedule, int]:
    """A smoother's schedule within `comfort` bytes, and the bytes of its largest sweep.

    `in_hand` is what a period's data and results take. Unless `generous`, gains take at most `_GAINS`.
    """
    state, most = state_bytes(arrangement), 2 * math.isqrt(periods) + 2
    each = state + in_hand
    leaf = max(math.isqrt(periods - 1) + 1, _KEEP_ALL // each // (1 if periods * each <= _KEEP_ALL else 4))
    longest = int(_LONGEST_SWEEP / SMOOTHING / period_seconds(arrangement))
    leaf = max(1, min(leaf, periods, comfort // 2 // each, longest))
    if not gains:
        return Schedule(spacing(periods, leaf, min((comfort - leaf * each) // state, most))), leaf * each
    gain, budget = gain_bytes(arrangement) + in_hand, comfort // 2 if generous else min(_GAINS, comfort // 2)
    longest = int(3 * _LONGEST_SWEEP / SMOOTHING_BY_GAINS / covariance_seconds(arrangement))
    stretch = max(1, min(periods, budget // gain, longest))
    sweep = max(leaf * each, stretch * gain)
    affordable = (comfort - sweep) // state
    by_gains = spacing(periods, stretch, min(affordable // 2, most))
    spaced = spacing(periods, leaf, min(affordable - by_gains.snapshots, most))
    spare = max(0, min(affordable - by_gains.snapshots - spaced.snapshots, periods.bit_length()))
    return Schedule(spaced, by_gains, spare), sweep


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
        run=Setup(
            problem,
            job,
            lambda: SwitchingEngine(engine()),
            resources.executor,
            stride,
            restarts,
            Schedule(spaced),
        ).run,
        seconds=(period_seconds(arrangement) / max(workers, 1) + 0.02 * stripes * bool(workers))
        * (periods * (SMOOTHING if job.kind == "smooth" else 1)),
        stripes=stripes,
        memory=memory,
        disk=spilled + (spaced.snapshots + 4) * state,
    )
