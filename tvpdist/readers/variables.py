"""The variables of formulas. Categories and dates travel through the readers as numbered codes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.panel.layout import Label
from tvpdist.panel.panel import Panel
from tvpdist.readers.numbers import MISSING, looks_like_number
from tvpdist.readers.query import Query
from tvpdist.readers.reading import Reading
from tvpdist.readers.roles import Part, mark_rows
from tvpdist.readers.table import Table


@dataclass(frozen=True)
class Levels:
    """A number for each distinct value. Later tables only add to them."""

    missing: frozenset[str]
    codes: dict[Any, int] = field(default_factory=dict)

    def __call__(self, column: pd.Series) -> Floats:
        local, distinct = pd.factorize(column)
        values = (value.strip() if isinstance(value, str) else value for value in distinct)
        codes = [
            np.nan if str(value).lower() in self.missing else self.codes.setdefault(value, len(self.codes))
            for value in values
        ]
        return np.array([*codes, np.nan])[local]

    def values(self, codes: Floats) -> np.ndarray:
        known = np.fromiter([*self.codes, None], object, len(self.codes) + 1)
        return known[np.nan_to_num(codes, nan=-1).astype(np.int64)]


@dataclass(frozen=True)
class Variables:
    names: list[Label]
    #: The types that they had in the first table.
    dtypes: dict[Label, Any]
    #: Of those that are not numbers.
    levels: dict[Label, Levels]
    #: Those that are the table's dates.
    times: list[Label]

    @classmethod
    def of(cls, names: list[Label], parts: Sequence[Part], reading: Reading) -> "Variables":
        marks = frozenset({"", *(mark.strip().lower() for mark in reading.missing)})
        dtypes, levels, times = {}, {}, []
        for name in names:
            part, column = next((p, at) for p in parts if (at := p.table.columns.find(name)) is not None)
            dtypes[name] = part.table.sample[column].dtype
            if not _holds_numbers(part.table, column, marks) or (
                column == part.entity and part.table.untyped
            ):
                levels[name] = Levels(marks)
                times += [name] * (column == part.time)
        return cls(names, dtypes, levels, times)

    def marked(self, parts: Sequence[Part], query: Query) -> Query:
        """Give the parts these variables, and ask for them as regressors beside a y of ones."""
        for part in parts:
            found = {name: part.table.columns.find(name) for name in self.names}
            part.values = {name: column for name, column in found.items() if column is not None}
        keys = [
            {n for n, column in part.values.items() if column in (part.time, part.entity)} for part in parts
        ]
        query = mark_rows(parts, replace(query, xs=self.names, intercept=True))
        for part, own in zip(parts, keys, strict=True):
            if query.ys[0] not in part.values:  # every table has its times, which are taken from y's
                part.values = {name: column for name, column in part.values.items() if name not in own}
            part.coders |= {name: coder for name, coder in self.levels.items() if name in part.values}
        return query

    def tables(self, panel: Panel, first: int) -> dict[Label, pd.DataFrame]:
        """Each entity's rows, by the position of their period, counted from `first`."""
        present, x = panel.read_raw()
        x, tables = x.reshape(len(x), present.shape[1], -1), {}
        for at, entity in enumerate(panel.layout.equations):
            rows = np.flatnonzero(present[:, at] == 1)
            columns: dict[Label, Any] = dict(zip(self.names, x[rows, at, 1:].T, strict=True))
            columns |= {name: levels.values(columns[name]) for name, levels in self.levels.items()}
            columns |= {name: panel.time[rows].astype(object).to_numpy() for name in self.times}
            tables[entity] = pd.DataFrame(columns, first + rows).astype(dict.fromkeys(self.levels, object))
        return tables

    def typed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with the types that they had, where their values allow it."""
        return pd.DataFrame({str(name): self._typed(name, rows[name]) for name in self.names}, rows.index)

    def _typed(self, name: Label, column: pd.Series) -> pd.Series:
        dtype, known = self.dtypes[name], column.dropna()
        if isinstance(dtype, pd.CategoricalDtype) and name not in self.times:
            return column.astype(dtype if known.isin(dtype.categories).all() else "category")
        if name in self.levels:
            return column.infer_objects()
        if dtype.kind == "b" and known.isin([0, 1]).all():
            return column.astype(bool if len(known) == len(column) else "boolean")
        whole = dtype.kind in "iu" and len(known) == len(column) and (known % 1 == 0).all()
        return column.astype(np.int64) if whole else column


def _holds_numbers(table: Table, column: int, marks: frozenset[str]) -> bool:
    """Text holds numbers if much of it spells them, except in a frame, where a few whole ones are codes."""
    cells = table.sample[column]
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype.kind in "biufmM":
        return cells.dtype.kind in "biuf"
    values = _filled(cells, marks)
    if len(values) < 5:
        values = _filled(next(table.raw([column]), table.sample)[column], marks)
    numbers = [
        value
        for value in values
        if (looks_like_number(value) if isinstance(value, str) else isinstance(value, Number))
        and not isinstance(value, bool)
    ]
    codes = all(isinstance(value, str) and value.strip().isdigit() for value in numbers)
    if numbers and codes and not table.untyped and len(set(numbers)) <= len(numbers) / 2:
        return False
    return len(numbers) >= len(values) / 4


def _filled(cells: pd.Series, marks: frozenset[str]) -> list[Any]:
    absent = MISSING | marks
    return list(islice((cell for cell in cells.dropna() if str(cell).strip().lower() not in absent), 1000))
