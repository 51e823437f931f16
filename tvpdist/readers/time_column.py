"""Which column holds the times, where the caller has not said."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.calendars import calendar_of, epoch_dates
from tvpdist.panel.periods import are_years, as_dates, decimal_periods
from tvpdist.readers.dates import TIME_IN_NAME, parse_times, role_in_time
from tvpdist.readers.names import cell_text, folded
from tvpdist.readers.numbers import MISSING
from tvpdist.readers.query import key_name
from tvpdist.readers.reading import Log, Reading, option
from tvpdist.readers.spellings import GROUPED_YEAR, looks_like_date, looks_like_time, ungrouped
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
#: Dates are looked for, whatever a column's name, in so many columns from the left.
_LEADING = 20


def unnamed_times(table: Table, spare: Sequence[int], with_index: bool) -> list[int]:
    """Columns without a name that may be an index of times: the first, the last or a frame's own."""
    names = table.columns.names
    places = [next((column for column in spare if names[column] != "" or sampled(table, column)), None)]
    if spare and not table.untyped and table.index is None:
        places.append(spare[-1])  # where Parquet keeps a frame's index
    if with_index:
        places.append(table.index)
    return [
        column
        for column in places
        if column is not None and names[column] == ""
        if _holds(table, column, looks_like_time) and not _counts_rows(table, column)
    ]


def likeliest_times(
    table: Table, spare: Sequence[int], entity: int | None, from_numbers: bool, unique: bool, log: Log
) -> int | None:
    """The column with the strongest evidence. It is a warning if another, about as good, contradicts it.

    `from_numbers` allows for years or packed dates under any name; `unique` rules out a column with repeats.
    """
    ranks = _ranked(table, spare, entity, from_numbers)
    if unique:
        ranks = ([column for column in rank if table.sample[column].is_unique] for rank in ranks)
    best = next((rank for rank in ranks if rank), None)
    if best is None:
        return None
    chosen, *rivals = best
    for rival in rivals:
        if _tells_rows_apart(table, rival, entity) and _differ(table, chosen, rival):
            name = table.columns.names[rival]
            log.warn(
                f"{table.name}: the times were taken from {column_text(table, chosen)}, but the column "
                f"{name!r} holds other times; if those are meant, set {option('time', name)}"
            )
            break
    return chosen


def column_text(table: Table, column: int) -> str:
    name = table.columns.names[column]
    return "the unnamed column" if name == "" else f"column {name!r}"


def _ranked(
    table: Table, spare: Sequence[int], entity: int | None, from_numbers: bool
) -> Iterator[list[int]]:
    """Candidates from the strongest evidence to the weakest. Those in one list are rivals."""
    names = [folded(name) for name in table.columns.names]
    named = [column for word in _TIME_NAMES for column in spare if names[column] == word]
    named = [column for column in named if _holds(table, column, looks_like_time) or table.sample.empty]
    dated = [column for column in spare[:_LEADING] if _holds(table, column, looks_like_date)]
    # The date of the download is the same in every row.
    varying = any(table.sample[column].nunique() > 1 for column in named)
    stamps = [
        column
        for column in dated
        if "updat" in names[column] or (varying and table.sample[column].nunique() == 1)
    ]
    # 2 001 may be a year that a spreadsheet has formatted, or just a number.
    grouped = [column for column in dated if _holds_text(table, column, GROUPED_YEAR)]
    dated = [column for column in dated if column not in stamps + grouped]
    yield from ([column] for column in named if column in dated)
    yield dated

    numbered = [column for column in spare[:_LEADING] if from_numbers and names[column]]
    hinted = [
        column
        for column in numbered
        if TIME_IN_NAME.search(names[column]) or role_in_time(names[column]) is not None
        if column not in named and "updat" not in names[column]
        if _spells_dates(table, column, entity is not None) or _are_days(table, column)
        if _tells_rows_apart(table, column, entity)
    ]
    if hinted and not (named and _tells_rows_apart(table, named[0], entity)):
        yield hinted
    yield from ([column, *hinted] for column in named)

    unnamed = unnamed_times(table, spare, with_index=True)
    spelled = [column for column in numbered if _spells_dates(table, column, entity is not None)]
    # Row numbers may lie in the range of years, but they seldom spell valid months or days.
    packed = [column for column in unnamed + spelled if _are_packed(table, column)]
    yield [column for column in packed if column in unnamed or _tells_rows_apart(table, column, entity)]
    yield unnamed + spelled
    yield grouped
    yield stamps


def _are_packed(table: Table, column: int) -> bool:
    numbers = _numbers(table, column)
    return not are_years(numbers) and np.isfinite(numbers).all() and as_dates(numbers) is not None


def _tells_rows_apart(table: Table, column: int, entity: int | None) -> bool:
    keys = [column] if entity is None else [column, entity]
    rows = table.sample[table.sample[column].map(cell_text).astype(str).map(looks_like_time).astype(bool)]
    return len(rows) > 0 and not rows.duplicated(keys).any()


def _differ(table: Table, first: int, second: int) -> bool:
    """Whether two columns of times put the rows in different orders, or are numbers for different years."""
    texts = table.sample[[first, second]].map(cell_text)
    texts = texts[texts.map(looks_like_time).all(axis=1)]
    if len(texts) < 2:
        return False
    try:
        one, other = (parse_times(pd.Index(texts[at].tolist()), Reading(), Log(), str) for at in texts)
    except InputError:
        return False
    if table.columns.names[first] == "" and are_years(one) and are_years(other):
        return not one.equals(other)
    return not np.array_equal(one.argsort(kind="stable"), other.argsort(kind="stable"))


def _numbers(table: Table, column: int) -> pd.Index:
    """The numbers in a column's first cells, if most are numbers. Notes may follow a short table."""
    cells = sampled(table, column)
    numbers = pd.to_numeric(pd.Index([ungrouped(cell) for cell in cells], object), errors="coerce").dropna()
    return numbers if 2 * len(numbers) > len(cells) else numbers[:0]


def _are_days(table: Table, column: int) -> bool:
    """Whether numbers are dates such as 20201231, or moments counted from 1970 as Unix does."""
    numbers = _numbers(table, column)
    if not len(numbers) or not np.isfinite(numbers).all():
        return False
    if isinstance(as_dates(numbers), pd.DatetimeIndex):
        return True
    # Sums of money may be as large as Unix times, but do not fall on whole minutes.
    moments = epoch_dates(numbers)
    named = re.search("timestamp|epoch|unix", folded(table.columns.names[column]))
    return moments is not None and bool(named or (len(moments) > 2 and moments.equals(moments.floor("min"))))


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
    calendar = None if dates is None else calendar_of(dates)
    if calendar is None:
        return False
    # By chance, other numbers are often in the range of years, but seldom valid months or days.
    if are_years(distinct):
        return calendar.step in (1, 2, 4, 5, 10) and calendar.length <= 1.5 * len(distinct)
    return len(distinct) >= 8 or calendar.length <= 2 * len(distinct)


def holds_years(table: Table, column: int) -> bool:
    numbers = _numbers(table, column)
    return len(numbers) > 0 and are_years(numbers)


def has_times(table: Table, columns: Sequence[int], time: Any) -> bool:
    """Whether time runs down one of these columns."""
    names = table.columns.names
    words = {*_TIME_NAMES, folded(key_name(time) or "date")}
    for column in [*columns[:_LEADING], *([] if table.index is None else [table.index])]:
        named = folded(names[column]) in words
        if named and _holds(table, column, looks_like_time):
            return True
        if _holds(table, column, looks_like_date) and table.sample[column].nunique() > len(table.sample) / 2:
            return column in (0, table.index) or "updat" not in folded(names[column])
        if column in (0, table.index) and _spells_dates(table, column):
            return True
    return False


def sampled(table: Table, column: int) -> list[str]:
    """A column's first cells, but for those that are missing."""
    cells = (str(cell).strip() for cell in table.sample[column] if pd.isna(cell) is not True)
    return [cell for cell in cells if cell.lower() not in MISSING]


def _holds(table: Table, column: int, test: Callable[[str], bool]) -> bool:
    dtype = table.sample[column].dtype
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return True
    if dtype.kind in "biuf":
        return test is looks_like_time and not table.sample.empty
    cells = sampled(table, column)
    return 2 * sum(map(test, cells)) > len(cells) or (len(cells) < 8 and any(map(test, cells)))


def _holds_text(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    cells = sampled(table, column)
    return 2 * sum(pattern.fullmatch(cell_text(cell)) is not None for cell in cells) > len(cells)


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column holds the row numbers that pandas and R write beside a table."""
    cells = sampled(table, column)
    return all(cell.isdigit() and int(cell) < 1500 for cell in cells[:5])
