"""Files as their sources serve them, with invented numbers. Earlier releases misread them."""

import ast
import re
import shlex
from pathlib import Path

import pytest

from tvpdist import InputError
from tvpdist.cli.fit import parse_fit, read_inputs
from tvpdist.errors import DataWarning
from tvpdist.progress import Progress
from tvpdist.readers.build import from_long, from_wide

FILES = Path(__file__).parent / "files"

#: The words of `tvpdist fit`: the first equation, the periods, the first of them, and y there.
READ = {
    "yf_history_berlin_monthly.csv monthly_factors.csv --y Close --x Mkt-RF": ("Close", 24, "2020-01", 7.3),
    "yf_history_two_exchanges.csv --entity Ticker --y Close --x Volume": ("AAA", 20, "2021-03-08", 8.14),
    "databank.csv --entity 'Country Name' --y Growth --x Inflation": ("Aland", 8, "2000", 5.09),
    "weo.xls --decimal .": ("Aland/Growth", 8, "2000", 7.482),
    "eurostat.tsv": ("AA", 8, "2000", 5.8),
    "wdi.csv": ("Aland", 8, "2000", 6.28),
    "bls_grid.csv --y cpi": ("cpi", 96, "2000-01", 4.66),
    "eurostat_flags_long.tsv --entity geo --time time --y value": ("AA", 8, "2000", 7.7),
    "years_newest_first.csv --y Aland --x Bland": ("Aland", 12, "2000", 0.5),
    "dates_newest_first.csv --y fund --x mkt": ("fund", 12, "2020-01-31", 3.01),
    "yyyyq.csv": ("ret", 12, "2000Q1", 8.7),
    "year_month.csv --time Year --time Month": ("A", 24, "2000-01", 7.37),
    "yf_download.csv --time Date": ("Close", 20, "2021-03-08", 2.88),
    "yf_multi.csv --y Close": ("AAA", 20, "2021-03-08", 7.57),
    "shiller.csv monthly_factors.csv --y P --x Mkt-RF": ("P", 24, "2020-01", 1.45),
    "sdmx.csv --entity geo --y OBS_VALUE": ("AA", 8, "2000", 8.54),
    "oecd.csv --entity LOCATION --y Value --where SUBJECT=NOMINAL": ("AAA", 8, "2000", 6.87),
    "store_item.csv --entity store --entity item --y sales": ("1/1", 10, "2021-01-01", 4),
    "range_under.xlsx": ("a", 12, "2000", 0.5),
    "t.feather": ("CPI", 24, "2020-01-01", 3.17),
    "row_numbers.csv --y close --x vol": ("close", 6, "2021-01-04", 10.1),
    "epoch_ms.csv": ("open", 6, "2023-06-01", 100.5),
    "mixed_frequencies.csv": ("ZZ99", 6, "2023-01", 71.8),
    "mixed_frequencies.csv --frequency quarterly": ("ZZ99", 4, "2023Q1", 71.9),
    "mixed_frequencies.csv --frequency yearly": ("ZZ99", 2, "2022", 71.8),
    "mixed_frequencies.csv --y 'Invented rate: %'": ("Invented rate: %", 6, "2023-01", 71.8),
    "stacked_header.csv --y Aland --x Borduria": ("Aland", 5, "2019-04-10", 6.02),
    "units_row.csv": ("Invented index", 6, "2022-11", 110.1),
    "units_row.csv --y 'Change on previous month'": ("Change on previous month", 6, "2022-11", 0.2),
    "old_workbook.xls": ("price", 4, "2020-01-01", 1.125),
}
TOLD = {
    "monthly_returns.csv daily_factors.csv --y RET --x Mkt-RF": (DataWarning, "is monthly and .* is daily"),
    "monthly.csv weekly.csv --y CPI --x ASSETS": (DataWarning, "is monthly and .* is weekly"),
    "crsp_codes.csv --entity PERMNO --y RET --x vwretd --missing=-88": (DataWarning, "--missing=-66"),
    "side_by_side.csv": (DataWarning, "'Date.1'"),
    "oecd.csv --entity LOCATION --time TIME --y Value": (InputError, "'SUBJECT'.*--where.*--entity"),
    "store_item.csv --entity store --time date --y sales": (InputError, "'item'.*--where.*--entity"),
    "titles.csv": (InputError, "1,000 lines.*--header-row"),
}


@pytest.fixture
def read(monkeypatch, tmp_path):
    monkeypatch.chdir(FILES)
    return lambda words: read_inputs(
        parse_fit([*shlex.split(words), "--out", str(tmp_path)]), Progress(False)
    )[0]


@pytest.mark.parametrize("words", READ)
def test_a_download_is_read(words, read):
    panel, (equation, periods, first, value) = read(words), READ[words]
    assert (panel.layout.equations[0], len(panel), panel.read()[0][0, 0]) == (equation, periods, value)
    assert str(panel.time[0]).removesuffix(" 00:00:00") == first


@pytest.mark.parametrize("words", TOLD)
def test_a_doubtful_download_is_pointed_out(words, read):
    kind, message = TOLD[words]
    with (pytest.raises if kind is InputError else pytest.warns)(kind, match=message):
        read(words)


@pytest.mark.parametrize(
    ("words", "equations"),
    [
        ("flag_column.csv", ("BBXX1.D.AAA.EUR",)),
        ("stacked_header.csv --y Aland --x Borduria", ("Aland",)),
        ("stacked_header.csv --y Aland --y Borduria", ("Aland", "Borduria")),
        ("units_row.csv", ("Invented index", "Change on previous month")),
    ],
)
def test_only_series_become_equations(words, equations, read):
    assert tuple(read(words).layout.equations) == equations


def test_the_last_row_of_a_transport_file_is_kept():
    panel = from_long(FILES / "last_row.xpt", "firm", "year", "y", "x")
    assert panel.time[-1] == 2009
    assert panel.read_raw()[0][-1, 1] == pytest.approx(0.109)


def test_names_are_read_in_their_own_encoding():
    panel = from_long(FILES / "utf8.sas7bdat", "firm", "year", "y", "x")
    assert tuple(panel.layout.equations) == ("Nestlé", "Société")
    with pytest.warns(DataWarning, match="gb18030"):
        assert tuple(from_wide(FILES / "gbk_header.csv").layout.equations) == ("收盘价", "成交量")


def test_cells_of_an_old_workbook_keep_their_kinds():
    y = from_wide(FILES / "old_workbook.xls").read_raw()[0]
    assert repr(y.tolist()) == "[[1.125, 0.0], [2.125, 1.0], [nan, 0.0], [4.125, 0.0]]"


ADVISED = {
    "live": ((FILES / "live_row.csv").read_text(), 4),
    "words": ("year,a\n2000,1.5\n2001,not yet known\n2002,2.5\n", 3),
    "apostrophe": ("year,a\n2000,1.5\n2001,n'existe pas\n2002,2.5\n", 3),
    "negative": ("year,a\n2000,1.5\n2001,-x-\n2002,2.5\n", 3),
    "order": ("date,a\n01/02/2020,1.5\n02/02/2020,2.5\n", 2),
    "decimal": ("year;a\n2000;1.234\n2001;2.345\n", 2),
    "weeks": ("period,a\n" + "".join(f"{202200 + week},1.5\n" for week in range(1, 16)), 15),
    "spliced": ("period,a\n2018,1.5\n2019,1.5\n2020Q1,2.5\n2020Q2,2.5\n2020Q3,2.5\n", 3),
    "repeats": ("year,kind,a\n2000,in use,1.5\n2000,old,1.5\n2001,in use,2.5\n2001,old,2.5\n", 2),
}


@pytest.mark.parametrize("case", ADVISED)
def test_the_advice_in_a_refusal_works_when_it_is_pasted(case, read, tmp_path):
    text, periods = ADVISED[case]
    path = tmp_path / "data.csv"
    path.write_text(text)
    with pytest.raises(InputError) as refusal:
        from_wide(path)
    keyword, value, flag = re.search(r"(\w+)=(['\"{].*?) \((--.*?)\)", str(refusal.value)).groups()
    assert len(from_wide(path, **{keyword: ast.literal_eval(value)})) == periods
    assert len(read(f"{shlex.quote(str(path))} {flag}")) == periods
