"""Which column of which table is the time, the entity, a y or an x."""

import difflib
from collections import Counter
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, counted, listed
from tvpdist.panel.periods import are_counters
from tvpdist.readers.names import cell_text, folded
from tvpdist.readers.numbers import MISSING, looks_like_number
from tvpdist.readers.query import Query, key_name
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.spellings import GROUPED_YEAR, looks_like_date, looks_like_time
from tvpdist.readers.table import Table
from tvpdist.readers.time_column import column_text, likeliest_times, sampled, unnamed_times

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
    #: For later data, the times of the model.
    after: pd.Index | None = None

    def spare(self) -> list[int]:
        """The columns that have no role so far."""
        taken = {self.time, self.entity, self.table.index, *self.table.used, *self.values.values()}
        return [column for column in range(len(self.table.columns.names)) if column not in taken]


def assign(tables: Sequence[Table], query: Query, log: Log) -> list[Part]:
    time, entity = map(key_name, query.keys)
    variables = query.variables
    # A model without dates goes on without them, whatever later tables hold.
    guess = query.after is None or not are_counters(query.after)
    parts = []
    for table in tables:
        values = {name: column for name in variables if (column := table.columns.find(name)) is not None}
        entities = None if entity is None else table.columns.find(entity)
        parts.append(Part(table, None, entities, values, after=query.after))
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
        part.values[PRESENT] = part.time or 0
        part.coders[PRESENT] = lambda column: np.ones(len(column))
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
    if time is None and table.index is not None:
        dtype = table.sample[table.index].dtype
        if table.columns.names[table.index] != "" or dtype.kind not in "iu":
            return table.index
    has_fallback = time is None and table.index is not None and part.entity is None
    # A few new rows may not show what the model's own table did.
    earlier = None if time is not None or not guess or part.after is None else part.after.name
    as_before = None if earlier is None else table.columns.find(earlier)
    chosen: int | None
    if as_before is not None and as_before in part.spare():
        chosen = as_before
    elif time is None or joining:
        # Where a DataFrame has an index to fall back on, a column that repeats itself is just a variable.
        chosen = likeliest_times(table, part.spare(), part.entity, guess, has_fallback, log)
    else:
        chosen = next(iter(unnamed_times(table, part.spare(), with_index=False)), None)
    if chosen is None:
        if time is not None:
            raise _absent(time, "time ", [table])
        return table.index if has_fallback and not joining else None
    if chosen != table.index:
        log.note(f"{table.name}: took the times from {column_text(table, chosen)}.")
    return chosen


def other_columns(parts: Sequence[Part], reading: Reading, log: Log) -> list[Label]:
    """Take every column without a role as a y, and return their names.

    Where only some tables hold the regressors, the equations come from the others: the rest of a file of
    factors is not a set of assets.
    """
    names: dict[str, Label] = {}
    givers = [part for part in parts if not part.values and part.spare()] or parts
    for part in parts:
        table = part.table
        if not any(part is giver for giver in givers):
            if skipped := listed(table.columns.names[column] for column in part.spare()):
                log.note(f"{table.name} holds regressors, so its {skipped} did not become an equation.")
            continue
        named = [column for column in part.spare() if table.columns.names[column] != ""]
        texts = _text_columns(part, named, MISSING | {mark.strip().lower() for mark in reading.missing})
        for column in part.spare():
            name = table.columns.names[column]
            if name == "":
                if sampled(table, column) or _is_filled_later(table, column):
                    log.note(f"{table.name}: skipped column {column + 1}, which has no name.")
            elif column not in texts:
                table.columns.find(name)  # refuses a name that several columns have
                name = names.setdefault(folded(name) if len(parts) > 1 else str(name), name)
                part.values[name] = column
            elif texts[column]:
                log.warn(
                    f"{table.name}: skipped column {name!r}, which holds mostly text but also "
                    f"{counted(texts[column], 'number')}; if it is a series, name it in y (--y)"
                )
            else:
                log.note(f"{table.name}: skipped column {name!r}, which does not hold numbers.")
    if not names:
        raise InputError("no column of numbers is left to be y")
    return list(names.values())


def _is_filled_later(table: Table, column: int) -> bool:
    return any(any(map(cell_text, frame[column].unique())) for frame in table.raw([column]))


def _text_columns(part: Part, columns: Sequence[int], marks: Set[str]) -> dict[int, int]:
    """Those of the columns that hold more words than numbers, each with its count of numbers.

    The first rows can show that a column holds numbers. Only all rows can show that it does not.
    """
    table = part.table
    kinds = table.sample.dtypes.tolist()
    columns = [column for column in columns if kinds[column].kind not in "biuf"]
    times = {column: 0 for column in columns if kinds[column].kind in "mM"}
    columns = [column for column in columns if column not in times]
    top = _dated_rows(part, table.sample)[columns].to_numpy(object)
    undecided = [
        column
        for column, cells in zip(columns, top.T, strict=True)
        if not any(_is_number(text) for text in map(cell_text, cells) if text.lower() not in marks)
        if table.sample.empty or sampled(table, column)
    ]
    if not undecided:
        return times
    numbers: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for frame in table.raw(undecided if part.time is None else [*undecided, part.time]):
        rows = _dated_rows(part, frame)
        for column in undecided:
            for cell, count in rows[column].value_counts().items():
                text = cell_text(cell)
                if text.lower() in marks:
                    continue
                tally = numbers if _is_number(text) else words
                tally[column] += count
    return times | {column: numbers[column] for column in undecided if words[column] > numbers[column]}


def _dated_rows(part: Part, frame: pd.DataFrame) -> pd.DataFrame:
    """Without a file's rows of units and notes, where their times tell them from the data."""
    if part.time is None or not part.table.untyped:
        return frame
    times = [cell for cell in frame[part.time].unique() if looks_like_time(cell_text(cell))]
    return frame[frame[part.time].isin(times)] if times else frame


def _is_number(text: str) -> bool:
    is_date = looks_like_date(text) and not GROUPED_YEAR.fullmatch(text)
    return (looks_like_number(text) and not is_date) or text.lower() in ("true", "false")
