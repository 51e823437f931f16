"""The whole smoothed state under forgetting, which mixes the filtered states of that period and later ones.

Unrolled, the recursion of `methods.forgetting` gives the state n periods later the weight w λⁿ in the
mean and w λ²ⁿ in the covariance, where w is 1 - λ, or 1 for the sample's last period.
"""

import math

from tvpdist.linalg._jit.compiled import routine
from tvpdist.linalg.blas import add_scaled, assign_matrix, carve, dot, rescale, row
from tvpdist.linalg.givens import solve, solve_rows
from tvpdist.methods.dense.operations import add_noise, block_of
from tvpdist.methods.dense.state import SqrtState, System, Workspace, rows_of


@routine()
def mix_in(
    total: SqrtState, filtered: SqrtState, system: System, share: float, power: float, work: Workspace
) -> None:
    """Add a filtered state to `total`, whose R stays; `share` is w, and `power` is λⁿ."""
    weight = math.sqrt(share) * power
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
                own.z[j] += share * power * dot(row(own.R, j, 0, high - low), params)
                noise = row(columns, j, 0, size)
                rescale(noise, weight * own.R[j, j - low], noise)
                for later in range(j + 1, high):
                    add_scaled(noise, weight * own.R[j, later - low], row(columns, later, 0, size))
        add_noise(own.L, columns, work)
