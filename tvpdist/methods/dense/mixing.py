"""The whole smoothed state under forgetting, a mixture of that period's filtered state and later ones."""

from typing import TYPE_CHECKING

import numpy as np

from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import add_scaled, assign_matrix, carve, dot, rescale, row
from tvpdist.linalg.givens import solve, solve_rows
from tvpdist.methods.dense.operations import add_noise, block_of, workspace
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of
from tvpdist.methods.forgetting import Weights, mixture

if TYPE_CHECKING:
    from tvpdist.methods.dense.problem import Problem
    from tvpdist.methods.dense.switching import Switched, SwitchingEngine

_NEGLIGIBLE_WEIGHT = 1e-30


def mixed(problem: "Problem", engine: "SwitchingEngine", filtered: "Switched", at: int) -> SqrtState:
    """The smoothed state of period `at`, from its `filtered` state."""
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
    """Add a filtered state to `total`, whose R stays."""
    for b in range(len(system.blocks) - 1):
        offsets = block_of(system, b).offsets
        own, new = rows_of(total, offsets[0], offsets[-1]), rows_of(filtered, offsets[0], offsets[-1])
        size = len(own.z)
        columns = carve(work.columns, 0, size, size)
        assign_matrix(columns, new.L)
        for i in range(len(offsets) - 1):
            low, high = offsets[i] - offsets[0], offsets[i + 1] - offsets[0]
            R, params = new.R[low:high, : high - low], work.scratch[: high - low]
            solve(R, new.z[low:high], params)
            solve_rows(R, columns[low:high, :])
            for j in range(low, high):
                own.z[j] += weights.mean * dot(row(own.R, j, 0, high - low), params)
                noise = row(columns, j, 0, size)
                rescale(noise, weights.root * own.R[j, j - low], noise)
                for later in range(j + 1, high):
                    add_scaled(noise, weights.root * own.R[j, later - low], row(columns, later, 0, size))
        add_noise(own.L, columns, work)
