"""`estimate_noise`: each regression's own variances first, and then what ties the equations together."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.estimation.assembly import Found, correlated_sigma, noise_from
from tvpdist.estimation.bayes.noise import by_bayes
from tvpdist.estimation.forgetting import fit_forgetting
from tvpdist.estimation.partitions import EstimationTask, Fits, Workplace
from tvpdist.estimation.record import equation_names, learning, record_for, recorded_decays, tell
from tvpdist.estimation.settings import Choices, choices_for, drifting_columns, unbounded
from tvpdist.estimation.standard import Belief, read_scaled, square_blocks, standardised
from tvpdist.estimation.tracking import Tracker
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.memory import require
from tvpdist.noise import Noise, NoiseRecord, Prior, checked, noise_of
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.learnt import Dynamics
from tvpdist.noise.outliers import SeriesKind
from tvpdist.panel.layout import Layout, listed
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress
from tvpdist.store.estimates import Estimates

#: A start whose covariance is multiplied by this says next to nothing.
_VAGUE = 1e6


def estimate_noise(
    panel: Panel,
    sigma: str = "auto",
    drift: str = "diagonal",
    constant: Iterable[Any] = (),
    factors: int | None = None,
    *,
    prior: Prior | None = None,
    scale: Any = None,
    executor: Executor | None = None,
    memory: int | None = None,
    progress: Progress | None = None,
    kept: Estimates | None = None,
    constraints: Constraints | None = None,
    **settings: Any,
) -> Noise:
    """The noise that the data suggest. A known `scale` of the errors is allowed for and kept.

    The other `settings` are `estimator`, `volatility`, `correlation_decay`, `forgetting`, `outliers` and
    `shared`.
    """
    layout, progress = panel.layout, progress or Progress(False)
    count, periods = len(layout.equations), len(panel)
    drifting, held = drifting_columns(layout, constant)
    settings |= kept.as_begun if kept else {}
    choices = choices_for(
        panel, {"sigma": sigma, "drift": drift, "constant": held, "factors": factors, **settings}
    )
    if scale is not None:
        scale = checked(Noise(np.ones(count), 0.0, scale), layout, periods).scale
    _check_memory(choices, panel, memory)
    request = EstimationTask(panel, drift, drifting, prior, scale)
    place = Workplace(executor or Executor(), memory, progress, kept or Estimates())
    try:
        noise, fits, details = (by_bayes if choices.bayes else _by_ml)(request, choices, factors, place)
    finally:
        progress.close()
    if choices.forgetting is not None:
        noise, request = _with_forgetting(noise, choices.forgetting), replace(request, drifting=~drifting)
        details |= {"forgetting": choices.forgetting, "still": (), "shared_drift": ()}
    record = record_for(request, fits, choices.sigma, details.get("factors", 0))
    record = replace(
        record, automatic=sigma == "auto", constant=held, **details, **recorded_decays(noise.dynamics)
    )
    tell(record, equation_names(layout, fits.equations["zero"] & ~fits.equations["exact"]), panel, progress)
    noise = replace(noise, estimation=record, degrees_of_freedom=record.degrees_of_freedom)
    noise = noise.with_scale(scale)
    if constraints is not None:
        from tvpdist.estimation.constrained import under_constraints

        noise = under_constraints(noise, constraints, panel, prior, drifting)
    return noise_of(noise)


def _by_ml(request: EstimationTask, choices: Choices, factors: int | None, place: Workplace) -> Found:
    """What moves follows the filters of a pilot, the "bayes" estimate, and is known to the likelihood."""
    from tvpdist.estimation.separate import fit_separately

    panel, prior, kind = request.panel, request.prior, choices.sigma
    count, pilot, dynamics = len(panel.layout.equations), None, Dynamics()
    if choices.volatility != 1 or choices.correlation_decay != 1 or choices.outliers is not None:
        simple = choices._replace(sigma="diagonal" if choices.correlation_decay == 1 else "shrinkage")
        pilot, guesses, pilot_details = by_bayes(replace(request, drift="diagonal"), simple, None, place)
        pilot = _vague_where_absent(pilot, guesses, panel.layout)
        dynamics = pilot.dynamics
        if tracker := Tracker.first(noise_of(pilot), panel.layout):
            moving = tracker.through(panel, request.scale, place.executor)[1]
            request = replace(request, scale=moving.scale)
    if choices.forgetting is not None:
        fits = fit_forgetting(request, choices.forgetting, kind != "diagonal", place)
    elif panel.layout.components:
        from tvpdist.estimation.components import fit_components

        fits = fit_components(request, kind != "diagonal", place)
    else:
        fits = fit_separately(request, kind != "diagonal", place)
    _borrow_variances(fits.equations, len(panel))
    if pilot is not None:
        _take_guesses(fits, guesses, panel.layout)
    covariance, details = correlated_sigma(fits, kind, factors, validated=False)
    if kind == "full" and count > 1:
        covariance, details = _maximise_jointly(request, fits, covariance, place.progress)
    if count == 1 or (
        kind == "diagonal" and (prior is None or (prior.full is None and prior.common is None))
    ):
        llf = float(fits.equations["llf"].sum())
        details["llf"] = llf if np.isfinite(llf) else None
    if dynamics.correlation_decay < 1:
        details.pop("llf", None)
    noise = noise_from(covariance, fits, panel.layout)
    if pilot is not None and pilot.tracked:
        noise = replace(noise, dynamics=dynamics, pilot=pilot.as_pilot())
        noise = replace(noise, outliers=pilot.outliers, series_kinds=pilot.series_kinds)
        details["degrees_of_freedom"] = pilot_details.get("degrees_of_freedom")
    return noise, fits, details


def _vague_where_absent(pilot: NoiseRecord, fits: Fits, layout: Layout) -> NoiseRecord:
    """The job will know nothing of an absent series at first, so its own filter must not either."""
    absent = fits.equations["kind"] == SeriesKind.ABSENT
    if not absent.any():
        return pilot
    assert pilot.start is not None
    factors = np.where(absent, _VAGUE, 1.0)
    blocks = [factor * block for factor, block in zip(factors, pilot.start.covariance, strict=True)]
    return replace(pilot, start=pilot.start._replace(covariance=read_blocks(blocks, "the start")))


def _take_guesses(fits: Fits, guesses: Fits, layout: Layout) -> None:
    """The likelihood says nothing of a series that has yet to learn its variance. The pilot has a guess."""
    guessed = learning(guesses)
    columns = np.repeat(guessed, layout.widths)
    for field in ("variance", "kind", "zero"):
        fits.equations[field][guessed] = guesses.equations[field][guessed]
    fits.equations["llf"][guessed] = np.nan
    fits.drift[columns] = guesses.drift[columns]
    fits.persistence[columns] = guesses.persistence[columns]


def _with_forgetting(noise: NoiseRecord, forgetting: float) -> NoiseRecord:
    """Forgetting in place of the noise's drift, which serves on in the filters that follow the volatility."""
    pilot = (noise.pilot or noise.as_pilot()) if noise.tracked else None
    zeros = [0 * block for block in noise.drift] if isinstance(noise.drift, list) else 0 * noise.drift
    noise = replace(noise, drift=read_blocks(zeros, "drift"), common_drift=None)
    return replace(noise, forgetting=forgetting, pilot=pilot)


def _check_memory(choices: Choices, panel: Panel, memory: int | None) -> None:
    kind, count, size = choices.sigma, len(panel.layout.equations), int(panel.layout.offsets[-1])
    needed, remedy = 8 * 3 * len(panel) * count * (kind != "diagonal"), "use sigma='diagonal'"
    if kind in ("shrinkage", "full"):
        needed, remedy = needed + 8 * 10 * count**2, "use sigma='factor'"
    if choices.correlation_decay != 1:
        needed, remedy = needed + 8 * 4 * len(panel) * count**2, "use correlation_decay='constant'"
    if kind == "full":
        needed += 8 * (len(panel) * count * (count + 3 * size) + 8 * size**2 + 70 * count**2)
    require(needed, memory, f"estimating sigma={kind!r} for {count:,} equations", remedy)


def _borrow_variances(equations: np.ndarray, periods: int) -> None:
    """An equation with no observation to spare says nothing of its noise; it gets the others' median."""
    silent = equations["observed"] == equations["rank"]
    if silent.all():
        raise InputError(
            f"the noise cannot be estimated from {periods} period{'s' * (periods != 1)}: no equation "
            "has more observations than coefficients; give a Noise(sigma, drift)"
        )
    if silent.any():
        lenders = ~silent if equations["exact"].all() else ~equations["exact"]
        equations["variance"][silent] = np.median(equations["variance"][lenders])


def _maximise_jointly(
    request: EstimationTask, fits: Fits, sigma: Floats, progress: Progress
) -> tuple[Floats, dict[str, Any]]:
    """Go on from `fits`, which are overwritten, to the maximum of the system's likelihood."""
    from scipy.linalg import block_diag

    from tvpdist.estimation.joint import maximise_jointly

    layout, prior, equations = request.panel.layout, request.prior, fits.equations
    freedom, cuts = equations["observed"] - equations["rank"], layout.offsets[1:-1]
    if freedom.min() < len(freedom):
        raise unbounded(
            f"there are {len(freedom)} equations, but {layout.equations[freedom.argmin()]!r} has only "
            f"{freedom.min()} more observations than coefficients"
        )
    if equations["exact"].any():
        raise unbounded(f"the regressors fit {listed(equation_names(layout, equations['exact']))} exactly")
    y, x = read_scaled(request.panel, request.scale)
    regressions = [standardised(y.T[i : i + 1], own[None]) for i, own in enumerate(np.split(x.T, cuts))]
    belief = None
    if prior is not None:
        own = block_diag(*square_blocks(prior.blocks, layout)) if prior.full is None else prior.full
        belief = Belief(prior.mean, own if prior.common is None else own + prior.common @ prior.common.T)
    progress.stage("Maximising the joint likelihood", 300)

    def advance() -> None:
        progress.total = max(progress.total, progress.done + 20)
        progress.advance()

    with one_thread():
        best = maximise_jointly(
            regressions, request.drifting, request.drift, sigma, fits.drift, belief, advance
        )
    if best.unbounded:
        raise unbounded(
            "a combination of the equations can be fitted without error, as with shares that sum to one"
        )
    fits.drift[:], equations["zero"] = best.drift, best.zero_sigma
    equations["iterations"], equations["converged"] = best.iterations, best.converged
    scaling = 0.0 if request.scale is None else np.log(request.scale).sum(where=~np.isnan(y))
    return best.sigma, {"llf": float(best.llf - scaling)}
