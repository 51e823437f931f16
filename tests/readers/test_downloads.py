"""Files as their sources serve them, which release 0.1.0 misread. They are in ../shared/faults/files."""

import shlex

import pytest

from tvpdist import InputError
from tvpdist.cli.fit import parse_fit, read_inputs
from tvpdist.errors import DataWarning
from tvpdist.progress import Progress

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
def read(shared_data, monkeypatch, tmp_path):
    if not (folder := shared_data.parent / "faults" / "files").is_dir():
        pytest.skip("the files in ../shared/faults are absent")
    monkeypatch.chdir(folder)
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
