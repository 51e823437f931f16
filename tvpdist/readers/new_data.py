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
from tvpdist.panel.added import design_with_added, own_columns, with_added, without_added
from tvpdist.panel.align import GivenRows, horizons, is_default, names_times
from tvpdist.panel.frames import is_foreign
from tvpdist.panel.layout import Layout, counted
from tvpdist.panel.panel import Panel
from tvpdist.panel.periods import are_counters
from tvpdist.panel.sources import Flat
from tvpdist.panel.timeline import (
    Timeline,
    comparable,
    continuation,
    is_ordered_kind,
    next_times,
    span_text,
    time_text,
    timeline,
)
from tvpdist.panel.var import var_columns, var_panel
from tvpdist.readers.new_arrays import (
    future_design,
    is_one_period,
    one_design,
    one_period,
    only_intercepts,
    response_rows,
    row_labels,
    several_periods,
)
from tvpdist.readers.new_overlap import Overlap, in_sample, refusal, rows_of
from tvpdist.readers.new_series import layout_of_arrays, names_of, with_blanks, with_observed_newcomers
from tvpdist.readers.new_tables import as_frame, key_names, read_later, table_to_add, table_to_forecast
from tvpdist.readers.own_lags import own_lags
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
    #: If a formula has lags of y that the forecast must iterate, their `OwnLags.places`. They are NaN in x.
    lags: Ints | None = None


def following(
    sample: Panel,
    y: Any,
    x: Any = None,
    *,
    add_equations: bool = False,
    restate: bool = False,
    **reading: Any,
) -> Panel:
    """The periods to append: y and x shaped as for a model, or in `y` tables like the model's own.

    Rows that the sample has already are left out, so there may be no periods. If some are restated, the
    periods begin with the first that changes. `rows` counts from the first period after the sample.
    """
    if components := sample.layout.components:
        later = following(
            without_added(sample), y, x, add_equations=add_equations, restate=restate, **reading
        )
        return with_added(later, components, first_row=int((~sample.time.isin(later.time)).sum()))
    past = Past.of(sample)
    given = _given(past, y, x, is_one_period(past.layout, y), reading, add_equations)
    times = given.times
    if times is None or (is_default(times) and (isinstance(y, dict) or is_foreign(y))):
        times = continuation(past.time, len(given.panel))
    if times is None:
        raise InputError(
            f"the times after {time_text(past.time[-1])} cannot be told; give y as pandas data with its times"
        )
    spelled = comparable(times, past.time).rename(past.time.name)
    if in_sample(spelled, past.time).any():
        return _overlapping(sample, past, given, spelled, restate)
    return _placed(past, given, timeline(times, past.gaps, after=past.time))


def _overlapping(sample: Panel, past: Past, given: _Given, times: pd.Index, restate: bool) -> Panel:
    """`following`, for rows of which some belong to the sample."""
    old = in_sample(times, past.time)
    new_rows = np.flatnonzero(~old)
    later = rows_of(given.panel, new_rows, times[new_rows])
    line = timeline(later.time, past.gaps, after=past.time) if len(later) else Timeline(later.time, new_rows)
    periods = np.full(len(times), -1)
    periods[new_rows] = line.places
    labels, places = given.panel.rows or GivenRows(None, np.arange(len(times)))
    rows = GivenRows(labels, periods[places])

    overlap = _overlap(sample, past, given, times, np.flatnonzero(old))
    change = overlap.first_change()
    if change is None:
        skipped = f"Skipped {counted(int(old.sum()), 'period')} that the sample has already."
        if len(later):
            later = _placed(past, _Given(later, later.time, given.raw), line)
        else:
            later = replace(sample.head(0), notes=given.panel.notes)
        return replace(later, notes=(*later.notes, skipped), rows=rows)
    first, how = change
    if past.formulas is not None:
        raise InputError(f"{how}, but a model with formulas cannot be restated; build it again")
    if not restate:
        raise refusal(how, past.time)
    time, y, x = overlap.restated(first)
    restated = Panel(later.layout, time, Flat(y, x))
    if len(later):
        restated = restated.extended(placed(later.layout, line, later.source))
    notes = (*given.panel.notes, f"Restating from {time_text(time[0])} on: {how}.")
    earlier = replace(past, history=_history_before(sample, first))
    whole = Timeline(restated.time, np.arange(len(restated)))
    return replace(_placed(earlier, _Given(replace(restated, notes=notes), None), whole), rows=rows)


def _overlap(sample: Panel, past: Past, given: _Given, times: pd.Index, rows: Ints) -> Overlap:
    """The given `rows` beside the sample. Those that only supplied a VAR's first lags are left out."""
    if is_ordered_kind(times):
        early = np.asarray(times[rows] < past.time[0])
        if early.sum() > sample.lags:
            raise InputError(
                f"the new data start at {time_text(times.min())}, before the sample, which runs from "
                f"{span_text(past.time)}; leave those rows out, or fit all the data again"
            )
        rows = rows[~early][times[rows[~early]].argsort()]
    else:
        rows = rows[past.time.get_indexer(times[rows]).argsort()]
    panel = rows_of(given.panel, rows, times[rows])
    periods = past.time.get_indexer(panel.time)
    if given.raw and past.formulas is not None and (periods >= 0).all():
        line = Timeline(past.time[periods[0] : periods[-1] + 1], periods - periods[0])
        made = past.formulas.head(periods[0]).applied(placed(panel.layout, line, panel.source), past.layout)
        absent = panel.absent if panel.layout.equations == past.layout.equations else None
        panel = replace(rows_of(made, line.places, panel.time), absent=absent)
    elif given.raw:
        panel = replace(sample, time=panel.time[periods < 0])  # a time that the sample lacks says enough
    return Overlap(sample, panel)


def _history_before(sample: Panel, period: int) -> Floats | None:
    """The series of a VAR that this period has as lags. Earlier exogenous values are of no use to it."""
    if not sample.lags:
        return None
    columns = var_columns(sample.layout)
    x = sample.read_raw(slice(period, period + 1), slice(0, 1))[1][0]
    series = x[columns.lags].reshape(columns.order, -1)[::-1]
    return np.pad(series, ((0, 0), (0, len(columns.exogenous_names))), constant_values=np.nan)


def arriving(past: Past, y: Any, x: Any = None, add_equations: bool = False) -> Panel:
    """The periods with which a state is updated: one, or those of a table, and any that they skip."""
    if components := past.layout.components:
        return with_added(arriving(past.own, y, x, add_equations), components, past.periods)
    # A VAR without exogenous regressors makes its x. One that is given all the same replaces the last row.
    makes_its_x = past.history is not None and not var_columns(past.layout).exogenous_names
    last_row = x if makes_its_x else None
    # Where y is all that a period needs, its table may have several rows without naming any regressor.
    several_rows = x is None and only_intercepts(past.inputs) and _has_rows(past.layout, y)
    given = _given(
        past, y, None if makes_its_x else x, single=not several_rows, reading={}, add=add_equations
    )
    times = given.times
    count = len(given.panel)
    if times is not None and are_counters(times) and not _counts_on(past, times):
        times = None
    if times is not None and names_times(times, past.time):
        later = _placed(past, given, timeline(times, past.gaps, after=past.time))
    else:
        later = _placed(past, given, Timeline(next_times(past.time, count), np.arange(count)))
    if last_row is None:
        return later
    values, design = later.read_raw()
    design[-1] = one_design(past.layout, last_row)
    return replace(later, source=Flat(values, design))


def to_come(past: Past, x: Any, steps: int | None) -> Future:
    """The periods that `x` holds the regressors of; without it, the next `steps`."""
    if past.layout.components:
        return _with_components(to_come(past.own, x, steps), past)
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
    lags = None
    if given.raw:
        assert past.formulas is not None
        lags = own_lags(past.formulas) if len(later) > 1 else None
        hidden = () if lags is None else lags.variables
        later = past.formulas.applied(later, past.layout, responses=False, hidden=hidden)
    design = later.read_raw()[1]
    if x is None and np.isnan(design[0]).any():
        raise InputError(_NEEDS_X)
    iterated = None
    if lags is not None and lags.reach(len(design)):
        design = lags.hidden(past.layout, design)
        iterated = lags.places(len(past.layout.equations))
        whole = True
    if past.history is not None:
        design = design[:, : len(var_columns(past.layout).exogenous_names)]
        whole = True
    shown = np.arange(len(line.time)) if whole else np.sort(places[kept])
    rows = given.panel.rows or GivenRows(given.times, np.arange(len(places)))
    periods = np.where(kept, np.searchsorted(shown, places), -1)[rows.periods]
    return Future(line.time[shown], shown + 1, design[shown], GivenRows(rows.labels, periods), iterated)


def _with_components(future: Future, past: Past) -> Future:
    """The future of the own regressors, with those that the components add."""
    layout = past.layout
    waves = layout.components.wave_values(future.time, (past.periods - 1 + future.ahead).astype(float))
    lags = None
    if future.lags is not None:
        lags = np.full(layout.offsets[-1], -1)
        lags[own_columns(layout.widths, layout.own.widths)] = future.lags
    return future._replace(x=design_with_added(layout, future.x, waves), lags=lags)


def _regressors(past: Past, x: Any, steps: int | None) -> tuple[_Given, bool]:
    """The rows of a forecast, and whether it covers the periods between them, as that of a table does."""
    layout = past.inputs
    plain = past.history is not None and only_intercepts(past.inputs)
    if x is None:
        if past.formulas is not None:
            return _Given(past.formulas.blank(steps or 1), times=None, raw=True), False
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
    y = np.zeros((len(design), len(layout.equations)))
    return _Given(_rows(layout, y, design, times), times), False


def _given(past: Past, y: Any, x: Any, single: bool, reading: dict[str, Any], add: bool) -> _Given:
    """With `add`, new series follow the model's."""
    table = table_to_add(past, y, x, single)
    if table is not None:
        given = _of_table(past, table, reading, responses=True, add=add)
    else:
        given = _of_arrays(past, y, x, single, add)
    if given.raw:
        return given
    return given._replace(panel=with_observed_newcomers(given.panel, len(past.layout.equations)))


def _of_arrays(past: Past, y: Any, x: Any, single: bool, add: bool) -> _Given:
    if x is not None and past.history is not None and only_intercepts(past.inputs):
        raise InputError("a VAR makes its own regressors; give the new y alone")
    _refuse_untransformed(past, y, single)
    response = response_rows(y, single)
    layout, left = layout_of_arrays(past, names_of(past.layout, response, add), x, add)
    regressors = with_blanks(layout, x, left, response.shape[0])
    if single:
        values, design = one_period(layout, y, regressors, left)
        times = _date_of(past, layout, y, x)
        panel = _rows(layout, values[None], design[None])
    else:
        times, values, design = several_periods(layout, response, regressors, left)
        panel = _rows(layout, values, design, times)
    absent = pd.Index(layout.equations).isin(left)
    return _Given(replace(panel, absent=np.tile(absent, (len(panel), 1)) if left else None), times)


def _has_rows(layout: Layout, y: Any) -> bool:
    """Whether y is a table or an array of several periods."""
    shape: tuple[Any, ...] = getattr(y, "shape", ())
    return (
        len(shape) == 2 and shape[1] == len(layout.equations) and isinstance(shape[0], int) and shape[0] > 1
    )


def _of_table(past: Past, table: Any, reading: dict[str, Any], responses: bool, add: bool = False) -> _Given:
    panel = read_later(past, table, reading, responses, add)
    return _Given(panel, panel.time, raw=past.formulas is not None)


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
    notes = (*given.panel.notes, *later.notes)
    formulas = past.formulas
    if past.history is not None:
        y, x = later.read_raw()
        exogenous = x[:, : past.history.shape[1] - y.shape[1]]
        later = var_panel(past.layout, line.time, np.concatenate([past.history, np.c_[y, exogenous]]))
    elif formulas is not None and given.raw:
        later = formulas.applied(later, past.layout)
    elif formulas is not None:
        later = replace(later, formulas=formulas.skipping(len(later)))
    return replace(later, notes=notes, rows=GivenRows(rows.labels, line.places[rows.periods]))


def _date_of(past: Past, layout: Layout, y: Any, x: Any) -> pd.Index | None:
    """The time of a single period. What y and x say of it must agree."""
    found: pd.Index | None = None
    seen = set()
    for what, data in (("y", y), ("x", x)):
        for label in row_labels(layout, data):
            if isinstance(label, tuple) or label in seen:
                continue
            seen.add(label)
            time = time_index(pd.Index([label]), what)
            if not names_times(time, past.time) or (are_counters(time) and what == "x"):
                continue
            time = comparable(time, past.time)
            if found is not None and not found.equals(time):
                raise InputError(
                    f"y and x are not of one period: {time_text(found[0])} and {time_text(time[0])}"
                )
            found = time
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
        past.formulas.warn_of_transformed_y(names)
    if len(past.layout.equations) > 1:
        return
    equation = str(past.layout.equations[0])
    for name in names:
        inside = re.search(rf"[({{].*(?<![\w.]){re.escape(str(name))}(?![\w(])", equation)
        if isinstance(name, str) and name != equation and inside:
            raise InputError(
                f"y is named {name!r}, but the equation is {equation!r}; give its values under that name"
                + (", or give a table like the model's own" if past.formulas is not None else "")
            )
