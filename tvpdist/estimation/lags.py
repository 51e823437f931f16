"""Choosing a VAR's order by marginal likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.errors import InputError
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import Lags, checked_lags, lagged, series_of, var_panel

#: A year of monthly data. Shorter samples give at most a fifth of their periods to lags.
_MOST_LAGS = 12
#: The log Bayes factor that a longer order must gain. Jeffreys took less for no evidence.
_LEAST_GAIN = 1.0
_LEAST_PERIODS = 8
_TOO_FEW = 'too few periods have all their lags for lags="auto" to compare orders; give the number of lags'


def lags_for(lags: Any) -> Lags:
    """The user's `lags`, as `from_var` takes it."""
    if not isinstance(lags, str):
        return checked_lags(lags)
    if lags != "auto":
        raise InputError(f'lags must be a whole number, 1 or more, or "auto", got {lags!r}')
    return _best_lagged


def _best_lagged(series: Panel, intercept: bool) -> Panel:
    """The VAR of `series` with the shortest order that no other clearly beats.

    Every order is scored on the same periods. Minnesota's prior makes far lags nearly free, so the
    marginal likelihood flattens out and does not fall.
    """
    from tvpdist.estimation.bayes.estimate import minnesota_evidence

    most = min(_MOST_LAGS, len(series) // 5)
    if most < 2:
        raise InputError(_TOO_FEW)
    history = series_of(series)
    time = series.time[most:]
    panels = [var_panel(lagged(series, lags, intercept).layout, time, history) for lags in range(1, most + 1)]
    # A gap costs the longest order the most periods, and every order loses those.
    lost = np.isnan(panels[-1].read_raw(equations=slice(0, 1))[1]).any(axis=1)
    if (~lost).sum() < _LEAST_PERIODS:
        raise InputError(_TOO_FEW)
    evidence = np.array([minnesota_evidence(panel.without(np.flatnonzero(lost))) for panel in panels])
    best = 1 + int(np.argmax(evidence > evidence.max() - _LEAST_GAIN))
    panel = lagged(series, best, intercept)
    note = f"Chose lags = {best} among 1 to {most}, by marginal likelihood on {(~lost).sum():,} periods."
    return replace(panel, notes=(*panel.notes, note))
