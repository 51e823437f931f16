"""The noise of the "bayes" estimator: each regression's own, and then what ties the equations together."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.estimation import held_out
from tvpdist.estimation.assembly import Estimate, correlated_sigma, noise_from
from tvpdist.estimation.own_filters import OwnFilters
from tvpdist.estimation.partitions import EstimationTask, Fits, Runtime
from tvpdist.estimation.settings import Choices
from tvpdist.estimation.standard import square_blocks
from tvpdist.noise import FactorCovariance, NoiseRecord, Prior
from tvpdist.noise.factors import error_variances
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.learnt import LearntStart
from tvpdist.noise.outliers import read_series_kinds
from tvpdist.noise.record import read_sigma
from tvpdist.progress import Progress


def by_bayes(task: EstimationTask, choices: Choices, factors: int | None, runtime: Runtime) -> Estimate:
    from tvpdist.estimation.bayes.estimate import fit_pooled
    from tvpdist.estimation.shared.noise import can_share

    fits, dynamics, details = fit_pooled(task, choices, runtime)
    if fits.equations["observed"].max() < 2:
        raise InputError(
            "the noise cannot be estimated: no equation has two observations; give a Noise(sigma, drift)"
        )
    layout = task.panel.layout
    start = LearntStart(fits.start[:, 0], read_blocks(square_blocks(fits.start[:, 1:], layout), "the start"))
    kinds = fits.equations["kind"]
    separate = replace(
        noise_from(fits.equations["variance"], fits, layout),
        start=start,
        dynamics=dynamics,
        outliers=choices.outliers,
        series_kinds=read_series_kinds(kinds) if kinds.any() else None,
    )
    if choices.shared and can_share(fits):
        noise, joint_details = _with_shared_parts(separate, task, fits, choices, factors, runtime.progress)
        joint_details["still"] = tuple(
            name for name in details["still"] if name not in joint_details["shared_drift"]
        )
    else:
        noise, joint_details = _only_errors_correlated(separate, task, fits, choices, factors)
    if choices.correlation_decay != 1:
        decay, weight = held_out.dynamics(fits.errors, joint_details["shrinkage"], choices.correlation_decay)
        dynamics = dynamics._replace(correlation_decay=decay, correlation_weight=weight)
    return Estimate(replace(noise, dynamics=dynamics), fits, details | joint_details)


def _with_shared_parts(
    separate: NoiseRecord,
    task: EstimationTask,
    fits: Fits,
    choices: Choices,
    factors: int | None,
    progress: Progress,
) -> tuple[NoiseRecord, dict[str, Any]]:
    from tvpdist.estimation.shared.estimate import ErrorPattern
    from tvpdist.estimation.shared.noise import with_sharing

    def pattern() -> ErrorPattern:
        if choices.sigma == "diagonal":
            return ErrorPattern(correlations=None, shrinkage=1.0, required=False)
        standardised = fits._replace(equations=fits.equations.copy())
        standardised.equations["variance"] = 1.0
        correlations, details = correlated_sigma(standardised, choices.sigma, factors, validated=True)
        return ErrorPattern(correlations, details.get("shrinkage", 0.0), required=factors is not None)

    progress.stage("Finding what the equations share", 1)
    found = with_sharing(separate, task, fits, pattern)
    progress.advance()
    return found


def _only_errors_correlated(
    separate: NoiseRecord, task: EstimationTask, fits: Fits, choices: Choices, factors: int | None
) -> tuple[NoiseRecord, dict[str, Any]]:
    """The start and the drift stay independent across equations.

    A job would then shrink away the likeness of equations whose errors move together, so that goes into the
    start's mean. And it would take a common shock that lasts for an error, so the correlations may be shrunk.
    """
    from tvpdist.estimation.bayes.lasting import without_lasting
    from tvpdist.estimation.bayes.start import with_common_parts

    layout = task.panel.layout
    covariance, joint_details = correlated_sigma(fits, choices.sigma, factors, validated=True)
    if layout.components.has_transition:  # the corrections take the coefficients for random walks
        return replace(separate, sigma=read_sigma(covariance)), joint_details
    loadings = _common_loadings(covariance)
    mean = with_common_parts(fits.start[:, 0], fits.sites, layout, loadings)
    if choices.sigma != "diagonal" and fits.drift.any() and not task.panel.lags:
        start = Prior(mean, fits.start[:, 1:])
        filters = OwnFilters(
            layout,
            separate.dynamics,
            fits.equations["variance"],
            fits.drift,
            start,
            separate.outliers,
            separate.series_kinds,
        )
        covariance, share = without_lasting(covariance, loadings, filters, task)
        if share:
            joint_details |= {
                "shrinkage": 1 - (1 - joint_details.get("shrinkage", 0.0)) * (1 - share),
                "lasting": True,
            }
    assert separate.start is not None
    moved = separate.start._replace(mean=mean)
    return replace(separate, sigma=read_sigma(covariance), start=moved), joint_details


def _common_loadings(sigma: Floats | FactorCovariance) -> Floats:
    """(G, r): the common factors of the errors' correlations. A matrix has its clearly large eigenvalues."""
    deviations = np.sqrt(error_variances(sigma))[:, None]
    if isinstance(sigma, FactorCovariance):
        return sigma.loadings / deviations
    if sigma.ndim == 1:
        return np.zeros((len(sigma), 0))
    values, vectors = np.linalg.eigh(sigma / deviations / deviations.T)
    return vectors[:, values > 1.5] * np.sqrt(values[values > 1.5] - 1)
