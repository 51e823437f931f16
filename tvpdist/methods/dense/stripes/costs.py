"""What a period costs in stripes."""

from tvpdist.methods.dense.costs import FLOPS, covariance_seconds, period_seconds
from tvpdist.methods.dense.system import Arrangement

NETWORK = 1.25e9  # bytes a second: 10 Gbit/s
#: The stripes of a worker in either form.
ORTHOGONAL_STRIPES = 4
COVARIANCE_STRIPES = 2
#: The scheduler's seconds for all the tasks on one stripe in a period, in either form.
_ORTHOGONAL_TASKS = 0.02
_COVARIANCE_TASKS = 0.015
#: Its seconds for each pair of stripes.
_DEPENDENCY = 3e-5
#: Seconds that a period waits for messages.
_ROUND_TRIPS = 0.05
#: Seconds for each entry of P, which is copied and read twice more than in one process.
_COPYING = 4e-9
#: The coordinator's share of an orthogonal period, over G / K.
_COUPLED_PANELS = 0.16


def striped_seconds(arrangement: Arrangement, workers: int) -> tuple[float, float]:
    """Of a filtered period, orthogonal and in covariance form. With no workers, in this process."""
    size = arrangement.shape[0]
    count = len(arrangement.widths)
    orthogonal = period_seconds(arrangement)
    covariance = covariance_seconds(arrangement) + _COPYING * size**2
    if not workers:
        return orthogonal, covariance
    share = _COUPLED_PANELS * count / size
    orthogonal *= share + (1 - share) / workers
    orthogonal += _ROUND_TRIPS + _ORTHOGONAL_TASKS * ORTHOGONAL_STRIPES * workers + 8 * size**2 / NETWORK
    serial = count**3 / 3 / FLOPS + overhead_seconds(count, size, workers)
    return orthogonal, covariance / workers + serial


def overhead_seconds(equations: int, coefficients: int, workers: int) -> float:
    """What the network and the scheduler add to a filtered period in covariance form."""
    # The busiest worker receives W and half of Z P, less its own part, and about as much as C.
    moved = 12 * coefficients * equations * (1 - 1 / workers) + 8 * equations**2
    return moved / NETWORK + scheduler_seconds(workers)


def scheduler_seconds(workers: int) -> float:
    """For the tasks of such a period."""
    stripes = COVARIANCE_STRIPES * workers
    return _ROUND_TRIPS + _COVARIANCE_TASKS * stripes + _DEPENDENCY * stripes**2
