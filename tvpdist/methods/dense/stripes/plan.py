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
#: A stretch in covariance form is at most this many times as long as an orthogonal one.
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
    arrangement = problem.arrangement
    switches = job.arithmetic == "auto"
    state = state_bytes(arrangement) // 2  # stripes hold only the triangle
    in_hand, _ = periods_in_hand(arrangement, problem.periods, allowed)
    if workers and resources.stripes is None:
        workers = _worth_using(problem, job, workers, allowed)
    _, covariance_seconds = striped_seconds(arrangement, workers)
    budget = int(COMFORT * allowed * max(workers, 1))
    schedule, gains = _schedule(problem, job, budget, in_hand, covariance_seconds)
    live_states = schedule.snapshots + math.ceil(gains / state) + _LIVE_STATES[job.kind]
    extra = _coordinator_bytes(problem) if switches else 0
    placement = striped_engine(problem, arrangement.offsets, resources, workers, allowed, live_states, extra)

    def engine() -> SwitchingEngine:
        from tvpdist.methods.dense.stripes.covariance.steps import StripedSteps

        orthogonal = placement.engine()
        if not switches:
            return SwitchingEngine(orthogonal)
        striping = covariance_striping(arrangement.offsets, placement.striping, resources.stripes)
        switching = problem.switching(orthogonal, StripedSteps(orthogonal, arrangement, striping))
        # Longer than suits the orthogonal steps, since the end of each stretch costs a copy of P.
        multiple = int(LONGEST_STRETCH / covariance_seconds) // orthogonal.stretch_length
        switching.stretch_length *= max(1, min(multiple, _LONGER_STRETCHES))
        return switching

    restarts = min(16, min(RESTART_BYTES, allowed // 20) // state) if 8 * state < allowed else -1
    return Plan(
        route=_route(workers, spills=placement.spilled > 0),
        run=Setup(problem, job, engine, resources.executor, in_hand, restarts, schedule).run,
        seconds=_seconds(problem, job, workers),
        stripes=len(placement.striping.cuts) - 1,
        memory=placement.memory,
        disk=placement.spilled + (schedule.snapshots + 4) * state,
    )


def _route(workers: int, spills: bool) -> str:
    where = "in this process"
    if workers:
        where = "on 1 worker thread" if workers == 1 else f"on {workers} worker threads"
    if spills:
        where += ", spilling to disk"
    return f"dense factor in stripes, {where}"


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


def _schedule(problem: Problem, job: Job, budget: int, in_hand: int, seconds: float) -> tuple[Spacings, int]:
    """Within `budget` bytes if it can be. Also returns the bytes of a stretch's gains.

    A stretch has at most `in_hand` periods, each of which takes `seconds` to filter.
    """
    if job.kind == "filter":
        return Spacings(Spacing(length=1, fanout=2, snapshots=0)), 0
    periods = problem.periods - job.first
    state = state_bytes(problem.arrangement) // 2

    def spaced(length: int, room: int, fewest: int) -> Spacing:
        snapshots = min(max(room // state, fewest), 2 * math.isqrt(periods) + 2)
        return spacing(periods, length, snapshots)

    longest = max(1, min(periods, in_hand, int(3 * LONGEST_STRETCH / SMOOTHING_BY_GAINS / seconds)))
    if not problem.model.state_equation.reversible:
        return Spacings(spaced(longest, budget, _FEWEST_SNAPSHOTS)), 0
    if not _by_gains(problem, job):
        return Spacings(spaced(1, budget, _FEWEST_SNAPSHOTS)), 0

    # The gains and the two kinds of snapshots have a third of the budget each.
    gain = 2 * gain_bytes(problem.arrangement)  # workers hold copies of each other's for a while
    length = max(1, min(longest, max(budget // 3, 4 * state) // gain))
    by_states = spaced(1, budget // 3, _FEWEST_SNAPSHOTS // 2)
    by_gains = spaced(length, budget // 3, _FEWEST_SNAPSHOTS // 2)
    return Spacings(by_states, by_gains), length * gain


def _coordinator_bytes(problem: Problem) -> int:
    """What the covariance form adds: Σ, the basis, the drift in it, and the diagonal blocks of P, N and V."""
    size, regressors, _ = problem.arrangement.shape
    numbers = len(problem.arrangement.widths) ** 2 + 10 * size * regressors
    if problem.model.state_equation.coupled:
        numbers += 2 * size**2
    return 8 * numbers
