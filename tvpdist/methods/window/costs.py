"""What each method costs in time and memory, and hence which one "auto" takes.

A period's time is a sum over blocks of a few terms: flops in matrix products, entries touched outside
them, and rows. Their rates were fitted to timings on one core (`python -m benchmarks.rolling --fit`).
Only their ratios matter to the choice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.linalg.blas_threads import thread_count
from tvpdist.methods.dense.costs import period_flops, state_bytes
from tvpdist.methods.dense.lanes import costs as lanes
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.window.afresh import afresh_bytes, stacked_rows

#: Seconds for a unit of each of `terms`.
RATES = {
    "refilter": (1.6e-11, 8.6e-9, 1.3e-7),
    "orthogonal": (2.3e-11, 7.4e-9, 2.9e-7),
    "hyperbolic": (5.1e-11, 4.8e-9, 2.2e-7),
    "afresh": (2.0e-11, 9.3e-9, 4.0e-7),
}
#: A window whose oldest period is nearly needed to identify it is rebuilt often.
_SPARE_PERIODS = 5


@dataclass(frozen=True)
class Choice:
    #: A key of RATES. "refilter" runs the filter over each window, which is cheapest for the shortest.
    #: Or "lanes", for many separate regressions.
    method: str
    window: int
    #: Periods between the pivots of "orthogonal", which keeps a state for each.
    stride: int = 1
    #: The most periods whose data and results are in hand at once.
    piece: int = 1
    #: What to go on with if "hyperbolic" must rebuild so often that it is no longer the cheapest, and
    #: what to take for the regressions that leave their lanes.
    fallback: "Choice | None" = None


def drifting_coefficients(problem: Problem) -> Flags:
    return np.asarray(problem.system.drift_root.any(axis=1))


def slots_needed(window: int, stretch: range) -> int:
    """How many periods "hyperbolic" holds at once: only those that must leave within the stretch."""
    return max(0, min(window + 1, stretch.stop - max(window, stretch.start)))


def terms(problem: Problem, choice: Choice) -> Floats:
    """(flops, entries, rows) of one roll."""
    arrangement, window = problem.arrangement, choice.window
    g: Any = np.diff(arrangement.blocks).astype(float)
    k: Any = arrangement.block_sizes.astype(float)
    filtering = np.array([period_flops(g, k), k * k, k])
    if choice.method == "refilter":
        each = (window + 1) * filtering
    elif choice.method == "orthogonal":
        wide = _doubled_sizes(problem)
        moving = np.array([2 / 3 * (wide - k) * wide**2 + 4 / 3 * g * wide**2, wide**2, wide])
        joining = np.array([4 / 3 * k * wide**2 + 2 / 3 * k * k * wide, wide * (wide + k), wide])
        joining[1] += k * wide * k / g / 8  # the local QRs of whole states
        each = filtering + (1 + window / choice.stride) * moving + (1 + (problem.prior is not None)) * joining
    elif choice.method == "hyperbolic":
        size = k + g * window
        each = filtering + np.array([4 * g * size**2, size**2, size])
    else:
        size = stacked_rows(arrangement, window, problem.prior is not None).astype(float)
        flops = 2 / 3 * (size**3 + k * window**3) + size**2 * k
        each = filtering + np.array([flops, size**2 * (1 + k / g / 8), size])
    return np.asarray(each.sum(axis=1))


def roll_seconds(problem: Problem, choice: Choice) -> float:
    if choice.method == "lanes":
        steps = choice.window / 3 if problem.model.state_equation.drift_blocks.any() else 2
        return (1 + steps) * lanes.period_seconds(problem.arrangement)
    return float(terms(problem, choice) @ RATES[choice.method])


def rebuild_seconds(problem: Problem, choice: Choice) -> float:
    """A hyperbolic state grows back a period at a time, with no deletions."""
    return roll_seconds(problem, choice) * choice.window / 5


def stretch_seconds(problem: Problem, choice: Choice, stretch: range) -> float:
    """With the windows that are still growing, and the work of taking up a stretch midway."""
    window, roll = choice.window, roll_seconds(problem, choice)
    if choice.method == "lanes":
        return len(stretch) * roll
    filtering = roll_seconds(problem, Choice("refilter", 0))
    rolls = max(0, stretch.stop - max(window, stretch.start))
    growing = len(stretch) - rolls
    if choice.method == "afresh":
        return (rolls + growing / 4) * roll
    if choice.method == "hyperbolic":
        roll = roll_seconds(problem, Choice("hyperbolic", slots_needed(window, stretch)))
        cramped = window < problem.arrangement.shape[1] + _SPARE_PERIODS
        return (rolls * (1 + cramped * window / 3) + window / 3) * roll
    # The last pivot looks back over a whole window, however few windows are left.
    spare = -rolls % choice.stride * window / choice.stride / 4 if choice.method == "orthogonal" else 0
    return (rolls + spare) * roll + window * filtering


def memory(problem: Problem, choice: Choice) -> int:
    """Bytes of one window method on any stretch, with a window of data."""
    arrangement, (size, regressors, width) = problem.arrangement, problem.arrangement.shape
    state, members = state_bytes(arrangement), np.diff(arrangement.blocks)
    common = 4 * state + 8 * (
        3 * choice.window * (size + len(arrangement.widths)) + 4 * width * members.max()
    )
    if choice.method == "lanes":
        return int(common + thread_count() * lanes.history_bytes(arrangement, choice.window + 1))
    if choice.method == "afresh":
        return int(common + afresh_bytes(problem, choice.window))
    if choice.method == "orthogonal":
        sizes = _doubled_sizes(problem)
        wide = sizes.max()
        doubled = (sizes.sum() + 4 * wide) * (wide + 2 * regressors + 2 * problem.system.drift_root.shape[1])
        return int(common + choice.stride * state + 8 * (doubled + 100 * wide))
    if choice.method == "hyperbolic":
        sizes = arrangement.block_sizes + slots_needed(choice.window, range(problem.periods)) * members
        return int(common + 8 * sizes.max() * (sizes.sum() + 3 * members.max() + regressors + 100))
    return int(common)


def _doubled_sizes(problem: Problem) -> Floats:
    arrangement = problem.arrangement
    firsts = arrangement.offsets[arrangement.blocks[:-1]]
    return np.add.reduceat(1.0 + drifting_coefficients(problem), firsts)
