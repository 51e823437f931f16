"""A vector autoregression as a panel: each series on a constant and the lags of all."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Shared


def checked_lags(lags: int) -> int:
    if isinstance(lags, bool) or not isinstance(lags, Integral) or lags < 1:
        raise InputError(f"lags must be a whole number of at least 1, got {lags!r}")
    return int(lags)


def lagged(series: Panel, lags: int) -> Panel:
    """The VAR of the y of `series`. Its first `lags` periods only supply lags."""
    if len(series) <= lags:
        raise InputError(f"a VAR with {lags} lags needs more than {lags} periods, got {len(series)}")
    panel = var_panel(series.layout.equations, series.time[lags:], series.read_raw()[0], lags)
    return replace(panel, recipe=series.recipe, notes=series.notes)


def var_panel(names: Sequence[Label], time: pd.Index, values: Floats, lags: int) -> Panel:
    """`values` has `lags` rows before the first of `time`."""
    regressors = ("const", *(f"L{lag}.{name}" for lag in range(1, lags + 1) for name in names))
    blocks = [values[lags - lag : len(values) - lag] for lag in range(1, lags + 1)]
    x = np.column_stack([np.ones(len(time)), *blocks])
    return Panel(Layout(names, [regressors] * len(names)), time, Shared(values[lags:], x), lags)


def var_history(panel: Panel) -> Floats:
    """The last `lags` rows of a VAR's series, oldest first."""
    y, x = panel.read_raw(slice(len(panel) - 1, None))
    count = y.shape[1]
    newest_first = np.concatenate([y[0], x[0, 1 : 1 + count * (panel.lags - 1)]])
    return newest_first.reshape(panel.lags, count)[::-1].copy()


def var_row(history: Floats) -> Floats:
    """The regressors of the period after `history`."""
    return np.concatenate([[1.0], history[::-1].ravel()])
