"""Tables for a model that already exists: telling them from arrays, and reading them as its own were."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.align import is_default, same_rows
from tvpdist.panel.frames import as_pandas, frame_of
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import INTERCEPTS, Label, Layout, listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Shared
from tvpdist.readers.names import folded
from tvpdist.readers.new_arrays import is_by_equation, only_intercepts
from tvpdist.readers.new_series import OPTION, require_joining
from tvpdist.readers.past import Past
from tvpdist.readers.query import JOINER, Key, Query, are_tables, several
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.shapes import time_index

if TYPE_CHECKING:
    from tvpdist.readers.roles import Part


def table_to_add(past: Past, y: Any, x: Any, single: bool) -> Any:
    """The table that y is, or that y and x make together; None if they are arrays."""
    formulas = past.formulas
    keys = [name for name in key_names(past) if name not in past.layout.equations]
    if x is None and are_tables(y) and (as_frame(y, single) is None or not past.takes_tables):
        return y if past.takes_tables or _is_file(y) or "formula" in past.recipe else None
    if x is None and is_instance(y, "xarray", "Dataset") and "x" in past.recipe:
        return y
    frame = as_frame(y, single) if past.takes_tables else None
    if frame is None:
        return None
    raw = formulas is not None and formulas.has_responses(frame.columns)
    if x is None:
        # Just the series of a VAR, or of a model without regressors, may come without names.
        bare = only_intercepts(past.inputs) and frame.shape[1] <= len(past.layout.equations)
        if (
            bare
            and not raw
            and frame.columns.nlevels == 1
            and not any(has_column(frame, name) for name in keys)
        ):
            return None
        return frame if isinstance(y, pd.Series | dict) else y
    by_equation = is_by_equation(past.layout, x)
    if not raw or past.recipe.get("entity") is not None or by_equation:
        return None
    beside = as_frame(x, single)
    if beside is None:
        return None
    transformed = not set(frame.columns) <= set(past.layout.equations)
    return _beside(frame, beside) if _is_raw(past, beside) or (transformed and _reads(past, beside)) else None


def table_to_forecast(past: Past, x: Any) -> tuple[Any, bool]:
    """The table that x is, or None if it is arrays; and whether it has the model's time or entity."""
    layout = past.inputs
    if _is_file(x) or (past.takes_tables and is_instance(x, "dask.dataframe", "DataFrame")):
        return x, True
    if not past.takes_tables and "formula" not in past.recipe:
        return None, False
    if isinstance(x, dict) and not is_by_equation(layout, x):
        x = frame_of(x, "x")
    elif isinstance(x, pd.Series) and past.formulas is not None:
        x = as_frame(x, single=x.index.dtype.kind == "O" and past.formulas.reads(x.index))
    frame = as_pandas(x)
    if not isinstance(frame, pd.DataFrame):
        return None, False
    built = _has_regressors(layout, frame)
    if built and not _reads(past, frame):
        return None, False
    keyed = any(has_column(frame, name) for name in key_names(past)) or _has_levels(past, frame)
    mixed = built and any(dtype.kind not in "biuf" for dtype in frame.dtypes)
    return (x if keyed or mixed or _is_raw(past, frame) else None), keyed


def read_later(past: Past, data: Any, options: dict[str, Any], responses: bool, add: bool = False) -> Panel:
    """Tables like the model's own, read as the first ones were. With `add`, new series follow the model's."""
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
    recipe = past.recipe
    layout = past.inputs
    reading = Reading.of(Reading.carried(recipe.get("reading", {}), options) | {"gaps": "ignore"})
    log = Log(earlier=recipe.get("proved", {}))
    query = Query(recipe.get("time"), recipe.get("entity"), after=past.time, where="where" in options)
    frame = as_pandas(data)
    if isinstance(frame, pd.DataFrame) and frame.columns.nlevels == 1:
        query = _without_absent_keys(past, query, frame, responses)
    if past.formulas is not None:
        panel = past.formulas.read(data, query, reading, log, responses)
    else:
        regressors = layout.regressors[0]
        intercept = regressors[0] == "const" and "const" not in recipe.get("x", ())
        ys = list(layout.equations) if query.entity is None else recipe["y"]
        query = replace(
            query,
            ys=ys if responses else [],
            xs=list(regressors[1:] if intercept else regressors),
            intercept=intercept,
            equations=layout.equations,
            responses=responses,
        )
        if responses and query.entity is None:
            panel = _read_wide(past, data, query, reading, log, add)
        else:
            panel = read_panel(data, replace(query, newcomers=responses), reading, log)[0]
        require_joining(past, panel.layout.equations[len(layout.equations) :], add, "the table")
    return replace(panel, notes=tuple(log.notes))


def _without_absent_keys(past: Past, query: Query, frame: pd.DataFrame, responses: bool) -> Query:
    """The query without the model's column of time or of entity, where a frame can do without it."""
    index_names = {folded(name) for name in frame.index.names}

    def lacks(key: Key) -> bool:
        return not all(has_column(frame, name) or folded(name) in index_names for name in several(key))

    if lacks(query.time) and (not responses or query.entity is None):
        query = replace(query, time=None)
    if not lacks(query.entity):
        return query
    if responses:
        # A column for each series makes it a wide table.
        needs_no_entity = past.formulas is None and all(name in frame for name in past.inputs.equations)
    else:
        needs_no_entity = not any(_names_entities(frame, past.inputs))
    return replace(query, entity=None) if needs_no_entity else query


def _read_wide(past: Past, data: Any, query: Query, reading: Reading, log: Log, add: bool) -> Panel:
    """Tables with a column for each series, which may lack some of the model's and have others."""
    from tvpdist.readers.roles import assign
    from tvpdist.readers.tabular import opened, panel_of

    tables, query = opened(data, query, reading, log)
    found = [any(table.columns.find(name) is not None for table in tables) for name in query.ys]
    if query.entity is not None or not any(found):
        return panel_of(assign(tables, query, log), query, reading, log)
    present = list(compress(query.ys, found))
    parts = assign(tables, replace(query, ys=present), log)
    new = _new_columns(past, parts, reading, log, add)
    panel = panel_of(parts, replace(query, ys=present + new), reading, log)
    given = np.append(found, np.ones(len(new), bool))
    read_y, read_x = panel.read_raw()
    y = np.full((len(panel), len(given)), np.nan)
    y[:, given] = read_y
    layout = Layout(query.ys + new, panel.layout.regressors[:1] * len(given))
    source = Shared(y, read_x[:, : layout.widths[0]].copy())
    return replace(panel, layout=layout, source=source, absent=np.broadcast_to(~given, y.shape))


def _new_columns(past: Past, parts: Sequence["Part"], reading: Reading, log: Log, add: bool) -> list[Label]:
    """The columns of numbers, beside the model's series, that are to join it. Their parts then read them."""
    from tvpdist.readers.roles import other_columns

    series = set(past.layout.equations)
    new: dict[Label, None] = {}
    for part in parts:
        if not part.spare() or (part.values and series.isdisjoint(part.values)):
            continue  # the rest of a file of factors is not a set of assets
        taken = part if add else replace(part, values=dict(part.values))
        with suppress(InputError):  # none holds numbers
            new |= dict.fromkeys(other_columns([taken], reading, Log()))
    if add:
        return list(new)
    # Of a model whose y were named, an earlier format does not tell which other columns its table had.
    unused = past.recipe.get("unused", list(new) if past.recipe.get("y") else [])
    seen = set(map(folded, unused))
    unseen = [name for name in new if folded(name) not in seen]
    remedy = f"; {OPTION} lets new series join the model" if past.history is None else ""
    if unseen:
        log.warn(f"skipped the new column {listed(unseen)}, which the model lacks{remedy}")
    elif new and "unused" not in past.recipe:
        log.note(f"Skipped the column {listed(new)}, which the model lacks{remedy}.")
    return []


def key_names(past: Past) -> list[Any]:
    """The names of the columns of time, and then of entity."""
    name = past.time.name
    time = several(past.recipe.get("time")) or (name.split(JOINER) if isinstance(name, str) else [name])
    return [*time, *several(past.recipe.get("entity"))]


def as_frame(data: Any, single: bool) -> pd.DataFrame | None:
    """Labelled values as a table; a Series is its row if `single`, and else its column."""
    if isinstance(data, dict) and all(np.ndim(column) <= 1 for column in data.values()):
        return frame_of(data, "the new data")
    if isinstance(data, pd.Series) and single:
        return data.to_frame().T.infer_objects()
    data = as_pandas(data)
    if isinstance(data, pd.Series):
        return data.to_frame()
    return data if isinstance(data, pd.DataFrame) else None


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Whether a column has this name, or a level of an index of several."""
    levels = frame.index.names if frame.index.nlevels > 1 else []
    return name is not None and folded(name) in map(folded, [*frame.columns, *levels])


def _has_levels(past: Past, frame: pd.DataFrame) -> bool:
    """Whether a frame has several header rows, as the model's table had."""
    if frame.columns.nlevels == 1:
        return False
    by_equation = set(frame.columns.get_level_values(0)) <= set(past.layout.equations)
    return not (by_equation and _has_regressors(past.inputs, frame.droplevel(0, axis=1)))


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
    if _has_regressors(past.layout, x):
        return False
    made = [name for name in past.layout.regressors[0] if name not in past.formulas.variables.names]
    return _reads(past, x) or not any(name in x for name in made)


def _beside(y: pd.DataFrame, x: pd.DataFrame) -> pd.DataFrame:
    if len(y) == len(x) and (is_default(x.index) or is_default(y.index) or x.index.equals(y.index)):
        index = x.index if is_default(y.index) else y.index
    else:
        index = time_index(y.index, "y")
        x = x.iloc[same_rows(time_index(x.index, "x"), index, "x", "y")]
    return pd.concat([y.set_axis(index), x.drop(columns=y.columns, errors="ignore").set_axis(index)], axis=1)
