"""Some rows times an upper triangle U that is held in stripes, or times its inverse.

Each function takes one stripe of U, which has U's columns from its own diagonal on. The rows may lack
leading columns too, so columns are counted from the right. All work in place, in the order of `stripe_calls`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.blas import gemm
from tvpdist.linalg.triangular import divide_by_upper
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.stripes.chains import Call, call
from tvpdist.parallel.pools import Handle

Step = Callable[[Floats, SqrtState], Floats]


def stripe_calls(step: Step, stripes: Sequence[Handle], lows: Ints, which: range) -> list[Call]:
    """A chain's calls for these stripes, in the order that lets the step work in place."""
    sizes = 8 * np.diff(lows) * (lows[-1] - lows[:-1])
    order = reversed(which) if step in (times, times_inverse_transpose) else which
    return [call(step, stripes[c], size=int(sizes[c])) for c in order]


def times(rows: Floats, stripe: SqrtState) -> Floats:
    """rows U"""
    within, later, diagonal, beyond = _parts(rows, stripe.L)
    _add_product(1.0, within, beyond, False, later)
    gemm(1.0, within.copy(), False, diagonal, False, 0.0, within)
    return rows


def times_transpose(rows: Floats, stripe: SqrtState) -> Floats:
    """rows Uᵀ"""
    within, later, diagonal, beyond = _parts(rows, stripe.L)
    gemm(1.0, within.copy(), False, diagonal, True, 0.0, within)
    _add_product(1.0, later, beyond, True, within)
    return rows


def times_inverse(rows: Floats, stripe: SqrtState) -> Floats:
    """rows U⁻¹"""
    within, later, diagonal, beyond = _parts(rows, stripe.L)
    divide_by_upper(within, diagonal, False)
    _add_product(-1.0, within, beyond, False, later)
    return rows


def times_inverse_transpose(rows: Floats, stripe: SqrtState) -> Floats:
    """rows U⁻ᵀ"""
    within, later, diagonal, beyond = _parts(rows, stripe.L)
    _add_product(-1.0, later, beyond, True, within)
    divide_by_upper(within, diagonal, True)
    return rows


def _parts(rows: Floats, U: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The columns of both that lie in the stripe's diagonal block, and those to the right of it."""
    columns = rows[:, -U.shape[1] :]
    height = len(U)
    return columns[:, :height], columns[:, height:], U[:, :height], U[:, height:]


def _add_product(sign: float, a: Floats, b: Floats, flip: bool, c: Floats) -> None:
    if b.size:
        gemm(sign, a, False, b, flip, 1.0, c)
