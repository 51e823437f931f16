"""What the operations work on: a state, the system that it belongs to, and their memory."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined
from tvpdist.methods.time_step import TimeStep


class SqrtState(NamedTuple):
    """A state: target = (⊕R_i) β + factor v, laid out as `methods.dense.rows` describes.

    Separate blocks of equations are stacked, each with its own factor left-aligned.
    """

    R: Floats
    z: Floats
    L: Floats


class System(NamedTuple):
    """The shape and the noise of a model whose equations fall into separate blocks."""

    offsets: Ints  # regression i has the coefficients offsets[i]:offsets[i + 1]
    equations: Ints  # 0, 1, ..., G: the offsets of a period's rows
    blocks: Ints  # block b has the equations blocks[b]:blocks[b + 1]
    sigma_root: Floats  # C, upper triangular, laid out like a factor
    drift_root: Floats  # C_Q without its zero columns; see `drift_columns`
    drift_spans: Ints
    singular: bool  # whether Σ is
    step: TimeStep  # the rest of the state equation
    sigma_roots: Floats  # if Σ moves, C for each period in hand, and all equations are one block; or empty


class Workspace(NamedTuple):
    """Memory for the operations on one block. After a merge it holds that merge's gain."""

    L22: Floats
    L12: Floats
    rotations: Floats
    innovations: np.ndarray
    v_B: Floats
    floor: Floats
    free: Ints
    tau: Floats
    spans: Ints
    columns: Floats
    square: Floats
    scratch: Floats


@inlined
def rows_of(state: SqrtState, low: int, high: int) -> SqrtState:
    """The state of the block that has the rows low:high."""
    return SqrtState(state.R[low:high, :], state.z[low:high], state.L[low:high, : high - low])


@inlined
def shock_count(block: System) -> int:
    """The columns of C_Q."""
    return block.drift_spans[-1, 1] - block.drift_spans[0, 0]
