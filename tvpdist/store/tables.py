"""The one writer of tables, as CSV or Parquet. Text in a CSV stays text when a spreadsheet opens it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from pyarrow import parquet

from tvpdist.errors import InputError
from tvpdist.locations import Location
from tvpdist.panel.timeline import time_text

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@]")


class TableWriter:
    """Spells columns for the format that the ending of `out` names, and writes them."""

    def __init__(self, out: Location) -> None:
        if out.suffix.lower() not in (".csv", ".parquet"):
            raise InputError(f"the table's name must end in .csv or .parquet, got {out.name!r}")
        self._out = out
        self._as_csv = out.suffix.lower() == ".csv"

    def write(self, frame: pd.DataFrame) -> None:
        """All the columns of a frame, without its index."""
        names = [str(name) for name in frame.columns]
        columns = [self.column(pd.Index(values)) for _, values in frame.items()]
        with self.opened(names, columns) as file:
            file.write_table(pa.table(columns, names=names))

    def column(self, values: pd.Index) -> pa.Array:
        if pd.api.types.is_numeric_dtype(values):
            return pa.array(values, from_pandas=True)
        if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex) and not self._as_csv:
            return pa.array(values)
        if isinstance(values, pd.DatetimeIndex):  # one format for all, with a time of day if any has one
            texts = list(values.astype(str))
        else:
            texts = [time_text(value) for value in values]
        return pa.array(_inert(texts) if self._as_csv else texts, pa.string(), mask=values.isna())

    @contextmanager
    def opened(self, names: Sequence[str], columns: Sequence[pa.Array]) -> Iterator[Any]:
        """A file that takes Arrow tables through `write_table`, and appears only when it is complete.

        `columns` give the types, and must hold all the text that will be written.
        """
        schema = pa.schema(zip(names, (column.type for column in columns), strict=True))
        with self._out.replacing() as file:
            if self._as_csv:
                header = io.StringIO()
                csv.writer(header).writerow(_inert(names))
                file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
                options = arrow_csv.WriteOptions(include_header=False, quoting_style=_quoting(columns))
                writer = arrow_csv.CSVWriter(file, schema, write_options=options)
            else:
                labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
                writer = parquet.ParquetWriter(file, schema, use_dictionary=labels)
            with writer:
                yield writer


def _inert(texts: Iterable[str]) -> list[str]:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula."""
    return [f"'{text}" if _FORMULA.match(text) else text for text in texts]


def _quoting(columns: Sequence[pa.Array]) -> str:
    """Arrow quotes all text or none."""
    texts = [column for column in columns if column.type == pa.string()]
    plain = not any(pc.any(pc.match_substring_regex(column, r'[",;\t\r\n]')).as_py() for column in texts)
    return "none" if plain else "needed"
