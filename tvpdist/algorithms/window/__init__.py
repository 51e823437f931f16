"""Rolling windows: in each period, exactly what a fresh fit on the last few periods would give."""

import math
from dataclasses import replace

import numpy as np

from tvpdist.algorithms.job import Job, Model, Plan, Resources
from tvpdist.algorithms.partitions import Means
from tvpdist.algorithms.problem import Problem
from tvpdist.algorithms.window.costs import Choice, memory, stretch_seconds
from tvpdist.algorithms.window.driver import PIECE_NUMBERS, Roll, stretch_length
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
    """The cheapest way that `job.method` allows within the memory."""
    window, periods = check_window(model, job), len(model.panel)
    means = Means.of(resources)
    workers, limit = means
    allowed = resources.memory if resources.client is None else limit
    what = f"a window of {window:,} periods"
    if not isinstance(model.noise.sigma, np.ndarray) and model.noise.sigma.loadings.any():
        require(
            32 * len(model.panel.layout.widths) ** 2,
            allowed,
            f"{what} with a dense sigma",
            "allow more memory",
        )
    problem = Problem(model)
    obstacle = _obstacle(problem)
    methods = [method for method in _CANDIDATES[job.method] if method != "hyperbolic" or not obstacle]

    def costs(choice: Choice) -> tuple[float, int, int]:
        """Seconds, bytes and stretches. The bytes must hold for a stretch taken up anywhere."""
        length = stretch_length(problem, choice, periods, workers, resources.stripes) if workers else periods
        count, size = math.ceil(periods / length), problem.arrangement.shape[0]
        seconds = stretch_seconds(problem, choice, range(periods - length, periods))
        held = length if workers else min(periods, max(PIECE_NUMBERS // size, window // 4))
        needed = memory(problem, choice, range(periods)) + 64 * held * size
        return seconds * math.ceil(count / max(workers, 1)), needed, count

    options = {}
    for method in methods or ("orthogonal", "refilter"):
        choice = Choice(method, window)
        if method == "orthogonal":
            # With room for fewer states than the window has periods, the pivot moves more often.
            room = ((limit // 2 if allowed is None else limit) - costs(choice)[1]) // state_bytes(
                problem.arrangement
            )
            choice = replace(choice, stride=max(1, min(window, periods - window, 1 + room)))
        options[choice] = costs(choice)
    smallest = min(needed for _, needed, _ in options.values())
    remedy = "allow more memory" + ("" if job.method == "auto" else ", or leave the method to 'auto'")
    require(
        smallest, allowed, f"{what} by the {job.method} method".replace(" by the auto method", ""), remedy
    )
    choice = min((each for each in options if options[each][1] <= limit), key=options.__getitem__)

    seconds, needed, stretches = options[choice]
    method = choice.method.replace("refilter", "orthogonal") if job.method == "auto" else job.method
    roll = Roll(
        problem, choice, job.se, method, None if methods else obstacle, resources.client, resources.stripes
    )
    return Plan(
        f"{method} windows of {window:,} periods, {means.where}", roll.run, seconds, stretches, needed, 0
    )


def _obstacle(problem: Problem) -> str | None:
    """Why no period can be downdated."""
    if problem.system.singular:
        return "sigma is singular, and an exact observation cannot be downdated"
    if problem.prior is not None:
        return "the prior moves with the window, and cannot be downdated"
    return None
