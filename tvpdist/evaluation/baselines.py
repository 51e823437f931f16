"""What a model has to beat: each equation's own least squares, on all past periods or on the recent ones."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.recursive import recursive_paths
from tvpdist.estimation.standard import partitions
from tvpdist.evaluation.forecasts import Forecasts, Horizons
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import var_columns
from tvpdist.parallel.executor import Executor
from tvpdist.readers.own_lags import OwnLags

#: The usual choices for monthly data.
WINDOW, DECAY = 60, 0.98


class _Request(NamedTuple):
    first: int
    window: int
    decay: float
    horizon: int
    lags: OwnLags | None


def own_regressions(panel: Panel) -> Panel:
    """What the baselines fit: the panel itself, or for a VAR each series without the lags of the others."""
    if not panel.lags:
        return panel
    layout, x = panel.layout, panel.read_raw(equations=slice(0, 1))[1]
    count, lags, names = len(layout.equations), var_columns(layout).lags, layout.regressors[0]
    columns = [
        np.r_[: lags.start, lags.start + i : lags.stop : count, lags.stop : len(names)] for i in range(count)
    ]
    y = np.column_stack([panel.read_raw(equations=slice(i, i + 1))[0] for i in range(count)])
    own = Layout(layout.equations, [[names[j] for j in chosen] for chosen in columns])
    return Panel.from_flat(own, panel.time, y, x[:, np.concatenate(columns)])


def baselines(
    panel: Panel,
    first: int,
    window: int = WINDOW,
    decay: float = DECAY,
    executor: Executor | None = None,
    horizon: int = 1,
    lags: OwnLags | None = None,
) -> dict[str, Horizons]:
    """Forecasts of the periods from `first` on: "expanding", "rolling" and "weighted" least squares."""
    if panel.lags and lags is not None:
        owners = np.repeat(np.arange(len(panel.layout.equations)), panel.layout.widths)
        kept = (lags.equations < 0) | (lags.equations == owners)
        lags = lags._replace(lags=lags.lags[kept], equations=lags.equations[kept])
    request = _Request(first, window, decay, horizon, lags)
    found = in_partitions(
        _forecast, own_regressions(panel), request, executor or Executor(), lags is not None
    )
    return dict(zip(("expanding", "rolling", "weighted"), found, strict=True))


def in_partitions(
    forecast: Callable[[Panel, Any], list[Horizons]],
    panel: Panel,
    request: Any,
    executor: Executor,
    whole: bool,
) -> list[Horizons]:
    """Some forecasters that take the equations one by one. Lags that are iterated need the `whole` panel."""
    if whole:
        return forecast(panel, request)
    tasks = ((part, panel.select(part)) for part in partitions(panel, max(executor.threads(), 1)))
    parts = {
        done[0].start: done[1] for done in executor.completed(forecast, tasks, request) if done is not None
    }
    in_order = [parts[start] for start in sorted(parts)]
    return [
        [_side_by_side(pieces) for pieces in zip(*forecaster, strict=True)]
        for forecaster in zip(*in_order, strict=True)
    ]


def iterated(
    layout: Layout,
    x: Floats,
    coefficients: Floats,
    horizon: int,
    lags: OwnLags | None,
    levels: Sequence[Floats] | None = None,
) -> list[Floats]:
    """For each step s, the forecasts (n - s, G) of the periods s, s + 1, ... of x (n, K).

    Row r is made with row r of the `coefficients`, and has row r of levels[s] added to it.
    """
    forecasts: list[Floats] = []
    for step in range(horizon):
        rows = x[step:].copy()
        for lag in () if lags is None else np.unique(lags.lags[(lags.lags > 0) & (lags.lags <= step)]):
            assert lags is not None
            columns = lags.lags == lag
            rows[:, columns] = forecasts[step - lag][: len(rows), lags.equations[columns]]
        # The coefficient of a regressor that has so far been zero is unknown, and is not needed while it is.
        terms = np.where(rows == 0, 0.0, rows * coefficients[: len(rows)])
        level = 0.0 if levels is None else levels[step][: len(rows)]
        forecasts.append(level + np.add.reduceat(terms, layout.offsets[:-1], axis=1))
    return forecasts


def past_variances(residuals: Floats, decay: float = 1.0, window: int | None = None) -> Floats:
    """The mean square of the earlier residuals, with a fit's own weights.

    For recursive residuals without decay or window it is least squares' usual s².
    """
    seen = np.isfinite(residuals)
    terms = np.stack([np.where(seen, residuals, 0.0) ** 2, seen], axis=1)
    sums = np.zeros_like(terms)
    if window is None:
        for t in range(1, len(terms)):
            sums[t] = decay * sums[t - 1] + terms[t - 1]
    else:
        for lag in range(1, min(window + 1, len(terms))):
            sums[lag:] += terms[:-lag]
    return sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)


def _side_by_side(pieces: Sequence[Forecasts]) -> Forecasts:
    return Forecasts(
        np.hstack([each.errors for each in pieces]), np.hstack([each.deviations for each in pieces])
    )


def _forecast(panel: Panel, request: _Request) -> list[Horizons]:
    y, x = panel.read()
    # To least squares a season's waves are regressors like any other, and no coefficient moves.
    panel = Panel.from_flat(Layout(panel.layout.equations, panel.layout.regressors), panel.time, y, x)
    first, lags = request.first, request.lags
    found = []
    for decay, window in ((1.0, None), (1.0, request.window), (request.decay, None)):
        paths = recursive_paths(panel, decay, window)
        sigma = np.sqrt(past_variances(paths["errors"] / paths["errors_se"], decay, window))[first:]
        spreads = paths["errors_se"][first:]
        horizons = [Forecasts(paths["errors"][first:].copy(), sigma * spreads)]
        if request.horizon > 1:
            coefficients = paths["params"][first - 1 : -1]
            forecasts = iterated(panel.layout, x[first:], coefficients, request.horizon, lags)
            growth = _variance_growth(panel.layout, coefficients, request.horizon, lags)
            for step in range(1, request.horizon):
                # The error in the coefficients is that of a one-step forecast: of the period itself, or where
                # its regressors hold later values of y, of the first step.
                spread = spreads[step:] if lags is None else np.nan_to_num(spreads[:-step], nan=1.0)
                deviations = sigma[:-step] * spread * np.sqrt(growth[step, :-step])
                horizons.append(Forecasts(y[first + step :] - forecasts[step], deviations))
        found.append(horizons)
    return found


def _variance_growth(layout: Layout, coefficients: Floats, horizon: int, lags: OwnLags | None) -> Floats:
    """(h, n, G): the running sums of squares of each series' responses to its own error."""
    count = len(layout.equations)
    if lags is None:
        return np.ones((horizon, len(coefficients), 1))
    responses = np.zeros((horizon, len(coefficients), count))
    responses[0] = 1.0
    owners = np.repeat(np.arange(count), layout.widths)
    for step in range(1, horizon):
        own = (lags.equations == owners) & (lags.lags <= step)
        terms = np.zeros_like(coefficients)
        terms[:, own] = coefficients[:, own] * responses[step - lags.lags[own], :, owners[own]].T
        responses[step] = np.add.reduceat(terms, layout.offsets[:-1], axis=1)
    return np.square(responses).cumsum(axis=0)
