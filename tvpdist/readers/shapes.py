"""Panels from y and x in each of the shapes that a model accepts."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.align import GivenRows, positions, same_rows
from tvpdist.panel.frames import is_foreign
from tvpdist.panel.labelled import Labelled, Names, is_instance, labelled
from tvpdist.panel.layout import Label, Layout, as_label
from tvpdist.panel.lazy import LazyColumns, Sliced
from tvpdist.panel.panel import Panel
from tvpdist.panel.periods import decimal_periods
from tvpdist.panel.sources import Flat, Rearranged, Shared, Source
from tvpdist.panel.timeline import Timeline, is_ordered_kind, refuse_repeats, timeline
from tvpdist.readers.dates import parse_times
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.spellings import looks_like_time

Design = Labelled | list[Labelled]
"""x as one array, of two axes if shared and else of three, or as one array per equation."""


def default_names(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{position}" for position in range(count))


def from_arrays(y: Any, x: Any, gaps: str | None = None) -> Panel:
    response = response_of(y)
    design, keys = design_of(x, response.width, response.shape[0])
    equations = response.columns or keys or default_names("y", response.width)
    if keys and response.columns and (response.width == 1 or response.columns == tuple(range(len(keys)))):
        equations = response.columns if set(keys) == set(response.columns) else keys
    if len(equations) != response.width:
        raise InputError(f"y has {response.width} equations, but x has regressors for {len(equations)}")
    order = positions(keys or None, equations, "x")
    if isinstance(design, list):
        design = design if order is None else [design[i] for i in order]
        regressors = [part.columns or default_names("x", part.width) for part in design]
    else:
        count = design.shape[1] if len(design.shape) == 3 else response.width
        regressors = [design.columns or default_names("x", design.width)] * count
    layout = Layout(equations, regressors)
    index, (response, *parts) = aligned(named_parts(response, design, layout.equations))
    source: Source
    if response.lazy or any(part.lazy for part in parts):
        views = [LazyColumns(part.values) for part in parts]
        if not isinstance(design, list) and order is not None:
            views = [views[0].select(order)]
        source = Sliced(LazyColumns(response.values), views if isinstance(design, list) else views[0])
    else:
        values = np.array(response.values.reshape(-1, response.width), order="C")
        if isinstance(design, list):
            source = Flat(values, np.column_stack([part.values for part in parts]))
        elif len(design.shape) == 3:
            cube = np.array(parts[0].values, order="C") if order is None else parts[0].values[:, order]
            source = Flat(values, cube.reshape(len(values), -1))
        else:
            source = Shared(values, np.array(parts[0].values.reshape(len(values), -1), order="C"))
    line = timeline(pd.RangeIndex(response.shape[0]) if index is None else index, gaps)
    rows = None if index is None else GivenRows(index, line.places)
    return replace(placed(layout, line, source), rows=rows)


def placed(layout: Layout, line: Timeline, source: Source) -> Panel:
    """The panel whose source has one row for each of the times from which `line` was made."""
    notes = line.notes
    if len(line.time) != len(line.places) or (np.diff(line.places) != 1).any():
        rows = line.rows()
        if isinstance(source, Flat | Shared):
            source = type(source)(spread(source.y, line), spread(source.x, line))
        else:
            source = Rearranged(source, rows)
        if (np.diff(line.places) < 0).any():
            notes = ("The rows were sorted by time.", *notes)
    return Panel(layout, line.time, source, notes=notes).checked()


def spread(values: Floats, line: Timeline) -> Floats:
    """Rows moved to their periods, with NaN in the periods that have none."""
    result = np.full((len(line.time), *values.shape[1:]), np.nan)
    result[line.places] = values
    return result


def response_of(y: Any, what: str = "y") -> Labelled:
    response = labelled(y, what)
    if len(response.shape) not in (1, 2) or 0 in response.shape:
        raise InputError(
            f"{what} must have shape (T, G) or (T,), with T and G at least 1, got {response.shape}"
        )
    return response


def design_of(x: Any, count: int, periods: int | None) -> tuple[Design, Names]:
    """x for `count` equations, and the names by which it calls them, if it does."""
    if isinstance(x, pd.DataFrame) and x.columns.nlevels == 2:
        x = {name: x.xs(name, axis=1, level=0) for name in x.columns.get_level_values(0).unique()}
    if is_instance(x, "xarray", "Dataset") and "regressor" not in x.dims:
        x = x.to_dataarray("regressor").transpose(..., "regressor")
    keys = tuple(map(as_label, x)) if isinstance(x, Mapping) else None
    if keys is None and not (isinstance(x, list | tuple) and _is_per_equation(x, count, periods)):
        design = labelled(x, "x")
        if len(design.shape) not in (1, 2, 3):
            raise InputError(
                f"x must have shape (T, k) or (T, G, k), or be a list of G arrays, got {design.shape}"
            )
        return design, design.equations
    parts = []
    for position, given in enumerate(x.values() if keys is not None else x):
        what = f"x[{position if keys is None else keys[position]!r}]"
        parts.append(labelled(given, what))
        if len(parts[-1].shape) not in (1, 2):
            raise InputError(f"{what} must have shape (T, k), got {parts[-1].shape}")
    return parts, keys


def _is_per_equation(x: Sequence[Any], count: int, periods: int | None) -> bool:
    """Whether a list holds one array per equation, and not the rows of one array."""
    if not x:
        return True
    first = x[0]
    if not isinstance(first, list | tuple):
        if is_foreign(first):
            return True
        if not getattr(first, "ndim", 0):
            return False
        if first.ndim > 1 or not isinstance(first, np.ndarray):
            return True
    elif first and np.ndim(first[0]):
        return len(x) == count or len(x) != periods
    return len(x) == count and len(first) == periods


def named_parts(y: Labelled | None, design: Design, equations: Sequence[Label]) -> list[tuple[str, Labelled]]:
    named = [] if y is None else [("y", y)]
    if isinstance(design, list):
        return named + [
            (f"x of equation {name!r}", part) for name, part in zip(equations, design, strict=True)
        ]
    return [*named, ("x", design)]


def aligned(parts: Sequence[tuple[str, Labelled]]) -> tuple[pd.Index | None, list[Labelled]]:
    """The times of some named arrays, and the arrays with their rows in one order."""
    leader, given = next(((what, part.index) for what, part in parts if part.index is not None), ("", None))
    index = None if given is None else time_index(given, leader)
    result = []
    for what, part in parts:
        if index is not None and part.index is not None and not _is_same(part.index, given):
            rows = same_rows(time_index(part.index, what), index, what, leader)
            part = replace(part, values=part.values[rows])
        if part.shape[0] != parts[0][1].shape[0]:
            raise InputError(
                f"{parts[0][0]} has {parts[0][1].shape[0]} periods, but {what} has {part.shape[0]} "
                f"(its shape is {part.shape}; time comes first)"
            )
        result.append(part)
    return index, result


def _is_same(index: pd.Index, other: Any) -> bool:
    return index is other or (index.dtype == other.dtype and index.equals(other))


def time_index(index: pd.Index, whose: str) -> pd.Index:
    """An array's row labels as distinct times. Text that spells times is read; other text stays."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{whose} must be indexed by time alone, not by {list(index.names)}; see from_long")
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name)
    if not index.hasnans and len(index):
        if not is_ordered_kind(index):
            first = index[0]
            if isinstance(first, datetime.date | pd.Period) or looks_like_time(str(first)):
                index = parse_times(index, Reading(), Log(), lambda _: f"the index of {whose}").rename(
                    index.name
                )
            else:
                index = index.astype(str)
        elif not isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
            index = pd.Index(index.tolist(), name=index.name)
        elif index.dtype.kind == "f" and (periods := decimal_periods(index.to_numpy(np.float64))) is not None:
            index = periods.rename(index.name)
    refuse_repeats(index, whose)
    return index
