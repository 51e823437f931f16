"""Rough costs of the dense operations, for choosing between routes and cutting work into pieces."""

from typing import Any

from tvpdist.methods.dense.system import Arrangement
from tvpdist.panel.panel import Panel

FLOPS = 30e9  # of one core
#: A smoothed period costs this many filtered ones: two more drifts, and a merge with a whole state.
SMOOTHING = 5.0
#: The share of the memory that goes to what could also be recomputed or spilled.
COMFORT = 0.4
_IN_HAND = 32_000_000
_ROWS_PER_COEFFICIENT = 0.4  # observed values in a block of periods: the cost is flat from 0.3 to 0.5
_LONGEST_BLOCK = 64
_CALL_SECONDS = 4e-4  # Python's share of a block of periods, for each regression


def period_flops(equations: float, coefficients: float) -> float:
    """A drift and the merge with one period."""
    return (2 * coefficients**3 + 4 * equations * coefficients**2 + 2 * coefficients * equations**2) / 3


def least_seconds(panel: Panel) -> float:
    """What one pass costs if Σ ties all equations together. Unlike a plan, this builds no matrix."""
    offsets = panel.layout.offsets
    return len(panel) * period_flops(len(offsets) - 1, int(offsets[-1])) / FLOPS


def period_seconds(arrangement: Arrangement) -> float:
    sizes, members = arrangement.block_sizes, arrangement.blocks[1:] - arrangement.blocks[:-1]
    if len(sizes) == 1:
        return _block_seconds(int(members[0]), int(sizes[0]))
    return float(_block_seconds(members.astype(float), sizes.astype(float)).sum())


def _block_seconds(equations: Any, coefficients: Any) -> Any:
    return period_flops(equations, coefficients) / FLOPS + 8e-9 * coefficients**2 + 2e-7 * coefficients


def block_pays(arrangement: Arrangement, periods: int) -> bool:
    """Whether so many periods are clearly faster in one factorisation than singly."""
    size, equations = arrangement.shape[0], len(arrangement.widths)
    rows = periods * equations
    flops = (2 * (size + rows) ** 3 + 4 * rows**3) / 3 + 2 * size * rows**2
    seconds = flops / FLOPS + 2e-8 * size**2 + _CALL_SECONDS * (equations + 1)
    return periods > 2 and seconds < 0.6 * periods * period_seconds(arrangement)


def block_length(arrangement: Arrangement) -> int:
    """The periods to filter in one factorisation, or 0 where that does not pay."""
    periods = min(int(_ROWS_PER_COEFFICIENT * arrangement.shape[0] / len(arrangement.widths)), _LONGEST_BLOCK)
    return periods if len(arrangement.blocks) == 2 and block_pays(arrangement, periods) else 0


def state_bytes(arrangement: Arrangement) -> int:
    size, regressors, width = arrangement.shape
    return 8 * size * (regressors + 1 + width)


def workspace_bytes(arrangement: Arrangement, merges_states: bool) -> int:
    """The kernels' workspace, with Σ's root and a period as a state."""
    width, rows = arrangement.shape[2], arrangement.block_equations
    merged = width if merges_states else rows
    kernels = max(width**2, (width + merged) * merged) + (width + merged) * merged + 80 * width
    if periods := block_length(arrangement):
        regressors = arrangement.shape[1]
        kernels += 2 * (width + periods * rows) ** 2 + (periods + regressors + 64) * periods * regressors
    return 8 * (kernels + len(arrangement.widths) * rows + 2 * rows**2)


def gain_bytes(arrangement: Arrangement) -> int:
    """What one period leaves for the disturbance smoother."""
    (size, regressors, _), equations = arrangement.shape, len(arrangement.widths)
    numbers = (size + equations) * arrangement.block_equations + equations * (2 * regressors + 1)
    if periods := block_length(arrangement):
        numbers += periods * equations**2 + size * (1 + regressors // periods)
    return 8 * numbers


def periods_in_hand(arrangement: Arrangement, periods: int, allowed: int) -> tuple[int, int]:
    """How many periods' data and results to hold at one time, and their bytes."""
    each = 16 * (3 * arrangement.shape[0] + 4 * len(arrangement.widths))
    periods = max(1, min(periods, min(_IN_HAND, allowed // 10) // each))
    return periods, periods * each
