"""Panels from formulas. A formula is Python code, so it only ever comes from a Python caller."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, as_label, listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text, timeline
from tvpdist.readers.numbers import NumberReader, looks_like_number
from tvpdist.readers.opening import open_table
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.records import Records
from tvpdist.readers.roles import Part, assign
from tvpdist.readers.shapes import from_arrays


def formula_panel(formula: Any, data: Any, entity: Any, time: Any, reading: Reading) -> Panel:
    """Each entity's rows are evaluated on their own, in order of time, so no transform mixes entities."""
    log = Log()
    table = open_table(data, [name for name in (entity, time) if name is not None], reading, log)
    batches = list(table.batches(*_all_columns(part := assign([table], time, entity, [], log)[0])))
    records = Records(replace(part, table=replace(table, batches=lambda *_: iter(batches))), reading, log)
    rows, entities, codes, _ = map(np.concatenate, zip(*records, strict=True))
    times = records.times()
    line = timeline(times.unique(), reading.gaps)
    frame = _variables(pd.concat(batches).loc[rows], records, reading, log)
    frame.index = line.time.get_indexer(times)[codes]
    ys: dict[Label, np.ndarray] = {}
    xs: dict[Label, pd.DataFrame] = {}
    for name, text, own in _equations(
        formula, frame, None if entity is None else records.entities(), entities
    ):
        if not own.index.is_unique:
            whose = "the table" if entity is None else repr(name)
            twice = line.time[own.index[own.index.duplicated()][0]]
            raise InputError(f"{whose} has more than one row for {time_text(twice)}")
        y, x = (side.reindex(range(len(line.time))) for side in _evaluated(text, own, name))
        if name is not None and y.shape[1] != 1:
            raise InputError(f"the formula of {name!r} must have one numeric y, got {listed(y.columns)}")
        for column in y.columns:
            key = column if name is None else name
            ys[key], xs[key] = y[column].to_numpy(), x.set_axis(line.time)
    panel = from_arrays(pd.DataFrame(ys, index=line.time), xs, gaps="ignore")
    recipe = {"reading": {"gaps": reading.gaps}}
    time_name = time if time is not None or part.time is None else table.columns.names[part.time] or None
    return replace(panel, time=line.time.rename(time_name), recipe=recipe, notes=(*log.notes, *line.notes))


def _all_columns(part: Part) -> tuple[list[int], int | None, int | None]:
    return list(range(len(part.table.columns.names))), part.time, part.entity


def _variables(cells: pd.DataFrame, records: Records, reading: Reading, log: Log) -> pd.DataFrame:
    """The table by name. In a file, columns with numbers become numbers; the rest are categories."""
    table, part = records.part.table, records.part
    numbers = NumberReader(reading, log, table.separator, [])
    numeric = []
    for column in cells.columns:
        if cells[column].dtype.kind in "iuf" and column not in (part.time, part.entity):
            numeric += [column] if reading.missing else []
        elif table.untyped:
            cells[column] = text = cells[column].str.strip().replace("", None)
            if (
                column != part.entity
                and sum(map(looks_like_number, top := text.dropna()[:1000])) >= len(top) / 4
            ):
                numeric.append(column)
    names = table.columns.names
    values = numbers.read(
        cells[numeric], lambda row, at: f"{records.place(cells.index[row])}, column {names[numeric[at]]!r}"
    )
    columns = {names[column]: cells[column].array for column in cells.columns}
    columns |= {names[column]: values[:, at] for at, column in enumerate(numeric)}
    return pd.DataFrame({str(name): column for name, column in columns.items() if name != ""})


def _equations(
    formula: Any, frame: pd.DataFrame, names: list[Label] | None, codes: np.ndarray
) -> Iterator[tuple[Label | None, Any, pd.DataFrame]]:
    """The name, if it is not that of y, the formula and the rows of each equation."""
    given = {as_label(name): text for name, text in formula.items()} if isinstance(formula, Mapping) else None
    if given is not None and not given:
        raise InputError("the dict of formulas is empty")
    if names is None:
        yield from (
            ((name, text, frame) for name, text in given.items()) if given else [(None, formula, frame)]
        )
        return
    merged, distinct = pd.factorize(np.array(names, object))
    groups = {distinct[code]: rows for code, rows in frame.groupby(merged[codes])}
    if unknown := [name for name in given or () if name not in groups]:
        raise InputError(f"there is a formula for {listed(unknown)}, but the entities are {listed(groups)}")
    for name in given or groups:
        yield name, formula if given is None else given[name], groups[name]


def _evaluated(text: Any, rows: pd.DataFrame, name: Label | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    try:
        import formulaic
    except ImportError:
        raise InputError("formulas need the formula extra: pip install 'tvpdist[formula]'") from None
    whose = f"the formula {text!r}" + ("" if name is None else f" of {name!r}")
    # Absent periods get empty rows, so that a lag is the period before and not the row before.
    rows = rows.reindex(range(rows.index.min(), rows.index.max() + 1))
    try:
        sides = formulaic.Formula(text)
        if not hasattr(sides, "lhs") or not isinstance(sides.rhs, formulaic.SimpleFormula):
            raise InputError(f"{whose} must have the form 'y ~ x'")
        y, x = (side.get_model_matrix(rows, context={}, na_action="drop") for side in (sides.lhs, sides.rhs))
    except formulaic.errors.FormulaicError as error:
        raise InputError(f"{whose} cannot be evaluated: {str(error).splitlines()[0]}") from None
    if any(kind.value == "categorical" for kind, _ in y.model_spec.encoder_state.values()):
        raise InputError(f"{whose} must have numbers on its left")
    return pd.DataFrame(y).astype(float), pd.DataFrame(x).astype(float)
