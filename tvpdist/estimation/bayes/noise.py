"""The noise of the "bayes" estimator: each regression's own, and then what ties the equations together."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.estimation import held_out
from tvpdist.estimation.assembly import Found, correlated_sigma, noise_from
from tvpdist.estimation.partitions import EstimationTask, Fits, Workplace
from tvpdist.estimation.settings import Choices
from tvpdist.estimation.standard import square_blocks
from tvpdist.estimation.tracking import OwnFilters
from tvpdist.noise import FactorCovariance, NoiseRecord, Prior
from tvpdist.noise.factors import error_variances
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.learnt import LearntStart
from tvpdist.noise.outliers import read_series_kinds
from tvpdist.noise.record import read_sigma
from tvpdist.progress import Progress

#: A start whose covariance is multiplied by this says next to nothing.
_VAGUE = 1e6


def by_bayes(request: EstimationTask, choices: Choices, factors: int | None, place: Workplace) -> Found:
    from tvpdist.estimation.bayes.estimate import fit_pooled
    from tvpdist.estimation.shared.noise import can_share

    fits, dynamics, details = fit_pooled(request, choices, place)
    if fits.equations["observed"].max() < 2:
        raise InputError(
            "the noise cannot be estimated: no equation has two observations; give a Noise(sigma, drift)"
        )
    layout = request.panel.layout
    start = LearntStart(fits.start[:, 0], read_blocks(square_blocks(fits.start[:, 1:], layout), "the start"))
    own = replace(noise_from(fits.equations["variance"], fits, layout), start=start, dynamics=dynamics)
    kinds = fits.equations["kind"]
    own = replace(
        own, outliers=choices.outliers, series_kinds=read_series_kinds(kinds) if kinds.any() else None
    )
    if choices.shared and can_share(fits):
        noise, more = _sharing(own, request, fits, choices, factors, place.progress)
        more["still"] = tuple(name for name in details["still"] if name not in more["shared_drift"])
    else:
        noise, more = _only_errors_correlated(own, request, fits, choices, factors)
    if choices.correlation_decay != 1:
        decay, weight = held_out.dynamics(fits.errors, more["shrinkage"], choices.correlation_decay)
        dynamics = dynamics._replace(correlation_decay=decay, correlation_weight=weight)
    return replace(noise, dynamics=dynamics), fits, details | more


def _sharing(
    own: NoiseRecord,
    request: EstimationTask,
    fits: Fits,
    choices: Choices,
    factors: int | None,
    progress: Progress,
) -> tuple[NoiseRecord, dict[str, Any]]:
    from tvpdist.estimation.shared.estimate import ErrorPattern
    from tvpdist.estimation.shared.noise import with_sharing

    def pattern() -> ErrorPattern:
        if choices.sigma == "diagonal":
            return ErrorPattern(None, 1.0, False)
        standardised = fits._replace(equations=fits.equations.copy())
        standardised.equations["variance"] = 1.0
        correlations, details = correlated_sigma(standardised, choices.sigma, factors, validated=True)
        return ErrorPattern(correlations, details.get("shrinkage", 0.0), factors is not None)

    progress.stage("Finding what the equations share", 1)
    found = with_sharing(own, request, fits, pattern)
    progress.advance()
    return found


def _only_errors_correlated(
    own: NoiseRecord, request: EstimationTask, fits: Fits, choices: Choices, factors: int | None
) -> tuple[NoiseRecord, dict[str, Any]]:
    """The start and the drift stay independent across equations, and two corrections make up for that."""
    from tvpdist.estimation.bayes.lasting import without_lasting
    from tvpdist.estimation.bayes.start import with_common_parts

    layout = request.panel.layout
    covariance, more = correlated_sigma(fits, choices.sigma, factors, validated=True)
    loadings = _common_loadings(covariance)
    if layout.components.has_transition:  # the corrections take the coefficients for random walks
        return replace(own, sigma=read_sigma(covariance)), more
    mean = with_common_parts(fits.start[:, 0], fits.sites, layout, loadings)
    if choices.sigma != "diagonal" and fits.drift.any() and not request.panel.lags:
        start = Prior(mean, fits.start[:, 1:])
        filters = OwnFilters(
            layout,
            own.dynamics,
            fits.equations["variance"],
            fits.drift,
            start,
            own.outliers,
            own.series_kinds,
        )
        covariance, share = without_lasting(covariance, loadings, filters, request)
        if share:
            more |= {"shrinkage": 1 - (1 - more.get("shrinkage", 0.0)) * (1 - share), "lasting": True}
    assert own.start is not None
    return replace(own, sigma=read_sigma(covariance), start=own.start._replace(mean=mean)), more


def _common_loadings(sigma: Floats | FactorCovariance) -> Floats:
    """(G, r): the common factors of the errors' correlations. A matrix has its clearly large eigenvalues."""
    deviations = np.sqrt(error_variances(sigma))[:, None]
    if isinstance(sigma, FactorCovariance):
        return sigma.loadings / deviations
    if sigma.ndim == 1:
        return np.zeros((len(sigma), 0))
    values, vectors = np.linalg.eigh(sigma / deviations / deviations.T)
    return vectors[:, values > 1.5] * np.sqrt(values[values > 1.5] - 1)
