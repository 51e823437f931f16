"""Rough costs of the dense operations, for choosing between routes and cutting the sample into stretches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvpdist.linalg._jit.simd import LANES
from tvpdist.methods.dense.system import Arrangement
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import Covariances
from tvpdist.panel.panel import Panel

FLOPS = 30e9  # of one core
#: A smoothed period costs this many filtered ones of the same form.
SMOOTHING = 5.0
SMOOTHING_BY_GAINS = 4.0
#: The share of the memory that goes to what could also be recomputed or spilled.
COMFORT = 0.4
_COPY_RATE = 4e9  # bytes a second, into new memory
#: The fewest periods between the smoother's copies of P.
_BETWEEN_COPIES = 500
#: The most bytes of data and results that are held at one time.
_IN_HAND = 32_000_000
#: What a hand-over and the way back cost: orthogonal periods, and seconds in Python.
_SWITCH_PERIODS = 6.0
_SWITCH_SECONDS = 5e-5


def merges_states(model: Model, job: Job) -> bool:
    """Whether the job is a smoother that joins a forward filter with a backward one."""
    return job.kind == "smooth" and model.state_equation.reversible


def period_flops(equations: float, coefficients: float) -> float:
    """A drift and the merge with one period."""
    return (2 * coefficients**3 + 4 * equations * coefficients**2 + 2 * coefficients * equations**2) / 3


def covariance_flops(equations: Any, coefficients: Any) -> Any:
    """The same period in covariance form."""
    return (equations + 2) * coefficients**2 + coefficients * equations**2 + 2 * equations**3 / 3


def least_seconds(panel: Panel) -> float:
    """What one pass costs if Σ ties all equations together. Unlike a plan, this builds no matrix."""
    offsets = panel.layout.offsets
    return float(len(panel) * covariance_flops(len(offsets) - 1, int(offsets[-1])) / FLOPS)


def period_seconds(arrangement: Arrangement) -> float:
    """Of an orthogonal period."""
    return _summed(arrangement, lambda g, k: period_flops(g, k) / FLOPS + 8e-9 * k**2 + 2e-7 * k)


def covariance_seconds(arrangement: Arrangement) -> float:
    """Of a period in covariance form."""
    return _summed(arrangement, lambda g, k: covariance_flops(g, k) / FLOPS + 3e-9 * g * k + 4e-8 * k)


def _summed(arrangement: Arrangement, of_block: Callable[[Any, Any], Any]) -> float:
    """The sum of a function of each block's equations and coefficients."""
    if len(arrangement.blocks) == 2:
        return float(of_block(len(arrangement.widths), arrangement.shape[0]))
    equations = np.diff(arrangement.blocks).astype(float)
    coefficients = arrangement.block_sizes.astype(float)
    return float(of_block(equations, coefficients).sum())


def switch_periods(arrangement: Arrangement) -> float:
    """What a hand-over and the way back cost, in orthogonal periods."""
    return _SWITCH_PERIODS + _SWITCH_SECONDS / period_seconds(arrangement)


def restart_gap(arrangement: Arrangement) -> int:
    """So many periods take twenty times as long as copying a state out."""
    return int(20 * state_bytes(arrangement) / _COPY_RATE / covariance_seconds(arrangement))


def job_seconds(
    arrangement: Arrangement, model: Model, job: Job, each: tuple[float, float] | None = None
) -> float:
    """A job's time if the monitor rejects nothing. With no prior, periods that identify β are orthogonal.

    `each` has the seconds of a filtered period in orthogonal and in covariance form, unless states are whole.
    """
    if each is None:
        each = period_seconds(arrangement), covariance_seconds(arrangement)
    periods = len(model.panel) - job.first
    if job.arithmetic != "auto":
        orthogonal = periods
    elif model.prior is None:
        orthogonal = min(periods, arrangement.shape[1] + 1)
    else:
        orthogonal = 0
    covariance = periods - orthogonal

    orthogonal_passes = 1.0
    covariance_passes = 1.0
    if merges_states(model, job):
        orthogonal_passes = SMOOTHING
        if job.se:
            covariance_passes = SMOOTHING_BY_GAINS
        # Before the hand-over the smoother needs the backward filter, which has a start of its own.
        if covariance > 0:
            orthogonal_passes += 1
        if orthogonal > 0:
            covariance_passes += 1
    return orthogonal * orthogonal_passes * each[0] + covariance * covariance_passes * each[1]


def state_bytes(arrangement: Arrangement) -> int:
    size, regressors, width = arrangement.shape
    return 8 * size * (regressors + 1 + width)


def workspace_bytes(arrangement: Arrangement, merges: bool) -> int:
    """The kernels' workspace, with Σ's root and a period as a state. More if the job `merges` two states."""
    width = arrangement.shape[2]
    rows = arrangement.block_equations
    merged = width if merges else rows
    kernels = max(width**2, (width + merged) * merged) + (width + merged) * merged + 80 * width
    return 8 * (kernels + len(arrangement.widths) * rows + 2 * rows**2)


def periods_between_copies(arrangement: Arrangement) -> int:
    """Of P, for the smoother: so few that its rounding stays small, so many that the copies weigh little."""
    return max(_BETWEEN_COPIES, 8 * arrangement.shape[0] // len(arrangement.widths))


def gain_bytes(arrangement: Arrangement) -> int:
    """What one period in covariance form leaves for the smoother."""
    (size, _, width) = arrangement.shape
    equations = len(arrangement.widths)
    copied = size * (width + LANES) // periods_between_copies(arrangement)
    return 8 * (equations * (width + arrangement.block_equations + 2 * LANES + 1) + size + copied)


def covariance_bytes(arrangement: Arrangement, noise: Covariances) -> int:
    """What is held besides P: a period's gain, Σ, the basis, the drift, a state to renew."""
    size, regressors, width = arrangement.shape
    drift = (size + width) * width if noise.state_equation.coupled else size * regressors
    return (
        state_bytes(arrangement) + 2 * gain_bytes(arrangement) + 8 * (drift + size * (2 * regressors + LANES))
    )


def periods_in_hand(arrangement: Arrangement, periods: int, allowed: int) -> tuple[int, int]:
    """How many periods' data and results to hold at one time, and their bytes."""
    each = 16 * (3 * arrangement.shape[0] + 4 * len(arrangement.widths))
    budget = min(_IN_HAND, allowed // 10)
    periods = max(1, min(periods, budget // each))
    return periods, periods * each
