"""Rough costs of the dense operations, for choosing between routes and cutting work into pieces."""

from typing import Any

from tvpdist.engines.system import Arrangement

FLOPS = 30e9  # of one core
#: A smoothed period costs this many filtered ones: two more drifts, and a merge with a whole state.
SMOOTHING = 5.0


def period_flops(equations: float, coefficients: float) -> float:
    """A drift and the merge with one period."""
    return (2 * coefficients**3 + 4 * equations * coefficients**2 + 2 * coefficients * equations**2) / 3


def period_seconds(arrangement: Arrangement) -> float:
    sizes, members = arrangement.block_sizes, arrangement.blocks[1:] - arrangement.blocks[:-1]
    if len(sizes) == 1:
        return _block_seconds(int(members[0]), int(sizes[0]))
    return float(_block_seconds(members.astype(float), sizes.astype(float)).sum())


def _block_seconds(equations: Any, coefficients: Any) -> Any:
    return period_flops(equations, coefficients) / FLOPS + 8e-9 * coefficients**2 + 2e-7 * coefficients


def state_bytes(arrangement: Arrangement) -> int:
    size, regressors, width = arrangement.shape
    return 8 * size * (regressors + 1 + width)
