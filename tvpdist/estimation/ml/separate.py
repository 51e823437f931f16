"""Maximum likelihood for each regression on its own, a partition of the panel at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.kernels.likelihood import workspace_for
from tvpdist.estimation.kernels.search import OUTCOME, maximise, search_for
from tvpdist.estimation.ml.parameters import reciprocal
from tvpdist.estimation.partitions import FIT, EstimationTask, Fits, Runtime, fit_partitions
from tvpdist.estimation.standard import (
    ERROR_FLOOR,
    EXACT_VARIANCE,
    LEAST_FREEDOM,
    DensePrior,
    StandardForm,
    read_scaled,
    standard_batches,
)
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.noise.state_equation import marginal_blocks

# Up to these sizes, each coefficient also gets a start in which it alone drifts.
_THOROUGH_EQUATIONS = 5_000
_THOROUGH_WIDTH = 12
# From here on, compiling the search for one width is repaid.
_MANY_EQUATIONS = 20_000


class _Effort(NamedTuple):
    """Decided for the whole panel, so that no estimate depends on how it was partitioned."""

    #: Whether each coefficient gets a start of its own.
    thorough: bool
    #: The widths for which the search is compiled with its loops unrolled.
    unrolled: tuple[int, ...]
    with_errors: bool


def fit_separately(task: EstimationTask, with_errors: bool, runtime: Runtime) -> Fits:
    widths = task.panel.layout.widths
    seconds = 4e-7 * len(task.panel) * float(np.sum((widths + 3.0) ** 2))
    if task.drift == "full" or task.prior is not None:
        seconds *= 10
    frequent = np.flatnonzero(np.bincount(widths)[: _THOROUGH_WIDTH + 1] >= _MANY_EQUATIONS)
    effort = _Effort(len(widths) <= _THOROUGH_EQUATIONS, tuple(frequent.tolist()), with_errors)
    fits = Fits.empty(task.panel, with_errors)
    runtime.forewarn(seconds)
    return fit_partitions("ml", _fit_partition, task, effort, fits, seconds, runtime)


def _fit_partition(task: EstimationTask, effort: _Effort) -> Fits:
    fits = Fits.empty(task.panel, effort.with_errors)
    prior = task.prior
    if prior is not None:
        prior = replace(prior, blocks=marginal_blocks(prior.blocks, prior.common, task.panel.layout.offsets))
    y, x = read_scaled(task.panel, task.scale)
    with one_thread():
        for equations, columns, data in standard_batches(y, x, task.panel.layout):
            k = columns.shape[1]
            drifting = task.drifting[columns]
            drifting &= (data.freedom >= LEAST_FREEDOM)[:, None]
            found, drift, errors = _fit_variances(data, drifting, task.drift == "scalar", effort)
            if prior is not None:
                found["llf"] = np.nan
            if prior is not None or (task.drift == "full" and k > 1):
                for i in np.flatnonzero(~data.exact):
                    own_prior = None
                    if prior is not None:
                        own_prior = DensePrior(prior.mean[columns[i]], prior.blocks[columns[i], :k])
                    _refine(found[i], drift[i], data[i : i + 1], drifting[i], task.drift, own_prior)
            fits.equations[equations] = found
            fits.drift[columns, :k] = drift
            if effort.with_errors:
                fits.errors[:, equations] = errors.T
    if task.scale is not None:
        fits.equations["llf"] -= np.log(task.scale).sum(axis=0, where=~np.isnan(y))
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
    data: StandardForm, drifting: Flags, scalar: bool, effort: _Effort
) -> tuple[np.ndarray, Floats, Floats]:
    """The fits, (n, k, k) diagonal drifts and (n, T) errors. If `scalar`, one variance serves all."""
    count, periods, k = data.z.shape
    # Each drift variance is searched in the unit in which a step moves y by about 1.
    steps = data.root * drifting[:, None, :]
    lengths = np.linalg.norm(steps, axis=(1, 2))[:, None] if scalar else np.linalg.norm(steps, axis=1)
    inverse = drifting * reciprocal(lengths)
    starts = _starts(periods, 1 if scalar else k, effort.thorough)

    variances = np.zeros((count, k + 1))
    errors = np.empty((count, periods))
    outcomes = np.zeros(count, OUTCOME)
    width = (0,) * k if k in effort.unrolled else np.empty(k)
    search = search_for(starts.shape[1], k)
    workspace = workspace_for(periods, k)
    steps = np.ascontiguousarray(steps * inverse[:, None, :])
    maximise(data.y, data.z, steps, starts, variances, errors, outcomes, search, workspace, width)

    exact = data.exact
    deviance = outcomes["deviance"]
    variances[exact] = 0.0
    errors[exact] = np.nan
    floor = np.where(exact, EXACT_VARIANCE, ERROR_FLOOR * variances.sum(axis=1))
    deviance[exact] = data.exact_deviance[exact]

    found = np.zeros(count, FIT)
    found["variance"] = np.maximum(variances[:, 0], floor) * data.unit**2
    found["llf"] = data.llf(deviance)
    found["observed"] = data.observed
    found["rank"] = data.rank
    found["iterations"] = outcomes["iterations"]
    found["converged"] = outcomes["converged"] | exact
    found["zero"] = (variances[:, 0] <= floor) & (data.freedom > 0)
    found["exact"] = exact
    drift = variances[:, 1:] * (inverse * data.unit[:, None]) ** 2
    return found, drift[:, :, None] * np.eye(k), errors


def _refine(
    found: np.void,
    drift: Floats,
    data: StandardForm,
    drifting: Flags,
    kind: str,
    own_prior: DensePrior | None,
) -> None:
    """Go on from one regression's fit, with what the compiled search leaves out: a prior, or covariances."""
    from tvpdist.estimation.ml.joint import maximise_jointly

    best = maximise_jointly([data], drifting, kind, np.array([[found["variance"]]]), drift, own_prior)
    drift[:] = best.drift
    found["variance"] = best.sigma[0, 0]
    found["llf"] = best.llf
    found["zero"] = best.zero_sigma[0]
    found["iterations"] = found["iterations"] + best.iterations
    found["converged"] = best.converged
