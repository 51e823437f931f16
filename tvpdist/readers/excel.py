"""A worksheet as rows of text, so that one search for the table serves workbooks and text files."""

import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import IO, Any

import pandas as pd

from tvpdist.errors import InputError
from tvpdist.memory import size_text
from tvpdist.panel.layout import counted, listed
from tvpdist.readers.names import folded
from tvpdist.readers.numbers import unambiguous
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.text import Row

LARGEST_WORKBOOK = 200_000_000
"""Bytes, unpacked."""
MOST_CELLS = 100_000_000
#: Up to `_MOST_STRAY` cells are strays if so many empty rows, or columns, lie between them and the table.
_FAR = (1000, 50)
_MOST_STRAY = 5
_TOP_ROWS = 60


def worksheet_rows(path: Path, wanted: list[Any], reading: Reading, log: Log) -> list[Row]:
    """The sheet asked for; else the first that has the most wanted names, or else a table of numbers."""
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > LARGEST_WORKBOOK:
        raise InputError(
            f"{path.name} unpacks to {size_text(size)}, over the limit of {size_text(LARGEST_WORKBOOK)} for "
            "a workbook; save the table as CSV or Parquet"
        )
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = _Workbook(stream) if zipfile.is_zipfile(path) else _OldWorkbook(stream)
        except ImportError:
            raise InputError(
                f"reading {path.name} needs the excel extra: pip install 'tvpdist[excel]'"
            ) from None
        names = book.names
        if reading.sheet is not None:
            sheet = _named_sheet(names, reading.sheet, path)
        else:
            sheet = names[0] if len(names) == 1 else _likeliest_sheet(book, wanted)
            if others := [name for name in names if name != sheet]:
                log.note(
                    f"{path.name}: read sheet {sheet!r} and skipped {listed(others)}; sheet (--sheet) "
                    "chooses."
                )
                log.guesses.append(
                    f"The sheet {sheet!r} of {path.name} was read; sheet (--sheet) chooses another, among "
                    f"{listed(others)}"
                )
        rows = _filled_rows(book.values(sheet), reading.decimal or ".")
        if isinstance(book, _Workbook):
            _warn_of_uncalculated_formulas(path, book, sheet, log)
    return _as_grid(rows, f"{path.name}: sheet {sheet!r}", log)


class _Workbook:
    """An .xlsx file. With `formulas`, its cells hold those and not their stored results."""

    def __init__(self, stream: IO[bytes], formulas: bool = False) -> None:
        from openpyxl import load_workbook

        self._book = load_workbook(stream, read_only=True, data_only=not formulas, keep_links=False)
        self.names = [sheet.title for sheet in self._book.worksheets]

    def cells(self, sheet: str) -> Iterable[Any]:
        self._book[sheet].reset_dimensions()  # which files often state wrongly
        return self._book[sheet].rows

    def values(self, sheet: str) -> Iterator[list[Any]]:
        """The rows, with None for an empty cell or an error."""
        for row in self.cells(sheet):
            yield [None if cell.data_type == "e" else cell.value for cell in row]


class _OldWorkbook:
    """An .xls file."""

    def __init__(self, stream: IO[bytes]) -> None:
        import xlrd

        self._book = xlrd.open_workbook(file_contents=stream.read(), logfile=io.StringIO())
        self.names: list[str] = self._book.sheet_names()

    def values(self, sheet: str) -> Iterator[list[Any]]:
        for row in self._book.sheet_by_name(sheet).get_rows():
            yield [self._value(cell) for cell in row]

    def _value(self, cell: Any) -> Any:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR or cell.value == "" else cell.value


def _filled_rows(rows: Iterable[list[Any]], decimal: str) -> dict[int, dict[int, str]]:
    """The cells that are not empty, by row from 1 and column. A stray cell makes a sheet's range vast."""
    filled = {}
    for line, row in enumerate(rows, 1):
        cells = {at: _spelled(cell, decimal) for at, cell in enumerate(row) if cell is not None}
        cells = {at: text for at, text in cells.items() if text}
        if cells:
            filled[line] = cells
    return filled


def _warn_of_uncalculated_formulas(path: Path, book: _Workbook, sheet: str, log: Log) -> None:
    """A program that writes formulas does not calculate them. It stores no result, or 0 for each."""
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in sheets):
            return
    with path.open("rb") as stream:
        written = _Workbook(stream, formulas=True)
        results = [
            result
            for formula_row, result_row in zip(written.cells(sheet), book.cells(sheet), strict=True)
            for formula, result in zip(formula_row, result_row, strict=True)
            if formula.data_type == "f"
        ]
    uncalculated = [cell for cell in results if cell.value is None and cell.data_type == "n"]
    fault = "no stored result, and were read as missing"
    if len(results) > 2 and all(cell.value == 0 for cell in results):
        uncalculated = results
        fault = "0 as their stored result"
    if uncalculated:
        log.warn(
            f"{path.name}, sheet {sheet!r}: formulas in {counted(len(uncalculated), 'cell')}, from "
            f"{uncalculated[0].coordinate}, have {fault}; recalculate and save the workbook in a spreadsheet"
        )


def _without_strays(rows: dict[int, dict[int, str]], axis: int) -> tuple[dict[int, dict[int, str]], int]:
    """The rows without the few cells far below (axis 0) or far to the right (1), and how many those are."""

    def place(line: int, column: int) -> int:
        return column if axis else line

    used = Counter(place(line, column) for line, cells in rows.items() for column in cells)
    places = sorted(used)
    for before, after in pairwise(places):
        if after - before <= _FAR[axis]:
            continue
        beyond = sum(used[at] for at in places if at >= after)
        if beyond > _MOST_STRAY:
            continue
        kept = {}
        for line, cells in rows.items():
            near = {column: text for column, text in cells.items() if place(line, column) < after}
            if near:
                kept[line] = near
        return kept, beyond
    return rows, 0


def _as_grid(rows: dict[int, dict[int, str]], whose: str, log: Log) -> list[Row]:
    """Rows of one length, without the few cells that lie far below or to the right of all others."""
    rows, below = _without_strays(rows, axis=0)
    rows, beside = _without_strays(rows, axis=1)
    stray = below + beside
    if stray:
        log.note(f"{whose}: skipped {counted(stray, 'cell')} far from the table.")
    height = max(rows, default=0)
    width = max(map(max, rows.values()), default=-1) + 1
    if len(rows) * width > MOST_CELLS:
        raise InputError(
            f"{whose} spans {height:,} rows and {width:,} columns, over the limit of {MOST_CELLS:,} cells; "
            "copy the table to a new sheet"
        )
    empty = [""] * width
    return [
        (line, [rows[line].get(at, "") for at in range(width)] if line in rows else empty)
        for line in range(1, height + 1)
    ]


def _named_sheet(names: list[str], sheet: str | int, path: Path) -> str:
    for name in sorted(names, key=lambda name: name != sheet):
        if folded(name) == folded(sheet):
            return name
    if str(sheet).isdigit() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f"{path.name} has no sheet {sheet!r}; its sheets, numbered from 1, are {listed(names)}")


def _likeliest_sheet(book: _Workbook | _OldWorkbook, wanted: list[Any]) -> str:
    """The first with the most wanted names, or else with a table of numbers; but not a list of contents."""
    tops = {}
    for name in book.names:
        rows = list(islice(book.values(name), _TOP_ROWS))
        while rows and all(cell is None for cell in rows[-1]):
            rows.pop()
        tops[name] = rows
    asked = set(map(folded, wanted))

    def evidence(name: str) -> tuple[int, bool, bool]:
        top = tops[name]
        hits = max((len(asked.intersection(_texts(row))) for row in top), default=0)
        numeric = sum(any(isinstance(cell, int | float) for cell in row) for row in top) > len(top) / 2
        headers = [_words(row) for other in tops if other != name for row in tops[other][:20]]
        return hits, numeric, not _lists_columns(top, headers)

    return max(tops, key=evidence)


def _texts(cells: Iterable[Any]) -> list[str]:
    return [folded(_spelled(cell, ".")) for cell in cells if cell is not None]


def _words(cells: Iterable[Any]) -> set[str]:
    return {folded(cell) for cell in cells if isinstance(cell, str) and cell.strip()}


def _lists_columns(top: list[list[Any]], headers: list[set[str]]) -> bool:
    """Whether a sheet has a row for each column of another, as an index of series has."""
    for column in zip_longest(*top):
        words = _words(column)
        if len(words) < 0.8 * len(_texts(column)):
            continue
        if any(len(words & header) >= max(2, 0.6 * min(len(words), len(header))) for header in headers):
            return True
    return False


def _spelled(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        if pd.isna(cell):
            return ""
        return str(int(cell)) if cell.is_integer() else unambiguous(cell, decimal)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)
