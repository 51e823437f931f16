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

#: A start whose covariance is multiplied by this says next to nothing.
_VAGUE = 1e6


def record_for(request: EstimationTask, fits: Fits, kind: str, factors: int) -> Estimation:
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
        not_converged=equation_names(layout, ~equations["converged"]),
        zero_drift=tuple(dict.fromkeys(without_drift)),
        zero_sigma=equation_names(layout, equations["zero"]),
        too_short=equation_names(layout, short),
        learning=equation_names(layout, learning(fits)),
    )


def recorded_decays(dynamics: Dynamics) -> dict[str, Any]:
    """What the record says of them."""
    decays = {"volatility": dynamics.decay, "correlation_decay": dynamics.correlation_decay}
    return {name: decay for name, decay in decays.items() if decay < 1}


def learning(fits: Fits) -> Flags:
    """The series whose variances are a guess, and will be learnt as their values arrive."""
    return np.isin(fits.equations["kind"], [SeriesKind.ABSENT, SeriesKind.CONSTANT])


def equation_names(layout: Layout, chosen: Flags) -> tuple[str, ...]:
    return tuple(str(layout.equations[i]) for i in np.flatnonzero(chosen))


def tell(record: Estimation, collapsed: tuple[str, ...], panel: Panel, progress: Progress) -> None:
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
