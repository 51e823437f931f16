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
_GAINS = 200_000_000
#: The states that a sweep by gains may hold, beyond those of the filter.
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
    whole, separate = plan_whole(problem, job, resources, allowed), len(problem.arrangement.blocks) > 8
    free = resources.stripes is None and whole.memory <= allowed
    if free and (separate or state_bytes(problem.arrangement) < _TOO_SMALL_FOR_STRIPES):
        return whole
    try:
        striped = plan_striped(Problem(model, separate=False), job, resources, workers, allowed)
    except InputError:
        if free:
            return whole
        if resources.stripes is None and separate:
            require(whole.memory, allowed, "this job", "allow more with memory=")
        raise
    return whole if free and whole.seconds <= _CLEARLY_QUICKER * striped.seconds else striped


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
    arrangement, periods, executor = problem.arrangement, problem.periods - job.first, resources.executor
    state, noise, auto = state_bytes(arrangement), problem.model.noise, job.arithmetic == "auto"
    merges = job.kind == "smooth" and noise.state_equation.reversible
    stretch_length, in_hand = periods_in_hand(arrangement, problem.periods, allowed)
    fixed = workspace_bytes(arrangement, merges) + 2 * state + in_hand
    gain = gain_bytes(arrangement)
    by_gains = auto
    if noise.state_equation.transition is not None:
        gain += 2 * state  # each period's P is kept, padded
        by_gains = auto and (not job.se or arrangement.shape[2] <= _WIDEST_THROUGH_TRANSITION)
    if auto:
        fixed += covariance_bytes(arrangement, noise) + merges * (_STATES_FOR_GAINS * state + 2 * gain)
    comfort = max(0, int(min(COMFORT * allowed, allowed - fixed)))
    restarts = min(16, min(RESTART_BYTES, comfort // 4) // state)
    comfort -= restarts * state
    schedule, sweep = Spacings(Spacing(1, 2, 0)), 0
    if merges:
        schedule, sweep = _merging(
            arrangement, periods, in_hand // stretch_length, comfort, gain * by_gains, bool(resources.memory)
        )
    elif job.kind == "smooth":
        leaf = min(periods, stretch_length, int(3 * LONGEST_STRETCH / period_seconds(arrangement)) + 1)
        schedule = Spacings(spacing(periods, leaf, comfort // state))

    engine = partial(problem.engine, job.arithmetic)
    blocks = len(arrangement.blocks) - 1
    shape = "dense factor" if blocks == 1 else f"{blocks:,} separate blocks"
    return Plan(
        route=f"{shape}, in this process",
        run=Setup(problem, job, engine, executor, stretch_length, restarts, schedule).run,
        seconds=job_seconds(arrangement, problem.model, job),
        stripes=1,
        memory=fixed + sweep + (schedule.snapshots + restarts) * state,
        disk=(schedule.snapshots + 4) * state // 2,
    )


def _merging(
    arrangement: Arrangement, periods: int, in_hand: int, comfort: int, gain: int, generous: bool
) -> tuple[Spacings, int]:
    """A smoother's schedule within `comfort` bytes, and the bytes of its largest sweep.

    `in_hand` is what a period's data and results take, and `gain` what it leaves for a sweep by gains, or 0
    if there is to be none. Unless `generous`, gains take at most `_GAINS`.
    """
    state, most = state_bytes(arrangement), 2 * math.isqrt(periods) + 2
    each = state + in_hand
    leaf = max(math.isqrt(periods - 1) + 1, _KEEP_ALL // each // (1 if periods * each <= _KEEP_ALL else 4))
    longest = int(LONGEST_STRETCH / SMOOTHING / period_seconds(arrangement))
    leaf = max(1, min(leaf, periods, comfort // 2 // each, longest))
    if not gain:
        return Spacings(spacing(periods, leaf, min((comfort - leaf * each) // state, most))), leaf * each
    gain, budget = gain + in_hand, comfort // 2 if generous else min(_GAINS, comfort // 2)
    longest = int(3 * LONGEST_STRETCH / SMOOTHING_BY_GAINS / covariance_seconds(arrangement))
    stretch = max(1, min(periods, budget // gain, longest))
    sweep = max(leaf * each, stretch * gain)
    affordable = (comfort - sweep) // state
    by_gains = spacing(periods, stretch, min(affordable // 2, most))
    spaced = spacing(periods, leaf, min(affordable - by_gains.snapshots, most))
    spare = max(0, min(affordable - by_gains.snapshots - spaced.snapshots, periods.bit_length()))
    return Spacings(spaced, by_gains, spare), sweep
