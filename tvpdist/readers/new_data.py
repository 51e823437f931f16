"""Data for a model that already exists: new periods, and regressors for a forecast. Names must match."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.labelled import Labelled, Names, labelled
from tvpdist.panel.layout import Label, Layout, as_label, listed, repeated
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Flat
from tvpdist.panel.timeline import continuation, time_text, timeline
from tvpdist.panel.var import var_history, var_panel
from tvpdist.readers.shapes import (
    aligned,
    default_names,
    design_of,
    matched,
    named_parts,
    placed,
    response_of,
    spread,
)

INTERCEPTS = ("const", "Intercept")


def following_arrays(panel: Panel, y: Any, x: Any) -> Panel:
    """The periods after `panel`, from y and x shaped as for a model."""
    layout = panel.layout
    several = len(layout.equations) > 1
    if not isinstance(y, Mapping) and np.ndim(y) == (1 if several else 0):
        dated = isinstance(y, pd.Series) and y.name is not None
        index = pd.Index([y.name]) if dated else None
        response = Labelled(_one_response(layout, y)[None], index)
        design = None if x is None else _one_design(layout, x)[None]
        index = aligned([("y", response)])[0]
        values = response.values
    else:
        response = response_of(y).in_memory()
        order = _equation_order(response.columns, response.width, layout, "y")
        if x is None:
            index, design = aligned([("y", response)])[0], None
        else:
            index, design = _design(layout, x, response)
        values = response.values.reshape(-1, response.width)[:, order]
    if index is None:
        index = continuation(panel.time, len(values))
        if index is None:
            raise InputError(
                f"the times after {time_text(panel.time[-1])} cannot be told; give y as pandas data with its "
                "times"
            )
    line = timeline(index, panel.recipe.get("reading", {}).get("gaps"), after=panel.time)
    if panel.lags:
        if x is not None:
            raise InputError("a VAR makes its own regressors; give the new y alone")
        return continued_var(panel, line.time, spread(values, line), line.notes)
    if design is None:
        raise InputError("new periods need x as well as y")
    return placed(layout, line, Flat(values, design))


def continued_var(panel: Panel, time: pd.Index, values: Floats, notes: tuple[str, ...]) -> Panel:
    series = np.concatenate([var_history(panel), values])
    return replace(var_panel(panel.layout, time, series), notes=notes).checked()


def future_design(layout: Layout, x: Any) -> tuple[pd.Index | None, Floats]:
    """The times of x, if it has any, and x as (h, K). Rows stay in their order unless they have times."""
    if isinstance(x, pd.DataFrame) and len(layout.equations) > 1:
        for name, column in x.items():
            if column.dtype.kind == "O" and len(x) and column.isin(layout.equations).all():
                raise InputError(
                    f"x has one row per entity (column {name!r}); give a dict with a table for each equation"
                )
    index, design = _design(layout, x, None)
    if not len(design):
        raise InputError("x has no rows; a forecast needs one for each period ahead")
    if index is not None and index.name is None and index.equals(pd.RangeIndex(len(index))):
        index = None
    if index is not None:
        line = timeline(index, "ignore")
        index, design = line.time, spread(design, line)
    steps = pd.RangeIndex(len(design)) if index is None else index
    Panel.from_flat(layout, steps, np.zeros((len(design), len(layout.equations))), design)
    return index, design


def one_period(layout: Layout, y: Any, x: Any) -> tuple[Floats, Floats]:
    """y (G,) and x (K,) of a single period, with y NaN where a regressor is."""
    period = Panel.from_flat(
        layout, pd.Index(["the new period"]), _one_response(layout, y)[None], _one_design(layout, x)[None]
    )
    values, design = period.read()
    return values[0], design[0]


def _one_response(layout: Layout, y: Any) -> Floats:
    row = _as_row(y, "y")
    if row.values.size != row.width:
        raise InputError(
            f"y must have one value for each of {len(layout.equations)} equations, got {row.shape}"
        )
    return row.values.ravel()[_equation_order(row.columns, row.width, layout, "y")]


def _one_design(layout: Layout, x: Any) -> Floats:
    """One row per equation, as a list, a dict or a matrix; or one row that all share."""
    count = len(layout.equations)
    if isinstance(x, pd.DataFrame) and x.columns.nlevels == 1 and (len(x) == count > 1):
        x = (
            dict(x.iterrows())
            if x.index.dtype.kind == "O" or set(x.index) == set(layout.equations)
            else [row for _, row in x.iterrows()]
        )
    elif isinstance(x, pd.Series) and x.index.nlevels == 2:
        x = x.to_frame().T
    elif isinstance(x, np.ndarray) and x.ndim == 2 and len(x) == count:
        x = x[None]
    if isinstance(x, Mapping) and not set(map(as_label, x)).isdisjoint(layout.equations):
        x = {name: _row_frame(row) for name, row in x.items()}
    elif isinstance(x, list | tuple) and len(x) == count and (np.ndim(x[0]) or layout.offsets[-1] == count):
        x = [_row_frame(row) for row in x]
    elif not isinstance(x, pd.DataFrame) and getattr(x, "ndim", 0) != 3:
        x = _row_frame(x)
        if isinstance(x, np.ndarray) and x.shape == (1, layout.offsets[-1]):
            return x[0].copy()
    design = _design(layout, x, None)[1]
    if len(design) != 1:
        raise InputError(
            f"x must be one period: a row for each of the {count} equations; got {len(design)} rows"
        )
    return design[0]


def _as_row(data: Any, what: str) -> Labelled:
    if isinstance(data, Mapping | pd.Series):
        data = pd.Series(data).to_frame().T
    row = labelled(data, what).in_memory()
    if len(row.shape) == 1 and row.index is not None:
        return Labelled(row.values[None], None, tuple(map(as_label, row.index)))
    return Labelled(np.atleast_2d(row.values), None, row.columns)


def _row_frame(data: Any) -> Any:
    row = _as_row(data, "x")
    return row.values if row.columns is None else pd.DataFrame(row.values, columns=list(row.columns))


def _design(layout: Layout, x: Any, y: Labelled | None) -> tuple[pd.Index | None, Floats]:
    """The times, and x as (h, K) with its rows in the order of y's."""
    design, keys = design_of(x, len(layout.equations), None if y is None else y.shape[0])
    if isinstance(design, list):
        design = [design[i].in_memory() for i in _equation_order(keys, len(design), layout, "x")]
    else:
        design = design.in_memory()
    index, parts = aligned(named_parts(y, design, layout.equations))
    parts = parts[y is not None :]
    if not isinstance(design, list):
        whole = parts[0]
        if len(whole.shape) == 3:
            order = _equation_order(keys, whole.shape[1], layout, "x")
            parts = [replace(whole, values=whole.values[:, i]) for i in order]
        else:
            parts = [whole] * len(layout.equations)
    blocks: dict[tuple[int, int], Floats] = {}
    for part, name, regressors in zip(parts, layout.equations, layout.regressors, strict=True):
        if (id(part), id(regressors)) not in blocks:
            blocks[id(part), id(regressors)] = _regressors(part, name, regressors)
    keyed = zip(map(id, parts), map(id, layout.regressors), strict=True)
    return index, np.concatenate([blocks[key] for key in keyed], axis=1)


def _regressors(part: Labelled, equation: Label, wanted: Sequence[Label]) -> Floats:
    """The columns of one equation: by name, where an intercept may be left out, or else by position."""
    values = part.values.reshape(part.shape[0], part.width)
    given = part.columns
    if given is not None and not repeated(given):
        absent = [name for name in wanted if name not in given and name not in INTERCEPTS]
        if not absent:
            ones = np.ones(len(values))
            return np.column_stack(
                [values[:, given.index(name)] if name in given else ones for name in wanted]
            )
        if not _nameless(given, wanted, "x"):
            raise InputError(
                f"x lacks the regressor {listed(absent)} of equation {equation!r}; it has {listed(given)}"
            )
    elif given is not None:
        raise InputError(f"x has the column {listed(repeated(given))} more than once")
    if part.width != len(wanted):
        raise InputError(
            f"equation {equation!r} has {len(wanted)} regressors ({listed(wanted)}), but x has {part.width} "
            f"(its shape is {part.shape}, with one row per period)"
        )
    return values


def _nameless(given: Sequence[Label], wanted: Sequence[Label], letter: str) -> bool:
    """Whether one side only has the names that stand in for none."""
    numbered = tuple(range(len(given)))
    return tuple(given) == numbered or tuple(wanted) in (numbered, default_names(letter, len(wanted)))


def _equation_order(given: Names, count: int, layout: Layout, what: str) -> list[int]:
    wanted = layout.equations
    if (
        given is not None
        and len(wanted) > 1
        and (set(given) == set(wanted) or not _nameless(given, wanted, "y"))
    ):
        return matched(given, wanted, what)
    if count != len(wanted):
        raise InputError(f"the model has {len(wanted)} equations ({listed(wanted)}), but {what} has {count}")
    return list(range(count))
