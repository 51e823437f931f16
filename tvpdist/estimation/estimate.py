"""`estimate_noise`: each regression's own variances first, and then what ties the equations together."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.errors import InputError
from tvpdist.estimation.settings import DRIFTS, check_choice, drifting_columns, sigma_kind, unbounded
from tvpdist.estimation.shrinkage import shrunk_correlations
from tvpdist.estimation.standard import LEAST_FREEDOM, Belief, read_scaled, standardised
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.memory import require
from tvpdist.noise import Estimation, FactorCovariance, Noise, Prior, checked
from tvpdist.noise.names import Names
from tvpdist.panel.layout import Layout, listed
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from tvpdist.estimation.separate import EstimationTask, Fits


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
) -> Noise:
    """The noise that the data suggest. A known `scale` of the errors is allowed for and kept."""
    layout, progress = panel.layout, progress or Progress(False)
    count, periods = len(layout.equations), len(panel)
    kind = sigma_kind(sigma, factors, count, periods)
    check_choice("drift", drift, DRIFTS)
    drifting, held = drifting_columns(layout, constant)
    if scale is not None:
        scale = checked(Noise(np.ones(count), 0.0, scale), layout, periods).scale
    _check_memory(kind, panel, memory)

    from tvpdist.estimation.separate import EstimationTask, fit_separately

    request, joint = EstimationTask(panel, drift, drifting, prior, scale), kind == "full" and count > 1
    try:
        fits = fit_separately(request, kind != "diagonal", executor or Executor(), progress, memory)
        _borrow_variances(fits.equations, periods)
        covariance, details = _correlated(fits, kind, factors)
        if joint:
            covariance, details = _maximise_jointly(request, fits, covariance, progress)
    finally:
        progress.close()
    if count == 1 or (kind == "diagonal" and (prior is None or prior.full is None)):
        llf = float(fits.equations["llf"].sum())
        details["llf"] = llf if np.isfinite(llf) else None
    record = replace(
        _record(request, fits, kind, details.get("factors", 0)),
        automatic=sigma == "auto",
        constant=held,
        **details,
    )
    _tell(record, layout, periods, progress)
    noise = Noise._estimated(covariance, _blocks(fits.drift, layout), Names.of(layout), record)
    return noise._with_scale(scale)


def _check_memory(kind: str, panel: Panel, memory: int | None) -> None:
    count, size = len(panel.layout.equations), int(panel.layout.offsets[-1])
    needed, remedy = 8 * 3 * len(panel) * count * (kind != "diagonal"), "use sigma='diagonal'"
    if kind in ("shrinkage", "full"):
        needed, remedy = needed + 8 * 10 * count**2, "use sigma='factor'"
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


def _correlated(fits: "Fits", kind: str, factors: int | None) -> tuple[Any, dict[str, Any]]:
    """Sigma with each regression's own variance and the errors' correlations, and what to record of it."""
    variances = fits.equations["variance"]
    deviations = np.sqrt(variances)
    if kind == "diagonal":
        return variances, {}
    if kind == "factor":
        from tvpdist.estimation.factors import factor_correlations

        loadings, specific, _ = factor_correlations(fits.errors, factors)
        return FactorCovariance(loadings * deviations[:, None], specific * variances), {
            "factors": loadings.shape[1]
        }
    correlations, share = shrunk_correlations(fits.errors)
    return correlations * np.outer(deviations, deviations), {
        "shrinkage": share
    } if kind == "shrinkage" else {}


def _maximise_jointly(
    request: "EstimationTask", fits: "Fits", sigma: Floats, progress: Progress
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
        belief = Belief(
            prior.mean, block_diag(*_blocks(prior.blocks, layout)) if prior.full is None else prior.full
        )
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


def _blocks(rows: Floats, layout: Layout) -> Floats | list[Floats]:
    """Views of each equation's square block."""
    if (layout.widths == rows.shape[1]).all():
        return rows.reshape(-1, rows.shape[1], rows.shape[1])
    return [block[:, : len(block)] for block in np.split(rows, layout.offsets[1:-1])]


def _named(layout: Layout, chosen: Flags) -> tuple[str, ...]:
    return tuple(str(layout.equations[i]) for i in np.flatnonzero(chosen))


def _record(request: "EstimationTask", fits: "Fits", kind: str, factors: int) -> Estimation:
    layout, equations = request.panel.layout, fits.equations
    count, starts = len(equations), layout.offsets[:-1]
    short = equations["observed"] - equations["rank"] < LEAST_FREEDOM
    drifting = request.drifting & np.repeat(~short, layout.widths)
    moving = np.add.reduceat(drifting, starts, dtype=int)
    of_drift = {"diagonal": moving, "scalar": moving > 0, "full": moving * (moving + 1) // 2}[request.drift]
    dense, of_factors = count * (count + 1) // 2, count * (factors + 1) - factors * (factors - 1) // 2
    of_sigma = dense if kind in ("shrinkage", "full") else min(of_factors, dense)
    owners = np.repeat(np.arange(count), layout.widths)
    places = np.arange(len(owners)) - starts[owners]
    zero = drifting & (fits.drift[np.arange(len(owners)), places] == 0)
    return Estimation(
        sigma=kind,
        drift=request.drift,
        parameters=int(of_sigma + of_drift.sum()),
        nobs=int(equations["observed"].sum()),
        diffuse=int(equations["rank"].sum()) * (request.prior is None),
        iterations=int(equations["iterations"].max()),
        not_converged=_named(layout, ~equations["converged"]),
        zero_drift=tuple(
            (str(layout.equations[i]), str(layout.regressors[i][j]))
            for i, j in zip(owners[zero].tolist(), places[zero].tolist(), strict=True)
        ),
        zero_sigma=_named(layout, equations["zero"]),
        too_short=_named(layout, short),
    )


def _tell(record: Estimation, layout: Layout, periods: int, progress: Progress) -> None:
    wide = record.automatic and record.sigma == "factor"
    progress.say(
        f"Noise: {record.method}"
        + f"; the panel has {len(layout.equations):,} equations and {periods:,} periods" * wide
    )
    if record.not_converged:
        warnings.warn(
            f"maximum likelihood did not converge for {listed(record.not_converged)}",
            RuntimeWarning,
            stacklevel=4,
        )
    if record.too_short:
        warnings.warn(
            f"too few observations to estimate the drift of {listed(record.too_short)}: it is set to "
            "zero, and the error variance is a guess",
            RuntimeWarning,
            stacklevel=4,
        )
