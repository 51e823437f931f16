"""Dates that name the same period are one period, and a local midnight keeps its date."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.readers.common import written
from tvpdist import InputError
from tvpdist.errors import DataWarning
from tvpdist.readers.build import following, from_arrays, from_long, from_wide

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::DeprecationWarning")

MONTHS = pd.period_range("2020-01", periods=16, freq="M")
STARTS, VALUES = MONTHS.to_timestamp(), np.arange(16.0)
SPELLINGS = {
    "periods": MONTHS,
    "first days": STARTS,
    "last days": STARTS + pd.offsets.MonthEnd(),
    "last trading days": STARTS + pd.offsets.BMonthEnd(),
    "Berlin": STARTS.tz_localize("Europe/Berlin"),
    "New York": (STARTS + pd.offsets.MonthEnd()).tz_localize("America/New_York"),
    "packed": MONTHS.strftime("%Y%m").astype(int),
    "decimal": MONTHS.strftime("%Y.%m").astype(float),
    "fractions": pd.Index(2020 + VALUES / 12),
    "dates": pd.Index(STARTS.date),
}


@pytest.mark.parametrize("ours", SPELLINGS)
def test_any_two_spellings_of_months_are_aligned(ours):
    y = pd.Series(VALUES, SPELLINGS[ours], name="y")
    past = from_arrays(y.iloc[:12], y.iloc[:12].rename("x"))
    for time in SPELLINGS.values():
        x = pd.Series(VALUES, time, name="x")
        assert_array_equal(*from_arrays(y, x.iloc[::-1]).read())
        later = following(past, x.iloc[13:], x.iloc[13:])
        assert_array_equal(later.read()[0][:, 0], [np.nan, 13, 14, 15])
        with pytest.raises(InputError, match="already runs to|restate"):
            following(past, x.iloc[11:] + 1, x.iloc[11:])
        with pytest.raises(InputError, match="not indexed by the same times"):
            from_arrays(y.iloc[1:], x.iloc[:-1])


@pytest.mark.parametrize("name", SPELLINGS)
def test_files_are_joined_on_the_written_months(name, tmp_path):
    y = written(tmp_path, pd.Series(VALUES, SPELLINGS[name], name="y").to_csv(index_label="date"), "y.csv")
    for other in ("packed", "last trading days", "Berlin"):
        x = written(tmp_path, pd.Series(VALUES, SPELLINGS[other], name="x")[::-1].to_csv(index_label="date"))
        assert_array_equal(*from_wide([y, x], "y", "x", intercept=False).read())


@pytest.mark.parametrize("options", [{}, {"date_format": "%Y-%m-%d %H:%M:%S%z"}])
def test_a_local_midnight_keeps_its_date_on_every_exchange(options, tmp_path):
    days = pd.bdate_range("2021-03-10", periods=16)
    zones = {"NY": "America/New_York", "DE": "Europe/Berlin", "JP": "Asia/Tokyo"}
    tables = {name: pd.DataFrame({name: VALUES}, days.tz_localize(zone)) for name, zone in zones.items()}
    long = pd.concat(own.set_axis(["y"], axis=1).assign(ticker=name) for name, own in tables.items())
    panel = from_long(written(tmp_path, long.to_csv(index_label="Date")), "ticker", "Date", "y", **options)
    for read in (panel, from_wide(list(tables.values())), from_long(long, "ticker", None, "y")):
        assert read.time.tz_localize(None).tolist() == days.tolist()
        assert_array_equal(read.read()[0], np.tile(VALUES, (3, 1)).T)


def test_the_same_instants_in_another_zone_are_the_same_days():
    y = pd.Series(VALUES, pd.date_range("2021-03-20", periods=16, tz="Europe/Berlin"))
    assert_array_equal(*from_arrays(y, y.tz_convert("UTC")).read())
    assert_array_equal(*from_arrays(y.tz_convert("UTC"), y).read())


@pytest.mark.parametrize("frequency", ["M", "Q", "Y"])
def test_spellings_within_one_table_are_one_period(frequency):
    periods = pd.period_range("2001", periods=16, freq=frequency)
    first, last = periods.to_timestamp(), periods.to_timestamp(how="end").normalize()
    wide = pd.concat({"a": pd.Series(VALUES, first), "b": pd.Series(VALUES, last)}, axis=1, sort=True)
    long = wide.stack().dropna().rename_axis(["date", "firm"]).reset_index(name="y")
    past = from_long(long[:-2], "firm", "date", "y")
    for panel in (from_wide(wide), past.extended(following(past, long[-2:]))):
        assert panel.time.tolist() == periods.tolist()
        assert_array_equal(panel.read()[0], np.c_[VALUES, VALUES])


def test_other_dates_within_a_month_stay_apart():
    weeks = pd.date_range("2020-01-03", periods=16, freq="2W")
    fiscal = pd.date_range("2020-01-31", periods=16, freq="2ME")
    assert len(from_long({"firm": ["a"] * 16, "date": weeks, "y": VALUES}, "firm", "date", "y")) == 16
    assert (
        len(from_long({"firm": ["a", "b", "c", "d"] * 4, "date": fiscal, "y": VALUES}, "firm", "date", "y"))
        == 16
    )


def test_unpadded_months_are_not_decimals(tmp_path):
    rows = "".join(f"{month.year}.{month.month},{at}\n" for at, month in enumerate(MONTHS))
    assert from_wide(written(tmp_path, "date,y\n" + rows)).time.tolist() == MONTHS.tolist()


@pytest.mark.parametrize(("frequency", "word"), [("D", "daily"), ("W-FRI", "weekly"), ("QE", "quarterly")])
def test_a_join_of_two_frequencies_names_both(frequency, word):
    x = pd.DataFrame({"x": 1.0}, pd.date_range("2020-01-01", "2021-04-30", freq=frequency))
    with pytest.warns(DataWarning, match=f"is monthly and the table is {word}"):
        from_wide([pd.DataFrame({"y": VALUES}, SPELLINGS["last days"]), x], "y", "x")


@pytest.mark.parametrize("days", [STARTS, pd.bdate_range("2020-01-01", periods=16)])
def test_midnights_converted_to_utc_are_doubted_in_a_join(days):
    y = pd.DataFrame({"y": VALUES}, days.tz_localize("Europe/Berlin").tz_convert("UTC"))
    with pytest.warns(DataWarning, match="local midnights converted to UTC"):
        from_wide([y, pd.DataFrame({"x": VALUES}, days)], "y", "x")


def test_days_are_not_appended_to_months():
    days = pd.Series(1.0, pd.date_range("2021-05-01", periods=5))
    with pytest.raises(InputError, match="one kind and frequency"):
        following(from_arrays(pd.Series(VALUES, STARTS), VALUES), days, days)
