"""Guesses that would change a result in silence: the column of times, their unit, and what is left out."""

import bz2
import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.readers.common import written
from tvpdist import InputError
from tvpdist.errors import DataWarning
from tvpdist.panel.timeline import comparable
from tvpdist.readers.build import following, from_long, from_wide

DAYS = pd.bdate_range("2021-01-04", periods=12)
VALUES = np.arange(12) + 0.5


def values_of(panel):
    return panel.read_raw()[0][:, 0].tolist()


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(
    ("name", "cells", "times"),
    [
        ("trade_date", DAYS.strftime("%Y%m%d").astype(int), DAYS),
        ("session", DAYS.strftime("%Y%m%d").astype(int), DAYS),
        ("trade_date", [f"{int(day):,}" for day in DAYS.strftime("%Y%m%d")], DAYS),
        ("ym", range(199001, 199013), pd.period_range("1990-01", periods=12, freq="M")),
        ("open_time", DAYS.as_unit("ms").asi8, DAYS),
        ("fyear", range(1990, 2002), range(1990, 2002)),
    ],
)
def test_dates_beat_row_numbers_that_look_like_years(form, name, cells, times, tmp_path):
    data = table = pd.DataFrame({name: cells, "a": VALUES}, index=list(range(2011, 1999, -1)))
    if form != "frame":
        getattr(table, f"to_{form}")(data := tmp_path / "data")
    panel = from_wide(data, y="a")
    assert panel.time.tolist() == list(times) and values_of(panel) == list(VALUES)


@pytest.mark.parametrize(
    "columns",
    [
        {"": range(2011, 1999, -1), "season": range(1990, 2002)},
        {"time": np.cos(VALUES), "trade_date": DAYS.strftime("%Y%m%d")},
        {"maturity": DAYS[::-1], "traded": DAYS},
    ],
)
def test_a_rival_that_contradicts_the_times_is_named(columns, tmp_path):
    path = written(tmp_path, pd.DataFrame(columns | {"a": VALUES}).to_csv(index=False))
    rival = list(columns)[1]
    with pytest.warns(DataWarning, match=f"set time='{rival}'"):
        from_wide(path, y="a")
    assert values_of(from_wide(path, y="a", time=rival)) == list(VALUES)


def test_falling_numbers_without_a_name_are_doubted(tmp_path):
    with pytest.warns(DataWarning, match="sorted by the unnamed column"):
        from_wide(written(tmp_path, pd.DataFrame({"a": VALUES}, range(5012, 5000, -1)).to_csv()))


def test_a_series_with_time_in_its_name_is_no_time():
    table = pd.DataFrame({"time_deposits": 200_000_000 + 1000 * np.arange(12), "a": VALUES})
    assert tuple(from_wide(table).layout.equations) == ("time_deposits", "a")


@pytest.mark.parametrize("form", ["1,2{:02}.00", "1\u00a02{:02}"])
def test_prices_that_look_like_formatted_years_stay_prices(form, tmp_path):
    table = pd.DataFrame({"price": [form.format(n) for n in range(12)], "year": range(2000, 2012)})
    panel = from_wide(written(tmp_path, table.to_csv(index=False)))
    assert panel.time[0] == 2000 and values_of(panel) == list(range(1200, 1212))


def test_dates_that_agree_on_the_order_are_no_rivals():
    table = pd.DataFrame({"begins": DAYS, "ends": DAYS.shift(1), "a": VALUES})
    assert from_wide(table).time.tolist() == list(DAYS)


@pytest.mark.parametrize(
    ("name", "unit"), [("timestamp", "s"), ("open_time", "ms"), ("ts", "us"), ("date", "ns")]
)
def test_unix_time_is_read_and_goes_on(name, unit):
    table = pd.DataFrame({name: DAYS.as_unit(unit).asi8, "a": VALUES})
    panel = from_wide(table[:11])
    assert [*panel.time, *following(panel, table[11:]).time] == list(DAYS)


def test_dates_match_a_run_that_has_kept_them_as_numbers():
    mondays = pd.date_range("2022-01-03", periods=20, freq="W-MON")
    for numbers in (pd.Index(mondays.as_unit("ms").asi8), mondays.strftime("%G%V").astype(int)):
        assert comparable(mondays, numbers).tolist() == numbers.tolist()


def test_dates_and_hours_run_together_are_not_unix_time():
    table = pd.DataFrame({"time": 2021010400 + np.arange(12), "a": VALUES})
    assert from_wide(table).time.tolist() == table["time"].tolist()


@pytest.mark.parametrize(("name", "form"), [("week", "%G%V"), ("year_week", "%G-%V"), ("yyyyww", "%G%V.0")])
def test_weeks_are_not_months(name, form):
    mondays = pd.date_range("2022-01-03", periods=15, freq="W-MON")
    table = pd.DataFrame({name: mondays.strftime(form), "a": 0.5})
    panel = from_wide(table[:12], time=name)
    assert [*panel.time, *following(panel, table[12:]).time] == list(mondays)


@pytest.mark.parametrize("name", ["week", "period"])
def test_years_of_52_numbered_weeks_stay_numbers_and_go_on(name):
    weeks = [100 * year + week for year in (2020, 2021, 2022) for week in range(1, 53)]
    table = pd.DataFrame({name: weeks, "a": 0.5})
    panel = from_wide(table[:104], time=name)
    assert [*panel.time, *following(panel, table[104:107]).time] == weeks[:107]


def test_quarters_written_with_two_digits_are_not_months():
    quarters = pd.period_range("2020Q1", periods=9, freq="Q")
    table = pd.DataFrame({"quarter": quarters.strftime("%Y0%q").astype(int), "a": 0.5})
    panel = from_wide(table[:8])
    assert [*panel.time, *following(panel, table[8:]).time] == list(quarters)


@pytest.mark.parametrize("first", ["2020-12-25", "2020-01-31", "2021-01-01"])
def test_four_weeks_are_not_a_month(first):
    days = pd.date_range(first, periods=14, freq="28D")
    table = pd.DataFrame({"date": days, "a": 0.5})
    panel = from_wide(table[:11])
    assert [*panel.time, *following(panel, table[11:]).time] == list(days)


def test_four_weekly_data_are_not_joined_to_months_in_silence():
    weekly = pd.DataFrame({"date": pd.date_range("2021-01-31", periods=6, freq="28D"), "a": 0.5})
    monthly = pd.DataFrame({"date": pd.date_range("2021-01-31", periods=6, freq="ME"), "b": 0.5})
    with pytest.warns(DataWarning, match="four-weekly.*monthly"):
        from_wide([weekly, monthly], y="a", x="b")


@pytest.mark.parametrize(("form", "first"), [("td", "2020-01-01 00:00:00"), ("tm", "2020-01")])
def test_stata_dates_may_be_aligned_to_the_left(form, first, tmp_path):
    table = pd.DataFrame({"when": pd.date_range("2020", periods=12, freq="MS"), "a": VALUES})
    table.to_stata(path := tmp_path / "data.dta", convert_dates={"when": form}, write_index=False)
    path.write_bytes(path.read_bytes().replace(f"%{form}\0".encode(), f"%-{form}".encode()))
    assert str(from_wide(path, time="when").time[0]) == first


def test_one_frequency_of_a_long_table_is_read_and_goes_on():
    times = ["2020", "2021", *pd.period_range("2020Q1", periods=8, freq="Q").astype(str)]
    table = pd.DataFrame({"geo": np.repeat(["A", "B"], 10), "time": times * 2, "a": np.arange(20.0)})
    panel = from_long(table, "geo", "time", "a")
    assert panel.read_raw()[0].T.tolist() == [list(range(2, 10)), list(range(12, 20))]
    later = pd.DataFrame({"geo": "A", "time": ["2022", "2022Q1"], "a": [1.0, 2.0]})
    assert values_of(following(panel, later)) == [2.0]
    assert values_of(from_long(table, "geo", "time", "a", frequency="yearly")) == [0.0, 1.0]


def test_frequency_converts_nothing():
    with pytest.raises(InputError, match="daily throughout"):
        from_wide(pd.DataFrame({"date": DAYS, "a": VALUES}), frequency="monthly")


def late_series(folder, mark, start):
    rows = [["", "a", "b", "note"], *[[label, "Index", "Index", ""] for label in ("Unit", "Type", "Kind")]]
    for at, day in enumerate(pd.date_range("1990", periods=200, freq="MS")):
        rows.append([str(day.date()), "1.5", "2.5" if at >= start else mark, "revised" * (at == 3)])
    return written(folder, "\n".join(map(",".join, rows)))


def test_a_series_that_starts_late_is_kept_and_a_column_of_remarks_is_not(tmp_path):
    panel = from_wide(late_series(tmp_path, "", 130))
    assert tuple(panel.layout.equations) == ("a", "b")
    assert np.nansum(panel.read_raw()[0][:, 1]) == 70 * 2.5


def test_numbers_below_words_are_not_dropped_in_silence(tmp_path):
    with pytest.raises(InputError, match="missing='x'"):
        from_wide(late_series(tmp_path, "x", 60))
    with pytest.warns(DataWarning, match="'b', which holds mostly text but also 70 numbers"):
        from_wide(late_series(tmp_path, "x", 130))
    assert tuple(from_wide(late_series(tmp_path, "x", 130), missing="x").layout.equations) == ("a", "b")


def test_a_stored_range_of_another_length_is_ignored(tmp_path):
    table = pa.table(pd.DataFrame({"a": VALUES}, pd.RangeIndex(2000, 2012, name="year")))
    parquet.write_table(table.slice(5), tmp_path / "data.parquet")
    assert from_wide(tmp_path / "data.parquet").time.tolist() == list(range(7))
    with pytest.raises(InputError, match="no time column 'year'"):
        from_wide(tmp_path / "data.parquet", time="year")


@pytest.mark.parametrize(
    ("log", "name"),
    [("_delta_log/0.json", "Delta"), (".hoodie/1.commit", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_a_folder_that_keeps_deleted_rows_is_refused(log, name, tmp_path):
    part = tmp_path / "data" / "region=north"
    for folder in (part, (tmp_path / log).parent):
        folder.mkdir(parents=True)
    (tmp_path / log).write_text("{}")
    pd.DataFrame({"date": DAYS, "a": VALUES}).to_parquet(part / "0.parquet")
    for folder in (tmp_path, part):
        with pytest.raises(InputError, match=f"{name}.*deleted rows"):
            from_wide(folder)


def test_formulas_that_were_never_calculated_are_pointed_out(tmp_path):
    rows = [["year", "a", "b"], [2000, 1.5, 3.0], [2001, 2.5, "=2*B3"], [2002, 3.5, "=2*B4"]]
    with pytest.warns(DataWarning, match="2 cells, from C3, have no stored result"):
        from_wide(workbook(tmp_path, Data=rows))


def test_a_sheet_that_lists_the_series_is_not_taken_for_them(tmp_path):
    ids = ["X1", "X2", "X3"]
    contents = [["Series ID", "Start", "Count"], *[[name, datetime.date(2021, 1, 4), 12] for name in ids]]
    data = [["Series ID", *ids], *[[day, 1.5, 2.5, 3.5] for day in DAYS]]
    path = workbook(tmp_path, Index=contents, Data1=data)
    assert tuple(from_wide(path).layout.equations) == tuple(ids)
    assert values_of(from_wide(path, y="X2")) == [2.5] * 12
    with pytest.raises(InputError, match=r"no column 'X9'.*'Data1'.*--sheet.*'Index'"):
        from_wide(path, y="X9")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["开盘价", "最高价"]),
        ("gbk", ["国内生产总值", "消费"]),
        ("gbk", ["日期", "价格"]),
        ("cp949", ["종가", "거래량"]),
        ("cp932", ["終値", "出来高"]),
        ("big5", ["收盤價", "成交量"]),
        ("cp1251", ["Цена", "Объем"]),
        ("cp1251", ["ЦЕНА", "ОБЪЕМ ТОРГОВ"]),
    ],
)
def test_a_few_words_tell_their_code_page(encoding, names, tmp_path):
    text = f"year,{','.join(names)}\n2000,1.5,2.5\n2001,1.5,2.5\n"
    with pytest.warns(DataWarning, match="not UTF-8"):
        assert list(from_wide(written(tmp_path, text, encoding=encoding)).layout.equations) == names


def test_formats_are_read_or_named(tmp_path):
    (path := tmp_path / "data").write_bytes(bz2.compress(b"year,a\n2000,1.5\n2001,2.5\n", 1))
    assert values_of(from_wide(path)) == [1.5, 2.5]
    path.write_bytes(b"HEADER RECORD*******LIBV8   HEADER RECORD!!!!!!!".ljust(800))
    with pytest.raises(InputError, match="transport file of version 8"):
        from_wide(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("xl/workbook.bin", "")
    with pytest.raises(InputError, match=r"\.xlsb"):
        from_wide(path)
