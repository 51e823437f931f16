"""Reading times, and telling gaps from holidays."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tvpdist import InputError
from tvpdist.panel.timeline import next_times, timeline
from tvpdist.readers.dates import parse_times
from tvpdist.readers.reading import Log, Reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::DeprecationWarning")


def parsed(text, **options):
    values = pd.Index(text.split("|") if isinstance(text, str) else text)
    return parse_times(values, Reading.of(options), Log(), lambda position: f"line {position}")


QUARTERS = pd.period_range("1990Q4", periods=2, freq="Q")
MONTHS = pd.period_range("1990-12", periods=2, freq="M")
DAYS = pd.DatetimeIndex(["1990-12-31", "1991-01-02"])
SPELLINGS = [
    *[
        (text, pd.Index([1990, 1991]))
        for text in ("1990|1991", " 1990.0|1991.0", "1,990|1,991", "1990/91|1991/92")
    ],
    *[
        (text, QUARTERS)
        for text in (
            "1990Q4|1991Q1",
            "1990-q4|1991 q1",
            "Q4 1990|Q1 1991",
            "4Q90|1Q91",
            "1990:4|1991:1",
            "19904|19911",
        )
    ],
    *[
        (text, MONTHS)
        for text in (
            "199012|199101",
            "1990m12|1991m1",
            "1990M12|1991M01",
            "1990-12|1991-01",
            "12/1990|1/1991",
            "Dec 1990|January 1991",
            "Dec-90|Jan-91",
            "1990 déc.|1991 janv.",
            "1990年12月|1991年1月",
        )
    ],
    *[
        (text, DAYS)
        for text in (
            "1990-12-31|1991-01-02",
            "19901231|19910102",
            "1990/12/31|1991/1/2",
            "31/12/1990|02/01/1991",
            "12/31/1990|1/2/1991",
            "12/31/90|1/2/91",
            "31.12.1990|2.1.1991",
            "31dec1990|02jan1991",
            "December 31st, 1990|Wed, Jan 2, 1991",
            "31. Dezember 1990|2 de enero de 1991",
            "12/31/1990 12:00 AM|1/2/1991 0:00",
            "1990-12-31|2 Jan 1991",
        )
    ],
    ("2020-W53|2021W01", pd.DatetimeIndex(["2020-12-28", "2021-01-04"])),
    ("1990H2|1991H1", pd.DatetimeIndex(["1990-07-01", "1991-01-01"])),
    (
        "2021-03-28T01:00+01:00|2021-03-28T03:00+02:00",
        pd.date_range("2021-03-28", periods=2, freq="h", tz="UTC"),
    ),
]


@pytest.mark.parametrize(("text", "expected"), SPELLINGS, ids=[text for text, _ in SPELLINGS])
def test_spellings(text, expected):
    assert parsed(text).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "03/04/2020|04/04/2020|05/04/2020",
            r"'03/04/2020' is ambiguous.*date_order='dmy' \(--date-order dmy\)",
        ),
        ("|".join(f"{month}/1/2020" for month in range(1, 13)), "ambiguous"),
        ("13/01/2020|01/13/2020", "line 1: '01/13/2020' is not a date"),
        ("2020-02-28|2020-02-30", "line 1: '2020-02-30' is not a date"),
        ("1990Q4|1990Q5", "line 1: '1990Q5' is not a time"),
        ("1990Q4|1991m1", "not the same kind"),
        ("199010|199011|199012|199013", "line 3: 199013 is not a date"),
        ("199010|199011|199012|1990", "line 3: 1990 is not a date"),
        ("20200227|20200228|20200229|20200230", "line 3: 20200230 is not a date"),
    ],
)
def test_doubtful_times_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


def test_options_settle_what_is_ambiguous():
    assert parsed("03/04/2020", date_order="dmy")[0] == pd.Timestamp("2020-04-03")
    assert parsed("03/04/2020", date_order="mdy")[0] == pd.Timestamp("2020-03-04")
    assert parsed([30420], date_format="%m%d%y")[0] == pd.Timestamp("2020-03-04")


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y"])
@pytest.mark.parametrize("frequency", ["MS", "QS"])
def test_years_of_first_days_settle_the_order_themselves(form, frequency):
    dates = pd.date_range("1959-01-01", periods=30, freq=frequency)
    assert parsed(dates.strftime(form)).tolist() == dates.tolist()


def test_two_digit_years_run_on_across_a_century():
    months = pd.period_range("1959-01", "2019-12", freq="M")
    assert parsed(months.strftime("%b-%y")).equals(months)


CALENDARS = [
    pd.Index(np.arange(1990, 2030)),
    pd.Index(np.arange(1900, 2100, 5)),
    pd.Index(np.arange(40)),
    pd.Index(1990 + np.arange(40) / 4),
    pd.Index(pd.period_range("1990-01", periods=40, freq="M").strftime("%Y%m").astype(int)),
    *(
        pd.period_range("1990-01-01", periods=40, freq=frequency)
        for frequency in ("Y", "Q-MAR", "M", "W", "D")
    ),
    *(
        pd.date_range("1990-01-01", periods=40, freq=frequency)
        for frequency in ("YS", "YE", "QE", "MS", "ME", "BME", "BMS", "W-FRI", "4W", "D", "h")
    ),
    pd.date_range("2021-03-10 09:00", periods=40, freq="D", tz="America/New_York"),
    pd.timedelta_range("0s", periods=40, freq="5min"),
]


@pytest.mark.parametrize("calendar", CALENDARS, ids=lambda calendar: f"{calendar[0]} {calendar[1]}")
def test_regular_calendars_are_sorted_filled_and_continued(calendar):
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(36), [7, 8, 20]))
    line = timeline(calendar[kept])
    assert line.time.tolist() == calendar[:36].tolist()
    assert line.places.tolist() == kept.tolist()
    assert next_times(line.time, 4).tolist() == calendar[36:].tolist()
    assert timeline(calendar[[39, 37]], after=line.time).time.tolist() == calendar[36:].tolist()


@given(st.sets(st.integers(0, 79), max_size=15), st.integers(2, 80))
def test_business_days_with_holidays_are_left_alone(holidays, length):
    days = pd.bdate_range("2010-01-04", periods=80).delete(sorted(holidays))[:length]
    if len(days) > 5:
        assert timeline(days).time.equals(days)
        assert timeline(pd.Index(days.to_julian_date().astype(int))).time.size == len(days) or len(days) < 12


def test_uneven_times_are_left_alone_unless_asked():
    hours = pd.date_range("2020-01-06", periods=72, freq="h")
    trading = hours[(hours.hour >= 9) & (hours.hour < 17)]
    weeks = pd.Index([202051, 202052, 202053, 202101, 202102])
    for times in (trading, weeks, pd.Index([1, 7, 20, 1000]), pd.Index([0.1, 0.35, 2.2])):
        assert timeline(times).time.equals(times)
    days = pd.bdate_range("2010-01-04", periods=20)
    assert timeline(days.delete(10), "fill").time.equals(days)
    assert len(timeline(pd.Index([1990, 1991, 1995]), "ignore").time) == 3


def test_a_calendar_too_long_to_fill_is_refused():
    with pytest.raises(InputError, match="over the limit"):
        timeline(pd.Index([0, 1, 10**12]), "fill")
