"""The paths as a long table, written a block at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from tvpdist.errors import InputError
from tvpdist.locations import Location
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.readers.text import as_csv_text

_COLUMNS = ("time", "equation", "regressor", "estimate", "se")
_BLOCK_NUMBERS, _BATCH_ROWS = 1 << 22, 1 << 18


def export_table(out: Location, panel: Panel, params: Any, bse: Any) -> None:
    """`out` appears only when it is complete."""
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"the table's name must end in .csv or .parquet, got {out.name!r}")
    as_csv = out.suffix.lower() == ".csv"
    columns = panel.layout.columns
    labels = [time_column(panel.time, as_csv), *(name_column(level, as_csv) for level in columns.levels)]
    schema = pa.schema(zip(_COLUMNS, [*(a.type for a in labels), pa.float64(), pa.float64()], strict=True))
    with out.replacing() as file:
        if as_csv:
            file.write(f"{','.join(_COLUMNS)}\n".encode())
            options = csv.WriteOptions(include_header=False, quoting_style=_quoting(labels))
            writer = csv.CSVWriter(file, schema, write_options=options)
        else:
            writer = parquet.ParquetWriter(file, schema, use_dictionary=list(_COLUMNS[:3]))
        with writer:
            for periods, chosen in _blocks(params):
                numbers = [np.asarray(path[periods, chosen]).ravel() for path in (params, bse)]
                for start in range(0, len(numbers[0]), _BATCH_ROWS):
                    cells = np.arange(start, min(start + _BATCH_ROWS, len(numbers[0])))
                    row, column = np.divmod(cells, chosen.stop - chosen.start)
                    codes = [periods.start + row, *(code[chosen][column] for code in columns.codes)]
                    names = [label.take(code) for label, code in zip(labels, codes, strict=True)]
                    values = [pa.array(block[cells], from_pandas=True) for block in numbers]
                    writer.write_table(pa.table([*names, *values], schema=schema))


def _blocks(path: Any) -> Iterator[tuple[slice, slice]]:
    """Whole chunks, so that each is read once. Whole rows too, where a band of them fits."""
    periods, coefficients = path.shape
    height, side = getattr(path, "chunks", path.shape)
    width = side * max(_BLOCK_NUMBERS // (min(height, periods) * side), 1)
    for top in range(0, periods, height):
        for left in range(0, coefficients, width):
            yield slice(top, min(top + height, periods)), slice(left, min(left + width, coefficients))


def name_column(labels: pd.Index, as_csv: bool) -> pa.Array:
    if pd.api.types.is_numeric_dtype(labels):
        return pa.array(labels.to_numpy())
    texts = [str(label) for label in labels]
    return pa.array(as_csv_text(texts) if as_csv else texts, pa.string())


def time_column(time: pd.Index, as_csv: bool) -> pa.Array:
    if isinstance(time, pd.DatetimeIndex | pd.TimedeltaIndex) and not as_csv:
        return pa.array(time)
    if isinstance(time, pd.DatetimeIndex):  # one format for all, with a time of day if any has one
        return pa.array(list(time.astype(str)), pa.string())
    return name_column(
        time if pd.api.types.is_numeric_dtype(time) else pd.Index(map(time_text, time)), as_csv
    )


def _quoting(labels: Sequence[pa.Array]) -> str:
    """Arrow quotes all text or none."""
    texts = [array for array in labels if array.type == pa.string()]
    plain = not any(pc.any(pc.match_substring_regex(array, r'[",;\t\r\n]')).as_py() for array in texts)
    return "none" if plain else "needed"
