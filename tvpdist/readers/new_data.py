"""Later periods of a model that exists: to append, to update a state with, or to forecast.

Arrays and tables first become a panel on their own times. That is placed after the past, and then a VAR's
lags or a formula's terms are made from it.
"""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.align import GivenRows, horizons, is_default, names_times
from tvpdist.panel.frames import is_foreign
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.periods import are_counters
from tvpdist.panel.sources import Flat
from tvpdist.panel.timeline import Timeline, comparable, continuation, next_times, time_text, timeline
from tvpdist.panel.var import var_columns, var_panel
from tvpdist.readers.new_arrays import (
    future_design,
    is_one_period,
    one_period,
    only_intercepts,
    row_labels,
    several_periods,
)
from tvpdist.readers.new_tables import as_frame, key_names, read_later, table_to_add, table_to_forecast
from tvpdist.readers.past import Past
from tvpdist.readers.shapes import placed, time_index

_NEEDS_X = "a forecast needs x, the future regressors; only a VAR makes its own"


class _Given(NamedTuple):
    """Later data before they are placed. `panel` has their rows, and `times` their labels, if any."""

    panel: Panel
    times: pd.Index | None
    #: Whether the panel holds the variables of formulas, and not the regressors that those make.
    raw: bool = False


class Future(NamedTuple):
    """The periods of a forecast."""

    time: pd.Index
    #: How many periods after the past each lies.
    ahead: Ints
    #: (h, K); of a VAR, only the (h, m) exogenous regressors.
    x: Floats
    rows: GivenRows


def following(past: Past, y: Any, x: Any = None, **reading: Any) -> Panel:
    """The periods to append: y and x shaped as for a model, or in `y` tables like the model's own."""
    given = _given(past, y, x, is_one_period(past.layout, y), reading)
    times = given.times
    if times is None or (is_default(times) and (isinstance(y, dict) or is_foreign(y))):
        times = continuation(past.time, len(given.panel))
    if times is None:
        raise InputError(
            f"the times after {time_text(past.time[-1])} cannot be told; give y as pandas data with its times"
        )
    return _placed(past, given, timeline(times, past.gaps, after=past.time))


def arriving(past: Past, y: Any, x: Any = None) -> Panel:
    """The periods with which a state is updated: one, or those of a table, and any that they skip."""
    own = x if past.history is not None and not var_columns(past.layout).exogenous_names else None
    given = _given(past, y, None if own is not None else x, True, {})
    times, count = given.times, len(given.panel)
    if times is not None and are_counters(times) and not _counts_on(past, times):
        times = None
    if times is not None and names_times(times, past.time):
        later = _placed(past, given, timeline(times, past.gaps, after=past.time))
    else:
        later = _placed(past, given, Timeline(next_times(past.time, count), np.arange(count)))
    if own is None:
        return later
    values, design = later.read_raw()
    design[-1] = one_period(past.layout, y, own)[1]
    return replace(later, source=Flat(values, design))


def to_come(past: Past, x: Any, steps: int | None) -> Future:
    """The periods that `x` holds the regressors of; without it, the next `steps`."""
    given, whole = _regressors(past, x, steps)
    order = np.arange(len(given.panel))
    if given.times is not None:
        order = np.argsort(timeline(given.times, "ignore").places)
    line = horizons(None if given.times is None else given.times[order], len(order), past.time, past.gaps)
    places = np.empty_like(order)
    places[order] = line.places
    kept = places >= 0
    if steps is not None and steps != kept.sum():
        raise InputError(f"steps is {steps}, but x has {kept.sum()} rows")
    source = Flat(*(values[kept] for values in given.panel.read_raw()))
    later = placed(given.panel.layout, Timeline(line.time, places[kept]), source)
    if given.raw:
        assert past.formulas is not None
        later = past.formulas.applied(later, past.layout, responses=False)
    design = later.read_raw()[1]
    if x is None and np.isnan(design[0]).any():
        raise InputError(_NEEDS_X)
    if past.history is not None:
        design, whole = design[:, : len(var_columns(past.layout).exogenous_names)], True
    shown = np.arange(len(line.time)) if whole else np.sort(places[kept])
    rows = given.panel.rows or GivenRows(given.times, np.arange(len(places)))
    periods = np.where(kept, np.searchsorted(shown, places), -1)[rows.periods]
    return Future(line.time[shown], shown + 1, design[shown], GivenRows(rows.labels, periods))


def _regressors(past: Past, x: Any, steps: int | None) -> tuple[_Given, bool]:
    """The rows of a forecast, and whether it covers the periods between them, as that of a table does."""
    layout, plain = past.inputs, past.history is not None and only_intercepts(past.inputs)
    if x is None:
        if past.formulas is not None:
            return _Given(past.formulas.blank(steps or 1), None, True), False
        if past.history is not None and not plain:
            raise InputError(
                f"a forecast needs x, the future values of {', '.join(map(repr, layout.regressors[0]))}"
            )
        if not only_intercepts(layout):
            raise InputError(_NEEDS_X)
        x = np.ones((steps or 1, 1))
    elif plain:
        raise InputError("a VAR makes its own regressors: call forecast(steps=h), without x")
    table, keyed = table_to_forecast(past, x)
    if table is not None:
        return _of_table(past, table, {}, responses=False), keyed
    times, design = future_design(layout, x)
    times = None if times is None or is_default(times) else time_index(times, "x")
    return _Given(_rows(layout, np.zeros((len(design), len(layout.equations))), design, times), times), False


def _given(past: Past, y: Any, x: Any, single: bool, reading: dict[str, Any]) -> _Given:
    layout = past.inputs
    if (table := table_to_add(past, y, x, single)) is not None:
        return _of_table(past, table, reading, responses=True)
    if x is not None and past.history is not None and only_intercepts(layout):
        raise InputError("a VAR makes its own regressors; give the new y alone")
    _refuse_untransformed(past, y, single)
    if not single:
        times, values, design = several_periods(layout, y, x)
        return _Given(_rows(layout, values, design, times), times)
    values, design = one_period(layout, y, x)
    return _Given(_rows(layout, values[None], design[None]), _date_of(past, y, x))


def _of_table(past: Past, table: Any, reading: dict[str, Any], responses: bool) -> _Given:
    panel = read_later(past, table, reading, responses)
    return _Given(panel, panel.time, past.formulas is not None)


def _rows(layout: Layout, y: Floats, x: Floats, labels: pd.Index | None = None) -> Panel:
    return Panel(
        layout,
        pd.RangeIndex(len(y)) if labels is None else labels,
        Flat(y, x),
        rows=GivenRows(labels, np.arange(len(y))),
    )


def _placed(past: Past, given: _Given, line: Timeline) -> Panel:
    later = placed(given.panel.layout, line, given.panel.source)
    rows = given.panel.rows or GivenRows(None, np.arange(len(given.panel)))
    notes, formulas = (*given.panel.notes, *later.notes), past.formulas
    if past.history is not None:
        y, x = later.read_raw()
        exogenous = x[:, : past.history.shape[1] - y.shape[1]]
        later = var_panel(past.layout, line.time, np.concatenate([past.history, np.c_[y, exogenous]]))
    elif formulas is not None and given.raw:
        later = formulas.applied(later, past.layout)
    elif formulas is not None:
        later = replace(later, formulas=formulas.skipping(len(later)))
    return replace(later, notes=notes, rows=GivenRows(rows.labels, line.places[rows.periods]))


def _date_of(past: Past, y: Any, x: Any) -> pd.Index | None:
    """The time of a single period. What y and x say of it must agree."""
    found: pd.Index | None = None
    seen = set()
    for what, data in (("y", y), ("x", x)):
        for label in row_labels(past.layout, data):
            if isinstance(label, tuple) or label in seen:
                continue
            seen.add(label)
            own = time_index(pd.Index([label]), what)
            if not names_times(own, past.time) or (are_counters(own) and what == "x"):
                continue
            own = comparable(own, past.time)
            if found is not None and not found.equals(own):
                raise InputError(
                    f"y and x are not of one period: {time_text(found[0])} and {time_text(own[0])}"
                )
            found = own
    return found


def _counts_on(past: Past, counters: pd.Index) -> bool:
    """Whether whole numbers are times, and not the numbers of rows in some table."""
    from_column = any(name is not None for name in key_names(past)[:1]) and "x" in past.recipe
    if counters.name is not None or not are_counters(past.time):
        return True
    return not from_column and (counters.min() > past.time[-1] or past.time.name not in (None, "step"))


def _refuse_untransformed(past: Past, y: Any, single: bool) -> None:
    """A column `y` is not the equation `np.log(y)`, though a single equation takes any other name."""
    frame = as_frame(y, single)
    names = [] if frame is None else list(frame.columns)
    if past.formulas is not None:
        past.formulas.doubt_responses(names)
    equation = str(past.layout.equations[0])
    for name in names if len(past.layout.equations) == 1 else ():
        inside = re.search(rf"[({{].*(?<![\w.]){re.escape(str(name))}(?![\w(])", equation)
        if isinstance(name, str) and name != equation and inside:
            raise InputError(
                f"y is named {name!r}, but the equation is {equation!r}; give its values under that name"
                + (", or give a table like the model's own" if past.formulas is not None else "")
            )
