"""What an estimation records of itself, and what it warns of."""

from typing import Any

import numpy as np

from tvpdist.arrays import Flags
from tvpdist.errors import warn
from tvpdist.estimation.partitions import EstimationTask, Fits
from tvpdist.estimation.roles import Roles, drift_groups, shown_name
from tvpdist.estimation.standard import LEAST_FREEDOM
from tvpdist.noise import Estimation
from tvpdist.noise.learnt import Dynamics
from tvpdist.noise.outliers import SeriesKind
from tvpdist.panel.layout import INTERCEPTS, Layout, listed
from tvpdist.panel.panel import Panel
from tvpdist.progress import Progress


def record_for(task: EstimationTask, fits: Fits, kind: str, factors: int) -> Estimation:
    """The fields that follow from the fits. `kind` is that of sigma."""
    layout = task.panel.layout
    equations = fits.equations
    short = equations["observed"] - equations["rank"] < LEAST_FREEDOM
    drifting = task.drifting & np.repeat(~short, layout.widths)
    of_sigma = _sigma_parameters(kind, len(equations), factors)
    of_drift = _drift_parameters(task.drift, layout, drifting)
    diffuse = task.prior is None or bool(layout.components)
    return Estimation(
        sigma=kind,
        drift=task.drift,
        parameters=int(of_sigma + of_drift),
        nobs=int(equations["observed"].sum()),
        diffuse=int(equations["rank"].sum()) if diffuse else 0,
        iterations=int(equations["iterations"].max()),
        not_converged=equation_names(layout, ~equations["converged"]),
        zero_drift=_zero_drifts(fits, layout, drifting),
        zero_sigma=equation_names(layout, equations["zero"]),
        too_short=equation_names(layout, short),
        learning=equation_names(layout, learning(fits)),
    )


def _sigma_parameters(kind: str, count: int, factors: int) -> int:
    dense = count * (count + 1) // 2
    if kind in ("shrinkage", "full"):
        return dense
    # Variances and loadings, less the rotations of the factors.
    return min(count * (factors + 1) - factors * (factors - 1) // 2, dense)


def _drift_parameters(kind: str, layout: Layout, drifting: Flags) -> int:
    """The variances, covariances and persistences that were estimated."""
    if layout.components:
        roles = Roles.of(layout)
        groups = drift_groups(roles, layout.offsets, kind == "scalar")
        return len(np.unique(groups[drifting])) + int(np.count_nonzero(drifting & roles.deviation))
    by_equation = np.add.reduceat(drifting, layout.offsets[:-1], dtype=int)
    if kind == "scalar":
        return int(np.count_nonzero(by_equation))
    if kind == "full":
        return int((by_equation * (by_equation + 1) // 2).sum())
    return int(by_equation.sum())


def _zero_drifts(fits: Fits, layout: Layout, drifting: Flags) -> tuple[tuple[str, str], ...]:
    """(equation, regressor) for each drift variance that was estimated as zero. A season is named once."""
    owners = np.repeat(np.arange(len(layout.widths)), layout.widths)
    zero = drifting & (fits.drift[np.arange(len(owners)), layout.within] == 0)
    names = [
        (str(layout.equations[i]), shown_name(layout.regressors[i][j], layout))
        for i, j in zip(owners[zero].tolist(), layout.within[zero].tolist(), strict=True)
    ]
    return tuple(dict.fromkeys(names))


def recorded_decays(dynamics: Dynamics) -> dict[str, Any]:
    """The record's fields for the variances and the correlations, as far as these move."""
    decays = {"volatility": dynamics.decay, "correlation_decay": dynamics.correlation_decay}
    return {name: decay for name, decay in decays.items() if decay < 1}


def learning(fits: Fits) -> Flags:
    """The series whose variances are a guess, and will be learnt as their values arrive."""
    return np.isin(fits.equations["kind"], [SeriesKind.ABSENT, SeriesKind.CONSTANT])


def equation_names(layout: Layout, chosen: Flags) -> tuple[str, ...]:
    return tuple(str(layout.equations[i]) for i in np.flatnonzero(chosen))


def announce(record: Estimation, fits: Fits, panel: Panel, progress: Progress) -> None:
    """Say how the noise was found, and warn of what makes it doubtful."""
    line = f"Noise: {record.method}"
    if record.automatic and record.sigma == "factor":
        line += f"; the panel has {len(panel.layout.equations):,} equations and {len(panel):,} periods"
    progress.say(line)
    if record.not_converged:
        warn(
            f"maximum likelihood did not converge for {listed(record.not_converged)}",
            RuntimeWarning,
        )
    collapsed = equation_names(panel.layout, fits.equations["zero"] & ~fits.equations["exact"])
    # With an intercept that reverts, this is the ordinary regression with AR(1) errors.
    if collapsed and not set(INTERCEPTS) & set(panel.layout.components.reverting):
        warn(
            f"maximum likelihood gave all the noise of {listed(collapsed)} to the drift, so the error "
            'variance is zero and the bands are too narrow; use estimator="bayes"',
            RuntimeWarning,
        )
    if record.too_short and (record.estimator == "bayes" or record.learning):
        message = (
            f"too few observations to estimate the noise of {listed(record.too_short)}: it is taken to be "
            "like that of the other equations, if there are any, and is a guess"
        )
        if record.learning:
            message += "; the variance will be learnt as values arrive"
        warn(message, RuntimeWarning)
    elif record.too_short:
        warn(
            f"too few observations to estimate the drift of {listed(record.too_short)}: it is set to "
            "zero, and the error variance is a guess",
            RuntimeWarning,
        )
