"""An index that knows its calendar keeps it: in forecasts, through new periods, and in a store."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import tvpdist
from tvpdist import TVPSUR, InputError, Noise
from tvpdist.report.labels import first_period, period_at

NOISE = Noise([1.0], 0.01)
OFFSETS = {
    "1st and 15th": "SMS",
    "15th and last": "SME",
    "third Fridays": "WOM-3FRI",
    "last Fridays": pd.offsets.LastWeekOfMonth(weekday=4),
}
UNEVEN = {name: pd.date_range("2021", periods=20, freq=offset) for name, offset in OFFSETS.items()}
CALENDARS = UNEVEN | {
    "hours": pd.date_range(
        "2021-01-04 10:00", periods=21, freq=pd.offsets.BusinessHour(start="10:00", end="16:00")
    ),
    "holidays": pd.date_range(
        end="2024-07-08", periods=20, freq=pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
    ),
}


def series(index):
    return pd.DataFrame({"y": np.sin(np.arange(len(index)))}, index)


def forecast_dates(source):
    return source.forecast(steps=3).mean.index.tolist()


@pytest.mark.parametrize("name", CALENDARS)
def test_forecasts_stay_on_the_calendar(name, tmp_path):
    table = series(CALENDARS[name])
    expected = table.index[-3:].tolist()
    assert forecast_dates(TVPSUR.from_wide(table[:-3][::-1]).filter(NOISE)) == expected
    TVPSUR.from_wide(table[:-5]).filter(NOISE, store=tmp_path / "run.zarr")
    new = table[-5:-3].set_axis(pd.DatetimeIndex(table.index[-5:-3].tolist()))
    results = tvpdist.load(tmp_path / "run.zarr").append(new)
    assert forecast_dates(results) == expected
    assert forecast_dates(tvpdist.load(tmp_path / "run.zarr").state) == expected


@pytest.mark.parametrize("name", UNEVEN)
def test_a_column_of_dates_shows_its_calendar(name):
    table = series(UNEVEN[name]).rename_axis("date").reset_index()
    assert forecast_dates(TVPSUR.from_wide(table[:-3]).filter(NOISE)) == table["date"][-3:].tolist()


def test_spans_of_time_go_on_in_another_unit():
    table = series(pd.timedelta_range(0, periods=8, freq="h", unit="ns"))
    later = table[6:].set_axis(table.index[6:].as_unit("s"))
    assert (
        TVPSUR.from_wide(table[:6]).filter(NOISE).append(later).params.index.tolist() == table.index.tolist()
    )


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_period_names_dates(zone):
    days = pd.bdate_range("2020-01-01", "2020-04-30", tz=zone)
    assert str(days[first_period(days, pd.Period("2020-02"))].date()) == "2020-02-03"
    assert period_at(days, pd.Period("2020-01-03")) == 2
    with pytest.raises(InputError, match="covers 20 periods"):
        period_at(days, pd.Period("2020-02"))
    assert first_period(pd.period_range("2020-01", periods=9, freq="M"), pd.Period("2020Q2")) == 3
    assert first_period(pd.Index(range(2000, 2010)), pd.Period("2004")) == 4
