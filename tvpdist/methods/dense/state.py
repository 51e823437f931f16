"""What the operations work on: a state, the system that it belongs to, and their memory."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.methods.time_step import TimeStep


class SqrtState(NamedTuple):
    """A state z = (⊕R_i) β + L v with v ~ (0, I), laid out as `methods.dense.rows` describes.

    Separate blocks of equations are stacked, each with its own L left-aligned.
    """

    R: Floats
    z: Floats
    L: Floats


class System(NamedTuple):
    """The shape and the noise of a model whose equations fall into separate blocks."""

    offsets: Ints  # regression i has the coefficients offsets[i]:offsets[i + 1]
    equations: Ints  # 0, 1, ..., G: the offsets of a period's rows
    blocks: Ints  # block b has the equations blocks[b]:blocks[b + 1]
    sigma_root: Floats  # C, upper triangular, laid out as L
    drift_root: Floats  # C_Q without its zero columns; see `drift_columns`
    drift_spans: Ints  # (G, 2): the range of columns of C_Q in which each regression has entries
    singular: bool  # whether Σ is singular
    step: TimeStep  # the rest of the state equation
    sigma_roots: Floats  # if Σ moves, C for each period in hand, and all equations are one block; or empty


class Workspace(NamedTuple):
    """Memory for the operations on one block. After a merge its first five fields describe that merge."""

    L22: Floats  # the B rows are z_B = L22 v_B; see `methods.dense.coupled`
    L12: Floats  # how v_B enters the A rows
    rotations: Floats  # each B row's cosines and sines in the local QR
    innovations: np.ndarray  # a `rows.INNOVATION` for each B row
    v_B: Floats
    floor: Floats  # for each B row, the size below which its pivot counts as zero
    free: Ints  # the B rows whose pivots are zero
    tau: Floats  # the Householder reflectors' scales
    spans: Ints  # the range of columns in which each reflector has entries
    columns: Floats  # flat room for noise columns that are to be folded into L
    square: Floats  # flat room for a panel's diagonal block
    scratch: Floats


@inlined
def rows_of(state: SqrtState, low: int, high: int) -> SqrtState:
    """The state of the block that has the rows low:high."""
    return SqrtState(state.R[low:high, :], state.z[low:high], state.L[low:high, : high - low])


@inlined
def shock_count(block: System) -> int:
    """The number of columns of the block's C_Q."""
    return block.drift_spans[-1, 1] - block.drift_spans[0, 0]
