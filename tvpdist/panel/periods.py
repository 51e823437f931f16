"""One period, several spellings: 2020-01-01, 2020-01-31, 202001 and 2020.01 may all name one month."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints
from tvpdist.panel.calendars import (
    are_four_weekly,
    calendar_of,
    end_months,
    epoch_dates,
    looks_packed,
    packed_dates,
    start_months,
)

#: Frequencies, each with the longest usual step between its times, in days.
_FREQUENCIES = {
    "intraday": 0.8,
    "daily": 4,
    "weekly": 10,
    "fortnightly": 20,
    "monthly": 45,
    "quarterly": 135,
    "half-yearly": 270,
    "yearly": np.inf,
}
_BY_MONTHS = {12: "Y", 3: "Q", 1: "M"}

Cells = Callable[[], Iterable[tuple[Ints, Ints]]]


def are_years(times: pd.Index) -> bool:
    return times.dtype.kind in "iuf" and bool(((times >= 1500) & (times < 2300) & (times % 1 == 0)).all())


def are_counters(times: pd.Index) -> bool:
    """Whether these are whole numbers that name no dates, as the numbers of rows are."""
    return times.dtype.kind in "iu" and (not len(times) or times.hasnans or as_dates(times) is None)


def as_dates(times: pd.Index) -> pd.Index | None:
    """Dates or periods as they are, and numbers as the years, quarters, months or days that they spell."""
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times
    if times.dtype.kind not in "iuf" or not len(times):
        return None
    if are_years(times):
        return _periods(times.to_numpy(np.int64) - 1970, "Y")
    if (times % 1 == 0).all():
        return packed_dates(times.to_numpy(np.int64))
    decimal = decimal_periods(times.to_numpy(np.float64))
    for parts, frequency in ((4, "Q"), (12, "M")):
        if decimal is None and are_years(times // 1):
            decimal = _fractions(times.to_numpy(np.float64), parts, frequency)
    return decimal


def decimal_periods(numbers: np.ndarray, frequency: str | None = None) -> pd.PeriodIndex | None:
    """Months written 2020.01 to 2020.12, so that 2020.1 is October, or quarters written 2020.1 to 2020.4.

    Without a `frequency`, the numbers must prove it.
    """
    if not (numbers.min() >= 1500 and numbers.max() < 2300):
        return None
    years = np.floor(numbers).astype(np.int64)
    for name, digits, count in (("M", 100, 12), ("Q", 10, 4)):
        exact = (numbers - years) * digits
        parts = np.rint(exact).astype(np.int64)
        fewest_distinct = 2 if name == "M" else 4
        proved = frequency == name if frequency else len(set(parts)) >= fewest_distinct
        if proved and np.abs(exact - parts).max() < 0.02 and parts.min() >= 1 and parts.max() <= count:
            return _periods((years - 1970) * count + parts - 1, name)
    return None


def frequency_of(times: pd.Index) -> str | None:
    """A word for the usual step between some dates, if there are enough to tell."""
    dates = as_dates(times)
    if dates is None:
        return None
    days = np.unique(_local(dates).to_numpy())
    if len(days) < 3:
        return None
    if are_four_weekly(pd.DatetimeIndex(days)):
        return "four-weekly"
    step = np.quantile(np.diff(days) / np.timedelta64(1, "D"), 0.5, method="lower")
    return next(name for name, longest in _FREQUENCIES.items() if step < longest)


def are_moved_midnights(times: pd.Index) -> bool:
    """Whether evenings in UTC are the eves of trading days, or of months."""
    if not isinstance(times, pd.DatetimeIndex) or str(times.tz) != "UTC" or len(times) < 5:
        return False
    if not ((times.hour >= 10) & (times.minute % 30 == 0) & (times.second == 0)).all():
        return False
    weekdays = set(times.day_of_week)
    daily = 6 in weekdays and not weekdays & {4, 5} and times.normalize().nunique() == times.nunique()
    return bool(daily or (end_months(times) and weekdays & {5, 6}))


def months_in_period(times: pd.Index) -> int | None:
    """1, 3, 6 or 12, if each of these distinct dates stands for a month, quarter, half year or year."""
    if isinstance(times, pd.PeriodIndex):
        return {"Y": 12, "Q": 3, "M": 1}.get(times.freqstr[0])
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2 or are_four_weekly(times):
        return None
    steps = np.diff(np.sort(_months(times)))
    if not steps.all() or (len(times) < 3 and not (start_months(times) or end_months(times))):
        return None
    step = int(np.gcd.reduce(steps))
    if 2 * (steps == step).sum() < len(steps):
        return None
    return next(months for months in (12, 6, 3, 1) if step % months == 0)


def is_finer(times: pd.Index, other: pd.Index) -> bool:
    """Whether several of some distinct dates fall in one of the months or longer periods of `other`."""
    months = months_in_period(other) if len(times) > 1 else None
    return months is not None and len(np.unique(_months(times) // months)) < len(times)


def converted(times: pd.Index, other: pd.Index) -> pd.Index | None:
    """Times spelled as `other` spells them, if the two are of kinds that can be compared."""
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        theirs = as_dates(other)
        dates = _numbers_like(times, other if theirs is None else theirs)
        return None if dates is None else converted(dates, other)
    if isinstance(other, pd.DatetimeIndex):
        if isinstance(times, pd.DatetimeIndex):
            if times.dtype == other.dtype and _go_on_alike(times, other):
                return times
            zoned = _in_zone(times, other)
            return None if zoned is None else _respelled(zoned, other)
        return _as_days(times, other)
    if isinstance(other, pd.PeriodIndex):
        if isinstance(times, pd.DatetimeIndex):
            return _local(times).to_period(other.freq)
        return times if times.dtype == other.dtype else None
    return _as_numbers(times, other)


def merged(times: pd.Index, cells: Cells, count: int, known: int | None) -> pd.PeriodIndex | None:
    """The months, quarters or years of a table in which each series has its own way to date them.

    `cells` gives, in batches, the series (of `count`) and the position in `times` of each value. `known` is
    the months in a period, if earlier data showed it.
    """
    if not isinstance(times, pd.DatetimeIndex):
        return None
    months = _months(times)
    distinct = times.nunique()
    for length, frequency in _BY_MONTHS.items():
        periods = months // length - months.min() // length
        # A longer period is dated at its start or in its last month; other dates are fiscal periods.
        at_ends = ((months % length == 0) & (times.day <= 7)) | (months % length == length - 1)
        if known not in (None, length) or not at_ends.all() or not 1 < distinct / len(set(periods)) <= 10:
            continue
        seen = np.zeros((count, periods.max() + 1), bool)
        values = 0
        for series, codes in cells():
            seen[series, periods[codes]] = True
            values += len(codes)
            if np.count_nonzero(seen) < values:
                break  # a series has two values in one such period
        else:
            if known or 2 * np.count_nonzero(seen[:, 1:] & seen[:, :-1]) >= values > 0:
                return _local(times).to_period(frequency)
    return None


def _periods(ordinals: Ints, frequency: Any) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)


def _local(dates: pd.Index) -> pd.DatetimeIndex:
    """The dates and times on the wall; of periods, their starts."""
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)


def _months(dates: pd.Index) -> Ints:
    return _local(dates).to_numpy().astype("datetime64[M]").astype(np.int64)


def _fractions(numbers: np.ndarray, parts: int, frequency: str) -> pd.PeriodIndex | None:
    ticks = np.rint(numbers * parts)
    close = np.abs(numbers * parts - ticks).max() < 0.0061
    return _periods(ticks.astype(np.int64) - 1970 * parts, frequency) if close else None


def _numbers_like(times: pd.Index, other: pd.Index) -> pd.Index | None:
    """Numbers as dates. A few of them may not show their frequency, which is then that of `other`."""
    if times.dtype.kind not in "iuf":
        return None
    months = months_in_period(other)
    numbers = times.to_numpy(np.float64)
    if are_years(times) and months == 12:
        return _periods(times.to_numpy(np.int64) - 1970, getattr(other.dtype, "freq", "Y"))
    if are_years(times) and times.dtype.kind != "f":
        return None
    if months == 3 and (numbers % 1 == 0).all() and are_years(times // 10):
        numbers = numbers / 10
    if months in (1, 3) and are_years(pd.Index(numbers // 1)):
        found = decimal_periods(numbers, _BY_MONTHS[months])
        return _fractions(numbers, 12 // months, _BY_MONTHS[months]) if found is None else found
    if isinstance(other, pd.DatetimeIndex) and (moments := epoch_dates(times)) is not None:
        return moments
    return None if are_years(times) else as_dates(times)


def _as_numbers(dates: pd.Index, other: pd.Index) -> pd.Index | None:
    if are_years(other):
        return dates.year.astype(np.int64)
    theirs = as_dates(other)
    if theirs is None and isinstance(dates, pd.DatetimeIndex) and other.dtype.kind in "iu" and len(other):
        return _as_counts(dates, other)
    if theirs is None:
        return None
    ours = converted(dates, theirs)
    if ours is None:
        return None
    if isinstance(theirs, pd.DatetimeIndex):
        return ours.strftime("%Y%m%d").astype(np.int64)
    monthly = theirs.freqstr == "M"
    part = ours.month if monthly else ours.quarter
    digits = 100 if monthly else 10
    if (other % 1 == 0).all():
        return (ours.year * digits + part).astype(np.int64)
    if decimal_periods(other.to_numpy(np.float64)) is not None:
        return (ours.year * digits + part) / digits
    numbers = ours.year + (part - 1) / (12 if monthly else 4)
    at = theirs.get_indexer_for(ours)
    return pd.Index(np.where(at >= 0, other[at], numbers)) if theirs.is_unique else numbers


def _as_counts(dates: pd.DatetimeIndex, other: pd.Index) -> pd.Index | None:
    """Dates as the Unix time, or the years and weeks, that `other` has kept as numbers."""
    if (moments := epoch_dates(other)) is not None:
        per_second = 10 ** round(np.log10(other[0] / moments[0].timestamp()))
        return pd.Index(dates.as_unit("ns").asi8 // (10**9 // per_second))
    if other.max() < 10**6 and looks_packed(other.to_numpy()) and (dates.day_of_week == 0).all():
        return dates.strftime("%G%V").astype(np.int64)
    return None


def _as_days(periods: pd.PeriodIndex, other: pd.DatetimeIndex) -> pd.Index | None:
    months = months_in_period(periods)
    ends = periods.to_timestamp(how="end").normalize()
    if months is not None and months == months_in_period(other.unique()):
        return converted(periods.to_timestamp() if start_months(other) else ends, other)
    if periods.freqstr[0] in "DBh":
        return converted(periods.to_timestamp(), other)
    if other.tz is None and (end_months(other) or start_months(other)):
        return ends if end_months(other) else periods.to_timestamp()
    return None


def _go_on_alike(times: pd.DatetimeIndex, other: pd.DatetimeIndex) -> bool:
    """The usual case, told quickly: plain dates beside days, or beside months that are dated as they are."""
    moments = np.concatenate([other.tz_localize(None).to_numpy(), times.tz_localize(None).to_numpy()])
    days = moments.astype("datetime64[D]")
    months = moments.astype("datetime64[M]")
    if (moments != days).any():
        return False
    steps = np.diff(np.sort(months[: len(other)])).astype(np.int64)
    at_starts = (days == months).all()
    at_ends = (days + np.timedelta64(1, "D") == months + np.timedelta64(1, "M")).all()
    at_one_end = at_starts or at_ends
    return not steps.all() or bool(at_one_end and (steps == 1).any())


def _in_zone(times: pd.DatetimeIndex, other: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Instants keep their instant. Where either side has plain dates, a day is a day in any zone."""
    instants = times if times.tz is None else times.tz_convert(other.tz)
    comparable = (times.tz is None) == (other.tz is None)
    ours = _local(times)
    theirs = _local(other.unique())
    days = ours.normalize()
    their_days = theirs.normalize()
    clocks = (theirs - their_days).unique()
    if comparable and (_local(instants) - _local(instants).normalize()).isin(clocks).all():
        return instants
    plain = ours.equals(days) or theirs.equals(their_days)
    one_time_a_day = their_days.is_unique and days.nunique() == ours.nunique()
    too_few_to_tell = comparable and len(theirs) < 2 and times.tz is None
    if not (plain and one_time_a_day) or too_few_to_tell:
        return instants if comparable else None
    at = their_days.get_indexer(days)
    moments = (days + clocks[-1]).as_unit(other.unit)
    zoned = moments.tz_localize(other.tz, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
    return zoned.where(at < 0, other.unique()[at])


def _respelled(times: pd.DatetimeIndex, other: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Dates in the months, quarters or years of `other` take its dates, and those beyond follow its habit."""
    other = other.unique().sort_values()
    length = months_in_period(other)
    if length is None or is_finer(times.unique(), other):
        return times
    months = _months(other)
    periods = _months(times) // length
    at = pd.Index(months // length).get_indexer(periods)
    times = times.where(at < 0, other[at])
    if _has_calendar_of_months(other) and not _has_calendar_of_months(other.union(times.unique()), length):
        calendar = calendar_of(other)
        assert calendar is not None
        times = times.where(at >= 0, calendar.times_at(periods * length + months[0] % length))
    return times


def _has_calendar_of_months(dates: pd.DatetimeIndex, length: int = 1) -> bool:
    calendar = calendar_of(dates)
    return (
        calendar is not None
        and np.array_equal(calendar.ticks, _months(dates))
        and calendar.step % length == 0
    )
