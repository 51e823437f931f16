"""Counting periods on the calendar, so that a season keeps its phase where rows are absent."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.panel.calendars import calendar_of, packed_dates

_DAY = 86_400.0
_EPOCH = np.datetime64("1970-01-01")
#: Lengths of seasons that mean calendar days even if some weekdays never occur: a week, and a year.
_IN_DAYS = (7.0, 365.0, 365.25, 365.2425)


class Clock(NamedTuple):
    """A time's reading in some unit, less `origin` and over `step`, is the periods since the first."""

    #: "months", "seconds", "weekdays" or "numbers"; or "rows" where the times follow no calendar.
    unit: str = "rows"
    origin: float = 0.0
    step: float = 1.0
    #: For "weekdays": those that occur, from Monday on, as NumPy writes them.
    week: str = "1111111"

    @classmethod
    def of(cls, time: pd.Index) -> "Clock":
        """The clock on which most of these times are one period apart."""
        if len(time) < 2 or calendar_of(time) is None:
            return cls()
        clock = _unit_of(time)
        readings = clock._readings(time)
        gaps = np.diff(readings)
        usual = np.quantile(gaps, 0.5, method="lower")
        # Fractions of years are rounded, so their step comes from the whole span.
        step = gaps.sum() / np.rint(gaps / usual).sum() if clock.unit == "numbers" else usual
        return clock._replace(origin=float(readings[0]), step=float(step))

    def elapsed(self, time: pd.Index, rows: Floats, season: float) -> Floats:
        """The periods from the first to each time, as a season of this length counts them.

        `rows` are the times' positions in the whole sample.
        """
        if self.unit == "rows" or not len(time):
            return np.asarray(rows, float)
        if self.unit == "weekdays" and season in _IN_DAYS:
            first = np.busday_offset(_EPOCH, int(self.origin), "forward", self.week)
            return np.asarray(_days(time) - first, float)
        return np.rint((self._readings(time) - self.origin) / self.step)

    def _readings(self, time: pd.Index) -> Floats:
        if self.unit == "numbers":
            numbers = time.total_seconds() if isinstance(time, pd.TimedeltaIndex) else time
            return np.asarray(numbers, float)
        if self.unit == "weekdays":
            return np.busday_count(_EPOCH, _days(time), self.week).astype(float)
        moments = _moments(time)
        if self.unit == "months":
            return moments.astype("datetime64[M]").astype(np.int64).astype(float)
        microseconds = moments.astype("datetime64[us]").astype(np.int64)
        return np.asarray(microseconds / 1e6)


def _unit_of(time: pd.Index) -> Clock:
    if _dates(time) is None:
        return Clock("numbers")
    days = np.diff(Clock("seconds")._readings(time)) / _DAY
    if days.min() > 20 and (days % 28).any() and np.diff(Clock("months")._readings(time)).all():
        return Clock("months")
    weekdays = np.bincount(pd.DatetimeIndex(_moments(time)).day_of_week, minlength=7) > 0
    if np.quantile(days, 0.5, method="lower") == 1 and days.sum() > 7 and not weekdays.all():
        return Clock("weekdays", week="".join("1" if found else "0" for found in weekdays.tolist()))
    return Clock("seconds")


def _dates(time: pd.Index) -> pd.DatetimeIndex | None:
    """The times as dates on the local clock, if they are dates."""
    dates: pd.Index | None = time
    if time.dtype.kind in "iuf" and not (np.asarray(time) % 1).any():
        dates = packed_dates(time.to_numpy(np.int64))
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    return dates.tz_localize(None) if isinstance(dates, pd.DatetimeIndex) else None


def _moments(time: pd.Index) -> np.ndarray:
    dates = _dates(time)
    if dates is None:
        # A few packed quarters are too few to be told from other numbers.
        numbers = time.to_numpy(np.int64)
        dates = pd.PeriodIndex.from_fields(year=numbers // 10, quarter=numbers % 10, freq="Q").to_timestamp()
    return np.asarray(dates.to_numpy())


def _days(time: pd.Index) -> np.ndarray:
    return _moments(time).astype("datetime64[D]")
