"""Later periods of a model that exists: to append, to update a state with, or to forecast.

Arrays and tables first become a panel on their own times. That is placed after the past, and then a VAR's
lags or a formula's terms are made from it.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.align import GivenRows, horizons, is_default, names_times, same_rows
from tvpdist.panel.frames import as_pandas, frame_of, is_foreign
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import INTERCEPTS, Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.periods import are_counters
from tvpdist.panel.sources import Flat
from tvpdist.panel.timeline import Timeline, comparable, continuation, next_times, time_text, timeline
from tvpdist.panel.var import recent, var_columns, var_history, var_panel
from tvpdist.readers.names import folded
from tvpdist.readers.new_arrays import (
    future_design,
    is_by_equation,
    is_one_period,
    one_period,
    only_intercepts,
    row_labels,
    several_periods,
)
from tvpdist.readers.query import JOINER, Query, are_tables, several
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.shapes import placed, time_index

if TYPE_CHECKING:
    from tvpdist.readers.formula import Formulas

#: Enough dates to tell a calendar by.
DATES_KEPT = 32


@dataclass(frozen=True, eq=False)
class Past:
    """What later data must know of a sample."""

    layout: Layout
    #: Its periods, or the latest of them.
    time: pd.Index
    recipe: dict[str, Any] = field(default_factory=dict)
    #: A VAR's latest series and exogenous regressors.
    history: Floats | None = None
    formulas: "Formulas | None" = None

    @classmethod
    def of(cls, panel: Panel) -> "Past":
        history = var_history(panel) if panel.lags else None
        return cls(panel.layout, panel.time, panel.recipe, history, panel.formulas)

    @property
    def gaps(self) -> str | None:
        return self.recipe.get("reading", {}).get("gaps")

    @property
    def inputs(self) -> Layout:
        """The layout of what later data give: a VAR's only regressors there are its exogenous ones."""
        if self.history is None:
            return self.layout
        names = var_columns(self.layout).exogenous_names or ("const",)
        return Layout(self.layout.equations, [names] * len(self.layout.equations))

    @property
    def takes_tables(self) -> bool:
        return "x" in self.recipe or self.history is not None or self.formulas is not None

    def after(self, later: Panel) -> "Past":
        """The past once the periods of `later` have come."""
        history = self.history
        if history is not None:
            y, x = later.read_raw()
            new = np.column_stack([y, x[:, var_columns(self.layout).exogenous]])
            history = recent(self.layout, np.concatenate([history, new]))
        restarts = later.time.name == "step" != self.time.name
        time = later.time if restarts else self.time.append(later.time)[-DATES_KEPT:]
        return replace(self, time=time, history=history, formulas=later.formulas)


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


_NEEDS_X = "a forecast needs x, the future regressors; only a VAR makes its own"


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
    if _is_file(x) or (past.takes_tables and is_instance(x, "dask.dataframe", "DataFrame")):
        return _read(past, x, {}, responses=False), True
    data = x
    if isinstance(x, dict) and not is_by_equation(layout, x) and past.takes_tables:
        data = frame_of(x, "x")
    elif isinstance(x, pd.Series) and past.formulas is not None:
        data = _frame(x, single=x.index.dtype.kind == "O" and past.formulas.reads(x.index))
    if isinstance(frame := as_pandas(data), pd.DataFrame) and (past.takes_tables or "formula" in past.recipe):
        keyed = any(_has(frame, name) for name in _keys(past)) or _has_levels(past, frame)
        built = _has_regressors(layout, frame)
        if "formula" in past.recipe and built:
            keyed = keyed and _reads(past, frame)
        mixed = built and _reads(past, frame) and any(dtype.kind not in "biuf" for dtype in frame.dtypes)
        if keyed or mixed or _is_raw(past, frame):
            return _read(past, data, {}, responses=False), keyed
    times, design = future_design(layout, x)
    times = None if times is None or is_default(times) else time_index(times, "x")
    return _Given(_rows(layout, np.zeros((len(design), len(layout.equations))), design, times), times), False


def _given(past: Past, y: Any, x: Any, single: bool, reading: dict[str, Any]) -> _Given:
    layout = past.inputs
    if (table := _as_table(past, y, x, single)) is not None:
        return _read(past, table, reading, responses=True)
    if x is not None and past.history is not None and only_intercepts(layout):
        raise InputError("a VAR makes its own regressors; give the new y alone")
    _refuse_untransformed(past, y, single)
    if not single:
        times, values, design = several_periods(layout, y, x)
        return _Given(_rows(layout, values, design, times), times)
    values, design = one_period(layout, y, x)
    return _Given(_rows(layout, values[None], design[None]), _date_of(past, y, x))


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
    from_column = any(name is not None for name in _keys(past)[:1]) and "x" in past.recipe
    if counters.name is not None or not are_counters(past.time):
        return True
    return not from_column and (counters.min() > past.time[-1] or past.time.name not in (None, "step"))


def _keys(past: Past) -> list[Any]:
    """The names of the columns of time, and then of entity."""
    name = past.time.name
    time = several(past.recipe.get("time")) or (name.split(JOINER) if isinstance(name, str) else [name])
    return [*time, *several(past.recipe.get("entity"))]


def _has(frame: pd.DataFrame, name: Any) -> bool:
    levels = frame.index.names if frame.index.nlevels > 1 else []
    return name is not None and folded(name) in map(folded, [*frame.columns, *levels])


def _has_levels(past: Past, frame: pd.DataFrame) -> bool:
    """Whether a frame has several header rows, as the model's table had."""
    named = frame.columns.nlevels > 1 and set(frame.columns.get_level_values(0)) <= set(past.layout.equations)
    return frame.columns.nlevels > 1 and not (
        named and _has_regressors(past.inputs, frame.droplevel(0, axis=1))
    )


def _has_regressors(layout: Layout, frame: pd.DataFrame) -> bool:
    return {name for names in set(layout.regressors) for name in names} <= {*frame.columns, *INTERCEPTS}


def _reads(past: Past, frame: pd.DataFrame) -> bool:
    """Whether a frame can be read as the model's table was: formulas need their variables."""
    if "formula" not in past.recipe:
        return True
    return past.formulas is not None and past.formulas.reads([*frame.columns, *frame.index.names])


def _names_entities(frame: pd.DataFrame, layout: Layout) -> Iterator[bool]:
    return (column.isin(layout.equations).all() for _, column in frame.items() if column.dtype.kind == "O")


def _is_file(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike)


def _is_raw(past: Past, x: pd.DataFrame) -> bool:
    """Whether x holds the variables of the model's formulas, and not the regressors that they made."""
    if past.formulas is None or x.columns.nlevels > 1 or is_default(x.columns):
        return False
    return not _has_regressors(past.layout, x) and (
        _reads(past, x)
        or not any(
            name in x for name in past.layout.regressors[0] if name not in past.formulas.variables.names
        )
    )


def _frame(data: Any, single: bool) -> pd.DataFrame | None:
    """Labelled values as a table; a Series is its row if `single`, and else its column."""
    if isinstance(data, dict) and all(np.ndim(column) <= 1 for column in data.values()):
        return frame_of(data, "the new data")
    if isinstance(data, pd.Series) and single:
        return data.to_frame().T.infer_objects()
    data = as_pandas(data)
    return (
        data.to_frame() if isinstance(data, pd.Series) else data if isinstance(data, pd.DataFrame) else None
    )


def _as_table(past: Past, y: Any, x: Any, single: bool) -> Any:
    """The table that y is, or that y and x make together; None if they are arrays."""
    formulas, entity = past.formulas, several(past.recipe.get("entity"))
    if x is None and are_tables(y) and (_frame(y, single) is None or not past.takes_tables):
        return y if past.takes_tables or _is_file(y) or "formula" in past.recipe else None
    if x is None and is_instance(y, "xarray", "Dataset") and "x" in past.recipe:
        return y
    if not past.takes_tables or (frame := _frame(y, single)) is None:
        return None
    raw = formulas is not None and formulas.has_responses(frame.columns)
    if x is None:
        # Just the series of a VAR, or of a model without regressors, may come without names.
        bare = only_intercepts(past.inputs) and frame.shape[1] <= len(past.layout.equations)
        if bare and not raw and frame.columns.nlevels == 1 and not any(_has(frame, name) for name in entity):
            return None
        return frame if isinstance(y, pd.Series | dict) else y
    by_equation = is_by_equation(past.layout, x)
    if (
        not raw
        or past.recipe.get("entity") is not None
        or by_equation
        or (beside := _frame(x, single)) is None
    ):
        return None
    transformed = not set(frame.columns) <= set(past.layout.equations)
    return _beside(frame, beside) if _is_raw(past, beside) or (transformed and _reads(past, beside)) else None


def _beside(y: pd.DataFrame, x: pd.DataFrame) -> pd.DataFrame:
    if len(y) == len(x) and (is_default(x.index) or is_default(y.index) or x.index.equals(y.index)):
        index = x.index if is_default(y.index) else y.index
    else:
        index = time_index(y.index, "y")
        x = x.iloc[same_rows(time_index(x.index, "x"), index, "x", "y")]
    return pd.concat([y.set_axis(index), x.drop(columns=y.columns, errors="ignore").set_axis(index)], axis=1)


def _refuse_untransformed(past: Past, y: Any, single: bool) -> None:
    """A column `y` is not the equation `np.log(y)`, though a single equation takes any other name."""
    frame = _frame(y, single)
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


def _read(past: Past, data: Any, options: dict[str, Any], responses: bool) -> _Given:
    """Tables like the model's own, read as the first ones were."""
    from tvpdist.readers.tabular import read_panel

    if not past.takes_tables:
        if past.recipe.get("formula"):
            raise InputError(
                "this model was made from a formula, which is code and is never taken from a store or a "
                "file; give y and the regressors that it made, by name, or build the model again"
            )
        raise InputError(
            "this model was not read from a table, so new periods need y and x: use append(y, x)"
        )
    recipe, layout = past.recipe, past.inputs
    reading = Reading.of(Reading.carried(recipe.get("reading", {}), options) | {"gaps": "ignore"})
    log = Log(earlier=recipe.get("proved", {}))
    query = Query(recipe.get("time"), recipe.get("entity"), after=past.time, where="where" in options)
    if isinstance(frame := as_pandas(data), pd.DataFrame) and frame.columns.nlevels == 1:
        names = {folded(name) for name in frame.index.names}
        lacks = [not all(_has(frame, n) or folded(n) in names for n in several(key)) for key in query.keys]
        if lacks[0] and (not responses or query.entity is None):
            query = replace(query, time=None)
        wide = all(name in frame for name in layout.equations) and past.formulas is None
        if lacks[1] and (wide if responses else not any(_names_entities(frame, layout))):
            query = replace(query, entity=None)
    if past.formulas is not None:
        panel = past.formulas.read(data, query, reading, log, responses)
    else:
        regressors = layout.regressors[0]
        intercept = regressors[0] == "const" and "const" not in recipe.get("x", ())
        ys = list(layout.equations) if query.entity is None else recipe["y"]
        query = replace(
            query,
            ys=ys if responses else [],
            xs=list(regressors[intercept:]),
            intercept=intercept,
            equations=layout.equations,
            responses=responses,
        )
        panel = read_panel(data, query, reading, log)[0]
    return _Given(replace(panel, notes=tuple(log.notes)), panel.time, past.formulas is not None)
