"""Stata and Parquet files, whose columns have types, as tables."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as datasets
import pyarrow.parquet as parquet

from tvpdist.errors import InputError
from tvpdist.panel.layout import counted
from tvpdist.readers.names import Columns
from tvpdist.readers.reading import Log
from tvpdist.readers.table import BATCH_CELLS, SAMPLE_ROWS, Table, named_failures, of_frames


def of_stata(path: Path) -> Table:
    """Value labels name entities, but are not applied elsewhere: a labelled 0/1 regressor stays a number."""
    with pd.read_stata(path, iterator=True) as reader:
        names, tables = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to learn a variable's format, or which labels it has.
        formats = dict(zip(names, getattr(reader, "_fmtlist", ()), strict=False))
        labels = [tables.get(name, {}) for name in getattr(reader, "_lbllist", names)]

    def frames() -> Iterator[pd.DataFrame]:
        rows = max(BATCH_CELLS // len(names), SAMPLE_ROWS)
        with named_failures(path), pd.read_stata(path, chunksize=rows, convert_categoricals=False) as chunks:
            for frame in chunks:
                for name, form in formats.items():
                    if form[:3] in ("%ty", "%tq", "%tm") and frame[name].dtype.kind == "M":
                        dates = frame[name].dt
                        frame[name] = dates.year if form[2] == "y" else dates.to_period(form[2].upper())
                yield frame

    top = next(frames(), None)
    if top is None:
        raise InputError(f"{path.name} has no rows")
    table = of_frames(path.name, top, frames, first=1)
    plain = table.batches

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        known = labels[entity] if entity is not None and entity < len(labels) else {}
        for batch in plain(columns, time, entity):
            if known and len(set(known.values())) == len(known):
                batch[entity] = batch[entity].map(known).fillna(batch[entity].astype(object))
            yield batch

    table.batches = batches
    return table


def of_parquet(path: Path, log: Log) -> Table:
    """A file, or a folder of files whose subfolders may be named column=value."""
    files = _parquet_files(path, log) if path.is_dir() else [str(path)]
    base = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    dataset = datasets.dataset(files, format="parquet", **base)
    schema = dataset.schema
    if len(files) > 1:
        schemas = dict.fromkeys(
            fragment.physical_schema.remove_metadata() for fragment in dataset.get_fragments()
        )
        schema = pa.unify_schemas([schema, *schemas], promote_options="permissive")
    for name in _stored_ranges(schema):
        schema = schema.append(pa.field(name, pa.int64()))
    pd.io.parquet.get_engine("pyarrow")  # registers the Arrow type of pandas' periods

    def frames(columns: list[int], rows: int) -> Iterator[pd.DataFrame]:
        fields, first = pa.schema([schema.field(column) for column in columns]), 1
        pieces = (piece for fragment in dataset.get_fragments() for piece in _pieces(fragment, fields, rows))
        with named_failures(path):
            for group in _grouped(pieces, rows):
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


def _pieces(fragment: Any, fields: pa.Schema, rows: int) -> Iterator[pa.RecordBatch]:
    """One file, through a small buffer. Arrow's scanner would decode whole row groups ahead of us."""
    keys = datasets.get_partition_keys(fragment.partition_expression)
    with parquet.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False) as file:
        own = set(file.schema_arrow.names).intersection(fields.names)
        ranges, done = _stored_ranges(file.schema_arrow), 0
        for piece in file.iter_batches(rows, columns=sorted(own), use_threads=False):
            columns = []
            for field in fields:
                if field.name in own:
                    columns.append(piece[field.name].cast(field.type))
                elif field.name in ranges:
                    columns.append(pa.array(ranges[field.name][done : done + len(piece)], field.type))
                else:
                    columns.append(pa.repeat(pa.scalar(keys.get(field.name), field.type), len(piece)))
            done += len(piece)
            yield pa.RecordBatch.from_arrays(columns, schema=fields)


def _stored_ranges(schema: pa.Schema) -> dict[str, range]:
    """pandas keeps an evenly spaced index, such as years, in the metadata and not in a column."""
    return {
        str(index["name"] or ""): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict)
        and index["name"] not in schema.names
        and (index["name"] or index["start"] >= 1500)
    }


def _grouped(pieces: Iterator[Any], rows: int) -> Iterator[list[Any]]:
    """The pieces of many small files, in groups of about `rows` rows."""
    group, count = [], 0
    for piece in pieces:
        group.append(piece)
        if (count := count + len(piece)) >= rows:
            yield group
            group, count = [], 0
    if count:
        yield group


def _parquet_files(folder: Path, log: Log) -> list[str]:
    """In the order in which people number them: part.2 before part.10."""
    files: list[str] = []
    others: list[str] = []
    for path in folder.rglob("*"):
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(folder).parts):
            with path.open("rb") as stream:
                is_parquet = stream.read(4) == b"PAR1" or path.suffix.lower() in (".parquet", ".pq")
            (files if is_parquet else others).append(str(path))
    if not files:
        raise InputError(f"the folder {folder} holds no Parquet files; name the files to read")
    if others:
        log.note(f"{folder.name}: skipped {counted(len(others), 'other file')} ({Path(min(others)).name}).")
    return sorted(files, key=lambda name: [part.zfill(20) for part in re.split(r"(\d+)", name)])
