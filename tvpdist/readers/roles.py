"""Which column of which table is the time, the entity, a y or an x."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, listed
from tvpdist.readers.header import is_value
from tvpdist.readers.names import folded
from tvpdist.readers.numbers import MISSING, looks_like_number
from tvpdist.readers.reading import Log
from tvpdist.readers.spellings import looks_like_date, looks_like_time
from tvpdist.readers.table import Table

_TIME_NAMES = ("date", "datetime", "timestamp", "time", "period", "yyyymm", "year", "quarter", "month")


@dataclass
class Part:
    """A table, and what is taken from it: `values` maps the name of a variable to its column."""

    table: Table
    time: int | None
    entity: int | None
    values: dict[Label, int] = field(default_factory=dict)

    def spare(self) -> list[int]:
        """The columns that have no role so far."""
        taken = {self.time, self.entity, self.table.index, *self.values.values()}
        return [column for column in range(len(self.table.columns.names)) if column not in taken]


def assign(
    tables: Sequence[Table], time: Any, entity: Any, variables: Sequence[Label], log: Log
) -> list[Part]:
    parts = []
    for table in tables:
        values = {name: column for name in variables if (column := table.columns.find(name)) is not None}
        parts.append(Part(table, None, None if entity is None else table.columns.find(entity), values))
    if entity is not None and all(part.entity is None for part in parts):
        raise _absent(entity, "entity ", tables)
    for part in parts:
        part.time = _time_column(part, time, len(parts) > 1, log)
        if part.time is None and (entity is not None or len(parts) > 1):
            raise InputError(
                f"{part.table.name} has no evident column of times; name it with time (--time), "
                f"among {listed(part.table.columns.names)}"
            )
        if part.time is not None and part.time == part.entity:
            raise InputError(f"the column {entity!r} cannot be both the entity and the time")
    for name in variables:
        if not any(name in part.values for part in parts):
            raise _absent(name, "", tables)
    return parts


def _absent(name: Any, role: str, tables: Sequence[Table]) -> InputError:
    names = [column for table in tables for column in table.columns.names if column != ""]
    spellings = {folded(column): column for column in names[:5000]}
    close = difflib.get_close_matches(folded(name), spellings, 1)
    hint = f" (is it {spellings[close[0]]!r}?)" if close else ""
    whose = " or ".join(table.name for table in tables[:4])
    return InputError(
        f"there is no {role}column {name!r} in {whose}{hint}; the columns are {listed(names, 12)}"
    )


def _time_column(part: Part, time: Any, joining: bool, log: Log) -> int | None:
    """The column named; one without a name may stand in for it, and so may any evident one in a join."""
    table = part.table
    if time is not None and (column := table.columns.find(time)) is not None:
        return column
    names = table.columns.names
    if time is None and table.index is not None:
        dtype = table.sample[table.index].dtype
        if names[table.index] != "" or dtype.kind not in "iu":
            return table.index
    spare = part.spare()
    first = next((column for column in spare if names[column] != "" or _cells(table, column)), None)
    # Parquet keeps a frame's index as its last column.
    last = spare[-1] if spare and not table.untyped and table.index is None else None
    index = table.index if time is None or joining else None
    unnamed = [column for column in (first, last, index) if column is not None and names[column] == ""]
    candidates = [
        column
        for column in unnamed
        if _holds(table, column, looks_like_time) and not _counts_rows(table, column)
    ]
    if time is None or joining:
        named = [column for word in _TIME_NAMES for column in spare if folded(names[column]) == word]
        dated = [column for column in spare[:20] if _holds(table, column, looks_like_date)]
        evident = [column for column in named if _holds(table, column, looks_like_time) or table.sample.empty]
        candidates = [column for column in evident if column in dated] + dated + evident + candidates
    if time is None and table.index is not None and part.entity is None:
        # A DataFrame has an index to fall back on, so a column that repeats itself is just a variable.
        candidates = [column for column in candidates if table.sample[column].is_unique]
    if not candidates:
        if time is not None:
            raise _absent(time, "time ", [table])
        return table.index if table.index is not None and not joining and part.entity is None else None
    chosen = candidates[0]
    if chosen != table.index:
        which = f"column {names[chosen]!r}" if names[chosen] != "" else "the unnamed column"
        log.note(f"{table.name}: took the times from {which}.")
    return chosen


def _cells(table: Table, column: int) -> list[str]:
    cells = (str(cell).strip() for cell in table.sample[column] if not pd.isna(cell))
    return [cell for cell in cells if cell.lower() not in MISSING]


def _holds(table: Table, column: int, test: Any) -> bool:
    dtype = table.sample[column].dtype
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return True
    if dtype.kind in "biuf":
        return test is looks_like_time and not table.sample.empty
    cells = _cells(table, column)
    return 2 * sum(map(test, cells)) > len(cells) or (len(cells) < 8 and any(map(test, cells)))


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column holds the row numbers that pandas and R write beside a table."""
    cells = _cells(table, column)
    return all(cell.isdigit() and int(cell) < 1500 for cell in cells[:5])


def other_columns(parts: Sequence[Part], log: Log) -> list[Label]:
    """Take every column without a role as a y, and return their names.

    Where only some tables hold the regressors, the equations come from the others: the rest of a file of
    factors is not a set of assets.
    """
    names: dict[str, Label] = {}
    givers = [part for part in parts if not part.values and part.spare()] or parts
    for part in parts:
        table, skipped = part.table, []
        kinds = table.sample.dtypes.tolist()
        top = table.sample.head(1).to_numpy(object)
        for column in part.spare():
            name = table.columns.names[column]
            if not any(part is giver for giver in givers):
                skipped.append(name)
            elif name == "":
                if _cells(table, column):
                    log.note(f"{table.name}: skipped column {column + 1}, which has no name.")
            elif (
                kinds[column].kind not in "biuf"
                and not (len(top) and _is_number(top[0, column]))
                and _is_text(table, column)
            ):
                log.note(f"{table.name}: skipped column {name!r}, which does not hold numbers.")
            else:
                table.columns.find(name)
                name = names.setdefault(folded(name) if len(parts) > 1 else str(name), name)
                part.values[name] = column
        if skipped:
            log.note(f"{table.name} holds regressors, so its {listed(skipped)} did not become an equation.")
    if not names:
        raise InputError("no column of numbers is left to be y")
    return list(names.values())


def _is_number(cell: Any) -> bool:
    return looks_like_number(str(cell))


def _is_text(table: Table, column: int) -> bool:
    cells = _cells(table, column)
    if _holds(table, column, looks_like_date):
        return True
    return len(cells) > len(table.sample) / 2 and not any(
        is_value(cell) or cell.lower() in ("true", "false") for cell in cells
    )
