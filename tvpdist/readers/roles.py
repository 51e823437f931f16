"""Which column of which table is the time, the entity, a y or an x."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.calendars import calendar_of
from tvpdist.panel.layout import Label, listed
from tvpdist.panel.periods import are_counters, are_years, as_dates, decimal_periods
from tvpdist.readers.header import is_value
from tvpdist.readers.names import folded
from tvpdist.readers.numbers import MISSING, looks_like_number
from tvpdist.readers.query import Query, key_name
from tvpdist.readers.reading import Log
from tvpdist.readers.spellings import looks_like_date, looks_like_time
from tvpdist.readers.table import Table

_TIME_NAMES = (
    "date",
    "datetime",
    "timestamp",
    "time",
    "time period",
    "period",
    "yyyymm",
    "year",
    "quarter",
    "month",
)
#: The name of a y that is 1 in every row, so that a panel shows which rows exist.
PRESENT = "(y)"


@dataclass
class Part:
    """A table, and what is taken from it: `values` maps the name of a variable to its column."""

    table: Table
    time: int | None
    entity: int | None
    values: dict[Label, int] = field(default_factory=dict)
    #: For variables that are not read as numbers, what makes numbers of them.
    coders: dict[Label, Callable[[pd.Series], Floats]] = field(default_factory=dict)

    def spare(self) -> list[int]:
        """The columns that have no role so far."""
        taken = {self.time, self.entity, self.table.index, *self.table.used, *self.values.values()}
        return [column for column in range(len(self.table.columns.names)) if column not in taken]


def assign(tables: Sequence[Table], query: Query, log: Log) -> list[Part]:
    (time, entity), variables = map(key_name, query.keys), query.variables
    # A model without dates goes on without them, whatever later tables hold.
    guess = query.after is None or not are_counters(query.after)
    parts = []
    for table in tables:
        values = {name: column for name in variables if (column := table.columns.find(name)) is not None}
        parts.append(Part(table, None, None if entity is None else table.columns.find(entity), values))
    if entity is not None and all(part.entity is None for part in parts):
        raise _absent(entity, "entity ", tables)
    for part in parts:
        part.time = _time_column(part, time, len(parts) > 1, guess, log)
        if part.time is None and (entity is not None or len(parts) > 1):
            raise InputError(
                f"{part.table.name} has no evident column of times; name it with time (--time), "
                f"among {listed(part.table.columns.names)}"
            )
        if part.time is not None and part.time == part.entity:
            raise InputError(f"the column {entity!r} cannot be both the entity and the time")
    refuse_absent(variables, tables)
    return parts


def refuse_absent(names: Sequence[Any], tables: Sequence[Table]) -> None:
    for name in names:
        if all(table.columns.find(name) is None for table in tables):
            raise _absent(name, "", tables)


def mark_rows(parts: Sequence[Part], query: Query) -> Query:
    """Ask for the y `PRESENT`, from the tables that hold y or, in a forecast, from the first of its kind."""
    if query.responses:
        leading = [part for part in parts if any(name in part.values for name in query.ys)]
    else:
        able = [part for part in parts if query.entity is None or part.entity is not None]
        first = next((part for part in able if part.values), able[0])
        leading = [part for part in able if part.values.keys() == first.values.keys()]
    for part in leading:
        part.values[PRESENT], part.coders[PRESENT] = part.time or 0, lambda column: np.ones(len(column))
    return replace(query, ys=[PRESENT])


def _absent(name: Any, role: str, tables: Sequence[Table]) -> InputError:
    names = [column for table in tables for column in table.columns.names if column != ""]
    spellings = {folded(column): column for column in names[:5000]}
    close = difflib.get_close_matches(folded(name), spellings, 1)
    hint = f" (is it {spellings[close[0]]!r}?)" if close else ""
    whose = " or ".join(table.name for table in tables[:4])
    return InputError(
        f"there is no {role}column {name!r} in {whose}{hint}; the columns are {listed(names, 12)}"
    )


def _time_column(part: Part, time: Any, joining: bool, guess: bool, log: Log) -> int | None:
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
        # The date of the download is the same in every row.
        stamps = [
            column
            for column in dated
            if "updat" in folded(names[column])
            or (table.sample[column].nunique() == 1 and any(table.sample[c].nunique() > 1 for c in evident))
        ]
        dated = [column for column in dated if column not in stamps]
        candidates = [column for column in evident if column in dated] + dated + evident + candidates
        if guess and not [column for column in candidates if column != table.index]:
            repeats = part.entity is not None
            candidates += [column for column in spare[:20] if _spells_dates(table, column, repeats)]
        candidates += stamps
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


def _numbers(table: Table, column: int) -> pd.Index:
    """The numbers in a column's first cells, if most are numbers. Notes may follow a short table."""
    cells = _cells(table, column)
    numbers = pd.to_numeric(pd.Index(cells, object), errors="coerce").dropna()
    return numbers if 2 * len(numbers) > len(cells) else numbers[:0]


def _spells_dates(table: Table, column: int, repeats: bool = False) -> bool:
    """Whether numbers are years, or packed dates such as 20201231, at the steps of a calendar."""
    numbers = _numbers(table, column)
    distinct = numbers.unique().sort_values()
    if len(distinct) < 3 or (len(distinct) < len(numbers) and not repeats):
        return False
    whole = (distinct % 1 == 0).all()
    dates = as_dates(distinct) if whole or decimal_periods(distinct.to_numpy()) is not None else None
    if dates is None and not whole and (distinct * 4 % 1 == 0).all():
        dates = as_dates(distinct)
    if dates is None or (calendar := calendar_of(dates)) is None:
        return False
    # By chance, other numbers are often in the range of years, but seldom valid months or days.
    if are_years(distinct):
        return calendar.step in (1, 2, 4, 5, 10) and calendar.length <= 1.5 * len(distinct)
    return len(distinct) >= 8 or calendar.length <= 2 * len(distinct)


def holds_years(table: Table, column: int) -> bool:
    return bool(len(numbers := _numbers(table, column))) and are_years(numbers)


def has_times(table: Table, columns: Sequence[int], time: Any) -> bool:
    """Whether time runs down one of these columns."""
    names, words = table.columns.names, {*_TIME_NAMES, folded(key_name(time) or "date")}
    for column in [*columns[:20], *([] if table.index is None else [table.index])]:
        named = folded(names[column]) in words
        if named and _holds(table, column, looks_like_time):
            return True
        if _holds(table, column, looks_like_date) and table.sample[column].nunique() > len(table.sample) / 2:
            return column in (0, table.index) or "updat" not in folded(names[column])
        if column in (0, table.index) and _spells_dates(table, column):
            return True
    return False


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
