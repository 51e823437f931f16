"""Planning the filter and the smoother on a dense factor: which engine, and how many states to keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tvpdist.algorithms.course import Course
from tvpdist.algorithms.filter import run_filter
from tvpdist.algorithms.job import Job, Model, Notes, Plan, Resources
from tvpdist.algorithms.placement import COMFORT, despite_losses, means, periods_in_hand, striped_engine
from tvpdist.algorithms.problem import Problem
from tvpdist.algorithms.schedule import Spacing, spacing
from tvpdist.algorithms.smoother import Smoother
from tvpdist.engines.base import Engine
from tvpdist.engines.costs import (
    FLOPS,
    SMOOTHING,
    gain_bytes,
    period_flops,
    period_seconds,
    state_bytes,
    workspace_bytes,
)
from tvpdist.engines.remote import RemoteEngine
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.progress import Progress
from tvpdist.storage.journal import Journal

if TYPE_CHECKING:
    from distributed import Client

#: Up to this many bytes, all forward states are kept; beyond it, about 2√T of them.
_KEEP_ALL = 32_000_000
_GAINS = 200_000_000
_LANDMARKS = 32_000_000
_LONGEST_SWEEP = 10.0  # seconds in which no checkpoint can be taken
#: A state of fewer bytes is left whole on a cluster too.
_WORTH_STRIPING = 18_000_000


@dataclass(frozen=True)
class Setup:
    """All that was decided about a dense run."""

    problem: Problem
    job: Job
    engine: Callable[[], Engine]
    client: "Client | None"
    #: The most periods whose data and results are in memory at once.
    stride: int
    landmarks: int
    form: str
    spaced: Spacing

    def run(self, journal: Journal, progress: Progress) -> Notes:
        spaced, every = self.spaced, journal.checkpoint_every
        if every is not None and every < spaced.leaf:  # a sweep cannot be interrupted
            periods = self.problem.periods - self.job.first
            spaced = spacing(periods, every, max(spaced.anchors, 2 * math.isqrt(periods // every) + 2))

        def attempt() -> None:
            course = Course(self.problem, self.engine(), journal, progress, self.stride, self.landmarks)
            if self.job.kind == "filter":
                run_filter(course, self.job.se)
            else:
                Smoother(course, self.form, self.job.se, spaced).run(self.job.first)

        despite_losses(attempt, self.client, journal, progress)
        return {}


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    problem = Problem(model)
    workers, allowed = means(resources)
    whole = plan_whole(problem, job, resources, allowed)
    small = state_bytes(problem.arrangement) < _WORTH_STRIPING or len(problem.arrangement.blocks) > 8
    if resources.stripes is None and whole.memory <= allowed and (small or not workers):
        return whole
    try:
        return _striped(Problem(model, separate=False), job, resources, workers, allowed)
    except InputError:
        if resources.stripes is None and len(problem.arrangement.blocks) > 8:
            require(whole.memory, allowed, "this job", "allow more with memory=")
        raise


def least_seconds(model: Model) -> float:
    """What one pass costs if Σ ties all equations together. Unlike a plan, this builds no matrix."""
    offsets = model.panel.layout.offsets
    return len(model.panel) * period_flops(len(offsets) - 1, int(offsets[-1])) / FLOPS


def plan_whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    """With whole states. The plan may need more memory than is `allowed`."""
    arrangement, periods, client = problem.arrangement, problem.periods - job.first, resources.client
    state, seconds = state_bytes(arrangement), period_seconds(arrangement)
    form = "" if job.kind == "filter" else "states" if job.se else "gains"
    stride, in_hand = periods_in_hand(problem, allowed)
    fixed = workspace_bytes(arrangement, form == "states") + 2 * state + in_hand
    comfort = max(0, int(min(COMFORT * allowed, allowed - fixed)))
    landmarks = min(16, min(_LANDMARKS, comfort // 4) // state)
    comfort -= landmarks * state
    spaced, each = Spacing(1, 2, 0), 0
    if form == "states":
        each = state + in_hand // stride
        leaf = max(
            math.isqrt(periods - 1) + 1, _KEEP_ALL // each // (1 if periods * each <= _KEEP_ALL else 4)
        )
        leaf = max(1, min(leaf, periods, comfort // 2 // each, int(_LONGEST_SWEEP / SMOOTHING / seconds)))
        spaced = spacing(periods, leaf, min((comfort - leaf * each) // state, 2 * math.isqrt(periods) + 2))
    elif form == "gains":
        each = gain_bytes(arrangement) + in_hand // stride
        budget = comfort * 3 // 4 if resources.memory else min(_GAINS, comfort * 3 // 4)
        leaf = max(1, min(periods, budget // each, int(3 * _LONGEST_SWEEP / seconds)))
        spaced = spacing(periods, leaf, (comfort - leaf * each) // state)

    def engine() -> Engine:
        if client is None:
            return problem.local_engine()
        return RemoteEngine(client, arrangement, problem.system, problem.prior)

    blocks = len(arrangement.blocks) - 1
    shape = "dense factor" if blocks == 1 else f"{blocks:,} separate blocks"
    where = "in this process" if client is None and not resources.workers else "whole on one worker"
    return Plan(
        route=f"{shape}, {where}",
        run=Setup(problem, job, engine, client, stride, landmarks, form, spaced).run,
        seconds=seconds * periods * (SMOOTHING if form == "states" else 1),
        stripes=1,
        memory=fixed + spaced.leaf * each + (spaced.anchors + landmarks) * state,
        disk=(spaced.anchors + 4) * state // 2,
    )


def _striped(problem: Problem, job: Job, resources: Resources, workers: int, allowed: int) -> Plan:
    arrangement, periods = problem.arrangement, problem.periods - job.first
    state = state_bytes(arrangement) // 2
    spaced = Spacing(1, 2, 0)
    if job.kind == "smooth":
        affordable = int(COMFORT * allowed * max(workers, 1)) // state
        spaced = spacing(periods, 1, min(max(affordable, 12), 2 * math.isqrt(periods) + 2))
    # A merge holds its arguments, its result, and with a whole state four triangles more.
    live = spaced.anchors + (8 if job.kind == "smooth" else 4)
    engine, stripes, memory, spilled = striped_engine(
        problem, arrangement.offsets, resources, workers, allowed, live
    )
    landmarks = min(16, min(_LANDMARKS, allowed // 20) // state) if 8 * state < allowed else -1
    stride = periods_in_hand(problem, allowed)[0]
    where = f"on {workers} worker thread{'s' * (workers != 1)}" if workers else "in this process"
    return Plan(
        route=f"dense factor in stripes, {where}{', spilling to disk' * bool(spilled)}",
        run=Setup(problem, job, engine, resources.client, stride, landmarks, "states", spaced).run,
        seconds=(period_seconds(arrangement) / max(workers, 1) + 0.02 * stripes * bool(workers))
        * (periods * (SMOOTHING if job.kind == "smooth" else 1)),
        stripes=stripes,
        memory=memory,
        disk=spilled + (spaced.anchors + 4) * state,
    )
