"""From the names and dates that users give to positions, and from arrays to labelled tables."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.align import positions, rows_by_time
from tvpdist.panel.layout import Label, Layout, as_label, listed
from tvpdist.panel.periods import converted
from tvpdist.panel.timeline import span_text, time_text
from tvpdist.readers.shapes import time_index
from tvpdist.run.options import is_whole

#: What pandas raises for a label that it cannot place.
_NO_SUCH_DATE = (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError)


def equation_index(layout: Layout) -> pd.Index:
    return pd.Index(layout.equations, name="equation")


def interval(centre: pd.DataFrame, half_width: Floats) -> pd.DataFrame:
    """Each column of `centre` as two, under a further level: "lower" and "upper"."""
    values = centre.to_numpy()
    columns = centre.columns
    bounds = np.stack([values - half_width, values + half_width], axis=-1).reshape(len(values), -1)
    levels = [columns.get_level_values(level).repeat(2) for level in range(columns.nlevels)]
    sides = pd.Index(["lower", "upper"] * len(columns), name="bound")
    return pd.DataFrame(bounds, centre.index, unsorted_index([*levels, sides]), copy=False)


def unsorted_index(levels: list[pd.Index]) -> pd.MultiIndex:
    """Levels in order of first appearance, so that pandas can select from them without sorting."""
    codes, values = zip(*(pd.factorize(level) for level in levels), strict=True)
    return pd.MultiIndex(values, codes, names=[level.name for level in levels])


def all_pairs(names: pd.Index, first: str, second: str) -> list[pd.Index]:
    """The two levels, so named, of every ordered pair of the names. The second changes fastest."""
    count = len(names)
    return [names.repeat(count).rename(first), names[np.tile(np.arange(count), count)].rename(second)]


def several(given: Any) -> list[Any]:
    """One label or many, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def period_at(time: pd.Index, at: Any) -> int:
    """A whole number is a position; anything else is a date."""
    if not is_whole(at):
        return _dated(time, at)
    if not -len(time) <= at < len(time):
        hint = f"; for the period labelled {at}, pass the text '{at}'" if at in time else ""
        raise InputError(f"at is a position, from {-len(time)} to {len(time) - 1}, got {at}{hint}")
    return int(at) % len(time)


def periods_at(time: pd.Index, at: Any) -> Ints:
    """`period_at` for one position or date, or for a list of them."""
    if not (items := several(at)):
        raise InputError("at names no period")
    return np.array([period_at(time, item) for item in items], np.int64)


def first_period(time: pd.Index, start: Any) -> int:
    """The first period at or after a date. A whole number is a position, unless it can only be a date."""
    if is_whole(start) and _is_position(time, start) and -len(time) <= start < len(time):
        return int(start) % len(time)
    position = _first_from(time, start)
    if position == len(time):
        raise InputError(
            f"start must be a date of the sample or a position in it, got {start!r}; {_extent(time)}"
        )
    return position


def periods_between(time: pd.Index, start: Any, end: Any) -> Ints:
    """The positions from `start` to `end`, both included, of which either may be None.

    Dates need not be those of periods: "2008" is all of that year. Whole numbers are as in `periods_in`.
    """
    kept = np.ones(len(time), bool)
    for bound, is_start in ((start, True), (end, False)):
        if bound is None:
            continue
        first, last = _covered(time, bound)
        if is_start:
            kept[:first] = False
        else:
            kept[last + 1 :] = False
    if not kept.any():
        raise InputError(f"no period lies from {start!r} to {end!r}; {_extent(time)}")
    return np.flatnonzero(kept)


def periods_in(time: pd.Index, given: Any) -> Ints:
    """Positions of dates, of a mask or of a slice. A whole number is a position unless it could be a date."""
    if isinstance(given, slice):
        start = _bound(time, given.start, beyond=0)
        stop = _bound(time, given.stop, beyond=1)
        return np.arange(len(time))[start : stop : given.step]
    rows = None
    if _is_labelled_mask(given):
        rows = rows_by_time(time_index(given.index, "the mask"), time, "the mask")
    if rows is not None:
        if (rows < 0).all():
            raise InputError(f"the mask has none of the periods; {_extent(time)}")
        return np.flatnonzero(given.to_numpy(bool)[rows] & (rows >= 0))
    items = several(given)
    if (mask := _mask(items, len(time), "periods")) is not None:
        return mask
    return np.array([_period(time, item) for item in items], np.int64)


def equations_in(layout: Layout, given: Any) -> Ints:
    """Positions of names, or of a mask. Whole numbers are positions unless equations are named by numbers."""
    if _is_labelled_mask(given):
        order = positions(given.index.tolist(), layout.equations, "the mask")
        if order is not None:
            given = given.iloc[order]
    items = several(given)
    count = len(layout.equations)
    if (mask := _mask(items, count, "equations")) is not None:
        return mask
    numbered = any(isinstance(name, int) for name in layout.equations)
    by_text = {str(name): position for position, name in enumerate(layout.equations)}
    found = []
    for item in items:
        if str(item) in by_text:
            found.append(by_text[str(item)])
        elif is_whole(item) and not numbered and -count <= item < count:
            found.append(item % count)
        else:
            found.append(layout.position(item))
    return np.array(found, np.int64)


def regressors_in(layout: Layout, given: Any) -> list[Label]:
    """The names of these regressors, or of all, as the layout spells them."""
    known = {str(name): name for names in dict.fromkeys(layout.regressors) for name in names}
    if given is None:
        return list(known.values())
    wanted = [str(as_label(name)) for name in several(given)]
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"there is no regressor {listed(unknown)}; there are {listed(known.values())}")
    return [known[name] for name in dict.fromkeys(wanted)]


def series_in(names: Iterable[Any], given: Any) -> list[Any]:
    """The chosen ones among these series, or all."""
    known = {str(name): name for name in names}
    wanted = list(known) if given is None else [str(name) for name in several(given)]
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"there is no series {listed(unknown)}; there are {listed(known)}")
    if not wanted:
        raise InputError("no series was chosen")
    return [known[name] for name in dict.fromkeys(wanted)]


def columns_by_regressor(layout: Layout) -> dict[Label, Ints]:
    """The flat columns of each regressor, in whichever equations have it."""
    codes = layout.columns.codes[1]
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(regressors_in(layout, None), groups, strict=True))


def _is_labelled_mask(given: Any) -> bool:
    return isinstance(given, pd.Series) and given.dtype.kind == "b" and given.index.is_unique


def _mask(items: list[Any], length: int, what: str) -> Ints | None:
    if not items or not all(isinstance(item, bool | np.bool_) for item in items):
        return None
    if len(items) != length:
        raise InputError(f"a mask of {what} needs {length} values, got {len(items)}")
    return np.flatnonzero(items)


def _is_position(time: pd.Index, item: Any) -> bool:
    """Numeric times claim a number in their span, and any number if they could be mistaken for positions."""
    if not is_whole(item):
        return False
    if time.dtype.kind not in "iuf" or time.equals(pd.RangeIndex(len(time))):
        return True
    within_times = time[0] <= item <= time[-1]
    mistakable = item >= 0 and time[0] < len(time)
    return not (within_times or mistakable)


def _period(time: pd.Index, item: Any) -> int:
    if not _is_position(time, item):
        return _dated(time, item)
    if not -len(time) <= item < len(time):
        raise InputError(f"there is no period {item}; {_extent(time)}, at positions 0 to {len(time) - 1}")
    return int(item) % len(time)


def _first_from(time: pd.Index, start: Any) -> int:
    """The first period at or after a date; the number of periods if there is none, or if it is no date."""
    if isinstance(start, bool | None):
        return len(time)
    moment = start.isoformat() if type(start) is datetime.date else start
    if isinstance(start, pd.Period):
        moment, _ = _ends(start, time)
    numeric = time.dtype.kind in "iuf"
    try:
        if numeric:
            # A number below the first time is taken to mean the first period.
            moment = float(moment) if time[0] <= float(moment) else None
        elif is_whole(start):
            moment = str(start)
        ordered = numeric or isinstance(time, pd.DatetimeIndex | pd.PeriodIndex)
        if ordered or moment in time:
            return int(time.slice_locs(moment)[0])
    except _NO_SUCH_DATE:
        pass
    return len(time)


def _covered(time: pd.Index, bound: Any) -> tuple[int, int]:
    """The first period that is not before a date or position, and the last that is not after it."""
    if _is_position(time, bound):
        position = _period(time, bound)
        return position, position
    moment = bound.isoformat() if type(bound) is datetime.date else bound
    try:
        if time.dtype.kind in "iuf":
            moment = float(moment)
        first, stop = time.slice_locs(moment, moment)
    except _NO_SUCH_DATE:
        raise InputError(f"there is no period {time_text(bound)}; {_extent(time)}") from None
    return first, stop - 1


def _bound(time: pd.Index, end: Any, beyond: int) -> int | None:
    """One end of a slice. As in pandas, a slice of dates includes its last and one of positions does not."""
    return end if end is None or _is_position(time, end) else _dated(time, end) + beyond


def _dated(time: pd.Index, moment: Any) -> int:
    if type(moment) is datetime.date:
        moment = pd.Timestamp(moment)
    try:
        numeric = isinstance(moment, str) and time.dtype.kind in "iuf"
        if isinstance(moment, pd.Period):
            found = np.arange(len(time))[time.slice_indexer(*_ends(moment, time))]
        else:
            found = np.arange(len(time))[time.get_loc(float(moment) if numeric else moment)]
    except _NO_SUCH_DATE:
        found = np.empty(0, np.int64)
    if found.size > 1:
        raise InputError(f"{moment!r} covers {found.size} periods; name one of them")
    if found.size == 0 or isinstance(moment, bool):
        raise InputError(f"there is no period {time_text(moment)}; {_extent(time)}")
    return int(found.item())


def _ends(period: pd.Period, time: pd.Index) -> tuple[Any, Any]:
    """The start and the end of a period, as times of this kind."""
    if isinstance(time, pd.PeriodIndex):
        return period.asfreq(time.freq, "start"), period.asfreq(time.freq, "end")
    if isinstance(time, pd.DatetimeIndex):
        ends = pd.DatetimeIndex([period.start_time, period.end_time.floor("s")])
        first, last = ends.tz_localize(
            time.tz, ambiguous=np.array([True, False]), nonexistent="shift_forward"
        )
        return first, last
    spelled = converted(pd.PeriodIndex([period]), time) if time.dtype.kind in "iuf" else None
    return (period, period) if spelled is None else (spelled[0], spelled[0])


def _extent(time: pd.Index) -> str:
    return f"the periods run from {span_text(time)}"
