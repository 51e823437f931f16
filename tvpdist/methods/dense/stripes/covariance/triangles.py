"""Some rows times an upper triangle U that is held in stripes, or times its inverse.

Each function takes one stripe of U, which has U's columns from its own diagonal on. The rows may lack
leading columns too, so columns are counted from the right. All work in place, in the order of `sweep`.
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


def sweep(step: Step, stripes: Sequence[Handle], lows: Ints, which: range) -> list[Call]:
    sizes = 8 * np.diff(lows) * (lows[-1] - lows[:-1])
    order = reversed(which) if step in (times, over_transpose) else which
    return [call(step, stripes[c], size=int(sizes[c])) for c in order]


def times(rows: Floats, stripe: SqrtState) -> Floats:
    """rows U"""
    own, later, diagonal, beyond = _parts(rows, stripe.L)
    _add_product(1.0, own, beyond, False, later)
    gemm(1.0, own.copy(), False, diagonal, False, 0.0, own)
    return rows


def times_transpose(rows: Floats, stripe: SqrtState) -> Floats:
    """rows Uᵀ"""
    own, later, diagonal, beyond = _parts(rows, stripe.L)
    gemm(1.0, own.copy(), False, diagonal, True, 0.0, own)
    _add_product(1.0, later, beyond, True, own)
    return rows


def over(rows: Floats, stripe: SqrtState) -> Floats:
    """rows U⁻¹"""
    own, later, diagonal, beyond = _parts(rows, stripe.L)
    divide_by_upper(own, diagonal, False)
    _add_product(-1.0, own, beyond, False, later)
    return rows


def over_transpose(rows: Floats, stripe: SqrtState) -> Floats:
    """rows U⁻ᵀ"""
    own, later, diagonal, beyond = _parts(rows, stripe.L)
    _add_product(-1.0, later, beyond, True, own)
    divide_by_upper(own, diagonal, True)
    return rows


def _parts(rows: Floats, U: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The columns of both that lie in the stripe's diagonal block, and those to the right of it."""
    met, height = rows[:, -U.shape[1] :], len(U)
    return met[:, :height], met[:, height:], U[:, :height], U[:, height:]


def _add_product(sign: float, a: Floats, b: Floats, flip: bool, c: Floats) -> None:
    if b.size:
        gemm(sign, a, False, b, flip, 1.0, c)
