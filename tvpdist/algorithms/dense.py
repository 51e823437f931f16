"""Planning the filter and the smoother on a dense factor: which engine, and how many states to keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from tvpdist.algorithms.course import Course
from tvpdist.algorithms.filter import run_filter
from tvpdist.algorithms.job import Job, Model, Notes, Plan, Resources
from tvpdist.algorithms.placement import COMFORT, bytes_in_hand, despite_losses, means, striped_engine
from tvpdist.algorithms.problem import Problem
from tvpdist.algorithms.schedule import Spacing, spacing
from tvpdist.algorithms.smoother import Smoother
from tvpdist.engines.base import Engine
from tvpdist.engines.costs import FLOPS, SMOOTHING, period_flops, period_seconds, state_bytes
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.progress import Progress
from tvpdist.storage.journal import Journal

if TYPE_CHECKING:
    from distributed import Client

#: Up to this many bytes, all forward states are kept; beyond it, about 2√T of them.
_KEEP_ALL = 16_000_000
_GAINS = 200_000_000
_LANDMARKS = 32_000_000
_LONGEST_SWEEP = 10.0  # seconds in which no checkpoint can be taken
#: A state of fewer bytes is left whole on a cluster too.
_WORTH_STRIPING = 4_000_000


@dataclass(frozen=True)
class Setup:
    """All that was decided about a dense run."""

    problem: Problem
    job: Job
    engine: Callable[[], Engine]
    client: "Client | None"
    landmarks: int
    form: str
    spaced: Spacing

    def run(self, journal: Journal, progress: Progress) -> Notes:
        def attempt() -> None:
            course = Course(self.problem, self.engine(), journal, progress, self.landmarks)
            if self.job.kind == "filter":
                run_filter(course, self.job.se)
            else:
                Smoother(course, self.form, self.job.se, self.spaced).run(self.job.first)

        despite_losses(attempt, self.client, journal, progress)
        return {}


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    problem = Problem(model)
    workers, allowed = means(resources)
    whole = _whole(problem, job, resources, allowed)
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


def _whole(problem: Problem, job: Job, resources: Resources, allowed: int) -> Plan:
    arrangement, periods = problem.arrangement, problem.periods - job.first
    (size, regressors, width), rows = arrangement.shape, arrangement.block_equations
    state, seconds, equations = state_bytes(arrangement), period_seconds(arrangement), len(arrangement.widths)
    by_states = job.kind == "smooth" and job.se
    merged = width if by_states else rows
    room = max(width**2, (width + merged) * merged) + (width + merged) * merged + 80 * width
    fixed = 8 * (room + equations * rows + 2 * rows**2) + 2 * state + bytes_in_hand(problem)
    comfort = int(min(COMFORT * allowed, allowed - fixed))
    landmarks = max(0, min(16, min(_LANDMARKS, comfort // 4) // state))
    comfort -= landmarks * state
    if job.kind == "filter":
        form, spaced, held = "", Spacing(1, 2, 0), 0
    elif by_states:
        leaf = periods if periods * state <= min(_KEEP_ALL, comfort) else math.isqrt(periods - 1) + 1
        leaf = max(leaf, min(_KEEP_ALL, comfort // 2) // (4 * state))
        if leaf * seconds * SMOOTHING > _LONGEST_SWEEP or leaf * state > comfort // 2 and leaf < periods:
            leaf = max(1, min(int(_LONGEST_SWEEP / SMOOTHING / seconds), comfort // 2 // state))
        anchors = min(comfort // state - leaf, 2 * math.isqrt(periods) + 2)
        form, spaced = "states", spacing(periods, min(leaf, periods), anchors)
        held = (spaced.leaf + spaced.anchors) * state
    else:
        gain = 8 * ((size + equations) * rows + 2 * equations * (regressors + 3) + 3 * size)
        budget = comfort * 3 // 4 if resources.memory else min(_GAINS, comfort * 3 // 4)
        leaf = max(1, min(periods, budget // gain, int(3 * _LONGEST_SWEEP / seconds)))
        form, spaced = "gains", spacing(periods, leaf, (comfort - leaf * gain) // state)
        held = leaf * gain + spaced.anchors * state
    client = resources.client
    engine: Callable[[], Engine] = problem.local_engine
    if client is not None:
        from tvpdist.engines.remote import RemoteEngine

        engine = partial(RemoteEngine, client, arrangement, problem.system, problem.prior)
    blocks = len(arrangement.blocks) - 1
    shape = "dense factor" if blocks == 1 else f"{blocks:,} separate blocks"
    where = "in this process" if client is None and not resources.workers else "whole on one worker"
    return Plan(
        route=f"{shape}, {where}",
        run=Setup(problem, job, engine, client, landmarks, form, spaced).run,
        seconds=seconds * periods * (SMOOTHING if by_states else 1),
        stripes=1,
        memory=fixed + held + landmarks * state,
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
    where = f"on {workers} worker thread{'s' * (workers != 1)}" if workers else "in this process"
    return Plan(
        route=f"dense factor in stripes, {where}{', spilling to disk' * bool(spilled)}",
        run=Setup(problem, job, engine, resources.client, landmarks, "states", spaced).run,
        seconds=(period_seconds(arrangement) / max(workers, 1) + 0.02 * stripes * bool(workers))
        * (periods * (SMOOTHING if job.kind == "smooth" else 1)),
        stripes=stripes,
        memory=memory,
        disk=spilled + (spaced.anchors + 4) * state,
    )
