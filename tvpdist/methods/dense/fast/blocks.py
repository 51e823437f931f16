"""Several periods in one factorisation, for K much larger than G: they share one RQ of order K.

In the coordinates γ = R β, with h = x R⁻¹, a run of n periods has the noise factor

    (shocks, factor,   crossed, 0      )     the A rows: γ after the last period
    (0,      h factor, own,     C by t )     the B rows: each observed value,

where (shocks, crossed; 0, own) is the triangle to which each regression reduces its own n steps of drift.
With the B rows by regression, the RQ is a staircase. With them then put in order of time, column s of the
coupling is the covariance W_s of γ with that period's innovation v_s, and so

    γ̂_t = γ̂_0 + Σ_{s<=t} W_s v_s,        P_t = P_n + Σ_{s>t} W_s W_sᵀ - (n - t) Q.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.householder import reflect, rq_update
from tvpdist.methods.dense.fast.disturbance import Adjoint
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.dense.rows import HALF_LOG_2PI
from tvpdist.methods.dense.state import SqrtState, System

# Each step that subtracts is allowed to cancel this many times its result, and no more.
MOST_LEVERAGE = 100.0  # the norm of h
MOST_SHRINKAGE = 1e3  # an observation's standard deviation before the run, over that just before it
MOST_CANCELLATION = 1e3  # the terms of a variance in P_t, over their sum


class FactorisedBlock(NamedTuple):
    """A factorised run of periods. The B rows are in order of time, the latest first."""

    L: Floats
    L12: Floats
    L22: Floats
    v_B: Floats
    #: Of each B row: its period and its equation.
    when: Ints
    who: Ints


class Gain(NamedTuple):
    """The linear map by which a run took the target on: all that smoothed means need."""

    run: FactorisedBlock  # without its factor
    h: Floats
    growths: list[Floats]  # each regression's R after the run, over its R before


class _Part(NamedTuple):
    """One regression's place in the state, its R and its C_Q."""

    rows: slice
    R: Floats
    root: Floats


def _parts(state: SqrtState | Adjoint, system: System) -> list[_Part]:
    ends = zip(system.offsets[:-1], system.offsets[1:], np.diff(system.drift_spans)[:, 0], strict=True)
    return [
        _Part(slice(low, high), state.R[low:high, : high - low], system.drift_root[low:high, :shocks])
        for low, high, shocks in ends
    ]


def _solved(R: Floats, rows: Floats, trans: str = "N") -> Floats:
    return solve_triangular(R, rows, trans=trans, check_finite=False)


def _absorbed(
    u: Floats, e: Floats, scratch: Floats, vectors: Floats | None = None
) -> tuple[Floats, Floats, Ints]:
    """Factorise (u, e) in place, and return the reflectors."""
    reflectors = (e if vectors is None else vectors), np.empty(len(e)), np.empty((len(e), 2), np.int64)
    rq_update(u, e, *reflectors, np.empty(0), scratch)
    return reflectors


def leverages(state: SqrtState, system: System, y: Floats, x: Floats) -> Floats:
    """h = x R⁻¹ for the leading periods in which it is moderate, and zero where y is missing."""
    offsets, parts = system.offsets, _parts(state, system)
    if not all(part.R.diagonal().all() for part in parts):
        return x[:0]
    seen = np.where(np.repeat(np.isnan(y), np.diff(offsets), axis=1), 0.0, x)
    h = np.hstack([_solved(part.R, seen[:, part.rows].T, "T").T for part in parts])
    moderate = (np.add.reduceat(h * h, offsets[:-1], axis=1) <= MOST_LEVERAGE**2).all(axis=1)
    return h[: np.append(moderate, False).argmin()]


def _drift_triangle(root: Floats, h: Floats, when: Ints, periods: int, scratch: Floats) -> Floats:
    """The factor of a regression's drift: its total, above what h sees of it by each period in `when`."""
    size, seen, shares = len(root), h @ root, (when[:, None] + 1) / periods
    triangle = np.zeros((size + len(h), size + len(h)))
    # A random walk is a straight line to its end, plus a bridge that is independent of that end.
    bridge = (np.arange(periods) <= when[:, None]) - shares
    columns = (bridge[:, :, None] * seen[:, None, :]).reshape(len(h), periods * root.shape[1])
    _absorbed(triangle[size:, size:], columns, scratch)
    _absorbed(triangle, np.sqrt(periods) * np.vstack([root, shares * seen]), scratch)
    return triangle


def _error_factor(sigma_root: Floats, when: Ints, who: Ints, periods: int, scratch: Floats) -> Floats:
    """The factor of the B rows' errors: in each period, that of the observed rows of C."""
    L = np.zeros((len(when), len(when)))
    for t in range(periods):
        rows = np.flatnonzero(when == t)
        observed = sigma_root[who[rows]]
        own = observed.take(who[rows], axis=1)
        if len(rows) < len(sigma_root):
            _absorbed(own, np.ascontiguousarray(np.delete(observed, who[rows], axis=1)), scratch)
        L[np.ix_(rows, rows)] = own
    return L


def factorise(
    state: SqrtState, system: System, y: Floats, h: Floats, scratch: Floats
) -> FactorisedBlock | None:
    """Drift and merge the periods, leaving `state` alone. None if that would lose digits."""
    who, when = np.nonzero(~np.isnan(y.T))
    size, count, parts = len(state.z), len(when), _parts(state, system)
    firsts = np.searchsorted(who, np.arange(len(parts) + 1))
    edges = system.offsets + firsts  # of each regression's columns: its factor's, then those that it crosses
    L, L12 = np.zeros((size, size)), np.zeros((size, count))
    above, L21 = np.zeros((size, size + count)), np.zeros((count, size + count))
    L22, residuals = _error_factor(system.sigma_root, when, who, len(y), scratch), y[when, who]
    for i, (rows, R, _) in enumerate(parts):
        above[: rows.stop, edges[i] : edges[i] + len(R)] = state.L[: rows.stop, rows]
    for i, (rows, R, root) in enumerate(parts):
        own, k = slice(firsts[i], firsts[i + 1]), len(R)
        seen, crossing = h[when[own], rows], slice(edges[i] + k, edges[i + 1])
        residuals[own] -= seen @ state.z[rows]
        L21[own, edges[i] :] = seen @ above[rows, edges[i] :]
        triangle = _drift_triangle(R @ root, seen, when[own], len(y), scratch)
        L[rows, rows], above[rows, crossing] = triangle[:k, :k], triangle[:k, k:]
        L21[own, crossing] = triangle[k:, k:]
    spreads = np.sqrt(_squares(L21) + _squares(L22))

    for i, part in enumerate(parts):
        met, high, panel = firsts[i + 1], part.rows.stop, slice(edges[i], edges[i + 1])
        reflectors = _absorbed(L22[:met, :met], L21[:met, panel], scratch)
        reflect(*reflectors, L12[:high, :met], above[:high, panel], -1, scratch)
    order = np.argsort(-when, kind="stable")
    L22 = L22[order]
    reflect(*_absorbed(L22, L22, scratch, L21[:, :count]), L12, L12, 0, scratch)
    if not (spreads[order] <= MOST_SHRINKAGE * np.abs(L22.diagonal())).all():
        return None
    _absorbed(L, above, scratch)
    return FactorisedBlock(L, L12, L22, _solved(L22, residuals[order]), when[order], who[order])


def _squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def record_errors(run: FactorisedBlock, paths: Paths) -> None:
    """Each period's prediction errors and likelihood."""
    own = np.where(run.when[:, None] == run.when, run.L22, 0.0)
    paths.errors[:] = paths.errors_se[:] = np.nan
    paths.errors[run.when, run.who] = own @ run.v_B
    paths.errors_se[run.when, run.who] = np.sqrt(_squares(own))
    terms = np.log(np.abs(own.diagonal())) + HALF_LOG_2PI + 0.5 * run.v_B**2
    paths.llf_obs[:] = -np.bincount(run.when, terms, len(paths.llf_obs))


def record_estimates(run: FactorisedBlock, state: SqrtState, system: System, x: Floats, paths: Paths) -> bool:
    """Each period's estimates, from the state before the run. False if a variance would lose digits."""
    times = np.arange(len(x))[:, None]
    past = (run.when <= times).astype(float)
    for rows, R, root in _parts(state, system):
        gains = _solved(R, run.L12[rows])
        paths.params[:, rows] = _solved(R, state.z[rows]) + (past * run.v_B) @ gains.T
        if paths.bse.size:
            terms = _squares(_solved(R, run.L[rows, rows.start :])) + (1.0 - past) @ (gains * gains).T
            variances = terms - times[::-1] * _squares(root)
            if not (terms <= MOST_CANCELLATION * variances).all():
                return False
            paths.bse[:, rows] = np.sqrt(variances)
    paths.fitted[:] = np.add.reduceat(x * paths.params, system.offsets[:-1], axis=1)
    return True


def conclude(run: FactorisedBlock, state: SqrtState, system: System, h: Floats) -> Gain:
    """Take `state` past the run, with the R of all regressors so far, as single periods leave it."""
    z = state.z + run.L12 @ run.v_B
    growths: list[np.ndarray] = []
    for rows, R, _ in _parts(state, system):
        # Any triangle may multiply both sides of a state, so this one need not be exact.
        growth = np.linalg.cholesky(np.eye(len(R)) + h[:, rows].T @ h[:, rows], upper=True)
        R[:], state.z[rows] = growth @ R, growth @ z[rows]
        state.L[rows, rows.start :] = growth @ run.L[rows, rows.start :]
        growths.append(growth)
    return Gain(run._replace(L=np.empty((0, 0))), h, growths)


def smooth_means(adjoint: Adjoint, system: System, x: Floats, gain: Gain, path: Floats) -> None:
    """`disturbance.smooth_means` for a run: its linear maps, in reverse."""
    run, multiplier, parts = gain.run, adjoint.multiplier, _parts(adjoint, system)
    for part, growth in zip(parts, gain.growths, strict=True):
        multiplier[part.rows] = multiplier[part.rows] @ growth
    derivatives = np.zeros((len(x), len(parts)))
    derivatives[run.when, run.who] = _solved(run.L22, run.v_B + multiplier @ run.L12, "T")
    for (rows, _, root), u in zip(parts, derivatives.T, strict=True):
        multiplier[rows] -= u @ gain.h[:, rows]
        terms = np.where(u[:, None] == 0.0, 0.0, u[:, None] * x[:, rows])  # x may be NaN where y is missing
        scores = adjoint.score[rows] + np.cumsum(terms[::-1], axis=0)
        earlier = adjoint.params[rows] - np.cumsum(scores @ root @ root.T, axis=0)
        path[::-1, rows] = np.vstack([adjoint.params[rows], earlier[:-1]])
        adjoint.params[rows], adjoint.score[rows] = earlier[-1], scores[-1]
