"""Every way to make a panel. The readers of tables are imported when a table is read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.frames import is_foreign
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import Label, as_label, listed, repeated
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import Lags, checked_lags, lagged
from tvpdist.readers.new_data import following
from tvpdist.readers.query import Key, Query, are_tables
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.shapes import from_arrays, response_of

__all__ = [
    "following",
    "from_arrays",
    "from_files",
    "from_formula",
    "from_long",
    "from_var",
    "from_wide",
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
    data: Any, lags: Lags = 1, time: Any = None, x: Any = (), intercept: bool = True, **reading: Any
) -> Panel:
    """Each series on a constant, the lags of all, and the exogenous columns `x`."""
    series = var_series(data, time, x, **reading)
    return lags(series, intercept) if callable(lags) else lagged(series, checked_lags(lags), intercept)


def var_series(data: Any, time: Any = None, x: Any = (), y: Any = None, **reading: Any) -> Panel:
    """A VAR's series (all columns, or `y`) on a constant and the exogenous regressors, for `lagged`."""
    if isinstance(x, pd.Series | np.ndarray) and x.dtype.kind == "f":
        raise InputError("x names the exogenous columns of the data; join their values to the data first")
    if (
        are_tables(data)
        or isinstance(data, dict)
        or (is_instance(data, "xarray", "Dataset") and _names(x, "x"))
    ):
        series = from_files(data, time, None, y, x, **reading)
        if series.recipe["entity"] is not None and series.recipe["x"]:
            count = len(series.layout.equations)
            designs = series.read_raw()[1].reshape(len(series), count, -1)
            if not np.array_equal(designs, designs[:, :1].repeat(count, axis=1), equal_nan=True):
                raise InputError("a VAR's equations share their exogenous regressors, but each has its own x")
        return series
    if _names(x, "x"):
        raise InputError("x names columns of the data, so the data must be a table")
    values = response_of(data, "the data")
    return from_arrays(values, np.ones(values.shape[0]), Reading.of(reading).gaps)


def from_formula(
    formula: Any,
    data: Any,
    entity: Any = None,
    time: Any = None,
    scope: Mapping[str, Any] | None = None,
    **options: Any,
) -> Panel:
    """`scope` holds the names of the caller, whose functions the formula may use."""
    from tvpdist.readers.formula import formula_panel

    query = Query(_key(time, "time"), _key(entity, "entity"))
    reading = Reading.of(options)
    log = Log()
    with log.explaining():
        panel, query = formula_panel(formula, data, query, reading, log, scope or {})
    return _recorded(panel, query, reading, log, {"formula": True})


def from_files(
    paths: Any,
    time: Any = None,
    entity: Any = None,
    y: Any = (),
    x: Any = (),
    intercept: bool = True,
    lags: Lags = 0,
    **options: Any,
) -> Panel:
    """Tables joined on time: long if `entity` is given, else wide; a VAR if `lags` is."""
    from tvpdist.readers.tabular import read_panel

    ys = _names(y, "y")
    xs = _names(x, "x")
    query = Query(_key(time, "time"), _key(entity, "entity"), ys, xs, intercept)
    if lags:
        if query.entity is not None:
            raise InputError(
                "a VAR is read from a wide table, with a column for each series; it takes no entity"
            )
        return from_var(paths, lags, time, x, intercept, y=y, **options)
    if both := [name for name in ys if name in set(xs)]:
        raise InputError(f"the column {listed(both)} is both y and a regressor")
    if intercept and "const" in xs:
        raise InputError(
            "x has a column 'const', the name of the intercept; set intercept=False (--no-intercept)"
        )
    if not intercept and not xs:
        raise InputError("there are no regressors: name some x, or keep the intercept")
    if query.entity is not None and len(ys) != 1:
        raise InputError(f"a long table needs exactly one y column, got {listed(ys) or 'none'}")
    reading = Reading.of(options)
    log = Log()
    with log.explaining():
        panel, query = read_panel(paths, query, reading, log)
    return _recorded(panel, query, reading, log, {"y": ys, "x": xs, "intercept": bool(intercept)})


def _recorded(panel: Panel, query: Query, reading: Reading, log: Log, roles: dict[str, Any]) -> Panel:
    """The panel with its notes, and with the recipe by which later tables are read alike."""
    keys = {"time": query.time, "entity": query.entity}
    recipe = keys | roles | {"reading": reading.to_json(), "proved": log.proved()}
    if log.unused is not None:
        recipe["unused"] = list(map(str, log.unused))
    return replace(panel, recipe=recipe, notes=tuple(log.notes))


def _key(given: Any, role: str) -> Key:
    names = _names(given, role)
    return names if len(names) > 1 else next(iter(names), None)


def _names(given: Any, role: str) -> list[Label]:
    if given is None:
        return []
    if isinstance(given, dict | pd.DataFrame) or is_foreign(given) or getattr(given, "ndim", 0) > 1:
        raise InputError(f"{role} must name columns of the data, got a {type(given).__name__}")
    several = isinstance(given, Sequence | pd.Index | pd.Series | np.ndarray) and not isinstance(given, str)
    names = [as_label(name) for name in (given if several else [given])]
    if twice := repeated(names):
        raise InputError(f"{role} names the column {listed(twice)} more than once")
    return names
