"""From tables and a recipe to a panel. A recipe names the columns: time, entity, y and x."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.locations import locate
from tvpdist.panel.labelled import Labelled, is_instance, labelled
from tvpdist.panel.layout import Label, Layout, listed
from tvpdist.panel.lazy import LazyColumns, Sliced
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Shared
from tvpdist.panel.timeline import timeline
from tvpdist.readers.joining import Wide, common_timeline, side_by_side
from tvpdist.readers.long import long_panel
from tvpdist.readers.names import Columns
from tvpdist.readers.opening import open_group, open_table
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.records import Records
from tvpdist.readers.roles import Part, assign, other_columns
from tvpdist.readers.shapes import placed, time_index


def read_panel(
    data: list[Any], recipe: dict[str, Any], reading: Reading, log: Log, before: Panel | None
) -> Panel:
    """`before` is the panel that the result continues, if any."""
    if not data:
        raise InputError("no data were given")
    time, entity, ys, xs = (recipe[role] for role in ("time", "entity", "y", "x"))
    if before is not None and entity is None:
        ys = list(before.layout.equations)
    if (
        len(data) == 1
        and entity is not None
        and before is None
        and (dataset := _as_dataset(data[0], reading)) is not None
    ):
        return _dataset_panel(dataset, recipe, reading, log)
    wanted = [name for name in (time, entity, *ys[:100], *xs) if name is not None]
    parts = assign([open_table(item, wanted, reading, log) for item in data], time, entity, ys + xs, log)
    ys = ys or other_columns(parts, log)
    for part in parts:
        if not part.values:
            log.note(f"{part.table.name}: skipped, since the model uses none of its columns.")
    if entity is None:
        panel = _wide_panel(parts, ys, xs, recipe["intercept"], reading, log, before)
    else:
        panel = long_panel(parts, ys[0], xs, recipe["intercept"], reading, log, before)
    if time is None and parts[0].time is not None:
        time = parts[0].table.columns.names[parts[0].time] or None
    return replace(panel, time=panel.time.rename(None if time == "" else time))


def _wide_panel(
    parts: list[Part],
    ys: list[Label],
    xs: list[Label],
    intercept: bool,
    reading: Reading,
    log: Log,
    before: Panel | None,
) -> Panel:
    wides = [Wide(Records(part, reading, log)) for part in parts if part.values]
    after = None if before is None else before.time
    if parts[0].time is None:
        log.note(f"{parts[0].table.name} has no column of times; its rows were taken as consecutive periods.")
        if (
            after is not None
            and after.dtype.kind == "i"
            and after[-1] - after[0] == len(after) - 1
            and after[0] < 1500
        ):
            wides[0].records.start = after[-1] + 1
    line, places = common_timeline([wide.records for wide in wides], ys, reading, log, after)
    values = side_by_side(list(zip(wides, places, strict=True)), ys + xs, line.time, log)
    x = np.column_stack([np.ones((len(values), int(intercept))), values[:, len(ys) :]])
    layout = Layout(ys, [("const",) * intercept + tuple(xs)] * len(ys))
    return Panel(layout, line.time, Shared(np.ascontiguousarray(values[:, : len(ys)]), x)).checked()


def _as_dataset(data: Any, reading: Reading) -> Any:
    """An xarray Dataset, or the one in a Zarr group at this path."""
    if isinstance(data, str | os.PathLike):
        return open_group(locate(data, reading.storage_options))
    return data if is_instance(data, "xarray", "Dataset") else None


def _dataset_panel(dataset: Any, recipe: dict[str, Any], reading: Reading, log: Log) -> Panel:
    """Variables over the dimensions time and entity are already sorted, and are read where they lie."""
    import dask.array as da

    def named(name: Label | None, among: list[Any], kind: str) -> Any:
        if (position := Columns(among, "the dataset").find(name)) is None:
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

    dims = [named(recipe[role] or role, list(dataset.sizes), "dimension") for role in ("time", "entity")]
    marks = pd.to_numeric(pd.Series(reading.missing, dtype=object), errors="coerce").dropna().tolist()
    y = variable(recipe["y"][0]).values
    columns = [da.ones_like(y)] * recipe["intercept"] + [variable(name).values for name in recipe["x"]]
    layout = Layout(
        dataset[dims[1]].to_numpy().tolist(),
        [("const",) * recipe["intercept"] + tuple(recipe["x"])] * y.shape[1],
    )
    line = timeline(time_index(dataset[dims[0]].to_index(), "the dataset"), reading.gaps)
    panel = placed(layout, line, Sliced(LazyColumns(y), LazyColumns(da.stack(columns, axis=2))))
    log.notes += panel.notes
    return panel
