"""The state equation as kernels take it: what a period does to one regression's rows z = R β + noise.

A time step is `before_drift`, then the drift, which adds the columns R C_Q to the noise, then `after_drift`.
The first and the last mix only the rows of one regression, and so act on any stripe of a state alone.

Forward, β' = F β gives z = R F⁻¹ β' + noise. Repeated, that would let R degenerate, and F may be nearly
singular. So the rows are multiplied by the triangle M = R F R⁻¹ as well, which leaves R as it was.
Backward, rows about the next period's coefficients take its drift, and then R becomes R F.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, VECTOR, inlined, matrix, routine
from tvpdist.linalg.blas import add_scaled, dot, rescale, row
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


@routine(MATRIX, VECTOR, MATRIX, matrix, VECTOR)
def move_forward(R: Floats, z: Floats, noise: Floats, F: Floats, weights: Floats) -> None:
    """Make one regression's rows M z = R' β' + M noise, where β' = F β. `weights` is room for a row of M.

    M R = R' F is solved column by column. Where R has a pivot, R' keeps R's entry and the unknown is M's.
    Where R's row is empty, M has a zero and the unknown is that of R'.
    """
    k, width = noise.shape
    for j in range(k):
        if R[j, j] == 0.0:
            continue
        for column in range(j, k):
            gap = 0.0
            for earlier in range(j, column):
                gap += R[j, earlier] * F[earlier, column]
                if earlier > j:
                    gap -= weights[earlier] * R[earlier, column]
            if column == j:
                weights[j] = F[j, j]
            elif R[column, column] != 0.0:
                weights[column] = (gap + (F[column, column] - weights[j]) * R[j, column]) / R[column, column]
            else:
                weights[column] = 0.0
                R[j, column] = (weights[j] * R[j, column] - gap) / max(F[column, column], LEAST_PIVOT)
        z[j] = dot(weights[j:k], z[j:k])
        own = row(noise, j, 0, width)
        rescale(own, weights[j], own)
        for later in range(j + 1, k):
            if weights[later] != 0.0:
                add_scaled(own, weights[later], row(noise, later, 0, width))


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
def before_drift(R: Floats, z: Floats, L: Floats, offsets: Ints, step: TimeStep, scratch: Floats) -> None:
    """Forget a share of what is known, or go forward through F. L's first column is that of its first row."""
    if step.forgetting < 1.0:
        forget(R, z, offsets, step.forgetting)
    if len(step.transition) and not step.backward:
        for i in range(len(offsets) - 1):
            low = offsets[i] - offsets[0]
            high = offsets[i + 1] - offsets[0]
            move_forward(
                R[low:high, :], z[low:high], L[low:high, low:], step.transition[low:high, :], scratch
            )


@routine()
def after_drift(R: Floats, offsets: Ints, step: TimeStep) -> None:
    """Go backward through F."""
    if len(step.transition) and step.backward:
        for i in range(len(offsets) - 1):
            low = offsets[i] - offsets[0]
            high = offsets[i + 1] - offsets[0]
            move_backward(R[low:high, :], step.transition[low:high, :])
