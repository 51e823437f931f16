"""Arrays for a model that already exists: y and x of later periods, matched to it by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.align import positions
from tvpdist.panel.frames import as_pandas, indexed_by_dates, is_foreign
from tvpdist.panel.labelled import Labelled, Names, is_instance, labelled
from tvpdist.panel.layout import INTERCEPTS, Label, Layout, as_label, listed
from tvpdist.readers.shapes import aligned, design_of, named_parts, response_of


def only_intercepts(layout: Layout) -> bool:
    return set(layout.regressors) <= {(name,) for name in INTERCEPTS}


def is_one_period(layout: Layout, y: Any) -> bool:
    """Whether y is G values, and not a column or a table."""
    if isinstance(y, Mapping) and not is_instance(y, "xarray", "Dataset"):
        return all(map(pd.api.types.is_scalar, y.values()))
    if isinstance(y, list | tuple):
        return len(layout.equations) > 1 and all(map(pd.api.types.is_scalar, y))
    y = as_pandas(y)
    if (
        isinstance(y, pd.Series)
        and y.index.tolist() == list(layout.equations)
        and isinstance(y.index[0], str)
    ):
        return True
    return getattr(y, "ndim", 0 if np.isscalar(y) else 2) == (1 if len(layout.equations) > 1 else 0)


def response_rows(y: Any, single: bool) -> Labelled:
    """y with a row for each period, and whatever labels it has."""
    return _as_row(y, "y") if single else response_of(y).in_memory()


def several_periods(
    layout: Layout, response: Labelled, x: Any, left: Sequence[Label] = ()
) -> tuple[pd.Index | None, Floats, Floats]:
    """The times, if there are any, y (n, G) and x (n, K). y lacks the series that have `left`."""
    values = _in_order(layout, response, left)
    index, design = _design(layout, _intercepts(layout, len(values)) if x is None else x, response)
    return index, values, design


def one_period(layout: Layout, y: Any, x: Any, left: Sequence[Label] = ()) -> tuple[Floats, Floats]:
    """y (G,) and x (K,) of a single period."""
    row = _as_row(y, "y")
    if row.values.size != row.width:
        raise InputError(
            f"y must have one value for each of {len(layout.equations)} equations, got {row.shape}"
        )
    return _in_order(layout, row, left)[0], one_design(layout, _intercepts(layout, 1) if x is None else x)


def _in_order(layout: Layout, response: Labelled, left: Sequence[Label]) -> Floats:
    values = response.values.reshape(-1, response.width)
    names = response.columns
    if left and names is not None:
        values = np.pad(values, ((0, 0), (0, len(left))), constant_values=np.nan)
        names = (*names, *left)
    return values[:, _equation_order(names, values.shape[1], layout, "y")]


def row_labels(layout: Layout, data: Any) -> list[Any]:
    """The labels that y or x of a single period has for that period: a Series' name, a row's index."""
    if isinstance(data, Mapping | list | tuple) and not is_instance(data, "xarray", "Dataset"):
        parts = data.values() if isinstance(data, Mapping) else data
        found = [label for part in parts for label in row_labels(layout, part)]
    elif isinstance(data, pd.Series):
        found = [data.name, data.index[0]] if len(data) == 1 else [data.name]
    elif is_instance(data, "xarray", "DataArray"):
        found = [pd.Index(c.to_numpy().ravel())[0] for c in data.coords.values() if c.size == 1]
    elif isinstance(data := as_pandas(data), pd.DataFrame) and len(data) == 1:
        found = indexed_by_dates(data).index.tolist()
    else:
        return []
    names = {*layout.equations, *layout.regressors[0]}
    return [label for label in found if label is not None and as_label(label) not in names]


def future_design(layout: Layout, x: Any) -> tuple[pd.Index | None, Floats]:
    """The labels of the rows of x, if it has any, and x as (h, K)."""
    if isinstance(x, pd.DataFrame) and len(layout.equations) > 1:
        for name, column in x.items():
            if column.dtype.kind == "O" and len(x) and column.isin(layout.equations).all():
                raise InputError(
                    f"x has one row per entity (column {name!r}); give a dict with a table for each equation"
                )
    if isinstance(x, pd.Series) and _names_regressors(layout, x.index):
        index = None if x.name is None else pd.Index([x.name])
        design = one_design(layout, x)[None]
    else:
        index, design = _design(layout, x, None)
    if not len(design):
        raise InputError("x has no rows; a forecast needs one for each period ahead")
    return index, design


def _intercepts(layout: Layout, count: int) -> Floats:
    if not only_intercepts(layout):
        names = [name for name in layout.regressors[0] if name not in INTERCEPTS]
        raise InputError(f"new periods need x as well as y: the regressors {listed(names)}")
    return np.ones((count, 1))


def _names_regressors(layout: Layout, names: Any) -> bool:
    """Whether the keys of a dict or a row are columns of a table, and not equations."""
    known = {name for design in set(layout.regressors) for name in design if isinstance(name, str)}
    return not known.difference(layout.equations).isdisjoint(names)


def is_by_equation(layout: Layout, x: Any) -> bool:
    """Whether x is a dict with an entry for each equation."""
    if not isinstance(x, Mapping) or _names_regressors(layout, x):
        return False
    return not set(map(as_label, x)).isdisjoint(layout.equations)


def one_design(layout: Layout, x: Any) -> Floats:
    """One row per equation, as a list, a dict or a matrix; or one row that all share."""
    count = len(layout.equations)
    if is_foreign(x):
        x = as_pandas(x)
        if isinstance(x, pd.Series):
            x = x.to_numpy()
    if isinstance(x, pd.DataFrame) and x.columns.nlevels == 1 and (len(x) == count > 1):
        named = x.index.dtype.kind == "O" or set(x.index) == set(layout.equations)
        x = dict(x.iterrows()) if named else [row for _, row in x.iterrows()]
    elif isinstance(x, pd.Series) and x.index.nlevels == 2:
        x = x.to_frame().T
    elif isinstance(x, np.ndarray) and x.ndim == 2 and len(x) == count:
        x = x[None]
    if is_by_equation(layout, x):
        x = {name: _row_frame(row) for name, row in x.items()}
    elif (
        isinstance(x, list | tuple)
        and len(x) == count
        and (not pd.api.types.is_scalar(x[0]) or layout.offsets[-1] == count)
    ):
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
    if isinstance(data, pd.Series) and len(data) == 1 and data.index.dtype.kind != "O":
        data = data.to_numpy()  # its label is that of the period
    elif isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    row = labelled(data, what).in_memory()
    if len(row.shape) == 1:
        return Labelled(
            row.values[None], None, None if row.index is None else tuple(map(as_label, row.index))
        )
    return Labelled(np.atleast_2d(row.values), None, row.columns)


def _row_frame(data: Any) -> Any:
    row = _as_row(data, "x")
    return row.values if row.columns is None else pd.DataFrame(row.values, columns=list(row.columns))


def _design(layout: Layout, x: Any, y: Labelled | None) -> tuple[pd.Index | None, Floats]:
    """The times, and x as (h, K) with its rows in the order of y's."""
    if isinstance(x, Mapping) and not is_instance(x, "xarray", "Dataset") and _names_regressors(layout, x):
        x = labelled(x, "x")
    design, keys = design_of(x, len(layout.equations), None if y is None else y.shape[0])
    if isinstance(design, list):
        design = [design[i].in_memory() for i in _equation_order(keys, len(design), layout, "x")]
    else:
        design = design.in_memory()
    index, parts = aligned(named_parts(y, design, layout.equations))
    if y is not None:
        parts = parts[1:]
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
    if given is not None:
        implied = [name for name in wanted if name in INTERCEPTS and name not in given]
        named = all(name in given or name in implied for name in wanted)
        if named and implied:
            values = np.column_stack([np.ones((len(values), len(implied))), values])
        order = positions(
            (*implied, *given) if named else given,
            wanted,
            "x",
            lambda _: (
                f"lacks the regressor {listed(n for n in wanted if n not in (*given, *implied))} of "
                f"equation {equation!r}; it has {listed(given)}"
            ),
        )
        if order is not None or named:
            return values[:, : len(wanted)] if order is None else values[:, order]
    if part.width != len(wanted):
        raise InputError(
            f"equation {equation!r} has {len(wanted)} regressors ({listed(wanted)}), but x has {part.width} "
            f"(its shape is {part.shape}, with one row per period)"
        )
    return values


def _equation_order(given: Names, count: int, layout: Layout, what: str) -> list[int]:
    """A single equation's column may have any name."""
    wanted = layout.equations
    if len(wanted) > 1 and (order := positions(given, wanted, what)) is not None:
        return order.tolist()
    if count != len(wanted):
        raise InputError(f"the model has {len(wanted)} equations ({listed(wanted)}), but {what} has {count}")
    return list(range(count))
