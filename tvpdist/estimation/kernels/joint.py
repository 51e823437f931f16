"""The derivatives of a system's deviance, from the backward pass of the covariance form.

The filter runs on d sets of data: one for each direction in which the first coefficients are unknown, and
last y. With the disturbance smoother's v, D, scores r and information N, the derivative of the deviance is

    by Σ:  the sum over t of D - v vᵀ            by Q:  the sum over t > 0 of N - r rᵀ

where each product is summed over the sets. A block-diagonal matrix is laid out as
`StateEquation.drift_blocks`.
"""

from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import add_scaled, assign_matrix, carve, row
from tvpdist.linalg.products import multiply
from tvpdist.methods.dense.covariance.means import add_scores
from tvpdist.methods.dense.covariance.smoother import add_information
from tvpdist.methods.dense.covariance.state import Gains, padded


class Derivative(NamedTuple):
    """By a covariance matrix, the deviance's derivative is trace - quadratic."""

    trace: Floats
    quadratic: Floats


@routine()
def backward(
    offsets: Ints,
    gains: Gains,
    u: Floats,
    scores: Floats,
    N: Floats,
    D: Floats,
    by_drift: Derivative,
    scratch: Floats,
) -> None:
    """Replace u (T, d, G) by its v, sum the periods' D, and find `by_drift`. All else comes in as zeros.

    The unknowns' u must have been made orthonormal, and y's a GLS residual.
    """
    _, sets, count = u.shape
    at = padded(len(N))  # the column of `scratch` at which a period's D is left
    for t in range(len(u) - 1, -1, -1):
        v = carve(scratch, 0, 2 * sets, count)
        add_scores(offsets, gains.panels[t], gains.design[t], u[t], scores, v)
        assign_matrix(u[t], v)
        add_information(offsets, gains.panels[t], gains.design[t], N, scratch)
        for i in range(count):
            add_scaled(row(D, i, 0, count), 1.0, row(carve(scratch, 0, count, at + count), i, at, at + count))
        for i in range(count if t > 0 else 0):
            low = offsets[i]
            high = offsets[i + 1]
            unknown = scores[: sets - 1, low:high]
            multiply(-1.0, unknown, True, unknown, False, 1.0, by_drift.trace[low:high, : high - low])
            for j in range(low, high):
                for other in range(low, high):
                    by_drift.trace[j, other - low] += N[min(j, other), max(j, other)]
                    by_drift.quadratic[j, other - low] += scores[sets - 1, j] * scores[sets - 1, other]
