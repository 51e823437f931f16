"""A vector autoregression as a panel: each series on a constant, the lags of all, and exogenous regressors.

A *history* is an array (n, G + m), oldest row first, of the G series and then the m exogenous regressors.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, Layout, listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Shared

LONGEST_EDGE = 120
"""How many periods with missing values at the end of the sample a forecast can bridge."""


#: A VAR's order, or a function like `lagged` that chooses it.
Lags = int | Callable[[Panel, bool], Panel]


class VarColumns(NamedTuple):
    """Where each kind of regressor is among the k that every equation of a VAR has."""

    order: int
    #: Whether column 0 is `const`.
    intercept: bool
    #: Lag 1 of all G series, then lag 2, and so on.
    lags: slice
    exogenous: slice
    exogenous_names: tuple[Label, ...]


def var_columns(layout: Layout) -> VarColumns:
    """The columns of a VAR's layout, which its names tell."""
    names = layout.regressors[0]
    count = len(layout.equations)
    first = layout.equations[0]
    start = int(names[0] != f"L1.{first}")
    order = 1
    while names[start + order * count :][:1] == (f"L{order + 1}.{first}",):
        order += 1
    stop = start + order * count
    return VarColumns(order, bool(start), slice(start, stop), slice(stop, len(names)), names[stop:])


def lag_names(layout: Layout) -> tuple[str, ...]:
    """Those of a VAR's regressors; none if the layout is no VAR's."""
    if f"L1.{layout.equations[0]}" not in layout.regressors[0]:
        return ()
    return _lag_names(layout.equations, var_columns(layout).order)


def var_lags(layout: Layout) -> Ints:
    """For each of the K regressors, its place among an equation's lags, or -1 if it is no lag."""
    lags = var_columns(layout).lags
    places = np.full(layout.widths[0], -1)
    places[lags] = np.arange(lags.stop - lags.start)
    return np.tile(places, len(layout.equations))


def checked_lags(lags: int) -> int:
    if isinstance(lags, bool) or not isinstance(lags, Integral) or lags < 1:
        raise InputError(f"lags must be a whole number of at least 1, got {lags!r}")
    return int(lags)


def lagged(series: Panel, lags: int, intercept: bool = True) -> Panel:
    """The VAR of the y of `series`, whose own regressors are a constant and then the exogenous ones.

    The first `lags` periods only supply lags.
    """
    if len(series) <= lags:
        raise InputError(f"a VAR with {lags} lags needs more than {lags} periods, got {len(series)}")
    names = series.layout.equations
    exogenous = series.layout.regressors[0][1:]
    lag_names = _lag_names(names, lags + 1)
    if taken := [name for name in exogenous if name in lag_names]:
        raise InputError(f"the exogenous regressor {listed(taken)} has the name of a lag; rename it")
    constant = ("const",) if intercept else ()
    regressors = constant + lag_names[: -len(names)] + exogenous
    panel = var_panel(Layout(names, [regressors] * len(names)), series.time[lags:], series_of(series))
    rows = None if series.rows is None else series.rows._replace(periods=series.rows.periods - lags)
    return replace(panel, recipe=series.recipe, notes=series.notes, rows=rows)


def series_of(series: Panel) -> Floats:
    """The history that such a panel holds."""
    y, _ = series.read_raw()
    _, x = series.read_raw(equations=slice(0, 1))
    return np.column_stack([y, x[:, 1:]])


def var_panel(layout: Layout, time: pd.Index, history: Floats) -> Panel:
    """The last rows of `history` are those of `time`, and at least as many as the lags come before them."""
    columns = var_columns(layout)
    count = len(layout.equations)
    first = len(history) - len(time)
    stop = len(history)
    blocks = [history[first - lag : stop - lag, :count] for lag in range(1, columns.order + 1)]
    x = np.column_stack([np.ones((len(time), int(columns.intercept))), *blocks, history[first:, count:]])
    return Panel(layout, time, Shared(np.ascontiguousarray(history[first:, :count]), x), columns.order)


def var_history(panel: Panel) -> Floats:
    """The end of a VAR's history, as `recent` keeps it."""
    columns = var_columns(panel.layout)
    count = len(panel.layout.equations)
    x = panel.read_raw(slice(-LONGEST_EDGE - 1, None), slice(0, 1))[1]
    lags = x[:, columns.lags].reshape(len(x), columns.order, count)
    series = np.concatenate([lags[0, ::-1], lags[1:, 0], [panel.last_values()]])
    exogenous = np.pad(x[:, columns.exogenous], ((columns.order, 0), (0, 0)), constant_values=np.nan)
    return recent(panel.layout, np.column_stack([series, exogenous]))


def recent(layout: Layout, history: Floats) -> Floats:
    """A history from its last complete set of lags on, or just the last lags if there is none near."""
    order = var_columns(layout).order
    complete = np.isfinite(history[:, : len(layout.equations)].sum(axis=1))
    last = len(history) - order
    for start in range(last, max(last - LONGEST_EDGE, 0) - 1, -1):
        if complete[start : start + order].all():
            return history[start:].copy()
    return history[last:].copy()


def _lag_names(names: Sequence[Label], lags: int) -> tuple[str, ...]:
    return tuple(f"L{lag}.{name}" for lag in range(1, lags + 1) for name in names)
