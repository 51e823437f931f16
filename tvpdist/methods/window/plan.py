"""Planning a rolling job: which recursion, and how much of the sample to hold at once."""

import math
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tvpdist.memory import require
from tvpdist.methods.dense.costs import state_bytes
from tvpdist.methods.dense.lanes import costs as lanes
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.features import HYPERBOLIC_WINDOW, ORTHOGONAL_WINDOW, REFILTERED_WINDOW, STACKED
from tvpdist.methods.protocol import Job, Model, Plan
from tvpdist.methods.window.costs import Choice, method_bytes, task_seconds
from tvpdist.methods.window.driver import RollingJob, task_length
from tvpdist.parallel.executor import Resources

_CANDIDATES = {
    "auto": ("orthogonal", "hyperbolic", "refilter", "afresh"),
    "orthogonal": ("orthogonal",),
    "hyperbolic": ("hyperbolic",),
    "afresh": ("afresh",),
}
#: For a method that was named but cannot take the model.
_SUBSTITUTES = ("orthogonal", "refilter")
_ROUTES = {
    "orthogonal": ORTHOGONAL_WINDOW,
    "hyperbolic": HYPERBOLIC_WINDOW,
    "refilter": REFILTERED_WINDOW,
    "afresh": STACKED,
}
#: For each coefficient and period that is being worked on: its data and results, with their copies.
_BYTES_IN_HAND = 80
_STRETCH_BYTES = 40_000_000


class _Option(NamedTuple):
    choice: Choice
    seconds: float
    memory: int
    tasks: int


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    """The quickest way that `job.method` allows within the memory."""
    window = min(job.window or 1, len(model.panel))
    capacity = resources.capacity()
    allowed = capacity.memory if resources.executor.remote else resources.memory
    what = f"a window of {window:,} periods"
    remedy = "allow more with memory="
    if job.method != "auto":
        what += f" by the {job.method} method"
        remedy += ", or leave the method to 'auto'"
    if not isinstance(model.noise.sigma, np.ndarray) and model.noise.sigma.loadings.any():
        require(32 * len(model.panel.layout.widths) ** 2, allowed, what, remedy)  # before Σ is formed

    problem = Problem(model)
    methods = _able(problem, _CANDIDATES[job.method])
    objection = None
    if not methods:
        objection = _objection(problem, job.method)
        methods = _able(problem, _SUBSTITUTES)
    # Memory that nobody set aside for the job is not all taken for the sake of speed.
    budget = capacity.memory // 2 if allowed is None else allowed

    def option_for(method: str) -> _Option:
        return _option(problem, Choice(method, window), capacity.threads, resources.stripes, budget)

    options = [option_for(method) for method in methods]
    require(min(option.memory for option in options), allowed, what, remedy)
    fitting = [option for option in options if option.memory <= capacity.memory]
    best, *others = sorted(fitting, key=attrgetter("seconds"))
    if best.choice.method == "hyperbolic" and others:
        best = _with_fallback(best, others[0], memory=max(best.memory, others[0].memory))
    if job.method in ("auto", "orthogonal") and lanes.suits(model, problem.arrangement):
        in_lanes = option_for("lanes")
        together = in_lanes.memory + best.memory
        if in_lanes.seconds < best.seconds and together <= capacity.memory:
            best = _with_fallback(in_lanes, best, memory=together)

    reported = job.method
    if reported == "auto":
        reported = "orthogonal" if best.choice.method in ("refilter", "lanes") else best.choice.method
    manner = " in vector lanes" if best.choice.method == "lanes" else ""
    rolling = RollingJob(
        problem=problem,
        choice=best.choice,
        se=job.se,
        method=reported,
        objection=objection,
        executor=resources.executor,
        tasks=resources.stripes,
    )
    return Plan(
        route=f"{reported} windows of {window:,} periods{manner}, {capacity.where}",
        run=rolling.run,
        seconds=best.seconds,
        stripes=best.tasks,
        memory=best.memory,
        disk=0,
    )


def _with_fallback(option: _Option, fallback: _Option, memory: int) -> _Option:
    return option._replace(choice=replace(option.choice, fallback=fallback.choice), memory=memory)


def _option(problem: Problem, choice: Choice, threads: int, tasks: int | None, budget: int) -> _Option:
    """Fit a method to `budget` bytes, and cost it. With no `threads` it runs in this process, as one task."""
    periods = problem.periods
    window = choice.window
    period_bytes = _BYTES_IN_HAND * problem.arrangement.shape[0]
    # Each stretch reads a window of data before its own, so it should not be very much shorter than that.
    wanted = max(_STRETCH_BYTES // period_bytes, window // 4)
    stretch_length = min(wanted, budget // 8 // period_bytes, periods)
    choice = replace(choice, stretch_length=max(stretch_length, 1), pivot_spacing=window)
    if threads:  # a worker holds its task's results until they are all done
        length = task_length(problem, choice, periods, threads, tasks)
        held = period_bytes * length
    else:
        length = periods
        held = period_bytes * choice.stretch_length
    if choice.method == "orthogonal":
        # With memory for fewer states than the window has periods, the pivot moves more often.
        free_bytes = budget - held - method_bytes(problem, replace(choice, pivot_spacing=0))
        spacing = min(window, periods - window, free_bytes // state_bytes(problem.arrangement))
        choice = replace(choice, pivot_spacing=max(spacing, 1))
    count = math.ceil(periods / length)
    tasks_in_turn = math.ceil(count / max(threads, 1))
    seconds = task_seconds(problem, choice, range(periods - length, periods)) * tasks_in_turn
    return _Option(choice, seconds, held + method_bytes(problem, choice), count)


def _able(problem: Problem, methods: tuple[str, ...]) -> list[str]:
    return [method for method in methods if _objection(problem, method) is None]


def _objection(problem: Problem, method: str) -> str | None:
    """Why the method cannot roll this model's windows; None if it can."""
    if method == "hyperbolic" and problem.system.singular:
        return "sigma is singular, and an exact observation cannot be downdated"
    if method == "hyperbolic" and problem.prior is not None:
        return "the prior moves with the window, and cannot be downdated"
    return _ROUTES[method].objection(problem.model.features)
