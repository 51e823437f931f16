"""Opening a DataFrame, or a file of text, Excel, Stata or Parquet, as a table."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import dropwhile, groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.locations import DiskLocation, Location, ObjectLocation, locate
from tvpdist.panel.align import is_default
from tvpdist.panel.frames import as_pandas, frame_of, is_foreign
from tvpdist.panel.labelled import is_instance
from tvpdist.readers.binary import of_binary
from tvpdist.readers.body import Body
from tvpdist.readers.excel import worksheet_rows
from tvpdist.readers.header import find_header, head_of, header_rows, note_titles
from tvpdist.readers.names import Columns
from tvpdist.readers.parquet import of_parquet, starts_as_parquet
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.spellings import part_of_year
from tvpdist.readers.spool import Scratch
from tvpdist.readers.table import BATCH_CELLS, SAMPLE_ROWS, Table, named_failures, of_frames
from tvpdist.readers.text import Row, TextFile

WIDEST_IN_BULK = 100
#: Documents that are zip archives as a workbook is, by a member that only they have.
_OTHER_ARCHIVES = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "META-INF/manifest.xml": "an OpenDocument file (.ods)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers spreadsheet",
}
_YEAR = re.compile(r"(1[89]|20)\d\d(\.0)?")


def open_table(data: Any, wanted: list[Any], reading: Reading, log: Log) -> Table:
    """`wanted` holds names of columns that the caller will look for; they help to find the header."""
    if isinstance(data, str | os.PathLike):
        place = locate(data, reading.storage_options)
        with named_failures(place):
            if not place.exists():
                given = data if isinstance(place, DiskLocation) else place
                raise InputError(f"there is no file {str(given)!r}")
            return _open_location(place, wanted, reading, log)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        return _of_dask(data)
    if is_instance(data, "xarray", "Dataset"):
        data = data.to_dataframe()
    elif is_instance(data, "xarray", "DataArray"):
        data = data.to_pandas()
    foreign = is_foreign(data)
    data = as_pandas(data)
    if isinstance(data, Mapping):
        data = frame_of(data, "the data")
    if isinstance(data, pd.Series | np.ndarray):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"the data do not form a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a DataFrame or the path of a file, got {type(data).__name__}")
    indexed = not (foreign and is_default(data.index))
    table = of_frames("the table", data, lambda: iter([data]), indexed=indexed)
    table.labels = data.index if indexed and data.index.nlevels == 1 else None
    return table


def open_group(place: Location) -> Any:
    """The lazy xarray Dataset in a Zarr group; None if there is no group there."""
    with named_failures(place):
        if place.is_file() or not any((place / name).is_file() for name in ("zarr.json", ".zgroup")):
            return None
    import xarray as xr

    try:
        if isinstance(place, ObjectLocation):
            options = place.store.options | {"use_listings_cache": False}
            return xr.open_zarr(place.store.address, storage_options=options, consolidated=False)
        return xr.open_zarr(str(place), consolidated=False)
    except (OSError, ValueError, KeyError) as error:
        reason = place.store.reason(error) if isinstance(place, ObjectLocation) else error
        raise InputError(f"{place} is not a Zarr group that xarray opens: {reason}") from None


def _open_location(place: Location, wanted: list[Any], reading: Reading, log: Log) -> Table:
    """Parquet is read where it lies. Other formats take several passes, and so are downloaded first."""
    if not place.is_file():
        if isinstance(place, DiskLocation) and not place.path.is_dir():
            raise InputError(f"{place} is not a regular file; save the data to one first")
        return of_parquet(place, log)
    # Not every web server gives parts of a file.
    in_place = not str(place).startswith("http")
    if isinstance(place, ObjectLocation) and not (in_place and starts_as_parquet(place)):
        scratch = Scratch(reading.scratch)
        log.downloads.append(scratch)
        path = scratch.path("download") / place.name
        path.parent.mkdir()
        place.download(path)
        place = DiskLocation(path)
    if starts_as_parquet(place):
        return of_parquet(place, log)
    return _open_file(Path(str(place)), wanted, reading, log)


def _open_file(path: Path, wanted: list[Any], reading: Reading, log: Log) -> Table:
    """The content decides the format, since names of files mislead."""
    with path.open("rb") as stream:
        start = stream.read(16)
    if (typed := of_binary(path, reading.encoding)) is not None:
        return typed
    if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and _is_workbook(path)):
        rows = worksheet_rows(path, wanted, reading, log)
        return _of_grid(path.name, lambda *_: iter(rows), None, wanted, reading, log)
    text = TextFile(path, reading, log)
    table = _of_grid(path.name, text.rows, text.separator, wanted, reading, log)
    table.size = path.stat().st_size
    return table


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    for member, what in _OTHER_ARCHIVES.items():
        if member in members:
            raise InputError(f"{path.name} is {what}; save the table as .xlsx or CSV")
    return "[Content_Types].xml" in members


def _of_grid(
    name: str,
    rows: Callable[..., Iterator[Row]],
    separator: str | None,
    wanted: list[Any],
    reading: Reading,
    log: Log,
) -> Table:
    unit = "row" if separator is None else "line"
    head = head_of(rows(), reading)
    position = find_header(head, wanted, reading, name)
    first, position, names, levels = header_rows(head, position, wanted)
    note_titles(head[:first], log, name, unit)
    line = head[position][0]
    below = [cells for _, cells in head[position + 1 : position + 1 + SAMPLE_ROWS]]
    if re.match(r"#($|\s|[a-z]{2})", names[0]) and separator is not None:
        # The header is written as a comment. Between spaces, its mark may be a cell to itself.
        mark_alone = separator == " " and names[0] == "#"
        names = names[1:] if mark_alone else [names[0].lstrip("# "), *names[1:]]
    if (
        separator in (" ", "\t")
        and below
        and all(len(cells) == len(names) + 1 and cells[-1] for cells in below[:5])
    ):
        names = ["", *names]  # R writes no name above its row names.
    if (part := _part_beside_sparse_years(below)) is not None:
        names = [names[0].strip() or "year", names[1].strip() or part, *names[2:]]
        rows = partial(_with_years_filled, rows, line)
        below = [cells for _, cells in islice(dropwhile(lambda row: row[0] <= line, rows()), SAMPLE_ROWS)]
    width = len(names)
    sample = pd.DataFrame(
        [(cells + [""] * width)[:width] for cells in below], columns=range(width), dtype=object
    )

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        body = Body((line, names), time, entity, reading, log, name, unit)
        source = rows(body.takes_whole if width <= WIDEST_IN_BULK else None)
        data = body.rows(dropwhile(lambda row: row[0] <= line, source))
        for single, group in groupby(data, lambda row: isinstance(row[1], list)):
            if single:
                yield from _gathered(group, width, columns)
            else:
                yield from _converted(group, columns)

    def cells(columns: list[int]) -> Iterator[pd.DataFrame]:
        filled = ((at, (row + [""] * width)[:width]) for at, row in rows() if at > line and any(row))
        return _gathered(filled, width, columns)

    columns = Columns(names, name)
    return Table(name, columns, sample, batches, unit, separator, untyped=True, cells=cells, levels=levels)


def _part_beside_sparse_years(rows: list[list[str]]) -> str | None:
    """Which of "month" and "quarter" runs down the second column, if each year is written only once."""
    dated = [cells for cells in rows if len(cells) > 2 and part_of_year(cells[1])]
    years = [cells[0].strip() for cells in dated]
    if len(dated) <= len(rows) / 2 or all(years) or not years[0]:
        return None
    if not all(_YEAR.fullmatch(year) for year in years if year):
        return None
    return "month" if str(part_of_year(dated[0][1])).startswith("M") else "quarter"


def _with_years_filled(rows: Callable[..., Iterator[Row]], header_line: int, *_: Any) -> Iterator[Row]:
    """A year holds for the rows below it, as a merged cell does."""
    year = ""
    for line, cells in rows():
        if line > header_line and len(cells) > 2 and part_of_year(cells[1]):
            year = cells[0].strip() or year
            cells = [year, *cells[1:]]
        yield line, cells


def _gathered(rows: Iterator[Row], width: int, columns: list[int]) -> Iterator[pd.DataFrame]:
    while True:
        lines = []
        cells = []
        for number, row in islice(rows, max(BATCH_CELLS // width, 1)):
            lines.append(number)
            cells += row
        if not lines:
            return
        block = np.fromiter(cells, object, len(cells)).reshape(-1, width)[:, columns]
        yield pd.DataFrame(block, index=np.array(lines), columns=columns, dtype=object, copy=False)


def _converted(blocks: Iterator[Row], columns: list[int]) -> Iterator[pd.DataFrame]:
    for line, block in blocks:
        frame = block.select(columns).to_pandas(types_mapper=pd.ArrowDtype, use_threads=False)
        yield frame.set_axis(columns, axis=1).set_axis(pd.RangeIndex(line, line + len(frame)))


def _of_dask(frame: Any) -> Table:
    """One partition is computed at a time."""
    return of_frames("the table", frame._meta, lambda: (part.compute() for part in frame.to_delayed()))
