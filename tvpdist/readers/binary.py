"""Stata files, whose columns have types, as tables."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from tvpdist.errors import InputError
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
