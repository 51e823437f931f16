"""Planning the filter and the smoother on a dense factor: which engine, and how many states to keep."""

import math
from dataclasses import replace
from functools import partial

from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.dense.backward_pass import Spacings
from tvpdist.methods.dense.costs import (
    COMFORT,
    SMOOTHING,
    SMOOTHING_BY_GAINS,
    covariance_bytes,
    covariance_seconds,
    gain_bytes,
    job_seconds,
    merges_states,
    period_seconds,
    periods_in_hand,
    state_bytes,
    workspace_bytes,
)
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.schedule import Spacing, spacing
from tvpdist.methods.dense.setup import LONGEST_STRETCH, RESTART_BYTES, Setup
from tvpdist.methods.dense.stripes.plan import plan_striped
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.features import COVARIANCE_FORM
from tvpdist.methods.protocol import Job, Model, Plan
from tvpdist.parallel.executor import Resources

#: Up to this many bytes, all forward states are kept; beyond it, about 2√T of them.
_KEEP_ALL = 32_000_000
#: The most bytes of a stretch's gains, unless the user has said how much memory there is.
_GAIN_BYTES = 200_000_000
#: The states that a stretch by gains may hold, beyond those of the filter.
_STATES_FOR_GAINS = 3
#: With a transition, variances from the gains cost K³, and in larger blocks merging states is the quicker.
_WIDEST_THROUGH_TRANSITION = 32
#: The bytes of a state that is too small to gain from stripes.
_TOO_SMALL_FOR_STRIPES = 4_000_000
#: The margin that stripes must win by: on cores quicker than the planner assumes, their overheads weigh more.
_CLEARLY_QUICKER = 1.25


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    """Stripes if they were asked for, if whole states do not fit, or if they are the quicker."""
    problem = Problem(model)
    workers, allowed = resources.capacity()
    whole = plan_whole(problem, job, resources, allowed)
    many_blocks = len(problem.arrangement.blocks) > 8
    may_stay_whole = resources.stripes is None and whole.memory <= allowed
    if may_stay_whole and (many_blocks or state_bytes(problem.arrangement) < _TOO_SMALL_FOR_STRIPES):
        return whole
    try:
        striped = plan_striped(Problem(model, separate=False), job, resources, workers, allowed)
    except InputError:
        if may_stay_whole:
            return whole
        if resources.stripes is None and many_blocks:
            require(whole.memory, allowed, "this job", "allow more with memory=")
        raise
    if may_stay_whole and whole.seconds <= _CLEARLY_QUICKER * striped.seconds:
        return whole
    return striped


def plan_whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    """With whole states. The plan may need more memory than is `allowed`.

    The covariance form needs somewhat more than the orthogonal one, and gives way where that is lacking.
    """
    if not COVARIANCE_FORM.takes(problem.model.features):
        job = replace(job, arithmetic="orthogonal")
    plan = _whole(problem, job, resources, allowed)
    if plan.memory > allowed and job.arithmetic == "auto":
        return _whole(problem, replace(job, arithmetic="orthogonal"), resources, allowed)
    return plan


def _whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    arrangement = problem.arrangement
    periods = problem.periods - job.first
    state = state_bytes(arrangement)
    stretch_length, in_hand = periods_in_hand(arrangement, problem.periods, allowed)
    fixed = _fixed_bytes(problem, job) + in_hand

    # What is left goes to states and gains that could also be found again.
    budget = max(0, int(min(COMFORT * allowed, allowed - fixed)))
    restarts = min(16, min(RESTART_BYTES, budget // 4) // state)
    budget -= restarts * state
    stretch_bytes = 0
    if merges_states(problem.model, job):
        gain = _gain_bytes(problem) if _tries_gains(problem, job) else 0
        period = in_hand // stretch_length
        limit_gains = not resources.memory
        schedule, stretch_bytes = _merging(arrangement, periods, period, gain, budget, limit_gains)
    elif job.kind == "smooth":
        longest = int(3 * LONGEST_STRETCH / period_seconds(arrangement)) + 1
        length = min(periods, stretch_length, longest)
        schedule = Spacings(spacing(periods, length, budget // state))
    else:
        schedule = Spacings(Spacing(length=1, fanout=2, snapshots=0))

    engine = partial(problem.engine, job.arithmetic)
    blocks = len(arrangement.blocks) - 1
    shape = "dense factor" if blocks == 1 else f"{blocks:,} separate blocks"
    return Plan(
        route=f"{shape}, in this process",
        run=Setup(problem, job, engine, resources.executor, stretch_length, restarts, schedule).run,
        seconds=job_seconds(arrangement, problem.model, job),
        stripes=1,
        memory=fixed + stretch_bytes + (schedule.snapshots + restarts) * state,
        disk=(schedule.snapshots + 4) * state // 2,
    )


def _fixed_bytes(problem: Problem, job: Job) -> int:
    """The states in use and their workspace."""
    arrangement = problem.arrangement
    state = state_bytes(arrangement)
    merges = merges_states(problem.model, job)
    total = workspace_bytes(arrangement, merges) + 2 * state
    if job.arithmetic == "auto":
        total += covariance_bytes(arrangement, problem.model.noise)
        if merges:
            total += _STATES_FOR_GAINS * state + 2 * _gain_bytes(problem)
    return total


def _gain_bytes(problem: Problem) -> int:
    """What a period leaves for the smoother. Through a transition, that includes its padded P."""
    gain = gain_bytes(problem.arrangement)
    if problem.model.state_equation.transition is not None:
        gain += 2 * state_bytes(problem.arrangement)
    return gain


def _tries_gains(problem: Problem, job: Job) -> bool:
    if job.arithmetic != "auto":
        return False
    if job.se and problem.model.state_equation.transition is not None:
        return problem.arrangement.shape[2] <= _WIDEST_THROUGH_TRANSITION
    return True


def _merging(
    arrangement: Arrangement, periods: int, period: int, gain: int, budget: int, limit_gains: bool
) -> tuple[Spacings, int]:
    """A smoother's schedule within `budget` bytes, and the bytes of its largest stretch.

    `period` is what a period's data and results take, and `gain` what it leaves for a stretch by gains, or 0
    if there is to be none. With `limit_gains`, a stretch's gains take at most `_GAIN_BYTES`.
    """
    state = state_bytes(arrangement)
    most_snapshots = 2 * math.isqrt(periods) + 2

    each_by_states = state + period
    affordable = _KEEP_ALL // each_by_states
    if periods > affordable:
        affordable //= 4
    wanted = max(math.isqrt(periods - 1) + 1, affordable)
    longest = int(LONGEST_STRETCH / SMOOTHING / period_seconds(arrangement))
    states_length = max(1, min(wanted, periods, budget // 2 // each_by_states, longest))
    stretch_bytes = states_length * each_by_states
    if not gain:
        snapshots = min((budget - stretch_bytes) // state, most_snapshots)
        return Spacings(spacing(periods, states_length, snapshots)), stretch_bytes

    each_by_gains = gain + period
    for_gains = min(_GAIN_BYTES, budget // 2) if limit_gains else budget // 2
    longest = int(3 * LONGEST_STRETCH / SMOOTHING_BY_GAINS / covariance_seconds(arrangement))
    gains_length = max(1, min(periods, for_gains // each_by_gains, longest))
    stretch_bytes = max(stretch_bytes, gains_length * each_by_gains)

    snapshots = (budget - stretch_bytes) // state
    by_gains = spacing(periods, gains_length, min(snapshots // 2, most_snapshots))
    snapshots -= by_gains.snapshots
    by_states = spacing(periods, states_length, min(snapshots, most_snapshots))
    snapshots -= by_states.snapshots
    spare = max(0, min(snapshots, periods.bit_length()))
    return Spacings(by_states, by_gains, spare), stretch_bytes
