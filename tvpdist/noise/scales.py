"""A scale of the errors, with whatever labels it has, put in the order of some periods."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints
from tvpdist.errors import InputError, warn
from tvpdist.panel.align import GivenRows, is_default, positions, rows_by_label, rows_by_time
from tvpdist.panel.frames import is_foreign
from tvpdist.panel.labelled import is_instance, labelled
from tvpdist.panel.layout import Label, listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.periods import are_counters, as_dates
from tvpdist.panel.timeline import time_text
from tvpdist.readers.shapes import time_index


def split_scale(scale: Any) -> tuple[Any, pd.Index | None]:
    """The scale as an array, or as a table by equation, and the labels of its rows."""
    if isinstance(scale, pd.Series) and scale.index.nlevels == 2 and scale.index.is_unique:
        # A long table's column, by entity and time.
        time_comes_first = as_dates(time_index(scale.index.unique(0), "scale")) is not None
        scale = scale.unstack(1 if time_comes_first else 0)
    of_other_library = is_foreign(scale) or is_instance(scale, "xarray", "DataArray")
    if not (isinstance(scale, pd.Series | pd.DataFrame | Mapping) or of_other_library):
        return scale, None
    given = labelled(scale, "scale").in_memory()
    if len(given.shape) == 2 and given.columns is not None:
        return pd.DataFrame(given.values, columns=list(given.columns)), given.index
    return given.values, given.index


def scale_rows(
    labels: pd.Index | None, time: pd.Index, rows: GivenRows | None, needed: Callable[[int], bool]
) -> Ints | None:
    """For each period, its row of a scale with these `labels`; None to go by position.

    The scale may have further dates. A period that is not `needed` may be absent, and takes a neighbour's.
    """
    found = None if labels is None else rows_by_label(labels, time, rows)
    if labels is not None and found is not None and rows is not None:
        # A new Series has this index too, whatever the order of its values.
        fresh = is_default(labels) and len(labels) == len(time) and not labels.equals(rows.labels)
        if fresh and (found != np.arange(len(time))).any():
            _warn_of_order()
            return None
    elif labels is not None and (labels.is_unique or not are_counters(labels)):
        found = rows_by_time(time_index(labels, "scale"), time, "scale")
    if found is None:
        if rows is not None and (np.diff(rows.periods[rows.periods >= 0]) < 0).any():
            _warn_of_order()
        return None
    absent = np.flatnonzero(found < 0).tolist()
    first = 0 if len(absent) == len(time) else next(filter(needed, absent), None)
    if first is not None:
        raise InputError(f"scale has no row for {time_text(time[first])}; it needs one for each period")
    return pd.Series(found).where(found >= 0).ffill().bfill().to_numpy(np.int64)


def placed_scale(scale: Any, panel: Panel) -> Any:
    """A scale with a row for each period of the panel and, if it names them, a column for each equation."""
    if scale is None or np.isscalar(scale):
        return scale
    values, labels = split_scale(scale)
    if isinstance(values, pd.DataFrame):
        values = values.to_numpy()[:, scale_columns(tuple(values.columns), panel.layout.equations)]
    return on_panel(values, labels, panel)


def on_panel(values: Any, labels: pd.Index | None, panel: Panel) -> Any:
    """Rows with these labels in the order of the periods. What is not observed needs no scale."""

    def observed(period: int) -> np.ndarray:
        return ~np.isnan(panel.read(slice(period, period + 1))[0][0])

    rows = scale_rows(labels, panel.time, panel.rows, lambda period: bool(observed(period).any()))
    if labels is None:
        return values
    if rows is not None:
        values = values[rows]
    count = len(panel.layout.equations)
    if len(values) > len(panel) and are_counters(labels) and panel.recipe.get("entity") is not None:
        raise InputError(
            "scale has a value for each row of a long table; index it by the entity and the time"
        )
    if values.shape not in ((len(panel),), (len(panel), count)) or not np.isnan(values).any():
        return values
    table = pd.DataFrame(values)
    for period in np.flatnonzero(table.isna().any(axis=1)).tolist():
        lacking = observed(period) & np.isnan(values[period])
        if lacking.any():
            raise InputError(
                f"scale must be positive and finite; got nan at {time_text(panel.time[period])}, where "
                f"{panel.layout.equations[lacking.argmax()]!r} is observed"
            )
    return table.ffill().bfill().fillna(1.0).to_numpy().reshape(values.shape)


def scale_columns(given: Sequence[Label], equations: Sequence[Label]) -> Any:
    """The index of the equations among a scale's columns. One column that names none is common to all."""
    if len(given) == 1 and str(given[0]) not in map(str, equations):
        return 0
    order = positions(
        given, equations, "scale", lambda absent: f"has no equation {absent}; it names {listed(given)}"
    )
    return slice(None) if order is None else order


def _warn_of_order() -> None:
    warn(
        "the rows of the data were not in order of time, and scale has no dates, so it is taken in order of "
        "time; index it by the dates to be sure"
    )
