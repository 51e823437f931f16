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
from tvpdist.methods.window.costs import Choice, memory, stretch_seconds
from tvpdist.methods.window.driver import Roll, stretch_length
from tvpdist.parallel.executor import Resources

_CANDIDATES = {
    "auto": ("orthogonal", "hyperbolic", "refilter", "afresh"),
    "orthogonal": ("orthogonal",),
    "hyperbolic": ("hyperbolic",),
    "afresh": ("afresh",),
}
_ROUTES = {
    "orthogonal": ORTHOGONAL_WINDOW,
    "hyperbolic": HYPERBOLIC_WINDOW,
    "refilter": REFILTERED_WINDOW,
    "afresh": STACKED,
}
#: For each coefficient and period that is being worked on: its data and results, with their copies.
_BYTES_IN_HAND = 80
_PIECE_BYTES = 40_000_000


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    """The quickest way that `job.method` allows within the memory."""
    window, capacity = min(job.window or 1, len(model.panel)), resources.capacity()
    allowed = resources.memory if not resources.executor.remote else capacity.memory
    what = f"a window of {window:,} periods" + (
        "" if job.method == "auto" else f" by the {job.method} method"
    )
    remedy = "allow more with memory=" + ("" if job.method == "auto" else ", or leave the method to 'auto'")
    if not isinstance(model.noise.sigma, np.ndarray) and model.noise.sigma.loadings.any():
        require(32 * len(model.panel.layout.widths) ** 2, allowed, what, remedy)  # before Σ is formed

    problem = Problem(model)
    methods = [method for method in _CANDIDATES[job.method] if not _obstacle(problem, method)]
    substitutes = [method for method in ("orthogonal", "refilter") if not _obstacle(problem, method)]
    # Memory that nobody set aside for the job is not all taken for the sake of speed.
    comfort = capacity.memory // 2 if allowed is None else allowed
    options = [
        _option(problem, Choice(method, window), capacity.threads, resources.stripes, comfort)
        for method in methods or substitutes
    ]
    require(min(option.memory for option in options), allowed, what, remedy)
    best, *others = sorted(
        (each for each in options if each.memory <= capacity.memory), key=attrgetter("seconds")
    )
    choice, needed = best.choice, best.memory
    if choice.method == "hyperbolic" and others:
        choice, needed = replace(choice, fallback=others[0].choice), max(needed, others[0].memory)

    method = choice.method.replace("refilter", "orthogonal") if job.method == "auto" else job.method
    manner = ""
    if job.method in ("auto", "orthogonal") and lanes.suits(model, problem.arrangement):
        in_lanes = _option(problem, Choice("lanes", window), capacity.threads, resources.stripes, comfort)
        if in_lanes.seconds < best.seconds and in_lanes.memory + needed <= capacity.memory:
            best = in_lanes
            choice = replace(in_lanes.choice, fallback=choice)
            needed += in_lanes.memory
            method = "orthogonal"
            manner = " in vector lanes"
    hindrance = None if methods else _obstacle(problem, job.method)
    roll = Roll(problem, choice, job.se, method, hindrance, resources.executor, resources.stripes)
    route = f"{method} windows of {window:,} periods{manner}, {capacity.where}"
    return Plan(route, roll.run, best.seconds, best.stretches, needed, disk=0)


class _Option(NamedTuple):
    choice: Choice
    seconds: float
    memory: int
    stretches: int


def _option(problem: Problem, choice: Choice, threads: int, stretches: int | None, comfort: int) -> _Option:
    """Fit a method to the memory, and cost it."""
    periods, window = problem.periods, choice.window
    in_hand = _BYTES_IN_HAND * problem.arrangement.shape[0]
    # Each piece reads a window of data before its own, so it should not be very much shorter than that.
    piece = min(max(_PIECE_BYTES // in_hand, window // 4), comfort // 8 // in_hand, periods)
    choice = replace(choice, piece=max(piece, 1), stride=window)
    length = stretch_length(problem, choice, periods, threads, stretches) if threads else periods
    held = in_hand * (length if threads else choice.piece)
    if choice.method == "orthogonal":
        # With memory for fewer states than the window has periods, the pivot moves more often.
        free_bytes = comfort - held - memory(problem, replace(choice, stride=0))
        stride = min(window, periods - window, free_bytes // state_bytes(problem.arrangement))
        choice = replace(choice, stride=max(stride, 1))
    count = math.ceil(periods / length)
    seconds = stretch_seconds(problem, choice, range(periods - length, periods))
    return _Option(
        choice, seconds * math.ceil(count / max(threads, 1)), held + memory(problem, choice), count
    )


def _obstacle(problem: Problem, method: str) -> str | None:
    """Why the method cannot roll this model's windows."""
    if method == "hyperbolic" and problem.system.singular:
        return "sigma is singular, and an exact observation cannot be downdated"
    if method == "hyperbolic" and problem.prior is not None:
        return "the prior moves with the window, and cannot be downdated"
    return _ROUTES[method].objection(problem.model.features)
