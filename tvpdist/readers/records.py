"""The rows of a table as numbers: a code for the entity, a code for the time, and the values."""

import re
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_string_dtype

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, as_label, counted
from tvpdist.panel.periods import Cells, are_counters, frequency_of, merged, months_in_period
from tvpdist.panel.timeline import MOST_PERIODS, is_ordered_kind, span_text
from tvpdist.readers.dates import in_named_unit, parse_times, serial_dates
from tvpdist.readers.frequencies import one_frequency
from tvpdist.readers.names import cell_text, folded, trimmed
from tvpdist.readers.numbers import NumberReader
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.roles import Part
from tvpdist.readers.shapes import time_index
from tvpdist.readers.spellings import looks_like_date, looks_like_time

MOST_EQUATIONS = 2_000_000
_UNITS = {"week": "ISO weeks, dated by their Mondays", "quarter": "quarters", "unix": "Unix time, in UTC"}


class Codes:
    """Numbers for the distinct values of a column, in order of first appearance, across batches."""

    def __init__(self, what: str, most: int) -> None:
        self.first_rows: list[int] = []
        self._codes: dict[Any, int] = {}
        self._batches: list[pd.Index] = []
        self._what = what
        self._most = most

    @property
    def values(self) -> pd.Index:
        self._batches = [self._batches[0].append(self._batches[1:])]
        return self._batches[0]

    def of(self, column: pd.Series) -> Ints:
        # Arrow looks text up much faster, but hashes all that is known for every batch.
        in_arrow = isinstance(column.array, pd.arrays.ArrowExtensionArray) and is_string_dtype(column.dtype)
        if not in_arrow or not 0 < len(self._codes) <= 4 * len(column):
            return self._looked_up(column)
        cells = pa.array(column)
        known = pa.array(self.values.astype(column.dtype))
        codes = pc.index_in(cells, known).fill_null(-1).to_numpy().astype(np.int64)
        new = codes < 0
        if new.any():
            codes[new] = self._looked_up(column[new])
        return codes

    def _looked_up(self, column: pd.Series) -> Ints:
        local, distinct = pd.factorize(column)
        if isinstance(distinct, pd.CategoricalIndex):
            distinct = distinct.astype(distinct.categories.dtype)
        keys = distinct.to_numpy(object)
        codes = np.fromiter(map(self._codes.get, keys, repeat(-1)), np.int64, len(keys))
        new = codes < 0
        if new.any():
            codes[new] = len(self._codes) + np.arange(new.sum())
            self._codes.update(zip(keys[new], codes[new].tolist(), strict=True))
            self._batches.append(distinct[new])
            self.first_rows += column.index[np.unique(local, return_index=True)[1][new]].tolist()
            if len(self._codes) > self._most:
                raise InputError(f"the table has more than {self._most:,} {self._what}, which is the limit")
        return codes[local]


class Batch(NamedTuple):
    rows: Ints
    entities: Ints
    times: Ints
    values: Floats


class Records:
    """One pass over a table. What the codes stand for is known once it is over."""

    def __init__(self, part: Part, reading: Reading, log: Log) -> None:
        self.part = part
        self._reading = reading
        self._log = log
        self.start = 0
        """The time of the first row, in a table without times."""
        self._times = Codes("times", MOST_PERIODS)
        self._entities = Codes("entities", MOST_EQUATIONS)
        self.periods: pd.Index | None = None
        """The times, once their several spellings have been found to name months, quarters or years."""

    def place(self, row: int) -> str:
        return f"{self.part.table.name}, {self.part.table.unit} {row}"

    def __iter__(self) -> Iterator[Batch]:
        part = self.part
        table = self.part.table
        chosen = [column for name, column in part.values.items() if name not in part.coders]
        twins = _second_times(part)
        keys = [column for column in (part.time, part.entity) if column is not None]
        others = table.sample.drop(columns=keys).iloc[:, :200].to_numpy(object).ravel()
        numbers = NumberReader(
            self._reading, self._log, table.separator, [c for c in others if isinstance(c, str)]
        )
        count = empty = 0
        for frame in table.batches(
            list(dict.fromkeys([*keys, *part.values.values(), *twins])), part.time, part.entity
        ):
            rows = frame.index.to_numpy()

            def where(row: int, column: int, rows: Ints = rows) -> str:
                return f"{self.place(rows[row])}, {table.across} {table.columns.names[chosen[column]]!r}"

            values = numbers.read(frame[chosen], where)
            unplaced = frame[keys].isna().to_numpy()
            if unplaced.any():
                lost = unplaced.any(axis=1)
                faulty = lost & ~np.isnan(values).all(axis=1)
                if faulty.any():
                    what = "time" if unplaced[faulty.argmax(), 0] else "entity"
                    raise InputError(f"{self.place(rows[faulty.argmax()])}: the {what} is missing")
                empty += int(lost.sum())
                frame = frame[~lost]
                rows = rows[~lost]
                values = values[~lost]
            if len(rows):
                twins = [column for column in twins if self._agrees(frame, column)]
                if part.coders:
                    plain = iter(values.T)
                    coded = {name: code(frame[part.values[name]]) for name, code in part.coders.items()}
                    values = np.column_stack([coded[n] if n in coded else next(plain) for n in part.values])
                times = (
                    count + np.arange(len(rows)) if part.time is None else self._times.of(frame[part.time])
                )
                entities = (
                    np.zeros_like(times) if part.entity is None else self._entities.of(frame[part.entity])
                )
                count += len(rows)
                yield Batch(rows, entities, times, values)
        if not count:
            raise InputError(f"{table.name} has no rows")
        if empty:
            self._log.note(f"{table.name}: skipped {counted(empty, 'empty row')}.")
        self._count = count

    def _agrees(self, frame: pd.DataFrame, twin: int) -> bool:
        """Whether a second column of dates has those of the first; a warning if not."""
        names = self.part.table.columns.names
        time = self.part.time or 0
        for row, first, second in zip(frame.index, frame[time], frame[twin], strict=True):
            if first != second and cell_text(second) not in ("", cell_text(first)):
                self._log.warn(
                    f"{self.place(row)}: column {twin + 1} ({names[twin]!r}) has {cell_text(second)}, "
                    f"but the row's time is {cell_text(first)}. If the columns to its right have their own "
                    "dates, they are misdated: give them as a second table"
                )
                return False
        return True

    def times(self) -> pd.Index:
        """The time of each code. Two codes may be two spellings of one time."""
        codes = self._times
        part = self.part
        if self.periods is not None:
            return self.periods
        if part.time is None:
            return pd.RangeIndex(self.start, self.start + self._count)
        table = part.table
        values = codes.values
        if part.time == table.index:
            if isinstance(table.labels, pd.DatetimeIndex) and values.equals(table.labels):
                return table.labels  # with its frequency
            if not is_ordered_kind(values) and not looks_like_time(str(values[0])):
                return time_index(values, "the table")
        name = table.columns.names[part.time]
        if self._reading.date_format is None and (known := self._in_known_unit(values, name)) is not None:
            return known
        times = parse_times(values, self._reading, self._log, self._place_of_time)
        if table.untyped and "date" in folded(name) and (days := serial_dates(times)) is not None:
            dates = span_text(days.sort_values())
            self._log.note(f"{table.name}: read the times as a spreadsheet's day numbers, {dates}.")
            return days
        could_number_rows = name == "" and part.time != table.index and part.entity is None
        if could_number_rows and are_counters(times) and not times.is_monotonic_increasing:
            self._log.warn(
                f"{table.name}: the rows were sorted by the unnamed column ({times[0]}, {times[1]}, ...), "
                "which was taken for their times; if it only numbers them, remove it"
            )
        return times

    def _in_known_unit(self, values: pd.Index, name: Any) -> pd.Index | None:
        """Digits in the unit that the column's name gives them or, in later data, that the model's had."""
        after = self.part.after
        earlier = self._log.earlier.get("unit")
        if after is not None and are_counters(after) and after[-1] >= 10**5:
            # The model's times are numbers that only look like dates, and so are these.
            numbers = pd.to_numeric(values.astype(object), errors="coerce")
            if numbers.dtype.kind in "iu":
                return numbers
        if after is not None and earlier is None:
            return None
        found = in_named_unit(values, name, earlier)
        if found is None:
            return None
        unit, times = found
        self._log.settle("unit", unit)
        if times.dtype.kind not in "iu":
            self._log.note(f"{self.part.table.name}: read the times as {_UNITS[unit]}.")
        return times

    def keep_one_frequency(self) -> Ints | None:
        """Choose among years, quarters and months in one column. Returns each code's new one, or -1."""
        name = self.part.table.name
        wanted = self._reading.frequency
        if self.part.time is None:
            return None
        if chosen := one_frequency(self._times.values, self._reading, self._log, self._place_of_time, name):
            kept, self.periods = chosen
            return np.where(kept, np.cumsum(kept) - 1, -1)
        found = frequency_of(self.times()) if wanted and self.part.after is None else None
        if found not in (None, wanted):
            raise InputError(
                f"{name} is {found} throughout; frequency only chooses among the rows of a table that has "
                "several, and nothing is summed or averaged"
            )
        return None

    def _place_of_time(self, code: int) -> str:
        return self.place(self._times.first_rows[code])

    def merge_spellings(self, cells: Cells, count: int, after: pd.Index | None) -> bool:
        """Make one period of the dates by which `count` series name it; see `periods.merged`."""
        known = None if after is None else months_in_period(after)
        self.periods = self.times()
        periods = merged(self.periods, cells, count, known) if after is None or known else None
        if periods is not None:
            self.periods = periods
            unit = {"M": "month", "Q": "quarter", "Y": "year"}[periods.freqstr[0]]
            self._log.note(f"{self.part.table.name}: the dates within a {unit} were taken as one period.")
        return periods is not None

    def entities(self) -> list[Label]:
        """The name of each code, without padding. Whole numbers are numbers, as pandas would read them."""
        names = list(map(_entity_name, self._entities.values.tolist()))
        if "" in names:
            raise InputError(f"{self.place(self._entities.first_rows[names.index('')])}: the entity is empty")
        if not self.part.table.untyped:
            return names
        whole = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", str(name)) for name in names)
        return list(map(int, names)) if whole else names


def _second_times(part: Part) -> list[int]:
    """Further columns of dates that may belong to the variables on their right: tables side by side."""
    table = part.table
    time = part.time
    used = sorted(part.values.values())
    if time is None or part.entity is not None or not used:
        return []
    words = {*folded(table.columns.names[time]).split(), "date"}
    found = []
    for column in sorted(set(range(time + 2, used[-1])).difference(used)):
        name = folded(table.columns.names[column])
        if name and not any(word in name for word in words):
            continue
        cells = [text for text in map(cell_text, table.sample[column]) if text]
        distinct = len(cells) == len(set(cells))
        if distinct and 2 * sum(map(looks_like_date, cells)) > len(cells):
            found.append(column)
    return found


def _entity_name(value: Any) -> Label:
    if isinstance(value, str):
        return trimmed(value)
    return int(value) if isinstance(value, float) and value.is_integer() else as_label(value)
