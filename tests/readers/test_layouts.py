"""Downloads in their sources' layouts: periods across, keys in several columns, several header rows."""

import gzip
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.readers.common import assert_holds, written
from tvpdist import InputError
from tvpdist.cli.fit import parse_fit
from tvpdist.errors import DataWarning
from tvpdist.readers.build import following, from_formula, from_long, from_var, from_wide

YEARS, LANDS = list(range(2011, 2017)), ["North", "South", "West"]
GDP, CPI = (np.arange(18.0).reshape(6, 3) + start for start in (0.5, 40.25))
WITH_CPI = np.stack([np.ones_like(CPI), CPI], axis=2).reshape(6, -1)
ACROSS = pd.DataFrame(
    [
        [land, land[:2].upper(), name, *values[:, at]]
        for at, land in enumerate(LANDS)
        for name, values in (("GDP", GDP), ("Prices", CPI))
    ],
    columns=["Country", "Code", "Series", *YEARS],
)


def across(form="{}", **options):
    return ACROSS.rename(columns={year: form.format(year) for year in YEARS}).to_csv(index=False, **options)


SOURCES = {
    "DataBank": across("{0} [YR{0}]") + "East,EA,GDP" + ",.." * 6 + "\n,,,,\nLast Updated: 05/01/2020,,\n",
    "World Bank": '"Data Source","WDI",\n\n"Updated","2020-05-01",\n\n'
    + across(lineterminator="\n").replace("\n", ",\n"),
    "IMF": ACROSS.assign(**{"Estimates Start After": 2015}).to_csv(index=False, sep="\t") + "\nIMF, 2020\n",
    "R": across("X{}"),
    "newest first": ACROSS.iloc[:, [0, 1, 2, 8, 7, 6, 5, 4, 3]].to_csv(index=False),
    "an unpublished year": ACROSS.assign(**{"2017": np.nan}).to_csv(index=False),
    "labels last": ACROSS.iloc[:, ::-1].to_csv(index=False),
    "a total": across() + "Total,,,1,2,3,4,5,6\n",
    "decimal commas": across(sep=";", decimal=","),
    "frame": ACROSS,
    "frame with an index": ACROSS.set_index(["Country", "Series"]),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_column_per_period(source, tmp_path):
    data = written(tmp_path, SOURCES[source]) if isinstance(SOURCES[source], str) else SOURCES[source]
    for panel in (
        from_long(data, "Country", None, "GDP", "Prices"),
        from_formula("GDP ~ Prices", data, "Country"),
    ):
        assert panel.time.tolist() == YEARS and list(panel.layout.equations) == LANDS
        assert_holds(panel, GDP, WITH_CPI)
    assert_array_equal(from_wide(data, where={"Series": "GDP"}).read()[0], GDP)
    assert_array_equal(from_wide(data).read()[0][:, 1::2], CPI)
    assert_holds(
        from_wide(data, "West", "North", intercept=False, where={"Series": "GDP"}), GDP[:, 2:], GDP[:, :1]
    )


def test_rows_are_named_by_the_fewest_columns_that_tell_them_apart():
    assert from_wide(ACROSS).layout.equations[:2] == ("North/GDP", "North/Prices")
    assert from_wide(ACROSS[::2].iloc[:, ::-1]).layout.equations == tuple(LANDS)
    assert from_var(ACROSS, where={"Code": "SO"}).layout.equations == ("GDP", "Prices")
    assert from_wide(ACROSS[::2], ["WE", "NO"]).layout.equations == ("WE", "NO")


def test_later_columns_are_appended(tmp_path):
    panel = from_long(ACROSS.iloc[:, :-1], "Country", "year", "GDP", "Prices")
    later = ACROSS.iloc[::-1, [0, 2, -1]]
    for data in (later, written(tmp_path, later.to_csv(index=False))):
        assert_holds(panel.extended(following(panel, data)), GDP, WITH_CPI)


def test_a_file_for_each_variable(tmp_path):
    files = [
        written(tmp_path, own.drop(columns="Series").to_csv(index=False), f"{name}.csv")
        for name, own in ACROSS.groupby("Series")
    ]
    assert_holds(from_long(files, "Country", None, "GDP", "prices"), GDP, WITH_CPI)


def test_eurostat_packs_its_labels_and_flags_its_values(tmp_path):
    text = "freq,unit,geo\\TIME_PERIOD\t2020-Q1 \t2020-Q2 \t2020-Q3 \n"
    text += "Q,PC,AT\t1.5 \t: c\t2.5 p\nQ,PC,BE\t-3 b\t4.25 ep\t: \nQ,EUR,AT\t7 \t8 \t9 \n"
    path = written(tmp_path, text)
    for panel in (
        from_wide(path, where={"unit": "PC"}),
        from_long(path, "geo", None, "y", where={"unit": "PC"}),
    ):
        assert panel.layout.equations == ("AT", "BE") and str(panel.time[0]) == "2020Q1"
        assert_array_equal(panel.read()[0], [[1.5, -3], [np.nan, 4.25], [2.5, np.nan]])
        assert "flags" in panel.notes[-1]


@pytest.mark.parametrize("cell", ["4.2 bn", "4.2 B", "4.2 m", "4.2p"])
def test_a_magnitude_is_no_flag(cell, tmp_path):
    with pytest.raises(InputError, match="is not a number"):
        from_wide(written(tmp_path, f"year,y\n2000,1.5 p\n2001,{cell}\n"), "y")


def test_series_named_like_years_stay_series_where_time_runs_down(tmp_path):
    table = pd.DataFrame(GDP, pd.period_range("2020-01", periods=6, freq="M"), [2001, 2002, 2003])
    for data in (table, written(tmp_path, table.to_csv(index_label="when"))):
        assert_array_equal(from_wide(data).read()[0], GDP)
    bare = table.reset_index(drop=True)
    with pytest.warns(DataWarning, match="column per period, set periods='columns'"):
        assert_array_equal(from_wide(bare).read()[0], GDP)
    assert_array_equal(from_wide(bare, periods="rows").read()[0], GDP)
    assert_array_equal(from_wide(bare, periods="columns").read()[0], GDP.T)


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (pd.date_range("2000", periods=12, freq="MS").strftime("%b"), {}),
        (["Qtr1", "Qtr2", "Qtr3", "Qtr4"], {}),
        (["Q1", "Q2", "Q3", "Q4"], {"periods": "columns"}),
    ],
)
def test_a_row_per_year_and_a_column_per_month_is_one_series(names, options, tmp_path):
    values = np.arange(3.0 * len(names))
    grid = pd.DataFrame(values.reshape(3, -1), pd.Index([2001, 2002, 2003], name="Year"), names).assign(
        Annual=9
    )
    for data in (written(tmp_path, "Prices\n\n" + grid[::-1].to_csv()), grid):
        panel = from_wide(data, "cpi", **options)
        assert panel.time.equals(pd.period_range("2001", periods=len(values), freq="MQ"[len(names) == 4]))
        assert_array_equal(panel.read()[0][:, 0], values)
    assert len(from_wide(grid, periods="rows")) == len(from_wide(grid, names[0])) == 3


MONTHS = pd.period_range("2020-09", periods=6, freq="M")
DAYS = pd.date_range("2020-12-29", periods=6)
HOURS = pd.date_range("2020-12-31 21:00", periods=6, freq="h")
QUARTERS = pd.period_range("2020Q3", periods=6, freq="Q")


@pytest.mark.parametrize(
    ("time", "parts"),
    [
        (MONTHS, {"Year": "%Y", "Month": "%m"}),
        (MONTHS, {"mes": "%B", "año": "%Y"}),
        (MONTHS, {"year": "%Y", "period": "M%m"}),
        (QUARTERS, {"fyearq": "%Y", "fqtr": "%q"}),
        (QUARTERS, {"Quarter": "Q%q", "Year": "%Y"}),
        (DAYS, {"day": "%d", "month": "%b", "year": "%Y"}),
        (HOURS, {"Date": "%d/%m/%Y", "Time": "%H:%M"}),
        (HOURS, {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}),
        (pd.date_range("2020-12-14", periods=6, freq="7D"), {"year": "%G", "week": "%V"}),
    ],
)
def test_a_time_in_several_columns(time, parts, tmp_path):
    table = pd.DataFrame({name: time.strftime(form) for name, form in parts.items()}).assign(y=GDP[:, 0])
    path = written(tmp_path, table[::-1].to_csv(index=False))
    for data in (path, pd.read_csv(path)):
        panel = from_wide(data, time=list(parts))
        assert panel.time.tolist() == time.tolist()
        assert_array_equal(panel.read()[0], GDP[:, :1])
    assert following(from_wide(table[:4], time=list(parts)), table[4:]).time.tolist() == time[4:].tolist()


SHOPS = pd.DataFrame(
    [
        (year, shop, kind, year % 10 + shop / 4 + 10 * len(kind))
        for year in YEARS
        for shop in (1, 2)
        for kind in ("tea", "milk")
    ],
    columns=["year", "shop", "item", "sales"],
)


def test_an_entity_in_several_columns_or_a_selection(tmp_path):
    expected = SHOPS.sales.to_numpy().reshape(6, 4)
    for data in (SHOPS, written(tmp_path, SHOPS.to_csv(index=False))):
        panel = from_long(data, ["shop", "item"], "year", "sales")
        assert panel.layout.equations == ("1/tea", "1/milk", "2/tea", "2/milk")
        assert_array_equal(panel.read()[0], expected)
        assert_array_equal(
            from_long(data, "shop", "year", "sales", where={"item": "milk"}).read()[0], expected[:, 1::2]
        )
        one = from_wide(data, where={"shop": 2.0, "item": ["tea", "beer"]})
        assert_array_equal(one.read()[0], expected[:, 2:3])


@pytest.mark.parametrize("spelling", ["TEA", "tea.", "ｔｅａ"])
def test_entities_that_are_spelled_nearly_alike_are_doubted(spelling):
    with pytest.warns(DataWarning, match="were kept apart"):
        from_long(SHOPS.assign(item=[spelling, *SHOPS["item"][1:]]), ["item", "shop"], "year", "sales")


def test_a_selection_holds_for_later_tables_that_have_its_column():
    panel = from_long(SHOPS[:16], "shop", "year", "sales", where={"item": "tea"})
    for later in (SHOPS[16:], SHOPS[16::2].drop(columns="item")):
        assert following(panel, later).read()[0].ravel().tolist() == SHOPS.sales[16::2].tolist()


def test_the_flags_may_be_repeated():
    words = "a.csv --out run --time y --time m --entity a --entity b --where k=1 --where k=2 --where j=a=b"
    options = parse_fit(words.split())
    assert (options.time, options.entity) == (("y", "m"), ("a", "b"))
    assert options.reading["where"] == {"k": ["1", "2"], "j": ["a=b"]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_long(SHOPS, "shop", "year", "sales"), "'item' .*--where item=tea.*a second --entity"),
        (lambda: from_long(SHOPS, "item", "year", "sales"), "differ in the column 'shop'"),
        (lambda: from_wide(SHOPS.assign(month=range(24)), time="year"), "'month'.*a second --time"),
        (lambda: from_wide(SHOPS, where={"item": "Tea"}), "no row in which 'item' is 'Tea'; it has 'tea'"),
        (lambda: from_wide(SHOPS, where={"items": "tea"}), r"no column 'items'.*is it 'item'\?"),
        (lambda: from_wide(SHOPS, where="item=tea"), "where must be a dict"),
        (lambda: from_wide(SHOPS, time=["shop", "item"]), "do not make a time"),
        (lambda: from_wide(SHOPS, time=["year", "month"]), "no column 'month'"),
        (lambda: from_long(SHOPS, ["shop", "size"], "year", "sales"), "no column 'size'"),
        (lambda: from_wide(SHOPS, periods="columns"), "do not name periods"),
        (lambda: from_wide(ACROSS, "North"), "column per period.*--where Series=GDP"),
        (lambda: from_long(ACROSS, "Country", None, "GNP"), "values of a column such as 'Series': 'GDP'"),
    ],
)
def test_an_ambiguous_layout_is_refused_with_the_option_that_settles_it(call, message):
    with pytest.raises(InputError, match=message):
        call()


PRICES = pd.concat(
    {
        name: pd.DataFrame(values, DAYS.rename("Date"), LANDS)
        for name, values in (("Close", GDP), ("Volume", CPI))
    },
    axis=1,
    names=["Price", "Ticker"],
)


@pytest.mark.parametrize("by_ticker", [False, True])
@pytest.mark.parametrize("form", ["frame", "csv", "excel"])
def test_several_header_rows(form, by_ticker, tmp_path):
    def saved(table):
        table = table.swaplevel(axis=1).sort_index(axis=1) if by_ticker else table
        if form == "excel":
            table.to_excel(tmp_path / "prices.xlsx")
            return tmp_path / "prices.xlsx"
        return table if form == "frame" else written(tmp_path, table.to_csv())

    panel = from_wide(saved(PRICES[:4]), "Close", "Volume", "Date")
    assert list(panel.layout.equations) == LANDS
    assert_holds(panel.extended(following(panel, saved(PRICES[4:]))), GDP, WITH_CPI)
    assert_holds(from_long(saved(PRICES), "Ticker", "Date", "Close", "Volume"), GDP, WITH_CPI)
    assert_array_equal(from_var(saved(PRICES), y="Close").read()[0], GDP[1:])
    one = from_wide(saved(PRICES.iloc[:, ::3]), "Close", "Volume")
    assert one.layout.equations == ("Close",)
    assert_holds(one, GDP[:, :1], WITH_CPI[:, :2])


@pytest.mark.parametrize(
    ("labels", "time"),
    [
        (YEARS, YEARS),
        (DAYS.strftime("%Y%m%d"), DAYS),
        (QUARTERS.strftime("%Y%q"), QUARTERS),
        (MONTHS.strftime("%Y.%m"), MONTHS),
    ],
)
def test_numbers_that_spell_a_calendar_are_the_time(labels, time, tmp_path):
    path = written(
        tmp_path, pd.DataFrame({"level": GDP[:, 0] * 40 + 1900, "t": labels})[::-1].to_csv(index=False)
    )
    for data in (path, pd.read_csv(path)):
        panel = from_wide(data)
        assert panel.time.tolist() == list(time) and panel.layout.equations == ("level",)


def test_a_year_and_its_month_are_the_time_unasked(tmp_path):
    table = pd.DataFrame({"Year": MONTHS.year, "Month": MONTHS.month, "y": GDP[:, 0]})[::-1]
    for data in (table, written(tmp_path, table.to_csv(index=False))):
        assert from_wide(data).time.tolist() == MONTHS.tolist()
    assert following(from_wide(table[2:]), table[:1]).time.tolist() == MONTHS[4:].tolist()


@pytest.mark.parametrize(
    ("text", "names", "first", "values"),
    [
        ("State,Land,1/30/20,1/31/20,2/1/20\n,A,1,2,3\nX,B,4,5,6\nY,B,7,8,9\n", "A B/X B/Y", "2020-01-30", 9),
        ("Growth,2019,2020,2021\na,1,2,3\nb,4,5,6\n\n©IMF, 2023,,\n", "a b", "2019", 6),
        ("Line,Item,2019,2019,2020\n,,Q3,Q4,Q1\n1,GDP,1,2,3\n2,Use,4,5,6\n", "GDP Use", "2019Q3", 6),
        ("Land,2019,2020\nA,1,2\nB,3,4\n", "A B", "2019", 4),
        (",2019,2020\nQtr1,1,5\nQtr2,2,6\nQtr3,3,7\nQtr4,4,8\n", "data", "2019Q1", 8),
    ],
    ids=["blank labels", "a dated footer", "quarters below years", "two years", "quarters down"],
)
def test_other_tables_with_time_across(text, names, first, values, tmp_path):
    panel = from_wide(written(tmp_path, text))
    assert panel.layout.equations == tuple(names.split()) and str(panel.time[0]).startswith(first)
    assert panel.read()[0].T.ravel().tolist() == list(range(1, values + 1))


def test_a_column_per_variable_and_year_is_pointed_out():
    with pytest.warns(DataWarning, match="wide_to_long"):
        from_wide({"land": ["A", "B"], "gdp2000": [1, 2], "gdp2001": [3, 4], "pop2000": [5, 6]})


def test_the_date_of_the_download_is_not_the_time(tmp_path):
    table = SHOPS[::2].rename(columns={"year": "TIME_PERIOD"}).assign(**{"LAST UPDATE": "12/01/24 23:00:00"})
    assert (
        from_long(written(tmp_path, table.to_csv(index=False)), "shop", None, "sales").time.tolist() == YEARS
    )


def test_tables_side_by_side_must_agree_in_their_dates(tmp_path):
    table = pd.DataFrame({"Date": DAYS, "a": GDP[:, 0], "Date.1": DAYS, "b": CPI[:, 0]})
    assert len(from_wide(written(tmp_path, table.to_csv(index=False)))) == 6
    table.loc[3:, "Date.1"] += pd.Timedelta(days=1)
    with pytest.warns(DataWarning, match="line 5: column 3 .* has 2021-01-02"):
        from_wide(written(tmp_path, table.to_csv(index=False)), "a", "b")
    assert len(from_wide(table, "a")) == 6


def test_codes_for_missing_returns_are_doubted_among_returns_only():
    with pytest.warns(DataWarning, match="--missing=-66"):
        from_wide({"ret": [0.02, -66.0, -0.1]})
    assert from_wide({"change": [20, -66, -51]}).read()[0][1] == -66


def test_a_stray_cell_does_not_make_a_sheet_vast(tmp_path):
    book = openpyxl.Workbook()
    for row in (["year", "y"], [2000, 1.5], [2001, "#N/A"], [2002, 3.0]):
        book.active.append(row)
    book.active["XFD100000"] = 1
    book.save(tmp_path / "data.xlsx")
    panel = from_wide(tmp_path / "data.xlsx")
    assert_array_equal(panel.read()[0][:, 0], [1.5, np.nan, 3])
    assert "1 cell far from" in panel.notes[0]


def test_titles_beyond_the_limit_need_the_header_row(tmp_path):
    path = written(tmp_path, "notes, and more notes\n" * 1200 + "year;y\n2000;1,5\n2001;2,5\n")
    with pytest.raises(InputError, match="first 1,000 lines.*--header-row"):
        from_wide(path)
    assert from_wide(path, header_row=1201).read()[0].tolist() == [[1.5], [2.5]]


def sas_transport(columns):
    """Version 5 of the format, for whole numbers below 65,536. `columns` has (name, format, values)."""

    def card(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    def padded(data):
        return data + b" " * (-len(data) % 80)

    def ibm(number):
        digits = len(f"{number:x}")
        return bytes([64 + digits]) + (number << 56 - 4 * digits).to_bytes(7) if number else bytes(8)

    stamp = b"01JAN20:00:00:00"
    names = b"".join(
        struct.pack(">4h48s28sl52x", 1, 0, 8, at + 1, name.ljust(48), form.ljust(8), 8 * at)
        for at, (name, form, _) in enumerate(columns)
    )
    rows = b"".join(
        ibm(number) for row in zip(*(values for *_, values in columns), strict=True) for number in row
    )
    return b"".join(
        [
            card("LIBRARY") + b"SAS     SAS     SASLIB  9.4     Linux".ljust(64) + stamp + padded(stamp),
            card("MEMBER", "000000000000000001600000000140") + card("DSCRPTR"),
            b"SAS     DATA    SASDATA 9.4     Linux".ljust(64) + stamp + padded(stamp),
            card("NAMESTR", f"000000{len(columns):04}" + "0" * 20)
            + padded(names)
            + card("OBS")
            + padded(rows),
        ]
    )


def test_feather_and_sas(tmp_path):
    days = (DAYS - pd.Timestamp("1960")).days.tolist()
    (tmp_path / "sas").write_bytes(sas_transport([(b"WHEN", b"DATE", days), (b"Y", b"", range(6))]))
    pd.DataFrame({"when": DAYS, "y": range(6)}).to_feather(tmp_path / "feather")
    for name in ("sas", "feather"):
        panel = from_wide(tmp_path / name)
        assert panel.time.tolist() == DAYS.tolist() and panel.read()[0][:, 0].tolist() == list(range(6))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"$FL2@(#) IBM SPSS\0", "an SPSS file; save it"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), "an R data file.*write.csv"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "an R data file"),
        (b"\x80\x05\x95\0", "a pickle"),
    ],
    ids=["SPSS", "RData", "rds", "pickle"],
)
def test_other_formats_are_named_with_a_way_to_convert(start, message, tmp_path):
    (tmp_path / "data").write_bytes(start)
    with pytest.raises(InputError, match=message):
        from_wide(tmp_path / "data")
