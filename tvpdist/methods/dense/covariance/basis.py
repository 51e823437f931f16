"""The steps that stay within a regression: into the basis θ = R β, out of it, and the drift in it."""

import math

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg.blas import add_scaled, carve, clear, dot, row
from tvpdist.linalg.products import mirror, multiply
from tvpdist.methods.dense.covariance.state import Basis
from tvpdist.methods.dense.state import System
from tvpdist.methods.time_step import growth_of


def basis_of(R: Floats, system: System) -> Basis:
    """For an R of full rank, which it keeps."""
    offsets = system.offsets
    spans = system.drift_spans
    size, regressors = R.shape
    coupled = system.drift_root.shape[1] > regressors and bool((spans[:-1, 1] > spans[1:, 0]).any())
    groups = offsets[system.blocks] if coupled else offsets
    width = int(np.diff(groups).max()) if coupled else regressors
    basis = Basis(
        offsets=offsets,
        blocks=system.blocks,
        groups=groups,
        R=R,
        inverse=np.zeros(R.shape),
        reciprocals=np.empty(size),
        Q=np.zeros((size, width)),
        steps=np.empty(size),
        diagonal=False,
        growth=growth_of(system.step),
    )
    diagonal = _fill(basis, system.drift_root, spans, np.empty(width * width))
    return basis._replace(diagonal=True) if diagonal else basis


def plain_basis(offsets: Ints) -> Basis:
    """R = I, for equations that form one block. The caller fills in Q."""
    widths = np.diff(offsets)
    size = int(offsets[-1])
    R = np.eye(widths.max())[np.arange(size) - np.repeat(offsets[:-1], widths)]
    blocks = np.array([0, len(widths)])
    return Basis(
        offsets=offsets,
        blocks=blocks,
        groups=offsets,
        R=R,
        inverse=R,
        reciprocals=np.ones(size),
        Q=np.zeros_like(R),
        steps=np.zeros(size),
        diagonal=False,
        growth=1.0,
    )


@routine()
def _fill(basis: Basis, root: Floats, spans: Ints, scratch: Floats) -> bool:
    """Find R⁻¹ and Q = (R C_Q)(R C_Q)ᵀ. Returns whether R and Q are diagonal."""
    offsets = basis.offsets
    groups = basis.groups
    R = basis.R
    i = 0  # the regression in hand
    entries = 0  # of R, and of Q below its diagonal, that are not zero
    for g in range(len(groups) - 1):
        top = groups[g]
        size = groups[g + 1] - groups[g]
        left = spans[i, 0]
        columns = carve(scratch, 0, size, size)
        clear(scratch[: size * size])
        while i < len(spans) and offsets[i] < top + size:
            low = offsets[i]
            high = offsets[i + 1]
            start = spans[i, 0] - left
            stop = spans[i, 1] - left
            for j in range(high - 1, low - 1, -1):
                solved = row(basis.inverse, j, j - low, high - low)
                solved[0] = 1.0 / R[j, j - low]
                basis.reciprocals[j] = solved[0]
                for later in range(j, high):
                    weight = R[j, later - low]
                    if weight != 0.0:
                        entries += 1
                        add_scaled(
                            row(columns, j - top, start, stop), weight, row(root, later, 0, stop - start)
                        )
                        if later > j:
                            add_scaled(
                                solved, -weight * solved[0], row(basis.inverse, later, j - low, high - low)
                            )
            i += 1
        Q = basis.Q[top : top + size, :size]
        multiply(1.0, columns, False, columns, True, 0.0, Q)
        mirror(Q)
        for j in range(size):
            basis.steps[top + j] = Q[j, j]
            for earlier in range(j):
                if Q[j, earlier] != 0.0:
                    entries += 1
    return entries == len(R)


@inlined
def find_design(basis: Basis, y: Floats, x: Floats, design: Floats) -> None:
    """design = x R⁻¹ where y is observed, and otherwise 0. Substitution is stable, which R⁻¹ need not be."""
    offsets = basis.offsets
    reciprocals = basis.reciprocals
    for j in range(len(x)):
        design[j] = x[j] * reciprocals[j]
    for i in range(len(y)):
        low = offsets[i]
        high = offsets[i + 1]
        if math.isnan(y[i]):
            for j in range(low, high):
                design[j] = 0.0
        elif not basis.diagonal:
            for j in range(low + 1, high):
                rest = x[j]
                for earlier in range(low, j):
                    rest -= design[earlier] * basis.R[earlier, j - low]
                design[j] = rest * reciprocals[j]


@inlined
def find_means(basis: Basis, z: Floats, x: Floats, params: Floats, fitted: Floats) -> None:
    """params = R⁻¹ z, and fitted = x params."""
    offsets = basis.offsets
    reciprocals = basis.reciprocals
    for i in range(len(fitted)):
        low = offsets[i]
        high = offsets[i + 1]
        total = 0.0
        for j in range(high - 1, low - 1, -1):
            rest = z[j]
            if not basis.diagonal:
                rest -= dot(row(basis.R, j, j + 1 - low, high - low), params[j + 1 : high])
            params[j] = rest * reciprocals[j]
            total += x[j] * params[j]
        fitted[i] = total


@inlined
def find_deviations(basis: Basis, V: Floats, columns: Ints, bse: Floats) -> None:
    """The standard errors of β: the roots of the diagonal of R⁻¹ V R⁻ᵀ, where V is θ's covariance.

    Only V's upper triangle is read. Its diagonal entry j lies at V[j, columns[j]].
    """
    offsets = basis.offsets
    if basis.diagonal:
        for j in range(len(bse)):
            bse[j] = V[j, columns[j]] * basis.reciprocals[j] ** 2
    else:
        for i in range(len(offsets) - 1):
            low = offsets[i]
            high = offsets[i + 1]
            for j in range(low, high):
                total = 0.0
                for later in range(j, high):
                    weights = row(basis.inverse, j, later - low, high - low)
                    entries = row(V, later, columns[later], columns[later] + high - later)
                    total += weights[0] * (2.0 * dot(weights, entries) - weights[0] * entries[0])
                bse[j] = total
    for j in range(len(bse)):
        bse[j] = math.sqrt(bse[j])


@inlined
def add_drift(basis: Basis, share: float, P: Floats, columns: Ints) -> None:
    """P += share · Q. The diagonal entry j of P lies at P[j, columns[j]]."""
    if basis.diagonal:
        for j in range(len(P)):
            P[j, columns[j]] += share * basis.steps[j]
        return
    for g in range(len(basis.groups) - 1):
        low = basis.groups[g]
        high = basis.groups[g + 1]
        for j in range(low, high):
            add_scaled(
                row(P, j, columns[low], columns[low] + high - low), share, row(basis.Q, j, 0, high - low)
            )
