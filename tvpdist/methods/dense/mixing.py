"""The smoother under forgetting. It needs no backward filter, since it is a mixture of the filter's results.

`methods.forgetting` has the recursion and its weights. Here they are applied to whole states and to paths.
"""

from typing import TYPE_CHECKING

import numpy as np

from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import add_scaled, assign_matrix, carve, dot, rescale, row
from tvpdist.linalg.givens import solve, solve_rows
from tvpdist.methods.dense.operations import add_noise, block_of, workspace
from tvpdist.methods.dense.records import Paths, part_of
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of
from tvpdist.methods.forgetting import Weights, mixture, smooth_back

if TYPE_CHECKING:
    from tvpdist.methods.dense.problem import Problem
    from tvpdist.methods.dense.switching import Switched, SwitchingEngine
    from tvpdist.methods.protocol import Model

_NEGLIGIBLE_WEIGHT = 1e-30
#: The most values of x that are read at once.
_STRETCH_NUMBERS = 1_000_000


def mix_paths(model: "Model", paths: Paths) -> None:
    """Turn the filter's estimates of the whole sample, in the user's order, into the smoother's."""
    panel = model.panel
    length = max(1, _STRETCH_NUMBERS // paths.params.shape[1])
    later = None
    for start in reversed(range(0, len(panel), length)):
        stretch = slice(start, start + length)
        x = panel.read_raw(stretch)[1]
        params, bse, fitted = part_of(paths, stretch)[:3]
        later = smooth_back(params, bse, fitted, x, panel.layout.offsets, model.state_equation, later)


def mixed(problem: "Problem", engine: "SwitchingEngine", filtered: "Switched", at: int) -> SqrtState:
    """The smoothed state of period `at`, from its `filtered` state, which is used up."""
    _, regressors, width = problem.arrangement.shape
    work = workspace(width, 1, regressors)
    state = engine.as_root(filtered)
    total = SqrtState(state.R.copy(), np.zeros_like(state.z), np.zeros_like(state.L))
    for t, weights in mixture(problem.model.state_equation, range(at, problem.periods), _NEGLIGIBLE_WEIGHT):
        if t > at:
            state = engine.as_root(problem.filtered(engine, filtered, range(t, t + 1), opening=False))
        mix_in(total, state, problem.system, weights, work)
    return total


@routine()
def mix_in(total: SqrtState, filtered: SqrtState, system: System, weights: Weights, work: Workspace) -> None:
    """Add a later period's filtered state (R', z', L') to `total`, whose R stays.

    z gains weights.mean · R R'⁻¹ z', and L gains the noise columns weights.root · R R'⁻¹ L'.
    """
    for b in range(len(system.blocks) - 1):
        offsets = block_of(system, b).offsets
        block = rows_of(total, offsets[0], offsets[-1])
        new = rows_of(filtered, offsets[0], offsets[-1])
        size = len(block.z)
        columns = carve(work.columns, 0, size, size)
        assign_matrix(columns, new.L)
        for i in range(len(offsets) - 1):
            low = offsets[i] - offsets[0]
            high = offsets[i + 1] - offsets[0]
            R = new.R[low:high, : high - low]
            params = work.scratch[: high - low]
            solve(R, new.z[low:high], params)
            solve_rows(R, columns[low:high, :])
            for j in range(low, high):
                block.z[j] += weights.mean * dot(row(block.R, j, 0, high - low), params)
                noise = row(columns, j, 0, size)
                rescale(noise, weights.root * block.R[j, j - low], noise)
                for later in range(j + 1, high):
                    add_scaled(noise, weights.root * block.R[j, later - low], row(columns, later, 0, size))
        add_noise(block.L, columns, work)
