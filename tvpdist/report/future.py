"""The periods that follow a state: their dates, their regressors and the scale of their errors."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.noise import Noise
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import comparable, continuation, is_ordered_kind, timeline
from tvpdist.readers import build
from tvpdist.readers.new_data import INTERCEPTS
from tvpdist.readers.shapes import matched
from tvpdist.run.options import count

#: Enough dates to tell a calendar by.
DATES_KEPT = 32

#: How a table became the model's panel.
Recipe = dict[str, Any]


def regressors(
    layout: Layout, past: pd.Index, recipe: Recipe, x: Any, steps: int | None
) -> tuple[pd.Index | None, Floats]:
    """The times of `x`, if it has any, and its (h, K) values."""
    if x is None:
        if not set(layout.regressors) <= {(name,) for name in INTERCEPTS}:
            raise InputError("a forecast needs x, the future regressors; only a VAR makes its own")
        return None, np.ones((1 if steps is None else count("steps", steps), len(layout.equations)))
    labels, design = _from_table(layout, past, recipe, x) or build.future_design(layout, x)
    if steps is not None and count("steps", steps) != len(design):
        raise InputError(f"steps is {steps}, but x has {len(design)} rows")
    return labels, design


def _from_table(layout: Layout, past: pd.Index, recipe: Recipe, x: Any) -> tuple[pd.Index, Floats] | None:
    """As `regressors`, if `x` is a table like the one that the model was read from. It needs no y."""
    if not isinstance(x, pd.DataFrame) or "x" not in recipe:
        return None
    key = recipe["time"] if recipe["entity"] is None else recipe["entity"]
    if key not in x.columns:
        return None
    responses = list(layout.equations) if recipe["entity"] is None else recipe["y"]
    absent = pd.DataFrame(0.0, x.index, [name for name in responses if name not in x.columns])
    y, design = (np.zeros((len(past), width)) for width in (len(layout.equations), layout.offsets[-1]))
    before = Panel.from_flat(layout, past, y, design, recipe=recipe)
    later = build.following_files(before, pd.concat([x, absent], axis=1))
    return later.time, later.read_raw()[1]


def horizons(past: pd.Index, labels: pd.Index | None, rows: int, recipe: Recipe) -> tuple[pd.Index, Ints]:
    """The dates of some rows, and how many periods after the `past` each lies.

    Rows whose labels are not later dates, such as past values taken as a scenario, are the next periods.
    """
    ahead = np.arange(1, rows + 1)
    if labels is not None and not is_ordered_kind(past):
        return labels, ahead
    if (
        labels is not None
        and is_ordered_kind(labels)
        and (labels.dtype.kind in "iuf") == (past.dtype.kind in "iuf")
    ):
        labels = comparable(labels, past)
        if labels[0] > past[-1]:
            line = timeline(labels, _gaps(recipe), after=past)
            return line.time[line.places], line.places + 1
    return build.next_times(past, rows), ahead


def advanced(past: pd.Index, y: Any, recipe: Recipe) -> tuple[pd.Index, int]:
    """The latest dates once the period of `y` has come, and how many periods it skips."""
    date = y.name if isinstance(y, pd.Series) else None
    if isinstance(date, pd.Timestamp | pd.Period) and isinstance(past, pd.DatetimeIndex | pd.PeriodIndex):
        later = timeline(pd.Index([date]), _gaps(recipe), after=past).time
    elif (later := continuation(past, 1)) is None:
        return build.next_times(past, 1), 0
    return past.append(later)[-DATES_KEPT:], len(later) - 1


def scales(layout: Layout, given: Any, last: Floats | None, periods: int, stacklevel: int) -> Floats | None:
    """The (periods, G) multipliers of the errors' standard deviations: those `given`, or the `last` again."""
    shape = periods, len(layout.equations)
    if given is None:
        if last is None:
            return None
        warnings.warn(
            "the noise has a scale, and the last one is used for the new periods; pass scale= to set it",
            stacklevel=stacklevel,
        )
        return np.tile(last, (periods, 1))
    if isinstance(given, pd.Series) and periods == 1 and len(given) > 1:
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame):
        if not isinstance(given.columns, pd.RangeIndex):
            given = given.iloc[:, matched(tuple(given.columns), layout.equations, "scale")]
        given = given.to_numpy()
    values = np.asarray(Noise(1.0, 0.0, [given] * periods if np.isscalar(given) else given).scale)
    if values.shape not in (shape, shape[:1]) and (1, *values.shape) != shape:
        raise InputError(f"scale must have shape {shape} or {shape[:1]}, got {values.shape}")
    return np.broadcast_to(values.reshape(periods, -1), shape).copy()


def _gaps(recipe: Recipe) -> str | None:
    return recipe.get("reading", {}).get("gaps")
