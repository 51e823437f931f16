"""Rolling windows: in each period, exactly what a fresh fit on the last few periods would give."""

import math
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tvpdist.algorithms.job import Job, Model, Plan, Resources
from tvpdist.algorithms.partitions import Means
from tvpdist.algorithms.problem import Problem
from tvpdist.algorithms.window.costs import Choice, memory, stretch_seconds
from tvpdist.algorithms.window.driver import Roll, stretch_length
from tvpdist.engines.costs import state_bytes
from tvpdist.errors import InputError
from tvpdist.memory import require

__all__ = ["check_window", "plan"]

_CANDIDATES = {
    "auto": ("orthogonal", "hyperbolic", "refilter", "afresh"),
    "orthogonal": ("orthogonal",),
    "hyperbolic": ("hyperbolic",),
    "afresh": ("afresh",),
}
#: For each coefficient and period that is being worked on: its data and results, with their copies.
_BYTES_IN_HAND = 80
_PIECE_BYTES = 40_000_000


def check_window(model: Model, job: Job) -> int:
    """The window's length, or the sample's if that is shorter. Refuses one too short to identify anything."""
    layout, window = model.panel.layout, job.window
    if job.method not in _CANDIDATES:
        raise InputError(f"method must be one of {', '.join(map(repr, _CANDIDATES))}, got {job.method!r}")
    if window is None or window < 1:
        raise InputError(f"window must be a positive number of periods, got {window!r}")
    widest = int(np.argmax(layout.widths))
    if model.prior is None and window < layout.widths[widest]:
        raise InputError(
            f"a window of {window} period{'s' * (window != 1)} is too short for the {layout.widths[widest]} "
            f"coefficients of equation {layout.equations[widest]!r}; give a longer window, or a prior"
        )
    return min(window, len(model.panel))


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    """The quickest way that `job.method` allows within the memory."""
    window, means = check_window(model, job), Means.of(resources)
    allowed = resources.memory if resources.client is None else means.memory
    what = f"a window of {window:,} periods" + (
        "" if job.method == "auto" else f" by the {job.method} method"
    )
    remedy = "allow more with memory=" + ("" if job.method == "auto" else ", or leave the method to 'auto'")
    if not isinstance(model.noise.sigma, np.ndarray) and model.noise.sigma.loadings.any():
        require(32 * len(model.panel.layout.widths) ** 2, allowed, what, remedy)  # before Σ is formed

    problem = Problem(model)
    obstacle = _obstacle(problem)
    methods = [method for method in _CANDIDATES[job.method] if method != "hyperbolic" or not obstacle]
    # Memory that nobody set aside for the job is not all taken for the sake of speed.
    comfort = means.memory // 2 if allowed is None else allowed
    options = [
        _option(problem, Choice(method, window), means.threads, resources.stripes, comfort)
        for method in methods or ("orthogonal", "refilter")
    ]
    require(min(option.memory for option in options), allowed, what, remedy)
    best, *others = sorted(
        (each for each in options if each.memory <= means.memory), key=attrgetter("seconds")
    )
    choice, needed = best.choice, best.memory
    if choice.method == "hyperbolic" and others:
        choice, needed = replace(choice, fallback=others[0].choice), max(needed, others[0].memory)

    method = choice.method.replace("refilter", "orthogonal") if job.method == "auto" else job.method
    hindrance = None if methods else obstacle
    roll = Roll(problem, choice, job.se, method, hindrance, resources.client, resources.stripes)
    route = f"{method} windows of {window:,} periods, {means.where}"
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
        # With room for fewer states than the window has periods, the pivot moves more often.
        room = comfort - held - memory(problem, replace(choice, stride=0))
        stride = min(window, periods - window, room // state_bytes(problem.arrangement))
        choice = replace(choice, stride=max(stride, 1))
    count = math.ceil(periods / length)
    seconds = stretch_seconds(problem, choice, range(periods - length, periods))
    return _Option(
        choice, seconds * math.ceil(count / max(threads, 1)), held + memory(problem, choice), count
    )


def _obstacle(problem: Problem) -> str | None:
    """Why no period can be downdated."""
    if problem.system.singular:
        return "sigma is singular, and an exact observation cannot be downdated"
    if problem.prior is not None:
        return "the prior moves with the window, and cannot be downdated"
    return None
