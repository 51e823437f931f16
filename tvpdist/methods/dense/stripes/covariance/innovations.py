"""The one step of a period that is not split up: Z P Zᵀ + Σ = C Cᵀ, and u = C⁻¹ (y - Z z).

It is a task on a worker. So the matrices of order G never travel to the coordinator and back, and the workers
need not wait for it within a period.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg.cholesky import lower_root
from tvpdist.linalg.triangular import solve_lower
from tvpdist.methods.dense.covariance.filter import LOG_2PI
from tvpdist.methods.dense.stripes.covariance.design import Design


class Update(NamedTuple):
    """What a period's data made of some rows of the state."""

    #: Each regression's own block of P.
    blocks: Floats
    #: Wᵀ u, by which z moves.
    shift: Floats


class StripeReport(NamedTuple):
    #: Of the period before.
    update: Update
    #: The stripe's columns of Z P Zᵀ, from the diagonal down.
    variances: Floats


class Innovations(NamedTuple):
    errors: Floats
    errors_se: Floats
    u: Floats
    #: C⁻ᵀ u
    v: Floats
    llf: float


class Summary(NamedTuple):
    """All that the coordinator learns of a period, in O(K) numbers."""

    before: Update
    #: None if there is no C.
    innovations: Innovations | None


class Factor(NamedTuple):
    C: Floats
    summary: Summary


def joined(parts: list[Update]) -> Update:
    blocks, shifts = zip(*parts, strict=True)
    return Update(np.concatenate(blocks), np.concatenate(shifts))


def factorised(sigma: Floats, Z: Design, errors: Floats, *reports: StripeReport) -> Factor:
    """`sigma` has Σ's upper triangle. `errors` are y - Z z for the z that still lacks the reports' shift."""
    before = joined([report.update for report in reports])
    errors = errors - np.add.reduceat(Z.values * before.shift, Z.offsets[:-1])
    F = np.array(sigma.T, order="C")
    for report in reports:
        height, width = report.variances.shape
        F[-height:, -height:][:, :width] += report.variances
    return Factor(F, Summary(before, _innovations(F, errors)))


def _innovations(F: Floats, errors: Floats) -> Innovations | None:
    """Turn F's lower triangle into C. A missing value gets the row and column of an identity matrix."""
    missing = np.isnan(errors)
    F[missing] = 0.0
    F[:, missing] = 0.0
    F[missing, missing] = 1.0
    variances = np.where(missing, math.nan, F.diagonal())
    if not lower_root(F):
        return None
    u = solve_lower(F, False, np.where(missing, 0.0, errors)[:, None].copy())
    v = solve_lower(F, True, u.copy())
    llf = -0.5 * (LOG_2PI * (~missing).sum() + (u * u).sum()) - np.log(F.diagonal()).sum()
    return Innovations(errors, np.sqrt(variances), u[:, 0], v[:, 0], float(llf))
