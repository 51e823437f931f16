"""Recognising the regular calendar, if any, on which some times lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints


@dataclass(frozen=True)
class Calendar:
    """Increasing times as whole numbers of some unit, and the way back from such numbers to times."""

    ticks: Ints
    times_at: Callable[[Ints], pd.Index]
    certain: bool = True
    """Whether a period of this calendar that has no row is surely absent, and not a holiday or a night."""

    @property
    def step(self) -> int:
        return max(int(np.gcd.reduce(np.diff(self.ticks))), 1)

    @property
    def positions(self) -> Ints:
        return (self.ticks - self.ticks[0]) // self.step

    @property
    def length(self) -> int:
        return int(self.ticks[-1] - self.ticks[0]) // self.step + 1


def calendar_of(time: pd.Index) -> Calendar | None:
    """The calendar of distinct, increasing times."""
    if not len(time):
        return None
    if isinstance(time, pd.PeriodIndex):
        return _of_periods(time)
    if isinstance(time, pd.DatetimeIndex):
        return _of_dates(time)
    if isinstance(time, pd.TimedeltaIndex):
        return _counted(time.to_numpy().view(np.int64), lambda ticks: pd.Index(ticks.view(time.dtype)))
    if time.dtype.kind in "iu":
        return _of_integers(time.to_numpy(np.int64))
    if time.dtype.kind == "f":
        return _of_fractions(time.to_numpy(np.float64))
    return None


def packed_dates(numbers: Ints) -> pd.Index | None:
    """The quarters, months or days that integers such as 19901, 199001 or 19900131 stand for, if all do."""
    low = int(numbers.min())
    high = int(numbers.max())
    if low >= 15000 and high < 23000 and high - low > 4 and np.isin(numbers % 10, (1, 2, 3, 4)).all():
        return pd.PeriodIndex.from_ordinals((numbers // 10 - 1970) * 4 + numbers % 10 - 1, freq="Q")
    if low >= 150000 and high < 230000 and np.isin(numbers % 100, np.arange(1, 13)).all():
        return pd.PeriodIndex.from_ordinals((numbers // 100 - 1970) * 12 + numbers % 100 - 1, freq="M")
    if low >= 17000000 and high < 22600000:
        days = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        return None if days.hasnans else days
    return None


def epoch_dates(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """The moments from 1973 to 2099 that numbers count from 1970, in seconds or in their thousandths.

    Numbers that begin as 20201231 does are dates and hours run together, and are not taken.
    """
    if numbers.dtype.kind not in "iuf" or not len(numbers):
        return None
    for power, unit in ((0, "s"), (3, "ms"), (6, "us"), (9, "ns")):
        if 10 ** (8 + power) <= numbers.min() and numbers.max() < 41 * 10 ** (8 + power):
            leading = numbers.astype(np.int64).astype(str).str[:8].to_numpy(np.int64)
            if power == 0 and packed_dates(leading) is not None and numbers.min() > 1.9e9:
                return None
            return pd.to_datetime(numbers, unit=unit)
    return None


def start_months(dates: pd.DatetimeIndex) -> bool:
    """Whether each date is a month's first day. pandas' own test changes with the index's frequency."""
    return bool((dates.day == 1).all())


def end_months(dates: pd.DatetimeIndex) -> bool:
    return bool((dates.day == dates.days_in_month).all())


def are_four_weekly(dates: pd.DatetimeIndex) -> bool:
    """Whether distinct dates go by steps of 28 to 30 days, and so drift through the months."""
    if len(dates) < 3 or dates.day.nunique() == 1 or end_months(dates):
        return False
    days = np.sort(dates.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64))
    return 28 <= np.gcd.reduce(np.diff(days)) <= 30


def looks_packed(numbers: Ints) -> bool:
    """Whether integers are mostly a year and then two or four digits, so that differences mean nothing."""
    years = np.where(numbers >= 10**7, numbers // 10**4, numbers // 100)
    return bool(np.mean((years >= 1800) & (years < 2200) & (numbers % 100 <= 53)) > 0.9)


def _counted(ticks: Ints, times_at: Callable[[Ints], pd.Index]) -> Calendar:
    """A calendar on the evidence of the spacing alone: at least half of the steps are the unit step."""
    steps = np.diff(ticks)
    even = not len(steps) or 2 * np.sum(steps == np.gcd.reduce(steps)) >= len(steps)
    calendar = Calendar(ticks, times_at)
    few_gaps = calendar.length <= 10 * len(ticks) + 100
    return replace(calendar, certain=bool(even and few_gaps))


def _of_integers(numbers: Ints) -> Calendar | None:
    if numbers[0] >= 1500 and numbers[-1] < 2300:
        return Calendar(numbers, pd.Index)
    dates = packed_dates(numbers)
    if dates is None:
        if looks_packed(numbers):
            return None
        calendar = _counted(numbers, pd.Index)
        # Days counted from some origin: two neighbouring remainders of 7 that never come are the weekend.
        unused = np.bincount(numbers % 7, minlength=7) == 0
        weekends = calendar.step == 1 and calendar.length > 14 and (unused & np.roll(unused, 1)).any()
        return replace(calendar, certain=False) if weekends else calendar
    inner = calendar_of(dates)
    if inner is None:
        return None
    form = {5: "%Y%q", 6: "%Y%m", 8: "%Y%m%d"}[len(str(numbers[0]))]
    return Calendar(
        inner.ticks, lambda ticks: inner.times_at(ticks).strftime(form).astype(np.int64), inner.certain
    )


def _of_fractions(numbers: np.ndarray) -> Calendar | None:
    """Whole numbers, or years with quarters or months as fractions: 1990.25, 1990.083."""
    for parts, slack in ((1, 0.0), (4, 0.0), (12, 0.0061)):
        ticks = np.rint(numbers * parts)
        close = np.abs(numbers * parts - ticks).max() <= slack
        if close and np.diff(ticks).all() and abs(ticks).max() < 2**53:
            whole = ticks.astype(np.int64)
            inner = _of_integers(whole) if parts == 1 else _counted(whole, pd.Index)
            break
    else:
        return None
    if inner is None:
        return None
    return Calendar(inner.ticks, lambda ticks: inner.times_at(ticks) / parts, inner.certain)


def _of_periods(time: pd.PeriodIndex) -> Calendar | None:
    if time.freqstr[0] in "YQMW":
        return Calendar(time.asi8, lambda ticks: pd.PeriodIndex.from_ordinals(ticks, freq=time.freq))
    inner = _of_dates(time.to_timestamp())
    if inner is None:
        return None
    return Calendar(inner.ticks, lambda ticks: inner.times_at(ticks).to_period(time.freq), inner.certain)


def _of_dates(time: pd.DatetimeIndex) -> Calendar | None:
    local = time.tz_localize(None)
    days = local.normalize()
    clock = local - days
    if (clock != clock[0]).any():
        return _within_days(time)
    if len(time) == 1:
        return None
    inner = _of_months(days) or _of_days(days)

    def times_at(ticks: Ints) -> pd.Index:
        moments = (inner.times_at(ticks) + clock[0]).as_unit(time.unit)
        return moments.tz_localize(time.tz, ambiguous=np.ones(len(ticks), bool), nonexistent="shift_forward")

    return Calendar(inner.ticks, times_at, inner.certain)


def _of_months(days: pd.DatetimeIndex) -> Calendar | None:
    months = days.to_numpy().astype("datetime64[M]").astype(np.int64)
    if not np.diff(months).all():
        return None
    day = days.day.to_numpy()
    last = days.days_in_month.to_numpy()
    usual = 31 if (day == last).all() else int(day.max())
    roll = None
    if (day != np.minimum(usual, last)).any():
        # The first or the last trading day of each month, unless it is simply every fourth week.
        if are_four_weekly(days) or (len(days) > 2 and len(set(np.diff(days))) == 1):
            return None
        if (day <= 7).all():
            usual = 1
            roll = "forward"
        elif (last - day < 7).all():
            usual = 31
            roll = "backward"
        else:
            return None

    def times_at(ticks: Ints) -> pd.Index:
        first, after = (np.asarray(at, "datetime64[M]").astype("datetime64[D]") for at in (ticks, ticks + 1))
        one_day = np.timedelta64(1, "D")
        dates = np.minimum(first + (usual - 1) * one_day, after - one_day)
        return pd.DatetimeIndex(np.busday_offset(dates, 0, roll) if roll else dates)  # type: ignore[call-overload]

    return Calendar(months, times_at)


def _of_days(days: pd.DatetimeIndex) -> Calendar:
    dates = days.to_numpy().astype("datetime64[D]")
    plain = _counted(dates.astype(np.int64), lambda ticks: pd.DatetimeIndex(ticks.astype("datetime64[D]")))
    counts = np.bincount(days.day_of_week, minlength=7)
    if plain.step > 1 or 3 * counts.min() >= counts.max():
        return plain
    # Business days: nothing tells a holiday from a day that was left out.
    occurs = counts > 0
    if not occurs[5:].any():
        occurs[:5] = True
    elif len(days) < 14:
        occurs[:] = True  # too few days to show that some weekday never comes
    week = occurs.tolist()
    return Calendar(
        np.busday_count(dates[0], dates, week).astype(np.int64),
        lambda ticks: pd.DatetimeIndex(np.busday_offset(dates[0], ticks, weekmask=week)),
        certain=False,
    )


def _within_days(time: pd.DatetimeIndex) -> Calendar:
    """Hours or minutes. Nights and weekends, when a market is shut, are too many to pass for gaps."""

    def times_at(ticks: Ints) -> pd.Index:
        moments = pd.DatetimeIndex(ticks.astype(f"datetime64[{time.unit}]"))
        return moments if time.tz is None else moments.tz_localize("UTC").tz_convert(time.tz)

    calendar = Calendar(time.asi8, times_at)
    return replace(calendar, certain=calendar.length <= 1.1 * len(time) + 1)
