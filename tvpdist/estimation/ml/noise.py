"""The noise of the "ml" estimator: each regression's own maximum, and then the errors' correlations.

Volatility, moving correlations and the weights of outliers are not found by maximum likelihood. They come
from a *pilot*, which is the "bayes" estimate, and the likelihood takes them as known.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.estimation.assembly import Estimate, correlated_sigma, noise_from
from tvpdist.estimation.bayes.noise import by_bayes
from tvpdist.estimation.ml.forgetting import fit_forgetting
from tvpdist.estimation.partitions import EstimationTask, Fits, Runtime
from tvpdist.estimation.record import equation_names, learning
from tvpdist.estimation.settings import Choices, unbounded
from tvpdist.estimation.standard import DensePrior, read_scaled, square_blocks, standardised
from tvpdist.estimation.tracking import Tracker
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.noise import NoiseRecord, Prior, noise_of
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.outliers import SeriesKind
from tvpdist.panel.layout import Layout, listed
from tvpdist.progress import Progress

#: A start whose covariance is multiplied by this says next to nothing.
_VAGUE = 1e6


def by_maximum_likelihood(
    task: EstimationTask, choices: Choices, factors: int | None, runtime: Runtime
) -> Estimate:
    layout = task.panel.layout
    count = len(layout.equations)
    pilot = _pilot(task, choices, runtime)
    if pilot is not None:
        tracker = Tracker.first(noise_of(pilot.noise), layout)
        if tracker is not None:
            _, covariances = tracker.through(task.panel, task.scale, runtime.executor)
            task = replace(task, scale=covariances.scale)

    fits = _fit_regressions(task, choices, runtime)
    _borrow_variances(fits.equations, len(task.panel))
    if pilot is not None:
        _take_guesses(fits, pilot.fits, layout)

    sigma, details = correlated_sigma(fits, choices.sigma, factors, validated=False)
    if choices.sigma == "full" and count > 1:
        sigma, details = _maximise_jointly(task, fits, sigma, runtime.progress)
    # The regressions' likelihoods sum to the system's only if nothing ties them together.
    prior = task.prior
    separate_priors = prior is None or (prior.full is None and prior.common is None)
    if count == 1 or (choices.sigma == "diagonal" and separate_priors):
        llf = float(fits.equations["llf"].sum())
        details["llf"] = llf if np.isfinite(llf) else None

    noise = noise_from(sigma, fits, layout)
    if pilot is not None and pilot.noise.dynamics.correlation_decay < 1:
        details.pop("llf", None)
    if pilot is not None and pilot.noise.tracked:
        noise = replace(
            noise,
            dynamics=pilot.noise.dynamics,
            pilot=pilot.noise.as_pilot(),
            outliers=pilot.noise.outliers,
            series_kinds=pilot.noise.series_kinds,
        )
        details["degrees_of_freedom"] = pilot.details.get("degrees_of_freedom")
    return Estimate(noise, fits, details)


def _pilot(task: EstimationTask, choices: Choices, runtime: Runtime) -> Estimate | None:
    """None if the errors' covariance is to be constant, and no value is to lose weight."""
    if choices.volatility == 1 and choices.correlation_decay == 1 and choices.outliers is None:
        return None
    simpler = choices._replace(sigma="diagonal" if choices.correlation_decay == 1 else "shrinkage")
    pilot = by_bayes(replace(task, drift="diagonal"), simpler, None, runtime)
    return pilot._replace(noise=_vague_where_absent(pilot.noise, pilot.fits))


def _vague_where_absent(pilot: NoiseRecord, fits: Fits) -> NoiseRecord:
    """The job will know nothing of an absent series at first, so its own filter must not either."""
    absent = fits.equations["kind"] == SeriesKind.ABSENT
    if not absent.any():
        return pilot
    assert pilot.start is not None
    factors = np.where(absent, _VAGUE, 1.0)
    blocks = [factor * block for factor, block in zip(factors, pilot.start.covariance, strict=True)]
    return replace(pilot, start=pilot.start._replace(covariance=read_blocks(blocks, "the start")))


def _fit_regressions(task: EstimationTask, choices: Choices, runtime: Runtime) -> Fits:
    from tvpdist.estimation.ml.separate import fit_separately

    with_errors = choices.sigma != "diagonal"
    if choices.forgetting is not None:
        return fit_forgetting(task, choices.forgetting, with_errors, runtime)
    if task.panel.layout.components:
        from tvpdist.estimation.ml.components import fit_components

        return fit_components(task, with_errors, runtime)
    return fit_separately(task, with_errors, runtime)


def _borrow_variances(equations: np.ndarray, periods: int) -> None:
    """An equation with no observation to spare says nothing of its noise; it gets the others' median."""
    saturated = equations["observed"] == equations["rank"]
    if saturated.all():
        sample = "1 period" if periods == 1 else f"{periods} periods"
        raise InputError(
            f"the noise cannot be estimated from {sample}: no equation "
            "has more observations than coefficients; give a Noise(sigma, drift)"
        )
    if saturated.any():
        lenders = ~saturated if equations["exact"].all() else ~equations["exact"]
        equations["variance"][saturated] = np.median(equations["variance"][lenders])


def _take_guesses(fits: Fits, guesses: Fits, layout: Layout) -> None:
    """The likelihood says nothing of a series that has yet to learn its variance. The pilot has a guess."""
    guessed = learning(guesses)
    columns = np.repeat(guessed, layout.widths)
    for field in ("variance", "kind", "zero"):
        fits.equations[field][guessed] = guesses.equations[field][guessed]
    fits.equations["llf"][guessed] = np.nan
    fits.drift[columns] = guesses.drift[columns]
    fits.persistence[columns] = guesses.persistence[columns]


def _maximise_jointly(
    task: EstimationTask, fits: Fits, sigma: Floats, progress: Progress
) -> tuple[Floats, dict[str, Any]]:
    """Go on from `fits`, which are overwritten, to the maximum of the system's likelihood."""
    from tvpdist.estimation.ml.joint import maximise_jointly

    layout = task.panel.layout
    equations = fits.equations
    freedom = equations["observed"] - equations["rank"]
    if freedom.min() < len(freedom):
        raise unbounded(
            f"there are {len(freedom)} equations, but {layout.equations[freedom.argmin()]!r} has only "
            f"{freedom.min()} more observations than coefficients"
        )
    if equations["exact"].any():
        raise unbounded(f"the regressors fit {listed(equation_names(layout, equations['exact']))} exactly")
    y, x = read_scaled(task.panel, task.scale)
    designs = np.split(x.T, layout.offsets[1:-1])
    regressions = [standardised(y.T[i : i + 1], design[None]) for i, design in enumerate(designs)]
    prior = None if task.prior is None else _dense_prior(task.prior, layout)
    progress.stage("Maximising the joint likelihood", 300)

    def advance() -> None:
        progress.total = max(progress.total, progress.done + 20)
        progress.advance()

    with one_thread():
        best = maximise_jointly(regressions, task.drifting, task.drift, sigma, fits.drift, prior, advance)
    if best.unbounded:
        raise unbounded(
            "a combination of the equations can be fitted without error, as with shares that sum to one"
        )
    fits.drift[:] = best.drift
    equations["zero"] = best.zero_sigma
    equations["iterations"] = best.iterations
    equations["converged"] = best.converged
    log_scale = 0.0 if task.scale is None else np.log(task.scale).sum(where=~np.isnan(y))
    return best.sigma, {"llf": float(best.llf - log_scale)}


def _dense_prior(prior: Prior, layout: Layout) -> DensePrior:
    from scipy.linalg import block_diag

    cov = block_diag(*square_blocks(prior.blocks, layout)) if prior.full is None else prior.full
    if prior.common is not None:
        cov = cov + prior.common @ prior.common.T
    return DensePrior(prior.mean, cov)
