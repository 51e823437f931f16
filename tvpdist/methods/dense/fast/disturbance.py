"""Smoothed means from the filter's gains, at O(KG) a period (the disturbance smoother).

The GLS objective is ½ Σ|v_B|². Its derivative by period t's data, u_t, is found by running the
filter's linear maps in reverse. The drift into period t is then estimated as Q Σ_{s>=t} x_sᵀ u_s.
"""

import math
from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import add_scaled, assign, carve, clear, dot, row
from tvpdist.linalg.givens import estimable, full_rank, hide_unidentified, solve
from tvpdist.methods.dense.operations import block_of
from tvpdist.methods.dense.records import Gains
from tvpdist.methods.dense.state import System


class Adjoint(NamedTuple):
    """What the backward pass carries, a row for each coefficient."""

    params: Floats  # one solution, also where it is not unique
    multiplier: Floats  # the objective's derivative by the state's target
    score: Floats  # Σ x_sᵀ u_s
    R: Floats  # the last state's R, which says what the whole sample identifies


@routine()
def start_adjoint(adjoint: Adjoint, z: Floats, offsets: Ints) -> None:
    for i in range(len(offsets) - 1):
        low, high = offsets[i], offsets[i + 1]
        solve(adjoint.R[low:high, : high - low], z[low:high], adjoint.params[low:high])


@routine()
def identify_path(R: Floats, offsets: Ints, x: Floats, path: Floats, fitted: Floats, scratch: Floats) -> None:
    """Find the fitted values of a path of solutions, and hide what is not identified."""
    for t in range(len(x)):
        for i in range(len(offsets) - 1):
            low, high = offsets[i], offsets[i + 1]
            own, regressors, params = (
                R[low:high, : high - low],
                row(x, t, low, high),
                row(path, t, low, high),
            )
            fitted[t, i] = dot(regressors, params)
            if not full_rank(own):
                if not estimable(own, regressors, scratch):
                    fitted[t, i] = math.nan
                hide_unidentified(own, params, scratch)


@inlined
def _step_back(params: Floats, score: Floats, block: System, scratch: Floats) -> None:
    """params -= C_Q C_Qᵀ score"""
    spans, offsets = block.drift_spans, block.offsets
    shock = scratch[: spans[-1, 1] - spans[0, 0]]
    clear(shock)
    for gathering in (True, False):
        for i in range(len(spans)):
            own = shock[spans[i, 0] - spans[0, 0] : spans[i, 1] - spans[0, 0]]
            for j in range(offsets[i] - offsets[0], offsets[i + 1] - offsets[0]):
                if gathering:
                    add_scaled(own, score[j], row(block.drift_root, j, 0, len(own)))
                else:
                    params[j] -= dot(own, row(block.drift_root, j, 0, len(own)))


@routine()
def smooth_means(
    adjoint: Adjoint, system: System, x: Floats, gains: Gains, path: Floats, scratch: Floats
) -> None:
    """Take `adjoint` back through the periods, leaving each one's means in `path`."""
    for b in range(len(system.blocks) - 1):
        block = block_of(system, b)
        first, count = block.blocks[0], block.blocks[1] - block.blocks[0]
        low, high = block.offsets[0], block.offsets[-1]
        multiplier, derivative = adjoint.multiplier, scratch[:count]
        for t in range(len(x) - 1, -1, -1):
            assign(row(path, t, low, high), adjoint.params[low:high])
            # The derivative by the B rows' targets is L22⁻ᵀ (v_B - L12ᵀ multiplier).
            assign(derivative, row(gains.v_B, t, first, first + count))
            for j in range(low, high):
                add_scaled(derivative, -multiplier[j], row(gains.L12[t], j, 0, count))
            for q in range(count):
                L22 = row(gains.L22[t], first + q, q, count)
                if L22[0] == 0.0:
                    derivative[q] = 0.0
                else:
                    derivative[q] /= L22[0]
                    add_scaled(derivative[q + 1 :], -derivative[q], L22[1:])
                start, stop, u = block.offsets[q], block.offsets[q + 1], derivative[q]
                rotations = carve(gains.rotations[t][first + q], 0, stop - start, 2)
                for j in range(stop - 1, start - 1, -1):
                    cosine, sine = rotations[j - start, 0], rotations[j - start, 1]
                    multiplier[j], u = cosine * multiplier[j] - sine * u, cosine * u + sine * multiplier[j]
                if u != 0.0:
                    add_scaled(adjoint.score[start:stop], u, row(x, t, start, stop))
            _step_back(adjoint.params[low:high], adjoint.score[low:high], block, scratch)
