"""A worksheet as rows of text, so that one search for the table serves workbooks and text files."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from tvpdist.errors import InputError
from tvpdist.memory import size_text
from tvpdist.panel.layout import listed
from tvpdist.readers.names import folded
from tvpdist.readers.numbers import unambiguous
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.text import Row

LARGEST_WORKBOOK = 200_000_000
"""Bytes, unpacked."""
MOST_CELLS = 100_000_000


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
            book = pd.ExcelFile(stream)
        except ImportError:
            raise InputError(
                f"reading {path.name} needs the excel extra: pip install 'tvpdist[excel]'"
            ) from None
        names = [str(name) for name in book.sheet_names]
        if reading.sheet is not None:
            sheet = _named_sheet(names, reading.sheet, path)
        else:
            sheet = names[0] if len(names) == 1 else max(names, key=lambda name: _promise(book, name, wanted))
            if others := [name for name in names if name != sheet]:
                log.note(
                    f"{path.name}: read sheet {sheet!r} and skipped {listed(others)}; sheet (--sheet) "
                    "chooses."
                )
        extent = book.book[sheet] if book.engine == "openpyxl" else None
        if extent is not None and (extent.max_row or 0) * (extent.max_column or 0) > MOST_CELLS:
            raise InputError(
                f"{path.name}: sheet {sheet!r} spans {extent.max_row:,} rows and {extent.max_column:,} "
                f"columns, over the limit of {MOST_CELLS:,} cells; copy the table to a new sheet"
            )
        cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False).to_numpy()
    decimal = reading.decimal or "."
    return [(line, [_spelled(cell, decimal) for cell in row]) for line, row in enumerate(cells, 1)]


def _named_sheet(names: list[str], sheet: str | int, path: Path) -> str:
    for name in sorted(names, key=lambda name: name != sheet):
        if folded(name) == folded(sheet):
            return name
    if str(sheet).isdigit() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f"{path.name} has no sheet {sheet!r}; its sheets, numbered from 1, are {listed(names)}")


def _promise(book: pd.ExcelFile, sheet: str, wanted: list[Any]) -> tuple[int, bool]:
    top = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=60).to_numpy()
    names = set(map(folded, wanted))
    hits = max((len(names.intersection(map(folded, row))) for row in top), default=0)
    return hits, sum(any(isinstance(cell, int | float) for cell in row) for row in top) > len(top) / 2


def _spelled(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return "" if pd.isna(cell) else unambiguous(cell, decimal)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)
