"""Reading numbers, and judging whether matrices are covariances.

Symmetry and definiteness are judged on the correlation scale, so that units never matter.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.linalg.blas_threads import quiet_blas

# Wide enough for a singular covariance that was computed in single precision.
_TOLERANCE = 1e-6


def numbers(value: Any, what: str) -> Floats:
    """A read-only float64 copy of `value`."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "fiuO" or value is None:
            raise TypeError
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be real numbers in rows of equal length; got {value!r:.60}") from None
    array.flags.writeable = False
    return array


def check_finite(array: Floats, what: str) -> None:
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        raise InputError(f"{what} must be finite; got {np.atleast_1d(array)[place]} at {list(place)}")


def check_variances(variances: Floats, name: Callable[[int], str]) -> None:
    if not (variances.min(initial=0.0) >= 0 and variances.max(initial=0.0) < np.inf):
        i = int(np.argmin((variances >= 0) & (variances < np.inf)))
        raise InputError(f"{name(i)} must be a finite variance, zero or more; got {variances[i]:g}")


def covariances(stack: Floats, name: Callable[[int], str]) -> Floats:
    """The (n, k, k) `stack` made exactly symmetric, if each matrix is a covariance."""
    variances = stack.diagonal(axis1=1, axis2=2)
    if not np.isfinite(stack).all():
        i = int(np.argmin(np.isfinite(stack).all(axis=(1, 2))))
        check_finite(stack[i], name(i))
    if variances.min() < 0:
        i, j = np.argwhere(variances < 0)[0]
        raise InputError(
            f"{name(i)} must be positive semidefinite; got the variance {variances[i, j]:g} at [{j}, {j}]"
        )
    if np.count_nonzero(stack) == np.count_nonzero(variances):
        return stack
    deviations = np.sqrt(variances)
    if not deviations.all():
        _check_empty_rows(stack, deviations == 0, name)
        deviations[deviations == 0] = 1.0
    correlations = stack / deviations[:, :, None]
    correlations /= deviations[:, None, :]
    if (stack != stack.mT).any():
        gaps = abs(correlations - correlations.mT)
        if gaps.max() > _TOLERANCE:
            i, j, m = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
            raise InputError(
                f"{name(i)} must be symmetric; got {stack[i, j, m]:.9g} at [{j}, {m}] "
                f"and {stack[i, m, j]:.9g} at [{m}, {j}]"
            )
        stack = (stack + stack.mT) / 2
    _check_definite(correlations, name)
    return stack


def _check_empty_rows(stack: Floats, empty: Any, name: Callable[[int], str]) -> None:
    stray = (stack != 0) & (empty[:, :, None] | empty[:, None, :])
    if stray.any():
        i, j, m = np.argwhere(stray)[0]
        raise InputError(
            f"{name(i)} must be symmetric and positive semidefinite; got the covariance "
            f"{stack[i, j, m]:g} at [{j}, {m}], beside a variance of zero"
        )


def _check_definite(correlations: Floats, name: Callable[[int], str]) -> None:
    count, size, _ = correlations.shape
    correlations.reshape(count, -1)[:, :: size + 1] = 1.0 + _TOLERANCE
    try:
        with quiet_blas(correlations.shape[-1]):
            np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(correlations)[:, 0] - _TOLERANCE
        i = int(lowest.argmin())
        raise InputError(
            f"{name(i)} must be positive semidefinite; got an indefinite matrix, whose correlations "
            f"have the eigenvalue {lowest[i]:.3g}"
        ) from None
