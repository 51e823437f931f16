"""From tables to a panel. Whatever their layout, they first become tables with time running down."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.locations import locate
from tvpdist.panel.align import GivenRows
from tvpdist.panel.labelled import Labelled, is_instance, labelled
from tvpdist.panel.layout import Label, Layout, listed
from tvpdist.panel.lazy import LazyColumns, Sliced
from tvpdist.panel.panel import Panel
from tvpdist.panel.periods import are_counters
from tvpdist.panel.sources import Shared
from tvpdist.panel.timeline import timeline
from tvpdist.readers.across import by_rows
from tvpdist.readers.joining import Wide, common_timeline, side_by_side
from tvpdist.readers.long import long_panel
from tvpdist.readers.names import Columns
from tvpdist.readers.opening import open_group, open_table
from tvpdist.readers.query import Query, key_name, several
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.records import Records
from tvpdist.readers.reshaping import selected, with_keys, with_levels_as_entities, with_split_labels
from tvpdist.readers.roles import PRESENT, Part, assign, mark_rows, other_columns
from tvpdist.readers.shapes import placed, time_index
from tvpdist.readers.table import Table


def read_panel(data: Any, query: Query, reading: Reading, log: Log) -> tuple[Panel, Query]:
    """The panel in a table or a list of them, and the query with any entity that their layout implies."""
    items = _items(data)
    plain = not (reading.where or isinstance(query.time, list) or isinstance(query.entity, list))
    dataset = None
    if len(items) == 1 and query.entity is not None:
        dataset = _as_dataset(items[0], reading)
    if dataset is not None:
        if query.after is None and plain:
            return _dataset_panel(dataset, query, reading, log), query
        data = dataset
    tables, query = opened(data, query, reading, log)
    parts = assign(tables, query, log)
    if query.ys and query.entity is None:
        log.unused = [part.table.columns.names[column] for part in parts for column in part.spare()]
    asked = query if query.responses else mark_rows(parts, query)
    ys = asked.ys or other_columns(parts, reading, log)
    return panel_of(parts, replace(asked, ys=ys), reading, log), query


def opened(data: Any, query: Query, reading: Reading, log: Log) -> tuple[list[Table], Query]:
    wanted = [
        *several(query.time),
        *several(query.entity),
        *query.ys[:100],
        *query.xs,
        *reading.where,
    ]
    tables = []
    for item in _items(data):
        table, entity = with_levels_as_entities(open_table(item, wanted, reading, log), query, log)
        query = replace(query, entity=entity)
        tables.append(with_split_labels(table))
    tables = with_keys(selected(tables, reading.where, query.where), query)
    return by_rows(tables, query, reading, log), query


def panel_of(parts: list[Part], query: Query, reading: Reading, log: Log) -> Panel:
    for part in parts:
        if not part.values:
            log.note(f"{part.table.name}: skipped, since the model uses none of its columns.")
    if query.entity is not None and len(query.ys) != 1:
        raise InputError(f"a long table needs exactly one y column, got {listed(query.ys) or 'none'}")
    build = _wide_panel if query.entity is None else long_panel
    panel = build(parts, query, reading, log)
    time = key_name(query.time)
    if time is None and parts[0].time is not None:
        time = parts[0].table.columns.names[parts[0].time]
    return replace(panel, time=panel.time.rename(None if time == "" else time))


def _items(data: Any) -> list[Any]:
    if isinstance(data, list | tuple) and not data:
        raise InputError("no data were given")
    return list(data) if isinstance(data, list | tuple) else [data]


def _wide_panel(parts: list[Part], query: Query, reading: Reading, log: Log) -> Panel:
    ys = query.ys
    xs = query.xs
    after = query.after
    readers = [Records(p, reading, log) for p in parts]
    if parts[0].time is None:
        log.note(f"{parts[0].table.name} has no column of times; its rows were taken as consecutive periods.")
        if after is not None and are_counters(after) and after[-1] - after[0] == len(after) - 1:
            readers[0].start = after[-1] + 1
    wides = [Wide(records, after) for records in readers if records.part.values]
    line, places = common_timeline([wide.records for wide in wides], ys, reading, log, after)
    tables = list(zip(wides, places, strict=True))
    values = side_by_side(tables, ys + xs, line.time, log)
    y = values[:, : len(ys)]
    x = np.c_[np.ones((len(values), int(query.intercept))), values[:, len(ys) :]]
    if query.equations is not None and ys == [PRESENT]:
        ys = list(query.equations)
        y = y.repeat(len(query.equations), axis=1)
    wide, periods = next(pair for pair in tables if query.ys[0] in pair[0].records.part.values)
    labels = wide.records.part.table.labels
    rows = GivenRows(None if labels is None else labels[wide.rows], periods[wide.codes])
    layout = Layout(ys, [query.regressors] * len(ys))
    source = Shared(np.ascontiguousarray(y), x)
    return Panel(layout, line.time, source, rows=rows).checked()


def _as_dataset(data: Any, reading: Reading) -> Any:
    """An xarray Dataset, or the one in a Zarr group at this path."""
    if isinstance(data, str | os.PathLike):
        return open_group(locate(data, reading.storage_options))
    return data if is_instance(data, "xarray", "Dataset") else None


def _dataset_panel(dataset: Any, query: Query, reading: Reading, log: Log) -> Panel:
    """Variables over the dimensions time and entity are already sorted, and are read where they lie."""
    import dask.array as da

    def named(name: Label | None, among: list[Any], kind: str) -> Any:
        position = Columns(among, "the dataset").find(name)
        if position is None:
            raise InputError(f"the dataset has no {kind} {name!r}; it has {listed(among)}")
        return among[position]

    def variable(name: Label) -> Labelled:
        array = dataset[named(name, list(dataset.variables), "variable")]
        if not set(array.dims) <= set(dims):
            raise InputError(
                f"the variable {name!r} must be over {listed(dims)}, but is over {listed(array.dims)}"
            )
        absent = {dim: dataset.sizes[dim] for dim in dims if dim not in array.dims}
        values = da.asarray(
            labelled(array.expand_dims(absent).transpose(*dims).variable.chunk().data, repr(name)).values
        )
        return Labelled(da.where(da.isin(values, marks), np.nan, values) if marks else values)

    dims = [named(key_name(key) or "time", list(dataset.sizes), "dimension") for key in query.keys]
    marks = pd.to_numeric(pd.Series(reading.missing, dtype=object), errors="coerce").dropna().tolist()
    y = variable(query.ys[0]).values
    columns = [da.ones_like(y)] if query.intercept else []
    columns += [variable(name).values for name in query.xs]
    layout = Layout(dataset[dims[1]].to_numpy().tolist(), [query.regressors] * y.shape[1])
    line = timeline(time_index(dataset[dims[0]].to_index(), "the dataset"), reading.gaps)
    panel = placed(layout, line, Sliced(LazyColumns(y), LazyColumns(da.stack(columns, axis=2))))
    log.notes += panel.notes
    return panel
