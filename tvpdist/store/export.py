"""The paths as a long table, written a block at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tvpdist.locations import Location
from tvpdist.panel.layout import Layout
from tvpdist.store.tables import TableWriter

_COLUMNS = ("time", "equation", "regressor", "estimate", "se")
_BLOCK_NUMBERS = 1 << 22
_BATCH_ROWS = 1 << 18


def export_table(out: Location, layout: Layout, time: pd.Index, params: Any, bse: Any) -> None:
    """`out` appears only when it is complete."""
    writer = TableWriter(out)
    columns = layout.columns
    labels = [writer.column(index) for index in (time, *columns.levels)]
    no_numbers = pa.array([], pa.float64())
    with writer.opened(_COLUMNS, [*labels, no_numbers, no_numbers]) as file:
        for periods, chosen in _blocks(params):
            numbers = [np.asarray(path[periods, chosen]).ravel() for path in (params, bse)]
            for start in range(0, len(numbers[0]), _BATCH_ROWS):
                cells = np.arange(start, min(start + _BATCH_ROWS, len(numbers[0])))
                row, column = np.divmod(cells, chosen.stop - chosen.start)
                codes = [periods.start + row, *(code[chosen][column] for code in columns.codes)]
                names = [label.take(code) for label, code in zip(labels, codes, strict=True)]
                values = [pa.array(block[cells], pa.float64(), from_pandas=True) for block in numbers]
                file.write_table(pa.table([*names, *values], names=list(_COLUMNS)))


def _blocks(path: Any) -> Iterator[tuple[slice, slice]]:
    """Whole chunks, so that each is read once. Whole rows too, where a band of them fits."""
    periods, coefficients = path.shape
    height, side = getattr(path, "chunks", path.shape)
    width = side * max(_BLOCK_NUMBERS // (min(height, periods) * side), 1)
    for top in range(0, periods, height):
        for left in range(0, coefficients, width):
            yield slice(top, min(top + height, periods)), slice(left, min(left + width, coefficients))
