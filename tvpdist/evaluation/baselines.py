"""What a model has to beat: each equation's own least squares, on all past periods or on the recent ones."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.recursive import recursive_errors
from tvpdist.estimation.standard import partitions
from tvpdist.evaluation.scores import OneStep
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import var_columns
from tvpdist.parallel.executor import Executor

#: The usual choices for monthly data.
WINDOW, DECAY = 60, 0.98


class _Request(NamedTuple):
    first: int
    window: int
    decay: float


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
    panel: Panel, first: int, window: int = WINDOW, decay: float = DECAY, executor: Executor | None = None
) -> dict[str, OneStep]:
    """Forecasts of the periods from `first` on: "expanding", "rolling" and "weighted" least squares."""
    panel, executor = own_regressions(panel), executor or Executor()
    found = np.empty((3, 2, len(panel) - first, len(panel.layout.equations)))
    tasks = ((part, panel.select(part)) for part in partitions(panel, max(executor.threads(), 1)))
    for finished in executor.completed(_forecast, tasks, _Request(first, window, decay)):
        if finished is not None:
            found[..., finished[0]] = finished[1]
    return {
        name: OneStep(*each) for name, each in zip(("expanding", "rolling", "weighted"), found, strict=True)
    }


def _forecast(panel: Panel, request: _Request) -> Floats:
    panel = Panel.from_flat(panel.layout, panel.time, *panel.read())
    found = []
    for decay, window in ((1.0, None), (1.0, request.window), (request.decay, None)):
        errors, spreads = recursive_errors(panel, decay, window)
        deviations = spreads * np.sqrt(_past_variances(errors / spreads, decay, window))
        found.append([errors[request.first :], deviations[request.first :]])
    return np.array(found)


def _past_variances(residuals: Floats, decay: float, window: int | None) -> Floats:
    """The mean square of the earlier recursive residuals, with the fit's own weights.

    Without decay or window it is least squares' usual s².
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
