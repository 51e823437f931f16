"""The recursions of the means alone, from kept gains, for d sets of data at once. Each costs O(d K G).

Sets of data are rows: means and scores are (d, K), in the basis θ, and a period's data are (d, G).
"""

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, indices, inlined, matrix, routine, vector
from tvpdist.linalg.blas import add_scaled, assign_matrix, dot, row
from tvpdist.linalg.products import multiply
from tvpdist.methods.dense.covariance.state import Basis, Gains, padded


@routine()
def filter_means(basis: Basis, gains: Gains, means: Floats, data: Floats, errors: Floats) -> None:
    """Take `means` on through the periods, and replace the data (T, d, G) by their u = C⁻¹ (y - Z means).

    The data are 0 where the gains had a missing value. `errors` is (d, G) scratch memory.
    """
    offsets = basis.offsets
    blocks = basis.blocks
    for t in range(len(data)):
        for n in range(len(means)):
            for i in range(len(offsets) - 1):
                low = offsets[i]
                high = offsets[i + 1]
                errors[n, i] = data[t, n, i] - dot(row(gains.design, t, low, high), row(means, n, low, high))
        for b in range(len(blocks) - 1):
            first = blocks[b]
            last = blocks[b + 1]
            low = offsets[first]
            high = offsets[last]
            panel = gains.panels[t][first:last]
            at = padded(high - low)
            u = data[t][:, first:last]
            multiply(1.0, errors[:, first:last], False, panel[:, at : at + last - first], True, 0.0, u)
            multiply(1.0, u, False, panel[:, : high - low], False, 1.0, means[:, low:high])


@routine(indices, matrix, vector, matrix, MATRIX, MATRIX)
def add_scores(offsets: Ints, panel: Floats, design: Floats, u: Floats, scores: Floats, v: Floats) -> None:
    """Take one block's scores r back through a period: v = C⁻ᵀ (u - W r), and r += Zᵀ v.

    `offsets`, `panel` and `u` are the block's, and `design` and `scores` the whole system's. `v` has 2d
    rows, and the result is in the first d. The period's smoothed drift is then Q r, and its errors Σ v.
    """
    sets, count = u.shape
    low = offsets[0]
    high = offsets[-1]
    rest = v[sets:, :count]
    at = padded(high - low)
    assign_matrix(rest, u)
    multiply(-1.0, scores[:, low:high], False, panel[:, : high - low], True, 1.0, rest)
    multiply(1.0, rest, False, panel[:, at : at + count], False, 0.0, v[:sets, :count])
    for n in range(sets):
        for i in range(count):
            add_scaled(
                row(scores, n, offsets[i], offsets[i + 1]), v[n, i], design[offsets[i] : offsets[i + 1]]
            )


@routine()
def step_back(
    basis: Basis, gains: Gains, t: int, u: Floats, scores: Floats, means: Floats, v: Floats
) -> None:
    """Turn period t's smoothed means into those of the period before.

    At the sample's end the scores are 0 and the means are the filter's. `v` is (2d, G) scratch memory.
    """
    offsets = basis.offsets
    blocks = basis.blocks
    for b in range(len(blocks) - 1):
        first = blocks[b]
        last = blocks[b + 1]
        panel = gains.panels[t][first:last]
        add_scores(offsets[first : last + 1], panel, gains.design[t], u[:, first:last], scores, v)
    subtract_drift(basis, scores, means)


@inlined
def subtract_drift(basis: Basis, scores: Floats, means: Floats) -> None:
    """means -= scores Q"""
    groups = basis.groups
    if basis.diagonal:
        for n in range(len(means)):
            for j in range(means.shape[1]):
                means[n, j] -= basis.steps[j] * scores[n, j]
        return
    for g in range(len(groups) - 1):
        low = groups[g]
        high = groups[g + 1]
        Q = basis.Q[low:high, : high - low]
        multiply(-1.0, scores[:, low:high], False, Q, False, 1.0, means[:, low:high])
