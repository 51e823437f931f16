"""Parquet files, and folders of them, as tables. They are read in place, on a disk or in an object store."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from tvpdist.errors import InputError
from tvpdist.locations import DiskLocation, Location
from tvpdist.panel.layout import counted
from tvpdist.readers.names import Columns
from tvpdist.readers.reading import Log
from tvpdist.readers.table import BATCH_CELLS, SAMPLE_ROWS, Table, named_failures

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def starts_as_parquet(file: Location) -> bool:
    with file.open() as stream:
        return stream.read(4) == b"PAR1"


def of_parquet(path: Location, log: Log) -> Table:
    """A file, or a folder of files whose subfolders may be named column=value."""
    names = [""] if path.is_file() else _parquet_files(path, log)
    files = [path / name for name in names]
    keys, key_schema = _partition_keys(names)
    schema, *others = path.each(_schema_of, files)
    with _opened(files[0]) as first:
        ranges = _stored_ranges(first)
    if others:
        schemas = dict.fromkeys(other.remove_metadata() for other in others)
        schema = pa.unify_schemas([schema, *schemas], promote_options="permissive")
    for field in key_schema:
        if field.name not in schema.names:
            schema = schema.append(field)
    for name in ranges:
        schema = schema.append(pa.field(name, pa.int64()))
    pd.io.parquet.get_engine("pyarrow")  # registers the Arrow type of pandas' periods

    def frames(columns: list[int], rows: int) -> Iterator[pd.DataFrame]:
        fields = pa.schema([schema.field(column) for column in columns])
        first = 1
        batches = (
            batch
            for file, known in zip(files, keys, strict=True)
            for batch in _record_batches(file, known, fields, rows)
        )
        with named_failures(path):
            for group in _grouped(batches, rows):
                frame = pa.Table.from_batches(group).to_pandas(ignore_metadata=True, use_threads=False)
                yield frame.set_axis(columns, axis=1).set_axis(pd.RangeIndex(first, first + len(frame)))
                first += len(frame)

    sample = next(frames(list(range(len(schema))), SAMPLE_ROWS), None)
    if sample is None:
        raise InputError(f"{path.name} has no rows")
    return Table(
        path.name,
        Columns(schema.names, path.name),
        sample.head(SAMPLE_ROWS),
        lambda columns, *_: frames(columns, max(BATCH_CELLS // len(columns), 100)),
    )


@contextmanager
def _opened(file: Location) -> Iterator[parquet.ParquetFile]:
    """Through a small buffer. Arrow's scanner would decode whole row groups ahead of us."""
    with (
        pa.OSFile(str(file)) if isinstance(file, DiskLocation) else file.open() as stream,
        parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as opened,
    ):
        yield opened


def _schema_of(file: Location) -> pa.Schema:
    with _opened(file) as opened:
        return opened.schema_arrow


def _partition_keys(names: list[str]) -> tuple[list[dict[str, str | None]], pa.Schema]:
    """The columns that each file's folders name, and their types as Arrow infers them."""
    keys: list[dict[str, str | None]] = []
    values: dict[str, set[str]] = {}
    for name in names:
        keys.append({})
        for folder in name.split("/")[:-1]:
            column, equals, value = map(unquote, folder.partition("="))
            if equals:
                keys[-1][column] = None if value == _NULL_PARTITION else value
                values.setdefault(column, set()).update({value} - {_NULL_PARTITION})
    types = {name: pa.int32() if all(map(_is_int32, seen)) else pa.string() for name, seen in values.items()}
    return keys, pa.schema(types)


def _is_int32(text: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]+", text)) and abs(int(text)) < 2**31


def _record_batches(
    path: Location, keys: dict[str, str | None], fields: pa.Schema, rows: int
) -> Iterator[pa.RecordBatch]:
    with _opened(path) as file:
        stored = set(file.schema_arrow.names).intersection(fields.names)
        ranges = _stored_ranges(file)
        done = 0
        for batch in file.iter_batches(rows, columns=sorted(stored), use_threads=False):
            columns = []
            for field in fields:
                if field.name in stored:
                    columns.append(batch[field.name].cast(field.type))
                elif field.name in ranges:
                    columns.append(pa.array(ranges[field.name][done : done + len(batch)], field.type))
                else:
                    columns.append(pa.repeat(pa.scalar(keys.get(field.name)).cast(field.type), len(batch)))
            done += len(batch)
            yield pa.RecordBatch.from_arrays(columns, schema=fields)


def _stored_ranges(file: parquet.ParquetFile) -> dict[str, range]:
    """pandas keeps an evenly spaced index, such as years, in the metadata and not in a column.

    Arrow passes the metadata on when it selects rows, so a range of another length says nothing of them.
    """
    schema = file.schema_arrow
    ranges = {
        str(index["name"] or ""): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict)
        and index["name"] not in schema.names
        and (index["name"] or index["start"] >= 1500)
    }
    return {name: labels for name, labels in ranges.items() if len(labels) == file.metadata.num_rows}


def _grouped(batches: Iterator[Any], rows: int) -> Iterator[list[Any]]:
    """The batches of many small files, in groups of about `rows` rows."""
    group = []
    count = 0
    for batch in batches:
        group.append(batch)
        count += len(batch)
        if count >= rows:
            yield group
            group = []
            count = 0
    if count:
        yield group


def _refuse_table_formats(folder: Location) -> None:
    """Such a table, or a part of one, keeps the files of rows that have been deleted or replaced."""
    while True:
        iceberg = any(name.endswith(".metadata.json") for name in _names_in(folder / "metadata"))
        formats = {
            "a Delta Lake table; pass polars.read_delta(path)": _names_in(folder / "_delta_log"),
            "a Hudi table; export its current rows": _names_in(folder / ".hoodie"),
            "an Iceberg table; export its current rows": iceberg,
        }
        for what, found in formats.items():
            if found:
                raise InputError(f"{folder} is {what}, since its Parquet files also hold deleted rows")
        if folder.parent == folder or not ("=" in folder.name or folder.name == "data"):
            return
        folder = folder.parent


def _names_in(folder: Location) -> list[str]:
    return folder.names() if folder.exists() and not folder.is_file() else []


def _parquet_files(folder: Location, log: Log) -> list[str]:
    """Their paths within the folder, in the order in which people number them: part.2 before part.10."""

    def is_parquet(name: str) -> bool:
        return name.lower().endswith((".parquet", ".pq")) or starts_as_parquet(folder / name)

    _refuse_table_formats(folder)
    names = [name for name in folder.files() if not any(part[:1] in "._" for part in name.split("/"))]
    files = list(compress(names, folder.each(is_parquet, names)))
    others = set(names).difference(files)
    if not files:
        raise InputError(f"the folder {folder} holds no Parquet files; name the files to read")
    if others:
        example = min(others).rpartition("/")[2]
        log.note(f"{folder.name}: skipped {counted(len(others), 'other file')} ({example}).")
    return sorted(files, key=lambda name: [part.zfill(20) for part in re.split(r"(\d+)", name)])
