"""Maximum likelihood for each regression on its own, a partition of the panel at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.kernels.likelihood import workspace_for
from tvpdist.estimation.kernels.search import OUTCOME, maximise, search_for
from tvpdist.estimation.partitions import FIT, EstimationTask, Fits, Workplace, fit_partitions
from tvpdist.estimation.standard import (
    ERROR_FLOOR,
    EXACT_VARIANCE,
    LEAST_FREEDOM,
    Belief,
    Standard,
    by_width,
    read_scaled,
)
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.noise.state_equation import marginal_blocks

# Up to these sizes, each coefficient also gets a start in which it alone drifts.
_THOROUGH_EQUATIONS, _THOROUGH_WIDTH = 5_000, 12
# From here on, compiling the search for one width is repaid.
_MANY_EQUATIONS = 20_000


class _Effort(NamedTuple):
    """Decided for the whole panel, so that no estimate depends on how it was partitioned."""

    thorough: bool
    unrolled: tuple[int, ...]  # widths
    with_errors: bool


def fit_separately(request: EstimationTask, with_errors: bool, place: Workplace) -> Fits:
    widths = request.panel.layout.widths
    seconds = 4e-7 * len(request.panel) * float(np.sum((widths + 3.0) ** 2))
    seconds *= 10 if request.drift == "full" or request.prior is not None else 1
    common = np.flatnonzero(np.bincount(widths)[: _THOROUGH_WIDTH + 1] >= _MANY_EQUATIONS)
    effort = _Effort(len(widths) <= _THOROUGH_EQUATIONS, tuple(common.tolist()), with_errors)
    fits = Fits.empty(request.panel, with_errors)
    place.forewarn(seconds)
    return fit_partitions("ml", _fit_partition, request, effort, fits, seconds, place)


def _fit_partition(request: EstimationTask, effort: _Effort) -> Fits:
    fits, prior = Fits.empty(request.panel, effort.with_errors), request.prior
    if prior is not None:
        prior = replace(
            prior, blocks=marginal_blocks(prior.blocks, prior.common, request.panel.layout.offsets)
        )
    y, x = read_scaled(request.panel, request.scale)
    with one_thread():
        for equations, columns, data in by_width(y, x, request.panel.layout):
            k, drifting = columns.shape[1], request.drifting[columns]
            drifting &= (data.freedom >= LEAST_FREEDOM)[:, None]
            found, drift, errors = _fit_variances(data, drifting, request.drift == "scalar", effort)
            if prior is not None:
                found["llf"] = np.nan
            if prior is not None or (request.drift == "full" and k > 1):
                for i in np.flatnonzero(~data.exact):
                    belief = (
                        None
                        if prior is None
                        else Belief(prior.mean[columns[i]], prior.blocks[columns[i], :k])
                    )
                    _refine(found[i], drift[i], data[i : i + 1], drifting[i], request.drift, belief)
            fits.equations[equations], fits.drift[columns, :k] = found, drift
            if effort.with_errors:
                fits.errors[:, equations] = errors.T
    if request.scale is not None:
        fits.equations["llf"] -= np.log(request.scale).sum(axis=0, where=~np.isnan(y))
    return fits


def _starts(periods: int, variances: int, thorough: bool) -> Floats:
    """Rows of (1, drift variances) in standard units: slow, moderate and fast drift of all coefficients.

    The likelihood often has several maxima, which differ in the coefficient that takes the drift.
    """
    drifts = np.outer([0.03, 10 / periods**2, 3.0], np.ones(variances)) / variances
    if thorough and 1 < variances <= _THOROUGH_WIDTH:
        drifts = np.vstack([drifts, 0.1 * np.eye(variances)])
    return np.column_stack([np.ones(len(drifts)), drifts])


def _fit_variances(
    data: Standard, drifting: Flags, pooled: bool, effort: _Effort
) -> tuple[np.ndarray, Floats, Floats]:
    """The fits, (n, k, k) diagonal drifts and (n, T) errors. `pooled` drifts are scalar."""
    count, periods, k = data.z.shape
    steps = data.root * drifting[:, None, :]
    lengths = np.linalg.norm(steps, axis=(1, 2))[:, None] if pooled else np.linalg.norm(steps, axis=1)
    inverse = drifting * np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    points = _starts(periods, 1 if pooled else k, effort.thorough)

    variances, errors, outcomes = (
        np.zeros((count, k + 1)),
        np.empty((count, periods)),
        np.zeros(count, OUTCOME),
    )
    width = (0,) * k if k in effort.unrolled else np.empty(k)
    search, workspace = search_for(points.shape[1], k), workspace_for(periods, k)
    steps = np.ascontiguousarray(steps * inverse[:, None, :])
    maximise(data.y, data.z, steps, points, variances, errors, outcomes, search, workspace, width)

    exact, deviance = data.exact, outcomes["deviance"]
    variances[exact], errors[exact] = 0.0, np.nan
    floor = np.where(exact, EXACT_VARIANCE, ERROR_FLOOR * variances.sum(axis=1))
    deviance[exact] = (data.freedom * np.log(EXACT_VARIANCE) + data.rank * np.log(data.observed.clip(1)))[
        exact
    ]
    found = np.zeros(count, FIT)
    found["variance"] = np.maximum(variances[:, 0], floor) * data.unit**2
    found["llf"], found["observed"], found["rank"] = data.llf(deviance), data.observed, data.rank
    found["iterations"], found["converged"] = outcomes["iterations"], outcomes["converged"] | exact
    found["zero"], found["exact"] = (variances[:, 0] <= floor) & (data.freedom > 0), exact
    drift = variances[:, 1:] * (inverse * data.unit[:, None]) ** 2
    return found, drift[:, :, None] * np.eye(k), errors


def _refine(
    found: np.void, drift: Floats, data: Standard, drifting: Flags, kind: str, belief: Belief | None
) -> None:
    """Go on from one regression's fit, with what the compiled search leaves out: a prior, or covariances."""
    from tvpdist.estimation.joint import maximise_jointly

    best = maximise_jointly([data], drifting, kind, np.array([[found["variance"]]]), drift, belief)
    drift[:] = best.drift
    found["variance"], found["llf"], found["zero"] = best.sigma[0, 0], best.llf, best.zero_sigma[0]
    found["iterations"], found["converged"] = found["iterations"] + best.iterations, best.converged
