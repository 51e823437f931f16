"""`estimate_noise`: each regression's own variances first, and then what ties the equations together."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.errors import InputError, warn
from tvpdist.estimation import held_out
from tvpdist.estimation.forgetting import fit_forgetting
from tvpdist.estimation.partitions import EstimationTask, Fits, Workplace
from tvpdist.estimation.roles import Roles, drift_groups, shown_name
from tvpdist.estimation.settings import Choices, choices_for, drifting_columns, unbounded
from tvpdist.estimation.shrinkage import shrunk_correlations
from tvpdist.estimation.standard import LEAST_FREEDOM, Belief, read_scaled, square_blocks, standardised
from tvpdist.estimation.tracking import OwnFilters, Tracker
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.memory import require
from tvpdist.noise import Estimation, FactorCovariance, Noise, NoiseRecord, Prior, checked, noise_of
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.factors import error_variances
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.learnt import Dynamics, LearntStart
from tvpdist.noise.names import Names
from tvpdist.noise.outliers import SeriesKind, read_series_kinds
from tvpdist.noise.persistence import Persistence
from tvpdist.noise.record import read_sigma
from tvpdist.panel.layout import INTERCEPTS, Layout, listed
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
        noise, fits, details = (_by_bayes if choices.bayes else _by_ml)(request, choices, factors, place)
    finally:
        progress.close()
    if choices.forgetting is not None:
        noise, request = _with_forgetting(noise, choices.forgetting), replace(request, drifting=~drifting)
        details |= {"forgetting": choices.forgetting, "still": (), "shared_drift": ()}
    record = _record(request, fits, choices.sigma, details.get("factors", 0))
    record = replace(record, automatic=sigma == "auto", constant=held, **details, **_moves(noise.dynamics))
    _tell(record, _named(layout, fits.equations["zero"] & ~fits.equations["exact"]), panel, progress)
    noise = replace(noise, estimation=record, degrees_of_freedom=record.degrees_of_freedom)
    noise = noise.with_scale(scale)
    if constraints is not None:
        from tvpdist.estimation.constrained import under_constraints

        noise = under_constraints(noise, constraints, panel, prior, drifting)
    return noise_of(noise)


Found = tuple[NoiseRecord, Fits, dict[str, Any]]


def _by_ml(request: EstimationTask, choices: Choices, factors: int | None, place: Workplace) -> Found:
    """What moves follows the filters of a pilot, the "bayes" estimate, and is known to the likelihood."""
    from tvpdist.estimation.separate import fit_separately

    panel, prior, kind = request.panel, request.prior, choices.sigma
    count, pilot, dynamics = len(panel.layout.equations), None, Dynamics()
    if choices.volatility != 1 or choices.correlation_decay != 1 or choices.outliers is not None:
        simple = choices._replace(sigma="diagonal" if choices.correlation_decay == 1 else "shrinkage")
        pilot, guesses, pilot_details = _by_bayes(replace(request, drift="diagonal"), simple, None, place)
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
    covariance, details = _correlated(fits, kind, factors, validated=False)
    if kind == "full" and count > 1:
        covariance, details = _maximise_jointly(request, fits, covariance, place.progress)
    if count == 1 or (
        kind == "diagonal" and (prior is None or (prior.full is None and prior.common is None))
    ):
        llf = float(fits.equations["llf"].sum())
        details["llf"] = llf if np.isfinite(llf) else None
    if dynamics.correlation_decay < 1:
        details.pop("llf", None)
    noise = _estimated(covariance, fits, panel.layout)
    if pilot is not None and pilot.tracked:
        noise = replace(noise, dynamics=dynamics, pilot=pilot.as_pilot())
        noise = replace(noise, outliers=pilot.outliers, series_kinds=pilot.series_kinds)
        details["degrees_of_freedom"] = pilot_details.get("degrees_of_freedom")
    return noise, fits, details


def _learning(fits: Fits) -> Flags:
    """The series whose variances are a guess, and will be learnt as their values arrive."""
    return np.isin(fits.equations["kind"], [SeriesKind.ABSENT, SeriesKind.CONSTANT])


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
    learning = _learning(guesses)
    columns = np.repeat(learning, layout.widths)
    for field in ("variance", "kind", "zero"):
        fits.equations[field][learning] = guesses.equations[field][learning]
    fits.equations["llf"][learning] = np.nan
    fits.drift[columns] = guesses.drift[columns]
    fits.persistence[columns] = guesses.persistence[columns]


def _estimated(sigma: Floats | FactorCovariance, fits: Fits, layout: Layout) -> NoiseRecord:
    drift = read_blocks(square_blocks(fits.drift, layout), "drift")
    persistence = None
    if layout.components.reverting:
        persistence = Persistence.of(fits.persistence[layout.places.reverting], layout)
    return NoiseRecord(read_sigma(sigma), drift, Names.of(layout), persistence=persistence)


def _with_forgetting(noise: NoiseRecord, forgetting: float) -> NoiseRecord:
    """Forgetting in place of the noise's drift, which serves on in the filters that follow the volatility."""
    pilot = (noise.pilot or noise.as_pilot()) if noise.tracked else None
    zeros = [0 * block for block in noise.drift] if isinstance(noise.drift, list) else 0 * noise.drift
    noise = replace(noise, drift=read_blocks(zeros, "drift"), common_drift=None)
    return replace(noise, forgetting=forgetting, pilot=pilot)


def _by_bayes(request: EstimationTask, choices: Choices, factors: int | None, place: Workplace) -> Found:
    from tvpdist.estimation.bayes.estimate import fit_pooled
    from tvpdist.estimation.shared.noise import can_share

    fits, dynamics, details = fit_pooled(request, choices, place)
    if fits.equations["observed"].max() < 2:
        raise InputError(
            "the noise cannot be estimated: no equation has two observations; give a Noise(sigma, drift)"
        )
    layout = request.panel.layout
    start = LearntStart(fits.start[:, 0], read_blocks(square_blocks(fits.start[:, 1:], layout), "the start"))
    own = replace(_estimated(fits.equations["variance"], fits, layout), start=start, dynamics=dynamics)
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
        correlations, details = _correlated(standardised, choices.sigma, factors, validated=True)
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
    covariance, more = _correlated(fits, choices.sigma, factors, validated=True)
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


def _moves(dynamics: Dynamics) -> dict[str, Any]:
    """What the record says of them."""
    decays = {"volatility": dynamics.decay, "correlation_decay": dynamics.correlation_decay}
    return {name: decay for name, decay in decays.items() if decay < 1}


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


def _correlated(fits: Fits, kind: str, factors: int | None, validated: bool) -> tuple[Any, dict[str, Any]]:
    """Sigma with each regression's own variance and the errors' correlations, and what to record of it.

    If `validated`, periods that are held out decide on the shrinkage or the number of factors.
    """
    variances = fits.equations["variance"]
    deviations = np.sqrt(variances)
    if kind == "diagonal":
        return variances, {}
    if kind == "factor":
        from tvpdist.estimation.factors import factor_correlations, held_out_factors

        if validated and factors is None and (splits := held_out.splits(fits.errors)):
            factors = held_out_factors(fits.errors, *splits[0])
        loadings, specific, _ = factor_correlations(fits.errors, factors)
        return FactorCovariance(loadings * deviations[:, None], specific * variances), {
            "factors": loadings.shape[1]
        }
    correlations, share = (held_out.correlations if validated else shrunk_correlations)(fits.errors)
    return correlations * np.outer(deviations, deviations), {
        "shrinkage": share
    } if kind == "shrinkage" else {}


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
        raise unbounded(f"the regressors fit {listed(_named(layout, equations['exact']))} exactly")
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


def _named(layout: Layout, chosen: Flags) -> tuple[str, ...]:
    return tuple(str(layout.equations[i]) for i in np.flatnonzero(chosen))


def _record(request: EstimationTask, fits: Fits, kind: str, factors: int) -> Estimation:
    layout, equations = request.panel.layout, fits.equations
    count, starts = len(equations), layout.offsets[:-1]
    short = equations["observed"] - equations["rank"] < LEAST_FREEDOM
    drifting = request.drifting & np.repeat(~short, layout.widths)
    moving = np.add.reduceat(drifting, starts, dtype=int)
    of_drift = {"diagonal": moving, "scalar": moving > 0, "full": moving * (moving + 1) // 2}[request.drift]
    if layout.components:
        roles = Roles.of(layout)
        groups = drift_groups(roles, layout.offsets, request.drift == "scalar")
        of_drift = np.array([len(np.unique(groups[drifting])), np.count_nonzero(drifting & roles.deviation)])
    dense, of_factors = count * (count + 1) // 2, count * (factors + 1) - factors * (factors - 1) // 2
    of_sigma = dense if kind in ("shrinkage", "full") else min(of_factors, dense)
    owners = np.repeat(np.arange(count), layout.widths)
    places = np.arange(len(owners)) - starts[owners]
    zero = drifting & (fits.drift[np.arange(len(owners)), places] == 0)
    without_drift = [
        (str(layout.equations[i]), shown_name(layout.regressors[i][j], layout))
        for i, j in zip(owners[zero].tolist(), places[zero].tolist(), strict=True)
    ]
    return Estimation(
        sigma=kind,
        drift=request.drift,
        parameters=int(of_sigma + of_drift.sum()),
        nobs=int(equations["observed"].sum()),
        diffuse=int(equations["rank"].sum()) * (request.prior is None or bool(layout.components)),
        iterations=int(equations["iterations"].max()),
        not_converged=_named(layout, ~equations["converged"]),
        zero_drift=tuple(dict.fromkeys(without_drift)),
        zero_sigma=_named(layout, equations["zero"]),
        too_short=_named(layout, short),
        learning=_named(layout, _learning(fits)),
    )


def _tell(record: Estimation, collapsed: tuple[str, ...], panel: Panel, progress: Progress) -> None:
    wide = record.automatic and record.sigma == "factor"
    progress.say(
        f"Noise: {record.method}"
        + f"; the panel has {len(panel.layout.equations):,} equations and {len(panel):,} periods" * wide
    )
    if record.not_converged:
        warn(
            f"maximum likelihood did not converge for {listed(record.not_converged)}",
            RuntimeWarning,
        )
    # With an intercept that reverts, this is the ordinary regression with AR(1) errors.
    if collapsed and not set(INTERCEPTS) & set(panel.layout.components.reverting):
        warn(
            f"maximum likelihood gave all the noise of {listed(collapsed)} to the drift, so the error "
            'variance is zero and the bands are too narrow; use estimator="bayes"',
            RuntimeWarning,
        )
    if record.too_short and (record.estimator == "bayes" or record.learning):
        warn(
            f"too few observations to estimate the noise of {listed(record.too_short)}: it is taken to be "
            "like that of the other equations, if there are any, and is a guess"
            + "; the variance will be learnt as values arrive"
            * bool(record.learning),
            RuntimeWarning,
        )
    elif record.too_short:
        warn(
            f"too few observations to estimate the drift of {listed(record.too_short)}: it is set to "
            "zero, and the error variance is a guess",
            RuntimeWarning,
        )
