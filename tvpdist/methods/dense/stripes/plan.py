"""Planning the filter and the smoother in stripes: how many workers to use, and how much to keep."""

import math
from contextlib import suppress
from dataclasses import replace

from tvpdist.errors import InputError
from tvpdist.methods.dense.backward_pass import Spacings
from tvpdist.methods.dense.costs import (
    COMFORT,
    SMOOTHING_BY_GAINS,
    gain_bytes,
    job_seconds,
    periods_in_hand,
    state_bytes,
)
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.schedule import Spacing, spacing
from tvpdist.methods.dense.setup import LONGEST_STRETCH, RESTART_BYTES, Setup
from tvpdist.methods.dense.stripes.costs import striped_seconds
from tvpdist.methods.dense.stripes.placement import covariance_striping, striped_engine
from tvpdist.methods.dense.switching import SwitchingEngine
from tvpdist.methods.features import COVARIANCE_STRIPES, STRIPES
from tvpdist.methods.protocol import Job, Plan
from tvpdist.parallel.executor import Resources

#: Snapshots that spill to disk are still cheaper than many more passes.
_FEWEST_SNAPSHOTS = 12
_LONGER_STRETCHES = 6
#: States in use at once. A merge holds its arguments, its result, and with a whole state four more.
_LIVE_STATES = {"filter": 4, "smooth": 8}


def plan_striped(problem: Problem, job: Job, resources: Resources, workers: int, allowed: int) -> Plan:
    """In covariance form, unless only the orthogonal one fits."""
    STRIPES.require(problem.model.features)
    if job.arithmetic == "auto" and COVARIANCE_STRIPES.takes(problem.model.features):
        with suppress(InputError):
            return _striped(problem, job, resources, workers, allowed)
    return _striped(problem, replace(job, arithmetic="orthogonal"), resources, workers, allowed)


def _striped(problem: Problem, job: Job, resources: Resources, workers: int, allowed: int) -> Plan:
    arrangement, auto = problem.arrangement, job.arithmetic == "auto"
    state, stride = state_bytes(arrangement) // 2, periods_in_hand(arrangement, problem.periods, allowed)[0]
    if workers and resources.stripes is None:
        workers = _worth_using(problem, job, workers, allowed)
    each = striped_seconds(arrangement, workers)
    schedule, gains = _schedule(problem, job, int(COMFORT * allowed * max(workers, 1)), stride, each[1])
    live = schedule.snapshots + math.ceil(gains / state) + _LIVE_STATES[job.kind]
    orthogonal, striping, memory, spilled = striped_engine(
        problem, arrangement.offsets, resources, workers, allowed, live, _coordinator_bytes(problem) * auto
    )

    def engine() -> SwitchingEngine:
        from tvpdist.methods.dense.stripes.covariance.steps import StripedSteps

        roots = orthogonal()
        if not auto:
            return SwitchingEngine(roots)
        cut = covariance_striping(arrangement.offsets, striping, resources.stripes)
        switching = problem.switching(roots, StripedSteps(roots, arrangement, cut))
        # Longer than suits the orthogonal steps, since the end of each stretch costs a copy of P.
        switching.stretch_length *= max(
            1, min(int(LONGEST_STRETCH / each[1]) // roots.stretch_length, _LONGER_STRETCHES)
        )
        return switching

    restarts = min(16, min(RESTART_BYTES, allowed // 20) // state) if 8 * state < allowed else -1
    where = f"on {workers} worker thread{'s' * (workers != 1)}" if workers else "in this process"
    return Plan(
        route=f"dense factor in stripes, {where}{', spilling to disk' * bool(spilled)}",
        run=Setup(problem, job, engine, resources.executor, stride, restarts, schedule).run,
        seconds=_seconds(problem, job, workers),
        stripes=len(striping.cuts) - 1,
        memory=memory,
        disk=spilled + (schedule.snapshots + 4) * state,
    )


def _worth_using(problem: Problem, job: Job, workers: int, allowed: int) -> int:
    """Beyond some number, a worker costs the scheduler more than it saves, unless its memory is needed."""
    needed = 2 * _LIVE_STATES[job.kind] * state_bytes(problem.arrangement) / (COMFORT * allowed)
    counts = range(min(max(math.ceil(needed), 1), workers), workers + 1)
    return min(counts, key=lambda count: _seconds(problem, job, count))


def _seconds(problem: Problem, job: Job, workers: int) -> float:
    if job.kind == "smooth" and problem.model.state_equation.reversible and not _by_gains(problem, job):
        job = replace(job, arithmetic="orthogonal")
    return job_seconds(problem.arrangement, problem.model, job, striped_seconds(problem.arrangement, workers))


def _by_gains(problem: Problem, job: Job) -> bool:
    """Under a coupled drift the variances would need all of P N, which costs as much as merging states."""
    return job.arithmetic == "auto" and not (job.se and problem.model.state_equation.coupled)


def _schedule(problem: Problem, job: Job, comfort: int, stride: int, seconds: float) -> tuple[Spacings, int]:
    """Within `comfort` bytes if it can be. Also returns the bytes of a sweep's gains."""
    periods, state = problem.periods - job.first, state_bytes(problem.arrangement) // 2
    if job.kind == "filter":
        return Spacings(Spacing(1, 2, 0)), 0

    def spaced(leaf: int, budget: int, fewest: int) -> Spacing:
        return spacing(periods, leaf, min(max(budget // state, fewest), 2 * math.isqrt(periods) + 2))

    longest = max(1, min(periods, stride, int(3 * LONGEST_STRETCH / SMOOTHING_BY_GAINS / seconds)))
    if not problem.model.state_equation.reversible:
        return Spacings(spaced(longest, comfort, _FEWEST_SNAPSHOTS)), 0
    if not _by_gains(problem, job):
        return Spacings(spaced(1, comfort, _FEWEST_SNAPSHOTS)), 0
    gain = 2 * gain_bytes(problem.arrangement)  # workers hold copies of each other's for a while
    leaf = max(1, min(longest, max(comfort // 3, 4 * state) // gain))
    by_states, by_gains = (spaced(length, comfort // 3, _FEWEST_SNAPSHOTS // 2) for length in (1, leaf))
    return Spacings(by_states, by_gains), leaf * gain


def _coordinator_bytes(problem: Problem) -> int:
    """What the covariance form adds: Σ, the basis, the drift in it, and the diagonal blocks of P, N and V."""
    (size, regressors, _), count = problem.arrangement.shape, len(problem.arrangement.widths)
    return 8 * (count**2 + 10 * size * regressors + 2 * size**2 * problem.model.state_equation.coupled)
