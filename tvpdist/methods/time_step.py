"""The state equation as kernels take it: what a period does to one regression's rows z = R β + noise.

A time step is `before_drift`, then the drift, which adds the columns R C_Q to the noise, then `after_drift`.
The first and the last mix only the rows of one regression, and so act on any stripe of a state alone.

Forward, β' = F β turns R into R F⁻¹. A persistence φ would divide its column by φ in every period, so the
rows are first combined in the way that multiplies that column by φ. Then nothing grows, and φ may be zero.
Backward, rows about the next period's coefficients take its drift, and then R becomes R F.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, inlined, matrix, routine
from tvpdist.linalg.blas import add_scaled, rescale, row
from tvpdist.methods.forgetting import LEAST_PIVOT, forget

if TYPE_CHECKING:
    from tvpdist.noise import StateEquation


class TimeStep(NamedTuple):
    """All of a `StateEquation` but its drift, whose root each method lays out in its own way."""

    forgetting: float  # λ; 1 where the coefficients move by drift
    transition: Floats  # the blocks F_i, laid out as R; empty for random walks
    backward: bool


def time_step(equation: "StateEquation", order: Ints | None = None) -> TimeStep:
    """`order` has the coefficients in the kernels' order, if that is not the user's."""
    transition = equation.transition
    if transition is None:
        return TimeStep(equation.forgetting, np.empty((0, 0)), False)
    in_order = transition if order is None else transition[order]
    return TimeStep(equation.forgetting, np.array(in_order, order="C"), equation.backward)


def growth_of(step: TimeStep) -> float:
    """As `StateEquation.growth`."""
    return 1.0 / step.forgetting


def step_of_stripe(step: TimeStep, rows: slice = slice(None)) -> TimeStep:
    """For these coefficients, in memory of its own."""
    return step._replace(transition=step.transition[rows].copy())


@inlined
def step_of_rows(step: TimeStep, low: int, high: int) -> TimeStep:
    return TimeStep(step.forgetting, step.transition[low:high, :], step.backward)


@inlined
def reversed_step(step: TimeStep) -> TimeStep:
    return TimeStep(step.forgetting, step.transition, not step.backward)


def only_drifts(step: TimeStep) -> bool:
    """Whether `before_drift` and `after_drift` have nothing to do."""
    return step.forgetting == 1.0 and len(step.transition) == 0


is_random_walk = inlined(only_drifts)


@inlined
def _shrink_column(R: Floats, z: Floats, noise: Floats, j: int, persistence: float) -> None:
    """Multiply row j by φ, and take from the rows above the multiple of it that does the same to column j.

    That column is left as it was, since it now stands for φ β_j.
    """
    k, width = noise.shape
    for above in range(j):
        share = (1.0 - persistence) * R[above, j] / R[j, j]
        if share != 0.0:
            add_scaled(row(R, above, j + 1, k), -share, row(R, j, j + 1, k))
            add_scaled(row(noise, above, 0, width), -share, row(noise, j, 0, width))
            z[above] -= share * z[j]
    rescale(row(R, j, j + 1, k), persistence, row(R, j, j + 1, k))
    rescale(row(noise, j, 0, width), persistence, row(noise, j, 0, width))
    z[j] *= persistence


@routine(MATRIX, VECTOR, MATRIX, matrix)
def move_forward(R: Floats, z: Floats, noise: Floats, F: Floats) -> None:
    """Make one regression's rows z = R β + noise speak of F β, taking F's rows one after another.

    A coefficient with F_jj ≠ 1 has a pivot, since it starts from its stationary distribution.
    """
    k = len(R)
    for j in range(k):
        if F[j, j] != 1.0 and R[j, j] != 0.0:
            _shrink_column(R, z, noise, j, F[j, j])
        for later in range(j + 1, k):
            if F[j, later] != 0.0:
                for above in range(j + 1):
                    R[above, later] -= F[j, later] * R[above, j]


@routine(MATRIX, matrix)
def move_backward(R: Floats, F: Floats) -> None:
    """R = R F, for one regression. A column stops shrinking at `LEAST_PIVOT`, so that no pivot is lost."""
    for column in range(len(R) - 1, -1, -1):
        largest = LEAST_PIVOT
        for j in range(column + 1):
            largest = max(largest, abs(R[j, column]))
        shrinkage = max(F[column, column], LEAST_PIVOT / largest)
        for j in range(column + 1):
            total = shrinkage * R[j, column]
            for earlier in range(j, column):
                total += R[j, earlier] * F[earlier, column]
            R[j, column] = total


@routine()
def before_drift(R: Floats, z: Floats, L: Floats, offsets: Ints, step: TimeStep) -> None:
    """Forget a share of what is known, or go forward through F. L's first column is that of its first row."""
    if step.forgetting < 1.0:
        forget(R, z, offsets, step.forgetting)
    if len(step.transition) and not step.backward:
        for i in range(len(offsets) - 1):
            low = offsets[i] - offsets[0]
            high = offsets[i + 1] - offsets[0]
            move_forward(R[low:high, :], z[low:high], L[low:high, low:], step.transition[low:high, :])


@routine()
def after_drift(R: Floats, offsets: Ints, step: TimeStep) -> None:
    """Go backward through F."""
    if len(step.transition) and step.backward:
        for i in range(len(offsets) - 1):
            low = offsets[i] - offsets[0]
            high = offsets[i + 1] - offsets[0]
            move_backward(R[low:high, :], step.transition[low:high, :])
