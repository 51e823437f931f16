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
    #: A key of RATES, or "lanes" for many separate regressions. "refilter" runs the filter over each window,
    #: which is cheapest for the shortest.
    method: str
    window: int
    #: Periods between the pivots of "orthogonal", which keeps a state for each.
    pivot_spacing: int = 1
    #: The most periods whose data and results are in hand at once.
    stretch_length: int = 1
    #: What to go on with if "hyperbolic" must rebuild so often that it is no longer the cheapest, and
    #: what to take for the regressions that leave their lanes.
    fallback: "Choice | None" = None


def drifting_coefficients(problem: Problem) -> Flags:
    return np.asarray(problem.system.drift_root.any(axis=1))


def slots_needed(window: int, periods: range) -> int:
    """How many periods "hyperbolic" holds at once: only those that must leave within a task's `periods`."""
    return max(0, min(window + 1, periods.stop - max(window, periods.start)))


def terms(problem: Problem, choice: Choice) -> Floats:
    """(flops, entries, rows) of one roll."""
    arrangement = problem.arrangement
    window = choice.window
    # The equations and the coefficients of each block.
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
        merges = 1 if problem.prior is None else 2
        each = filtering + (1 + window / choice.pivot_spacing) * moving + merges * joining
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


def task_seconds(problem: Problem, choice: Choice, periods: range) -> float:
    """With the windows that are still growing, and the work of beginning midway."""
    window = choice.window
    roll = roll_seconds(problem, choice)
    if choice.method == "lanes":
        return len(periods) * roll
    filtering = roll_seconds(problem, Choice("refilter", 0))
    rolls = max(0, periods.stop - max(window, periods.start))
    growing = len(periods) - rolls
    if choice.method == "afresh":
        return (rolls + growing / 4) * roll
    if choice.method == "hyperbolic":
        roll = roll_seconds(problem, Choice("hyperbolic", slots_needed(window, periods)))
        rebuilds = rolls if window < problem.arrangement.shape[1] + _SPARE_PERIODS else 0
        return (rolls + (rebuilds + 1) * window / 3) * roll
    # The last pivot looks back over a whole window, however few windows are left.
    wasted = 0.0
    if choice.method == "orthogonal":
        unused = -rolls % choice.pivot_spacing
        wasted = unused * window / choice.pivot_spacing / 4
    return (rolls + wasted) * roll + window * filtering


def method_bytes(problem: Problem, choice: Choice) -> int:
    """What a method holds in any task, with a window of data."""
    arrangement = problem.arrangement
    size, regressors, width = arrangement.shape
    state = state_bytes(arrangement)
    members = np.diff(arrangement.blocks)
    data = 3 * choice.window * (size + len(arrangement.widths))
    common = 4 * state + 8 * (data + 4 * width * members.max())
    if choice.method == "lanes":
        return int(common + thread_count() * lanes.history_bytes(arrangement, choice.window + 1))
    if choice.method == "afresh":
        return int(common + afresh_bytes(problem, choice.window))
    if choice.method == "orthogonal":
        sizes = _doubled_sizes(problem)
        wide = sizes.max()
        doubled = (sizes.sum() + 4 * wide) * (wide + 2 * regressors + 2 * problem.system.drift_root.shape[1])
        return int(common + choice.pivot_spacing * state + 8 * (doubled + 100 * wide))
    if choice.method == "hyperbolic":
        sizes = arrangement.block_sizes + slots_needed(choice.window, range(problem.periods)) * members
        return int(common + 8 * sizes.max() * (sizes.sum() + 3 * members.max() + regressors + 100))
    return int(common)


def _doubled_sizes(problem: Problem) -> Floats:
    """The coefficients of each block's doubled state; see `orthogonal`."""
    arrangement = problem.arrangement
    firsts = arrangement.offsets[arrangement.blocks[:-1]]
    return np.add.reduceat(1.0 + drifting_coefficients(problem), firsts)
