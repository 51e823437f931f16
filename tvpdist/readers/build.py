"""Every way to make a panel. The readers of tables are imported when a table is read."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.locations import StorageOptions
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import Label, as_label, listed, repeated
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import next_times
from tvpdist.panel.var import checked_lags, lagged, series_of, var_history
from tvpdist.readers.new_data import continued_var, following_arrays, future_design, one_period
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.shapes import from_arrays

__all__ = [
    "following",
    "following_files",
    "from_arrays",
    "from_files",
    "from_formula",
    "from_long",
    "from_var",
    "from_wide",
    "future_design",
    "next_times",
    "one_period",
    "var_history",
    "var_series",
]


def from_long(
    data: Any, entity: Any, time: Any, y: Any, x: Any = (), intercept: bool = True, **reading: Any
) -> Panel:
    """One row per entity and period. `data` is a table, a path, or a list of them to be joined."""
    if entity is None:
        raise InputError("a long table needs entity, the column that names each row's equation")
    return from_files(data, time, entity, y, x, intercept, **reading)


def from_wide(
    data: Any, y: Any = None, x: Any = (), time: Any = None, intercept: bool = True, **reading: Any
) -> Panel:
    """One row per period, and one equation per y column."""
    return from_files(data, time, None, y, x, intercept, **reading)


def from_var(
    data: Any, lags: int = 1, time: Any = None, x: Any = (), intercept: bool = True, **reading: Any
) -> Panel:
    """Each series on a constant, the lags of all, and the exogenous columns `x`."""
    lags = checked_lags(lags)
    return lagged(var_series(data, time, x, **reading), lags, intercept)


def var_series(data: Any, time: Any = None, x: Any = (), y: Any = None, **reading: Any) -> Panel:
    """A VAR's series (all columns, or `y`) on a constant and the exogenous regressors, for `lagged`."""
    named = isinstance(data, str | os.PathLike | pd.DataFrame | dict) or is_instance(
        data, "dask.dataframe", "DataFrame"
    )
    if named or (
        isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike | pd.DataFrame)
    ):
        return from_files(data, time, None, y, x, **reading)
    if _names(x, "x"):
        raise InputError("x names columns of the data, so the data must be a table")
    return from_arrays(data, np.ones(np.shape(data)[:1] or 1), Reading.of(reading).gaps)


def from_formula(formula: Any, data: Any, entity: Any = None, time: Any = None, **reading: Any) -> Panel:
    from tvpdist.readers.formula import formula_panel

    return formula_panel(formula, data, entity, time, Reading.of(reading))


def from_files(
    paths: Any,
    time: Any = None,
    entity: Any = None,
    y: Any = (),
    x: Any = (),
    intercept: bool = True,
    lags: int | None = 0,
    **reading: Any,
) -> Panel:
    """Tables joined on time: long if `entity` is given, else wide; a VAR if `lags` is."""
    ys, xs = _names(y, "y"), _names(x, "x")
    if both := [name for name in ys if name in set(xs)]:
        raise InputError(f"the column {listed(both)} is both y and a regressor")
    if (intercept or lags) and "const" in xs:
        raise InputError(
            "x has a column 'const', the name of the intercept; set intercept=False (--no-intercept)"
        )
    if not intercept and not xs and not lags:
        raise InputError("there are no regressors: name some x, or keep the intercept")
    if entity is not None and len(ys) != 1:
        raise InputError(f"a long table needs exactly one y column, got {listed(ys) or 'none'}")
    if lags and entity is not None:
        raise InputError("a VAR is read from a wide table, with a column for each series; it takes no entity")
    if isinstance(time, list | tuple) or isinstance(entity, list | tuple):
        raise InputError("time and entity each name one column; combine several into one first")
    lags = checked_lags(lags) if lags else 0
    recipe = {
        "time": None if time is None else as_label(time),
        "entity": None if entity is None else as_label(entity),
        "y": ys,
        "x": xs,
        "intercept": bool(intercept or lags),
    }
    panel = _read(paths, recipe, Reading.of(reading), Log(), None)
    return lagged(panel, lags, intercept) if lags else panel


def following_files(panel: Panel, paths: Any, **reading: Any) -> Panel:
    """The periods after `panel`, from tables like those that it was read from."""
    recipe = panel.recipe if "x" in panel.recipe else _recipe_by_names(panel)
    given = {name: value for name, value in reading.items() if value not in (None, (), [])}
    # A new file may have other titles, so its header is found afresh; the other options carry over.
    kept = {name: value for name, value in recipe.get("reading", {}).items() if name != "header_row"}
    log = Log(earlier=recipe.get("proved", {}))
    later = _read(paths, recipe, Reading.of(kept | given), log, panel)
    return continued_var(panel, later.time, series_of(later), later.notes) if panel.lags else later


def following(panel: Panel, y: Any, x: Any = None, storage_options: StorageOptions = None) -> Panel:
    """The periods after `panel`: y and x shaped as for a model, or in `y` a table like the model's own."""
    if x is None and _is_table(panel, y):
        return following_files(panel, y, storage_options=storage_options)
    return following_arrays(panel, y, x)


def _is_table(panel: Panel, data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], str | os.PathLike | pd.DataFrame)
    if isinstance(data, pd.DataFrame) and panel.lags:
        return "x" in panel.recipe and data.shape[1] > len(panel.layout.equations)
    frame = isinstance(data, pd.DataFrame) or is_instance(data, "dask.dataframe", "DataFrame")
    return isinstance(data, str | os.PathLike) or (frame and "x" in panel.recipe)


def _recipe_by_names(panel: Panel) -> dict[str, Any]:
    """A VAR that was not read from a table can still go on from one that has its series."""
    if not panel.lags:
        raise InputError(
            "this model was not read from a table, so new periods need y and x: use append(y, x)"
        )
    return {"time": None, "entity": None, "y": [], "x": [], "intercept": True}


def _names(given: Any, role: str) -> list[Label]:
    if given is None:
        return []
    if isinstance(given, dict | pd.DataFrame) or np.ndim(given) > 1:
        raise InputError(f"{role} must name columns of the data, got a {type(given).__name__}")
    several = isinstance(given, Sequence | pd.Index | pd.Series | np.ndarray) and not isinstance(given, str)
    names = [as_label(name) for name in (given if several else [given])]
    if twice := repeated(names):
        raise InputError(f"{role} names the column {listed(twice)} more than once")
    return names


def _read(data: Any, recipe: dict[str, Any], reading: Reading, log: Log, before: Panel | None) -> Panel:
    from tvpdist.readers.tabular import read_panel

    panel = read_panel(list(data) if isinstance(data, list | tuple) else [data], recipe, reading, log, before)
    recipe = {**recipe, "reading": reading.to_json(), "proved": log.proved()}
    return replace(panel, recipe=recipe, notes=tuple(log.notes))
