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
WINDOW = 60
DECAY = 0.98


class _Request(NamedTuple):
    first: int
    window: int
    decay: float
    horizon: int
    lags: OwnLags | None


def baseline_regressions(panel: Panel) -> Panel:
    """What the baselines fit: the panel itself, or for a VAR each series without the lags of the others."""
    if not panel.lags:
        return panel
    y, x = var_arrays(panel)
    equations = panel.layout.equations
    names = panel.layout.regressors[0]
    lags = var_columns(panel.layout).lags
    columns = []
    for i in range(len(equations)):
        own_lags = range(lags.start + i, lags.stop, len(equations))
        columns.append([*range(lags.start), *own_lags, *range(lags.stop, len(names))])
    layout = Layout(equations, [[names[j] for j in chosen] for chosen in columns])
    return Panel.from_flat(layout, panel.time, y, x[:, np.concatenate(columns)])


def var_arrays(panel: Panel) -> tuple[Floats, Floats]:
    """A VAR's series (T, G), and one copy (T, k) of the regressors that all its equations share."""
    count = len(panel.layout.equations)
    y = np.column_stack([panel.read_raw(equations=slice(i, i + 1))[0] for i in range(count)])
    _, x = panel.read_raw(equations=slice(0, 1))
    return y, x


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
    regressions = baseline_regressions(panel)
    found = forecast_in_partitions(
        _least_squares, regressions, request, executor or Executor(), whole=lags is not None
    )
    return dict(zip(("expanding", "rolling", "weighted"), found, strict=True))


def map_partitions(
    function: Callable[[Panel, Any], Any], panel: Panel, shared: Any, executor: Executor
) -> list[Any]:
    """function(partition, shared) for each partition of the panel, in the order of the equations."""
    tasks = ((part.start, panel.select(part)) for part in partitions(panel, max(executor.threads(), 1)))
    results = dict(filter(None, executor.completed(function, tasks, shared)))
    return [results[start] for start in sorted(results)]


def forecast_in_partitions(
    forecast: Callable[[Panel, Any], list[Horizons]],
    panel: Panel,
    request: Any,
    executor: Executor,
    whole: bool,
) -> list[Horizons]:
    """Run forecasters that take the equations one by one. Lags that are iterated need the `whole` panel."""
    if whole:
        return forecast(panel, request)
    by_partition = map_partitions(forecast, panel, request, executor)
    joined = []
    for forecaster in zip(*by_partition, strict=True):
        joined.append([_side_by_side(at_horizon) for at_horizon in zip(*forecaster, strict=True)])
    return joined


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
        if lags is not None:
            # A lag that falls after the origin is replaced by its forecast.
            after_origin = (lags.lags > 0) & (lags.lags <= step)
            for lag in np.unique(lags.lags[after_origin]):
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
    squares = sums[:, 0]
    weights = sums[:, 1]
    return squares / np.where(weights > 0, weights, np.nan)


def _side_by_side(parts: Sequence[Forecasts]) -> Forecasts:
    errors = np.hstack([part.errors for part in parts])
    deviations = np.hstack([part.deviations for part in parts])
    return Forecasts(errors, deviations)


def _least_squares(panel: Panel, request: _Request) -> list[Horizons]:
    """The expanding, the rolling and the weighted baseline."""
    y, x = panel.read()
    # To least squares a season's waves are regressors like any other, and no coefficient moves.
    panel = Panel.from_flat(Layout(panel.layout.equations, panel.layout.regressors), panel.time, y, x)
    first = request.first
    lags = request.lags
    found = []
    for decay, window in ((1.0, None), (1.0, request.window), (request.decay, None)):
        paths = recursive_paths(panel, decay, window)
        recursive_residuals = paths["errors"] / paths["errors_se"]
        sigma = np.sqrt(past_variances(recursive_residuals, decay, window))[first:]
        # √(1 + x (XᵀX)⁻¹ xᵀ): by how much the error in the coefficients widens a one-step forecast.
        inflations = paths["errors_se"][first:]
        horizons = [Forecasts(paths["errors"][first:].copy(), sigma * inflations)]
        if request.horizon > 1:
            coefficients = paths["params"][first - 1 : -1]
            forecasts = iterated(panel.layout, x[first:], coefficients, request.horizon, lags)
            growth = _variance_growth(panel.layout, coefficients, request.horizon, lags)
            for step in range(1, request.horizon):
                # A later step borrows a one-step inflation: that of its own period, or where its regressors
                # hold later values of y, that of the first step.
                inflation = inflations[step:] if lags is None else np.nan_to_num(inflations[:-step], nan=1.0)
                deviations = sigma[:-step] * inflation * np.sqrt(growth[step, :-step])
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
        own_lags = (lags.equations == owners) & (lags.lags <= step)
        earlier_responses = responses[step - lags.lags[own_lags], :, owners[own_lags]].T
        terms = np.zeros_like(coefficients)
        terms[:, own_lags] = coefficients[:, own_lags] * earlier_responses
        responses[step] = np.add.reduceat(terms, layout.offsets[:-1], axis=1)
    return np.square(responses).cumsum(axis=0)
