"""A file as people have it gives the clean file's panel, or a message that names the cause."""

import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.readers.common import assert_is_grunfeld, grunfeld, investment, written
from tvpdist import InputError
from tvpdist.errors import DataWarning
from tvpdist.readers import excel, joining
from tvpdist.readers.build import from_wide

TABLE = grunfeld().query("year < 1941").head(18)


def csv(table=TABLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def below(line, text):
    lines = csv().splitlines(keepends=True)
    return "".join([*lines[:line], text, *lines[line:]])


GROUPED = csv(sep=";", float_format="{:,.2f}".format)
HEADER = csv().partition("\n")[0]
SPELLINGS = {
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "aligned with spaces": re.sub(" (?=[0-9])", "    ", csv(sep=" ")),
    "R's row names": csv(sep=" ", index=True, index_label=False),
    "pandas' index": csv(index=True),
    "Windows line ends": csv(lineterminator="\r\n"),
    "old Mac line ends": csv(lineterminator="\r"),
    "declared separator": "sep=;\n" + csv(sep=";"),
    "padding": csv().replace(",", " , "),
    "names in capitals": csv(TABLE.rename(columns=str.upper)),
    "commented header": "# " + csv(),
    "trailing separators": csv().replace("\n", ",\n"),
    "thousands commas": csv(float_format="{:,.2f}".format),
    "thousands points": GROUPED.translate(str.maketrans(",.", ".,")),
    "thousands spaces": GROUPED.translate(str.maketrans(",.", "\u202f,")),
    "thousands apostrophes": GROUPED.replace(",", "'"),
    "currency": csv(float_format="${:.2f}".format),
    "shuffled": csv(TABLE.sample(frac=1, random_state=0)),
}
EXTRAS = {
    "title": ("Investment, 1935-1954\nUnit:,millions\n\n" + csv(), "2 lines above the header"),
    "units": (below(1, "name,year,$m,$m,$m\n"), "line 2, 'name, year"),
    "empty rows": (below(5, "\n,,,,\n") + "\n", "3 empty lines"),
    "comment": (below(4, "# revised in 1958, see notes\n"), "line 5, '# revised"),
    "repeated header": (below(7, HEADER + "\n"), "line 8, 'firm, year"),
    "header for each firm": (below(7, f"\n{HEADER}\n"), "line 9, 'firm, year"),
    "total": (csv() + "Total,,1,2,3\n", "from line 20"),
    "source that ends in a year": (csv() + "Source: Grunfeld,1940\n", "from line 20"),
    "another table": (csv() + "\nMeans\nfirm,1935,1936\nIBM,1940,2\n", "3 lines below the table"),
    "the same table in other units": (csv() + "\nIn euros\n" + csv(), "20 lines below the table"),
    "a titled table right below": (csv() + f"Plans\n{HEADER}\nIBM,1941,1,2,3\n", "3 lines below"),
    "other columns right below": (csv() + "firm,year,staff,plants,debt\nIBM,1941,1,2,3\n", "2 lines below"),
    "a table with other columns": (
        csv() + "\nfirm,year,staff,plants,debt\nIBM,1941,1,2,3\n",
        "2 lines below",
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_table(name, tmp_path):
    assert_is_grunfeld(investment(written(tmp_path, SPELLINGS[name])), TABLE)


@pytest.mark.parametrize("name", EXTRAS)
def test_what_is_not_data_is_skipped_and_reported(name, tmp_path):
    text, note = EXTRAS[name]
    panel = investment(written(tmp_path, text))
    assert_is_grunfeld(panel, TABLE)
    assert note in " ".join(panel.notes)


@pytest.mark.parametrize(
    "text",
    [
        "Prices\n\ndate,10001,10002\n2020-01,1,2\n2020-02,3,4\n",
        "Series:,prices\nUpdated:,2024-01-05\nDate,a,b\n2020-01,1,2\n2020-02,3,4\n",
        ",Prices,\nmonth,a,b\n,USD,USD\n2020-01,1,2\n2020-02,3,4\n",
        "Prices, monthly\n,a,b\n202001,1,2\n202002,3,4\n\n2020,4,6\n",
        ",0,1\n2020-01,1,2\n2020-02,3,4\n",
        "a,remark,when,b\n1,fine,Jan 2020,2\n3,fine,Feb 2020,4\n",
    ],
)
def test_header_and_times_are_found_without_any_names(text, tmp_path):
    panel = from_wide(written(tmp_path, text))
    assert panel.time.astype(str).tolist() == ["2020-01", "2020-02"]
    assert_array_equal(panel.read()[0], [[1, 2], [3, 4]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(encoding, tmp_path):
    table = TABLE.replace({"US Steel": "Société Générale"})
    assert_is_grunfeld(investment(written(tmp_path, csv(table), encoding=encoding)), table)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Müller Größe"), ("cp1251", "Норильский никель"), ("cp932", "トヨタ自動車株式会社")],
)
def test_a_code_page_is_guessed_aloud_or_given(encoding, name, tmp_path):
    table = TABLE.replace({"US Steel": name})
    path = written(tmp_path, csv(table), encoding=encoding)
    with pytest.warns(DataWarning, match=f"read as {encoding}.*--encoding"):
        assert_is_grunfeld(investment(path), table)
    assert_is_grunfeld(investment(path, encoding=encoding), table)


def write_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["Grunfeld"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        TABLE.assign(invest=1.234).to_excel(book, sheet_name="Other", index=False)


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", csv())


def write_stata(path):
    table = TABLE.assign(
        firm=TABLE["firm"].astype("category"), year=pd.to_datetime(TABLE["year"].astype(str))
    )
    table.to_stata(path, write_index=False, convert_dates={"year": "ty"})


FORMATS = {
    "excel": write_workbook,
    "stata with labels and dates": write_stata,
    "stata 118": lambda path: TABLE.to_stata(path, version=118),
    "parquet": lambda path: TABLE.to_parquet(path),
    "parquet with an index": lambda path: TABLE.set_index(["firm", "year"]).to_parquet(path),
    "parquet folder by firm": lambda path: TABLE.to_parquet(path, partition_cols=["firm"]),
    "parquet folder by year": lambda path: TABLE.to_parquet(path, partition_cols=["year"]),
    "gzip": lambda path: path.write_bytes(gzip.compress(csv().encode())),
    "zip": write_zip,
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats_are_known_by_content_and_refused_when_cut_short(name, tmp_path):
    path = tmp_path / "data"
    FORMATS[name](path)
    assert_is_grunfeld(investment(path), TABLE)
    victim = max(path.rglob("*.parquet")) if path.is_dir() else path
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 4 // 5])
    with pytest.raises(InputError, match="cannot be read"):
        investment(path)


@pytest.mark.parametrize("name", ["year", None])
def test_years_that_pandas_kept_as_a_range_in_parquet_are_found(name, tmp_path):
    pd.DataFrame({"y": [1.0, 2.0]}, pd.RangeIndex(1990, 1992, name=name)).to_parquet(tmp_path / "data")
    assert from_wide(tmp_path / "data", time=name).time.tolist() == [1990, 1991]


def test_an_empty_row_in_a_table_without_times_may_be_a_period(tmp_path):
    with pytest.warns(DataWarning, match="line 3 was skipped; if it is a period"):
        assert len(from_wide(written(tmp_path, "y,x\n1,2\n,\n3,4\n"), x="x")) == 2


def test_a_sheet_is_chosen_by_name_or_number(tmp_path):
    write_workbook(path := tmp_path / "data.xlsx")
    assert "skipped 'Notes', 'Other'" in investment(path).notes[0]
    for options in ({"sheet": "other"}, {"sheet": 3, "decimal": ","}):
        assert (investment(path, **options).read()[0] == 1.234).all()
    with pytest.raises(InputError, match="no sheet 'x'"):
        investment(path, sheet="x")


def column(folder, cells, separator=";", **reading):
    rows = [f'{1990 + row}{separator}"{cell}"\n' for row, cell in enumerate(cells)]
    return from_wide(written(folder, f"year{separator}y\n" + "".join(rows)), "y", **reading).read()[0][:, 0]


def test_missing_marks_and_odd_numbers(tmp_path):
    marks = ["", "NA", "n/a", "#N/A", ".", "..", "-", "NULL", "NaN", ".a", "x", "-1.0"]
    numbers = {
        "(1.5)": -1.5,
        "−2": -2,
        "3-": -3,
        "1.5D+02": 150,
        "5%": 0.05,
        "TRUE": 1,
        "１２": 12,
        "1,23,456": 123456,
    }
    values = column(tmp_path, [*marks, *numbers], missing=["X", -1])
    assert_array_equal(values, [np.nan] * len(marks) + list(numbers.values()))


def test_an_ambiguous_mark_needs_the_option(tmp_path):
    for cell, as_point, as_comma in (("1.234", 1.234, 1234), ("1,234", 1234, 1.234)):
        with pytest.raises(InputError, match=f"line 3, column 'y': '{cell}' is ambiguous.*--decimal"):
            column(tmp_path, ["7", cell])
        assert column(tmp_path, [cell], decimal=".") == as_point
        assert column(tmp_path, [cell], decimal=",") == as_comma
    assert column(tmp_path, ["1.234"], ",") == 1.234
    with pytest.warns(DataWarning, match="'1,234' was read as 1234"):
        assert column(tmp_path, ["1,234"], ",") == 1234


def test_a_likely_mark_for_missing_is_a_number_with_a_warning(tmp_path):
    with pytest.warns(DataWarning, match="--missing=-99.99") as caught:
        assert column(tmp_path, ["1.5", "-99.99"])[1] == -99.99
    assert caught[0].filename == __file__
    assert np.isnan(column(tmp_path, ["1,5", "-99,99"], missing=-99.99)[1])


def test_day_numbers_of_a_spreadsheet_are_dates(tmp_path):
    panel = from_wide(written(tmp_path, "Date,y\n43832,1\n43833,2\n43836,3\n"))
    assert panel.time.tolist() == pd.bdate_range("2020-01-02", periods=3).tolist()


def test_entities_keep_their_spelling(tmp_path):
    for names, expected in ((["NA", "007", "=1+1"],) * 2, (["12", "7", "30"], [12, 7, 30])):
        table = TABLE.replace(dict(zip(TABLE["firm"].unique(), names, strict=True)))
        assert list(investment(written(tmp_path, csv(table))).layout.equations) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (below(3, "IBM,1950,1,2\n"), "line 4 has 4 fields"),
        (csv() + "\nPlans\nIBM,1941,1,2,3\n", "below 'Plans' were read as more of the same table"),
        (csv() + "IBM,unknown,1,2,3\n", "line 20 holds numbers but was skipped"),
        (below(3, "us steel,1950,1,2,3\n"), "'us steel' and 'US Steel' were kept apart"),
    ],
)
def test_doubts_are_warnings(text, message, tmp_path):
    with pytest.warns(DataWarning, match=message):
        investment(written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (csv(header=False), "no row of column names"),
        (csv().replace("capital", "capitol"), r"no column 'capital' in data.csv \(is it 'capitol'\?\)"),
        (csv(TABLE.assign(VALUE=1, Value=2).drop(columns="value")), "more than one column 'value'"),
        (below(3, "US Steel,1936,1,2,3\n"), r"'US Steel' has more than one row for 1936 \(lines 4 and 10\)"),
        (below(3, "IBM,1935,1,about 2,3\n"), "line 4, column 'value': 'about 2' is not a number"),
        (
            below(3, 'IBM,1935,1,"2,5",3\n'),
            "line 4, column 'value': '2,5' is not a number with the decimal mark",
        ),
        (below(3, "IBM,1935,1,inf,3\n"), "equation 'IBM': regressor 'value' is infinite at 1935"),
        (below(3, "IBM,1935,1,2,000.5,3\n"), "line 4 has 6 fields"),
        (below(3, "IBM,19x5,1,2,3\n"), "line 4: '19x5' is not a time"),
        (csv() + "IBM,,1,2,3\n", "line 20: the time is empty"),
        (below(3, ",1935,1,2,3\n"), "line 4: the entity is empty"),
        (below(3, 'IBM,1935,1,2,"3\n'), "line 4: a quotation mark is left open"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1" + "abc" * 20, "neither text nor"),
    ],
    ids=lambda value: value[-25:].encode().hex()[-12:],
)
def test_faults_are_refused_with_their_place(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        investment(written(tmp_path, text))


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": "ab"},
        {"encoding": "hex"},
        {"header_row": 0},
        {"gaps": True},
        {"sep": ","},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        investment(TABLE, **options)


def test_files_beyond_the_limits_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="characters a line"):
        investment(written(tmp_path, "a," * 8_000_001))
    monkeypatch.setattr(joining, "LARGEST_WIDE_FILE", 100)
    with pytest.raises(InputError, match="over the limit of 100 bytes for a wide table"):
        from_wide(written(tmp_path, csv()))
    monkeypatch.setattr(excel, "LARGEST_WORKBOOK", 100)
    write_workbook(tmp_path / "data.xlsx")
    with pytest.raises(InputError, match="over the limit of 100 bytes for a workbook"):
        investment(tmp_path / "data.xlsx")
