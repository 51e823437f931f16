"""The time axis: its order, the periods absent from it, and how it goes on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints
from tvpdist.errors import InputError
from tvpdist.panel.calendars import calendar_of
from tvpdist.panel.periods import are_years, as_dates, converted, is_finer

MOST_PERIODS = 10_000_000
_DATES_THAT_PROVE = 8


def time_text(moment: Any) -> str:
    """One time, for a message."""
    if isinstance(moment, pd.Timestamp) and moment == moment.normalize():
        return moment.strftime("%Y-%m-%d")
    return str(moment)


def span_text(time: pd.Index) -> str:
    return f"{time_text(time[0])} to {time_text(time[-1])}"


class Timeline(NamedTuple):
    """The periods of a panel, and for each of the times it was made from, which period that is."""

    time: pd.Index
    places: Ints
    notes: tuple[str, ...] = ()

    def rows(self) -> Ints:
        """For each period, the row that holds it, or -1."""
        rows = np.full(len(self.time), -1, np.int64)
        rows[self.places] = np.arange(len(self.places))
        return rows


def is_ordered_kind(time: pd.Index) -> bool:
    """Whether these labels have an order of their own; mere names are taken as they come."""
    return time.dtype.kind in "iufmM" or isinstance(time, pd.PeriodIndex)


def refuse_repeats(times: pd.Index, whose: str) -> None:
    if times.hasnans:
        raise InputError(f"{whose} has no time in row {int(np.argmax(times.isna()))}, counted from 0")
    if not times.is_unique:
        raise InputError(f"{whose} has more than one row for {time_text(times[times.duplicated()][0])}")


def timeline(times: pd.Index, gaps: str | None = None, after: pd.Index | None = None) -> Timeline:
    """Sort distinct times and give the absent periods of their calendar a place.

    `after` holds the periods so far, which the result continues. `gaps` is "fill" or "ignore" to overrule
    the judgement of whether the calendar is regular.
    """
    if not len(times):
        raise InputError("the data have no periods")
    places = np.arange(len(times))
    if after is not None:
        times = comparable(times, after).rename(after.name)
        if isinstance(times, pd.DatetimeIndex) and len(after) >= 6 and is_finer(times, after):
            raise _unlike(times, after)
    if not is_ordered_kind(times) or (isinstance(times, pd.RangeIndex) and times.step > 0 and after is None):
        if after is not None:
            joined(after, times)
        return Timeline(times, places)
    notes = []
    if after is None and gaps != "fill" and isinstance(times, pd.DatetimeIndex) and times.freq is not None:
        # The index knows its calendar, and has every period of it.
        forward = times.freq.n > 0
        return Timeline(times, places) if forward else Timeline(times[::-1], places[::-1].copy())
    if not times.is_monotonic_increasing:
        order = times.argsort()
        places[order] = np.arange(len(times))
        times = times[order]
    known = 0 if after is None else len(after)
    whole = times if after is None else joined(after, times)
    if known and gaps != "fill" and isinstance(whole, pd.DatetimeIndex) and whole.freq is not None:
        return Timeline(whole[known:], places)
    calendar = None if gaps == "ignore" else calendar_of(whole)
    if calendar is None or calendar.length == len(whole):
        return Timeline(times, places)
    positions = calendar.positions
    if not (calendar.certain or gaps == "fill") or (known and positions[known - 1] != known - 1):
        return Timeline(
            times, places, ("The times are not evenly spaced; each counts as one period of drift.",)
        )
    if calendar.length > MOST_PERIODS:
        raise InputError(
            f"filling the gaps from {span_text(whole)} would make {calendar.length:,} periods, over the "
            f"limit of {MOST_PERIODS:,}; look for a mistyped time, or set gaps='ignore' (--gaps ignore)"
        )
    absent = np.setdiff1d(np.arange(calendar.length), positions, assume_unique=True)
    added = calendar.times_at(calendar.ticks[0] + calendar.step * absent)
    shown = ", ".join(map(time_text, added[:4])) + (", ..." if len(added) > 4 else "")
    notes.append(f"Periods with no row count as unobserved periods of drift: {len(added):,} ({shown}).")
    time = times.append(added).sort_values().rename(times.name)
    return Timeline(time, positions[known:][places] - known, tuple(notes))


def comparable(times: pd.Index, other: pd.Index) -> pd.Index:
    """`times` in the form that `other` has: dates as its months, its time zone, and so on."""
    if other.dtype.kind in "iuf" and times.dtype.kind in "iuf":
        # 202001, 2020.01 and 2020.0 may be one month; other numbers are compared as they are.
        recoded = (
            times.dtype.kind != other.dtype.kind and not are_years(other) and as_dates(other) is not None
        )
        spelled = converted(times, other) if recoded else None
        return times if spelled is None else spelled
    if times.dtype == other.dtype and not isinstance(times, pd.DatetimeIndex):
        return times
    if isinstance(times, pd.TimedeltaIndex) and isinstance(other, pd.TimedeltaIndex):
        recast = times.as_unit(other.unit)
        return recast if (recast == times).all() else times
    if not is_ordered_kind(other) and not is_ordered_kind(times):
        return times
    spelled = converted(times, other)
    if spelled is None or spelled.nunique() != times.nunique():
        raise _unlike(times, other)
    return spelled


def _unlike(times: pd.Index, other: pd.Index) -> InputError:
    return InputError(
        f"times such as {time_text(times[0])} cannot be matched with times such as "
        f"{time_text(other[-1])}; they must be of one kind and frequency"
    )


def joined(time: pd.Index, later: pd.Index) -> pd.Index:
    """`time` and then `later`, which must come after it."""
    if not is_ordered_kind(time):
        refuse_repeats(time.append(later), "the sample with the new data")
    elif len(time) and len(later) and later[0] <= time[-1]:
        raise InputError(
            f"the new data start at {time_text(later[0])}, but the sample already runs to "
            f"{time_text(time[-1])}; new periods must come after it"
        )
    if isinstance(time, pd.DatetimeIndex) and time.freq is not None and len(time):
        expected = continuation(time, len(later))
        if expected is not None and expected.equals(later):
            later = expected  # which has the frequency, so that the whole keeps it
    return time.append(later).rename(time.name)


def continuation(time: pd.Index, count: int) -> pd.Index | None:
    """The next `count` times, if the calendar tells them."""
    if isinstance(time, pd.RangeIndex) and len(time):
        start = time[-1] + time.step
        return pd.RangeIndex(start, start + count * time.step, time.step, name=time.name)
    if isinstance(time, pd.DatetimeIndex) and time.freq is not None and len(time):
        return pd.date_range(time[-1], periods=count + 1, freq=time.freq, name=time.name)[1:]
    if isinstance(time, pd.DatetimeIndex) and (frequency := _uneven_frequency(time)) is not None:
        return pd.date_range(time[-1], periods=count + 1, freq=frequency, name=time.name)[1:]
    calendar = calendar_of(time)
    if calendar is None:
        return None
    steps, counts = np.unique(np.diff(calendar.ticks), return_counts=True)
    step = steps[counts.argmax()] if len(steps) else 1
    return calendar.times_at(calendar.ticks[-1] + step * np.arange(1, count + 1)).rename(time.name)


def _uneven_frequency(time: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The calendar, of those with unequal steps, that has exactly the latest dates."""
    latest = time[-_DATES_THAT_PROVE * 4 :]
    if len(latest) < _DATES_THAT_PROVE or (latest[-1] - latest[0]).days < 14 * (len(latest) - 1):
        return None
    last = latest[-1]
    for offset in (
        pd.offsets.SemiMonthBegin(),
        pd.offsets.SemiMonthEnd(),
        pd.offsets.WeekOfMonth(week=min((last.day - 1) // 7, 3), weekday=last.day_of_week),
        pd.offsets.LastWeekOfMonth(weekday=last.day_of_week),
    ):
        on_offset = all(map(offset.is_on_offset, latest))
        if on_offset and pd.date_range(latest[0], last, freq=offset).equals(latest):
            return offset
    return None


def next_times(time: pd.Index, count: int) -> pd.Index:
    """Labels for a forecast: the next times or, where no calendar tells them, the steps 1, 2, ..."""
    following = continuation(time, count)
    return pd.RangeIndex(1, count + 1, name="step") if following is None else following
