"""Any table as named columns and batches of rows: DataFrames, text, Excel, Stata and Parquet."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.data.excel import worksheet_rows
from tvpdist.data.grid import Body, find_header, head_of, note_titles
from tvpdist.data.labelled import is_instance
from tvpdist.data.names import Columns
from tvpdist.data.reading import Log, Reading
from tvpdist.data.text import Row, TextFile
from tvpdist.errors import InputError

BATCH_CELLS = 500_000
SAMPLE_ROWS = 50

Batches = Callable[[list[int], int | None, int | None], Iterator[pd.DataFrame]]
"""Given the columns to read, and which columns hold times and entities: frames with those columns, labelled
by position, whose index holds the numbers of the rows."""


@dataclass
class Table:
    name: str
    columns: Columns
    sample: pd.DataFrame
    """The first rows, with columns labelled by position."""
    batches: Batches
    unit: str = "row"
    separator: str | None = None
    untyped: bool = False
    """Whether every cell comes as text, whatever it stands for."""
    size: int = 0
    """Bytes of text, where that is known before reading."""
    index: int | None = None
    """The column that was a DataFrame's index."""


def open_table(data: Any, wanted: list[Any], reading: Reading, log: Log) -> Table:
    """`wanted` holds names of columns that the caller will look for; they help to find the header."""
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if not path.exists():
            raise InputError(f"there is no file {str(data)!r}")
        with _named_failures(path):
            return _open_file(path, wanted, reading, log)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        return _of_dask(data)
    if is_instance(data, "xarray", "Dataset"):
        data = data.to_dataframe()
    elif is_instance(data, "pyarrow", "Table") or is_instance(data, "xarray", "DataArray"):
        data = data.to_pandas()
    if isinstance(data, Mapping | pd.Series | np.ndarray):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"the data do not form a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a DataFrame or the path of a file, got {type(data).__name__}")
    return _of_frames("the table", data, lambda: iter([data]))


@contextmanager
def _named_failures(path: Path) -> Iterator[None]:
    """The readers of binary formats fail on a damaged file with errors of every kind."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read: {error or type(error).__name__}") from error


def _open_file(path: Path, wanted: list[Any], reading: Reading, log: Log) -> Table:
    """The content decides the format, since names of files mislead."""
    if path.is_dir():
        return _of_parquet(path, log)
    if not path.is_file():
        raise InputError(f"{path} is not a regular file; save the data to one first")
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PAR1"):
        return _of_parquet(path, log)
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", start):
        return _of_stata(path)
    if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and _is_workbook(path)):
        rows = worksheet_rows(path, wanted, reading, log)
        return _of_grid(path.name, lambda: iter(rows), None, wanted, reading, log)
    text = TextFile(path, reading, log)
    table = _of_grid(path.name, text.rows, text.separator, wanted, reading, log)
    table.size = path.stat().st_size
    return table


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "[Content_Types].xml" in archive.namelist()


def _of_grid(
    name: str,
    rows: Callable[[], Iterator[Row]],
    separator: str | None,
    wanted: list[Any],
    reading: Reading,
    log: Log,
) -> Table:
    unit = "row" if separator is None else "line"
    head = head_of(rows(), reading)
    position = find_header(head, wanted, reading, name)
    note_titles(head[:position], log, name, unit)
    line, names = head[position]
    below = [cells for _, cells in head[position + 1 : position + 1 + SAMPLE_ROWS]]
    if re.match(r"#($|\s|[a-z]{2})", names[0]) and separator is not None:
        names = [names[0].lstrip("# "), *names[1:]][separator == " " and names[0] == "#" :]
    if (
        separator in (" ", "\t")
        and below
        and all(len(cells) == len(names) + 1 and cells[-1] for cells in below[:5])
    ):
        names = ["", *names]  # R writes no name above its row names.
    width = len(names)
    sample = pd.DataFrame(
        [(cells + [""] * width)[:width] for cells in below], columns=range(width), dtype=object
    )

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        body = Body((line, names), time, entity, reading, log, name, unit)
        data = body.rows(dropwhile(lambda row: row[0] <= line, rows()))
        while True:
            lines, cells = [], []
            for number, row in islice(data, max(BATCH_CELLS // width, 1)):
                lines.append(number)
                cells += row
            if not lines:
                return
            block = np.fromiter(cells, object, len(cells)).reshape(-1, width)[:, columns]
            yield pd.DataFrame(block, index=np.array(lines), columns=columns, dtype=object, copy=False)

    return Table(name, Columns(names, name), sample, batches, unit, separator, untyped=True)


def _of_frames(
    name: str, top: pd.DataFrame, frames: Callable[[], Iterator[pd.DataFrame]], first: int = 0
) -> Table:
    """Frames like `top`, one after another. The levels of their index follow their columns, as columns."""
    levels = [
        level for level, label in enumerate(top.index.names) if label is None or label not in top.columns
    ]
    names = [*top.columns, *(top.index.names[level] for level in levels)]

    def flat(frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
        own = [column for column in columns if column < frame.shape[1]]
        result = frame.iloc[:, own].set_axis(own, axis=1).reset_index(drop=True)
        for column in set(columns).difference(own):
            values = frame.index.get_level_values(levels[column - frame.shape[1]])
            result = pd.concat([result, pd.Series(values, name=column)], axis=1)
        return result

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        row, step = first, max(BATCH_CELLS // len(columns), 500)
        for frame in frames():
            for start in range(0, len(frame), step):
                batch = flat(frame.iloc[start : start + step], columns)
                yield batch.set_axis(pd.RangeIndex(row, row + len(batch)))
                row += len(batch)

    sample = flat(top.head(SAMPLE_ROWS), list(range(len(names)))).sort_index(axis=1)
    index = len(names) - 1 if top.index.nlevels == 1 and levels else None
    return Table(name, Columns(names, name), sample, batches, index=index)


def _of_dask(frame: Any) -> Table:
    """One partition is computed at a time."""
    return _of_frames("the table", frame._meta, lambda: (part.compute() for part in frame.to_delayed()))


def _of_stata(path: Path) -> Table:
    def frames() -> Iterator[pd.DataFrame]:
        # Value labels name entities, but would turn a labelled 0/1 regressor into words.
        with (
            _named_failures(path),
            pd.read_stata(path, chunksize=100_000, convert_categoricals=False) as reader,
        ):
            yield from reader

    top = next(frames(), None)
    if top is None:
        raise InputError(f"{path.name} has no rows")
    table = _of_frames(path.name, top, frames, first=1)
    plain = table.batches

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        labels = {} if entity is None or entity >= top.shape[1] else _stata_labels(path, top.columns[entity])
        for batch in plain(columns, time, entity):
            if labels:
                batch[entity] = batch[entity].map(lambda code: labels.get(code, code))
            yield batch

    table.batches = batches
    return table


def _stata_labels(path: Path, column: str) -> dict[Any, str]:
    with _named_failures(path), pd.read_stata(path, iterator=True) as reader:
        tables = reader.value_labels()
        labels = tables.get(dict(zip(reader._varlist, reader._lbllist, strict=True))[column], {})
    return labels if len(set(labels.values())) == len(labels) else {}


def _of_parquet(path: Path, log: Log) -> Table:
    """A file, or a folder of files whose subfolders may be named column=value."""
    import pyarrow as pa
    import pyarrow.dataset as datasets

    files = _parquet_files(path, log) if path.is_dir() else [str(path)]
    base = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    dataset = datasets.dataset(files, format="parquet", **base)
    schema = dataset.schema
    if len(files) > 1:
        schemas = {fragment.physical_schema.remove_metadata() for fragment in dataset.get_fragments()}
        schema = pa.unify_schemas([schema, *schemas], promote_options="permissive")
    pd.io.parquet.get_engine("pyarrow")  # registers the Arrow type of pandas' periods
    options = datasets.ParquetFragmentScanOptions(
        pre_buffer=False, use_buffered_stream=True, buffer_size=1 << 20
    )

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        names, row, step = (
            [schema.names[column] for column in columns],
            1,
            max(BATCH_CELLS // len(columns), 100),
        )
        held: list[Any] = []
        with _named_failures(path):
            for piece in _then_none(
                piece
                for fragment in dataset.get_fragments()
                for piece in fragment.to_batches(
                    schema,
                    names,
                    batch_size=step,
                    batch_readahead=0,
                    fragment_readahead=0,
                    fragment_scan_options=options,
                    use_threads=False,
                )
            ):
                held += [] if piece is None else [piece]
                if held and (piece is None or len(held) > 500 or sum(map(len, held)) >= step):
                    frame, held = (
                        pa.Table.from_batches(held).to_pandas(ignore_metadata=True, use_threads=False),
                        [],
                    )
                    yield frame.set_axis(columns, axis=1).set_axis(pd.RangeIndex(row, row + len(frame)))
                    row += len(frame)

    sample = schema.empty_table().to_pandas(ignore_metadata=True).set_axis(range(len(schema)), axis=1)
    return Table(path.name, Columns(schema.names, path.name), sample, batches)


def _then_none(items: Iterator[Any]) -> Iterator[Any]:
    yield from items
    yield None


def _parquet_files(folder: Path, log: Log) -> list[str]:
    """In the order in which people number them: part.2 before part.10."""
    files, others = [], []
    for path in folder.rglob("*"):
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(folder).parts):
            with path.open("rb") as stream:
                is_parquet = stream.read(4) == b"PAR1" or path.suffix.lower() in (".parquet", ".pq")
            (files if is_parquet else others).append(str(path))
    if not files:
        raise InputError(f"the folder {folder} holds no Parquet files; name the files to read")
    if others:
        log.note(
            f"{folder.name}: skipped {len(others):,} that are not Parquet files ({Path(min(others)).name})."
        )
    return sorted(files, key=lambda name: [part.zfill(20) for part in re.split(r"(\d+)", name)])
