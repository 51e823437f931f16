"""The state equation as kernels take it: what a period does to one regression's rows z = R β + noise.

A time step is `before_drift`, then the drift, which adds the columns R C_Q to the noise, then `after_drift`.
The first and the last mix only the rows of one regression, and so act on any stripe of a state alone.

Forward, β' = F β turns R into R F⁻¹, and that is all that a trend needs. A persistence φ would divide its
column by φ in every period, so the old coefficient is rotated out instead. Then φ may even be zero.
Backward, rows about the next period's coefficients take its drift, and then R becomes R F.
"""

import math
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


#: The same question, for kernels to ask.
is_random_walk = inlined(only_drifts)


@inlined
def _squares(R: Floats, j: int, first: int) -> float:
    """Of column j, from row `first` down to the pivot."""
    total = 0.0
    for i in range(first, j + 1):
        total += R[i, j] ** 2
    return total


@inlined
def _revert(R: Floats, z: Floats, noise: Floats, F: Floats, j: int) -> None:
    """Replace β_j by β'_j = φ β_j + (the rest of row j of F) β.

    That equation, times a weight w, is one more row, with z = 0 and no noise. Givens rotations, from row
    j upward, gather the old β_j into it, and it is then dropped. They are written out: each row becomes a
    sum of itself, the rows below it and the equation. With w² = |column j|² / (1 - φ²) that column keeps its
    length, so R stays the factor of a filter that is stable.
    """
    k, width = noise.shape
    persistence = F[j, j]
    weight = math.sqrt(_squares(R, j, 0) / (1.0 - persistence**2))
    for i in range(j + 1):
        if R[i, j] == 0.0:
            continue
        gathered = math.sqrt((persistence * weight) ** 2 + _squares(R, j, i + 1))
        length = math.hypot(gathered, R[i, j])
        cosine = gathered / length
        sine = R[i, j] / length
        R_row = row(R, i, i, k)
        noise_row = row(noise, i, 0, width)
        rescale(R_row, cosine, R_row)
        rescale(noise_row, cosine, noise_row)
        z[i] *= cosine
        for below in range(i + 1, j + 1):
            share = sine * R[below, j] / gathered
            add_scaled(R_row, -share, row(R, below, i, k))
            add_scaled(noise_row, -share, row(noise, below, 0, width))
            z[i] -= share * z[below]
        R[i, j] = sine * weight * (persistence * weight / gathered if i < j else 1.0)
        add_scaled(row(R, i, j + 1, k), -R[i, j], row(F, j, j + 1, k))


@routine(MATRIX, VECTOR, MATRIX, matrix)
def move_forward(R: Floats, z: Floats, noise: Floats, F: Floats) -> None:
    """Make one regression's rows z = R β + noise speak of F β, taking F's rows one after another.

    F's diagonal lies in [0, 1]. Below 1, the coefficient has a pivot, from its stationary start.
    """
    k = len(R)
    for j in range(k):
        if F[j, j] < 1.0:
            _revert(R, z, noise, F, j)
            continue
        for later in range(j + 1, k):
            if F[j, later] != 0.0:
                for i in range(j + 1):
                    R[i, later] -= F[j, later] * R[i, j]


@routine(MATRIX, matrix)
def move_backward(R: Floats, F: Floats) -> None:
    """R = R F, for one regression. A column stops shrinking at `LEAST_PIVOT`, so that no pivot is lost."""
    # Last column first, because each takes in those before it.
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
