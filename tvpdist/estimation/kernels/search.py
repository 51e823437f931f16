"""Maximum likelihood for each of many regressions: projected BFGS over variances that may be zero.

A variance v is searched as θ = log(1 + v / unit) >= 0, where `unit` is about the least value that the
data could tell from zero. So the scale is logarithmic for large variances, and zero is reached exactly.
"""

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.likelihood import (
    FilterOutput,
    Regression,
    cholesky,
    derivatives,
    deviance,
    standardised_errors,
)
from tvpdist.linalg._jit.compiled import inlined, kernel, routine
from tvpdist.linalg.blas import assign, dot

#: tr(A)² / tr(A²) for a random walk's covariance A. A variance is first seen where v tr(M Ω') is this.
FREEDOM = 2.5
# Bounds on the gain in deviance that a Newton step promises.
_ROUGH = 1e-3
_CONVERGED = 1e-6
_EXACT = 1e-13
_LONGEST_STEP = 2.5
#: How often at most a descent chooses its units and its Hessian anew.
_RESTARTS = 12

OUTCOME = np.dtype([("deviance", "f8"), ("iterations", "i8"), ("converged", "?")], align=True)


class Search(NamedTuple):
    """Vectors over the p variances that are searched: k + 1, or 2 if one drift variance serves all."""

    point: Floats  # the variances being tried
    best: Floats  # those of the lowest deviance so far
    unit: Floats
    theta: Floats
    gradient: Floats  # of the deviance by θ
    new_theta: Floats  # these two at the end of the step
    new_gradient: Floats
    step: Floats
    image: Floats  # the Hessian times the step; also scratch
    hessian: Floats  # (p, p): its BFGS approximation
    factor: Floats  # (p, p): the Cholesky factor of that
    variances: Floats  # these three have k + 1 entries, as in `likelihood.py`
    quadratics: Floats
    traces: Floats


def search_for(p: int, k: int) -> Search:
    shapes = {
        "hessian": (p, p),
        "factor": (p, p),
        "variances": (k + 1,),
        "quadratics": (k + 1,),
        "traces": (k + 1,),
    }
    return Search(*(np.zeros(shapes.get(name, p)) for name in Search._fields))


@routine()
def _deviance_at(data: Regression, search: Search, work: FilterOutput, width: Sized) -> float:
    """The deviance at `point`. If there are fewer than k + 1 variances, the last serves all coefficients."""
    for j in range(len(search.variances)):
        search.variances[j] = search.point[min(j, len(search.point) - 1)]
    return deviance(data, search.variances, work, width)


@routine()
def _differentiate(data: Regression, search: Search, work: FilterOutput, width: Sized) -> None:
    derivatives(data, work, search.quadratics, search.traces, width)
    last = len(search.point) - 1
    for j in range(last + 1, len(search.traces)):
        search.quadratics[last] += search.quadratics[j]
        search.traces[last] += search.traces[j]


@inlined
def _choose_units(search: Search) -> None:
    """Take units, and a diagonal Hessian close to the expected information, from the traces."""
    for j in range(len(search.point)):
        trace = search.traces[j]
        if trace > 0.0:
            search.unit[j] = FREEDOM / trace
            search.theta[j] = math.log1p(search.point[j] / search.unit[j])
        else:
            search.unit[j] = search.theta[j] = search.point[j] = 0.0
        search.gradient[j] = (trace - search.quadratics[j]) * (search.point[j] + search.unit[j])
        for i in range(len(search.point)):
            search.hessian[j, i] = 0.0
        search.hessian[j, j] = FREEDOM + search.point[j] * trace * (0.9 if j == 0 else 0.5)


@inlined
def _newton_step(search: Search) -> float:
    """The Newton step in the variances that are not pressed against zero, and the gain that it promises."""
    theta = search.theta
    gradient = search.gradient
    step = search.step
    factor = search.factor
    free = search.image
    p = len(theta)
    for i in range(p):
        free[i] = search.unit[i] > 0.0 and (
            gradient[i] < 0.0 or theta[i] > 0.1 * gradient[i] / search.hessian[i, i]
        )
        for j in range(i):
            factor[i, j] = search.hessian[i, j] * free[i] * free[j]
        factor[i, i] = search.hessian[i, i]
        step[i] = -gradient[i] if free[i] else -theta[i] * factor[i, i]
    if not cholesky(factor, p):
        return math.nan
    for i in range(p):
        for j in range(i):
            step[i] -= factor[i, j] * step[j]
        step[i] /= factor[i, i]
    for i in range(p - 1, -1, -1):
        for j in range(i + 1, p):
            step[i] -= factor[j, i] * step[j]
        step[i] = step[i] / factor[i, i] if free[i] else -theta[i]
    return -0.5 * dot(step, gradient)


@inlined
def _update_hessian(search: Search) -> None:
    """The BFGS update for the step just taken, damped to keep the Hessian positive definite."""
    step = search.step
    image = search.image
    change = search.gradient
    p = len(search.step)
    for i in range(p):
        step[i] = search.new_theta[i] - search.theta[i]
        change[i] = search.new_gradient[i] - search.gradient[i]
    for i in range(p):
        image[i] = dot(search.hessian[i], step)
    expected = dot(step, image)
    found = dot(step, change)
    if expected > 0.0:
        if found < 0.2 * expected:
            share = 0.8 * expected / (expected - found)
            for i in range(p):
                change[i] = share * change[i] + (1.0 - share) * image[i]
            found = 0.2 * expected
        for i in range(p):
            for j in range(p):
                search.hessian[i, j] += change[i] * change[j] / found - image[i] * image[j] / expected
    assign(search.theta, search.new_theta)
    assign(search.gradient, search.new_gradient)


@inlined
def _move(search: Search, length: float) -> float:
    """Put `point` that far along the step. Returns the change in deviance that the slope predicts."""
    predicted = 0.0
    for j in range(len(search.point)):
        search.new_theta[j] = max(search.theta[j] + length * search.step[j], 0.0)
        search.point[j] = search.unit[j] * math.expm1(search.new_theta[j])
        predicted += search.gradient[j] * (search.new_theta[j] - search.theta[j])
    return predicted


@inlined
def _near_best(search: Search) -> bool:
    for j in range(len(search.point)):
        if abs(search.point[j] - search.best[j]) > 0.25 * (search.best[j] + search.unit[j]):
            return False
    return True


@routine()
def _descend(
    data: Regression, search: Search, work: FilterOutput, width: Sized, tolerance: float, lowest: float
) -> tuple[float, float, int]:
    """Take `point` to a local minimum, unless that is the `lowest` one, already found.

    Returns the deviance, the gain still promised, and the number of iterations.
    """
    p = len(search.point)
    expected_gain = math.inf
    iterations = 0
    value = math.inf
    for _ in range(_RESTARTS):
        value = _deviance_at(data, search, work, width)
        if not value < math.inf:
            break
        _differentiate(data, search, work, width)
        _choose_units(search)
        first_value = value
        for _ in range(20 + 3 * p):
            expected_gain = _newton_step(search)
            if not expected_gain > tolerance:
                break
            if value > lowest and _near_best(search):
                return value, expected_gain, iterations
            length = 1.0
            trial = math.inf
            for j in range(p):
                if abs(search.step[j]) * length > _LONGEST_STEP:
                    length = _LONGEST_STEP / abs(search.step[j])
            # Backtrack until the deviance falls as Armijo's rule asks.
            rounding = 1e-13 * (abs(value) + len(data.y))
            while length > 1e-7:
                predicted = _move(search, length)
                trial = _deviance_at(data, search, work, width)
                if trial <= value + 1e-4 * min(predicted, 0.0) + rounding:
                    break
                length = 0.3 * length
                trial = math.inf
            if trial == math.inf:
                _move(search, 0.0)
                break
            _differentiate(data, search, work, width)
            for j in range(p):
                by_variance = search.traces[j] - search.quadratics[j]
                search.new_gradient[j] = by_variance * (search.point[j] + search.unit[j])
            _update_hessian(search)
            value = trial
            iterations = iterations + 1
        if expected_gain <= tolerance or first_value - value <= tolerance:
            break
    return value, expected_gain, iterations


@kernel
def maximise(
    y: Floats,
    z: Floats,
    steps: Floats,
    starts: Floats,
    variances: Floats,
    errors: Floats,
    outcomes: np.ndarray,
    search: Search,
    work: FilterOutput,
    width: Sized,
) -> None:
    """For each regression, search roughly from every start and finish the best."""
    for i in range(len(y)):
        data = Regression(y[i], z[i], steps[i])
        lowest = math.inf
        count = 0
        assign(search.best, starts[0])
        for start in range(len(starts)):
            assign(search.point, starts[start])
            if _deviance_at(data, search, work, width) < math.inf:
                _rescale(search.point, work, len(width))
            value, _, iterations = _descend(data, search, work, width, _ROUGH, lowest)
            count += iterations
            if value < lowest:
                lowest = value
                assign(search.best, search.point)
        assign(search.point, search.best)
        _, expected_gain, iterations = _descend(data, search, work, width, _EXACT, math.inf)
        outcome = outcomes[i]
        outcome.deviance = _deviance_at(data, search, work, width)
        outcome.iterations = count + iterations
        outcome.converged = expected_gain < _CONVERGED
        assign(variances[i], search.variances)
        standardised_errors(work, errors[i])


@inlined
def _rescale(point: Floats, work: FilterOutput, k: int) -> None:
    """Multiply all the variances by the factor that suits the data best."""
    observed = 0
    for t in range(len(work.precisions)):
        observed += work.precisions[t] > 0.0
    for j in range(len(point)):
        point[j] *= work.moments[k, k] ** 2 / max(observed - k, 1)
