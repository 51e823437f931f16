"""A normal distribution of the coefficients, given that they keep the constraints.

The distribution is β_i = m_i + S_i v_i + C_i u, with v_i each regression's own standard normals and u
shared ones. The constraints become E_i β_i = q_i + D_i a within each regression, where the *links* a are the
free coefficients on which other regressions depend. Given a and u the regressions are separate, so the
result is again own blocks and a few shared columns, at a cost linear in the number of regressions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.linalg.roots import block_roots, upper_roots
from tvpdist.memory import require
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.state_equation import StateEquation, block_diagonal, marginal_blocks

#: What is below this share of the terms that it sums is rounding error.
_CANCELLED = 1e-12
#: A mean that has no variance must keep a constraint to this share of its terms.
_KEPT = 1e-8
#: Rounding in a singular vector lets every row leak into every other, so all count for this much as terms.
_LEAKING = 1e-2


class Normal(NamedTuple):
    """β ~ N(mean, ⊕ blocks + common commonᵀ), with the blocks left-aligned in (K, kmax)."""

    mean: Floats
    blocks: Floats
    common: Floats | None


class _Split(NamedTuple):
    """The constraints as E β = q + D a, with a row for each coefficient. Most rows are empty."""

    #: E's blocks, (K, kmax); q, (K,); and D, (K, links).
    own: Floats
    values: Floats
    links: Floats


def constrained_steps(equation: StateEquation, constraints: Constraints) -> StateEquation:
    """The equation whose steps leave R β as it is."""
    if constraints.size != equation.offsets[-1]:
        raise InputError(
            "new series cannot join a constrained model; build the model with them, and fit again"
        )
    if equation.transition is not None:
        _require_kept(equation, constraints)
    parts = equation.drift_blocks, equation.drift_full, equation.common_drift
    steps = conditioned(constraints, equation.offsets, None, *parts)
    return replace(equation, drift_blocks=steps.blocks, drift_full=None, common_drift=steps.common)


def _require_kept(equation: StateEquation, constraints: Constraints) -> None:
    """F must take coefficients that keep the constraints to others that do."""
    assert equation.transition is not None
    change = block_diagonal(equation.transition, equation.offsets) - sparse.eye_array(constraints.size)
    allowed = sparse.hstack([constraints.origin[:, None], constraints.basis], format="csr")
    R = constraints.matrix
    if (abs(R @ change @ allowed) > _KEPT * (abs(R) @ abs(change) @ abs(allowed))).nnz:
        raise InputError(
            "a trend or mean reversion would carry the coefficients away from the constraints; constrain the "
            "slope or the mean likewise, and give coefficients that are tied together one persistence"
        )


def conditioned(
    constraints: Constraints,
    offsets: Ints,
    mean: Floats | None,
    blocks: Floats,
    full: Floats | None,
    common: Floats | None,
) -> Normal:
    """With no `mean` the distribution is that of a step, which must leave R β as it is."""
    size = constraints.size
    shared = np.empty((size, 0)) if common is None else common
    roots = block_roots(blocks, offsets) if full is None else np.zeros_like(blocks)
    if full is not None:
        shared = np.hstack([upper_roots(full[None])[0], shared])
    shared = shared[:, shared.any(axis=0)]
    split = _split(constraints, offsets, shared.shape[1])
    origin = np.zeros(size) if mean is None else constraints.origin

    # Both β and the constraints are linear in (1, u, a), which the columns of these arrays stand for.
    response = np.column_stack([np.zeros(size) if mean is None else mean, shared, 0.0 * split.links])
    wanted = np.column_stack([split.values * (mean is not None), 0.0 * shared, split.links])
    weighted, exact = _condition_each(roots, response, split.own, wanted, offsets)
    centre, spread = _solve(weighted, exact, shared.shape[1])
    centred = response[:, 0] + response[:, 1:] @ centre
    columns = response[:, 1:] @ spread
    columns[abs(columns) <= _CANCELLED * (abs(response[:, 1:]) @ abs(spread))] = 0.0

    # The dependent coefficients are computed from the free ones, so that the constraints hold to rounding.
    columns = constraints.basis @ columns[constraints.free]
    columns = columns[:, columns.any(axis=0)]
    return Normal(
        origin + constraints.basis @ centred[constraints.free],
        marginal_blocks(np.zeros_like(roots), roots, offsets),
        columns if columns.size else None,
    )


def _split(constraints: Constraints, offsets: Ints, shared: int) -> _Split:
    widths = np.diff(offsets)
    equation = np.repeat(np.arange(len(widths)), widths)
    place = np.arange(constraints.size) - offsets[equation]
    rows = constraints.dependent[constraints.rows]
    columns = constraints.columns
    within = equation[rows] == equation[columns]
    links, link_of = np.unique(columns[~within], return_inverse=True)
    what = f"imposing constraints that link {len(links):,} coefficients across equations"
    require(64 * constraints.size * (len(links) + shared), None, what, "impose fewer")
    own = np.zeros((constraints.size, widths.max()))
    own[constraints.dependent, place[constraints.dependent]] = 1.0
    own[rows[within], place[columns[within]]] = -constraints.weights[within]
    own[links, place[links]] = 1.0
    weights = np.zeros((constraints.size, len(links)))
    weights[rows[~within], link_of] = constraints.weights[~within]
    weights[links, np.arange(len(links))] = 1.0
    return _Split(own, constraints.origin, weights)


def _condition_each(
    roots: Floats, response: Floats, own: Floats, wanted: Floats, offsets: Ints
) -> tuple[Floats, Floats]:
    """Condition each regression's `roots` and `response`, in place, on E_i β_i = `wanted`.

    Returns what that says of (1, u, a): rows that are standard normal, and rows that are exactly zero.
    """
    widths = np.diff(offsets)
    constrained = np.logical_or.reduceat(own.any(axis=1), offsets[:-1])
    weighted = [np.empty((0, response.shape[1]))]
    exact = list(weighted)
    for k in np.unique(widths[constrained]).tolist():
        rows = offsets[:-1][constrained & (widths == k), None] + np.arange(k)
        E = own[rows, :k]
        S = roots[rows, :k]
        # E_i S_i v_i = gap, in rows that are freed of units.
        lengths = abs(E) @ np.linalg.norm(S, axis=2, keepdims=True)
        lengths[lengths == 0.0] = 1.0
        left, singular, right = np.linalg.svd(E @ S / lengths)
        gap = left.mT @ ((wanted[rows] - E @ response[rows]) / lengths)
        terms = (abs(left.mT) + _LEAKING) @ ((abs(wanted[rows]) + abs(E) @ abs(response[rows])) / lengths)
        gap[abs(gap) <= _CANCELLED * terms] = 0.0
        random = singular > _CANCELLED
        inverse = np.divide(1.0, singular, out=np.zeros_like(singular), where=random)
        fixed = inverse[:, :, None] * gap
        turned = S @ right.mT
        response[rows] += turned @ fixed
        left_over = turned * ~random[:, None, :]
        left_over[np.linalg.norm(left_over, axis=2) <= _CANCELLED * np.linalg.norm(S, axis=2)] = 0.0
        roots[rows, :k] = left_over
        weighted.append(fixed[random])
        gap[:, :, 0] *= abs(gap[:, :, 0]) > _KEPT * terms[:, :, 0]
        exact.append(gap[~random & gap.any(axis=2)])
    return np.vstack(weighted), np.vstack(exact)


def _solve(weighted: Floats, exact: Floats, shared: int) -> tuple[Floats, Floats]:
    """The mean and a root of (u, a), by least squares subject to the `exact` rows."""
    count = weighted.shape[1] - 1
    weighted = np.vstack([weighted, np.eye(shared, count + 1, 1)])
    centre, directions = _solutions(exact)
    if not directions.size:
        return centre, directions
    rows = np.column_stack([weighted[:, 1:] @ directions, weighted[:, 0] + weighted[:, 1:] @ centre])
    # Householder's QR is accurate for rows of very different weights if the heaviest come first.
    rows = rows[np.argsort(-np.linalg.norm(rows[:, :-1], axis=1), kind="stable")]
    Q, R, order = linalg.qr(rows[:, :-1], mode="economic", pivoting=True)
    spread = linalg.solve_triangular(R, directions[:, order].T, trans="T").T
    return centre - spread @ (Q.T @ rows[:, -1]), spread


def _solutions(exact: Floats) -> tuple[Floats, Floats]:
    """One w with exact · (1, w) = 0, and a basis of the directions in which w may move from there."""
    count = exact.shape[1] - 1
    centre = np.zeros(count)
    directions = np.eye(count)
    matrix = exact[:, 1:]
    used = np.flatnonzero(matrix.any(axis=0))
    terms = abs(exact[:, 0])
    if len(used):
        column_norms = np.linalg.norm(matrix[:, used], axis=0)
        scaled = matrix[:, used] / column_norms
        row_norms = np.linalg.norm(scaled, axis=1)
        row_norms[row_norms == 0.0] = 1.0
        left, singular, right = linalg.svd(scaled / row_norms[:, None], full_matrices=len(exact) < len(used))
        rank = int(np.count_nonzero(singular > _CANCELLED * singular[0]))
        right[abs(right) <= np.finfo(float).eps * len(used)] = 0.0
        right /= column_norms
        centre[used] = -right[:rank].T @ (left[:, :rank].T @ (exact[:, 0] / row_norms) / singular[:rank])
        directions[np.ix_(used, used)] = right.T
        directions = np.delete(directions, used[:rank], axis=1)
        terms += np.linalg.norm(scaled, axis=1) * np.linalg.norm(centre[used] * column_norms)
    if (abs(exact[:, 0] + matrix @ centre) > _KEPT * terms).any():
        raise InputError(
            "the prior contradicts the constraints: its mean breaks one of them where it has no variance; "
            "correct the mean, or give the prior some variance"
        )
    return centre, directions
