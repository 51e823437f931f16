"""Several tables on one time axis."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.memory import require, size_text
from tvpdist.panel.calendars import are_four_weekly, calendar_of
from tvpdist.panel.layout import Label, counted
from tvpdist.panel.periods import are_moved_midnights, frequency_of
from tvpdist.panel.timeline import Timeline, comparable, is_ordered_kind, span_text, time_text, timeline
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.records import Records
from tvpdist.readers.repeats import repeat_advice
from tvpdist.readers.roles import PRESENT
from tvpdist.readers.table import Table

LARGEST_WIDE_FILE = 2_000_000_000
MOST_WIDE_VALUES = 200_000_000


def refuse_large(table: Table, values: int, size: int = 0) -> None:
    remedy = "larger data can be long (one row per entity and period), or Zarr or Dask arrays"
    if size > LARGEST_WIDE_FILE:
        raise InputError(
            f"{table.name} has {size_text(size)}, over the limit of {size_text(LARGEST_WIDE_FILE)} "
            f"for a wide table; {remedy}"
        )
    if values > MOST_WIDE_VALUES:
        raise InputError(f"{table.name} is over the limit of {MOST_WIDE_VALUES:,} values; {remedy}")


class Wide:
    """A table with one row per period, held in memory."""

    def __init__(self, records: Records, after: pd.Index | None) -> None:
        self.records = records
        table = records.part.table
        batches = []
        count = 0
        refuse_large(table, 0, table.size)
        for batch in records:
            batches.append(batch)
            count += batch.values.size
            refuse_large(table, count)
        self.rows, _, self.codes, self.values = map(np.concatenate, zip(*batches, strict=True))
        if (recoded := records.keep_one_frequency()) is not None:
            kept = recoded[self.codes] >= 0
            self.rows = self.rows[kept]
            self.codes = recoded[self.codes[kept]]
            self.values = self.values[kept]
        if records.merge_spellings(self._cells, self.values.shape[1], after):
            # An outer join of series that date their months differently has a row for each spelling.
            periods = records.times().asi8[self.codes]
            firsts = np.unique(periods, return_index=True)[1]
            self.values = pd.DataFrame(self.values).groupby(periods).first().to_numpy()
            self.rows = self.rows[firsts]
            self.codes = self.codes[firsts]

    def _cells(self) -> Iterator[tuple[Ints, Ints]]:
        for column, name in enumerate(self.records.part.values):
            if name != PRESENT:
                codes = self.codes[~np.isnan(self.values[:, column])]
                yield np.full(len(codes), column), codes


def common_timeline(
    readers: Sequence[Records], ys: Sequence[Label], reading: Reading, log: Log, after: pd.Index | None
) -> tuple[Timeline, list[Ints]]:
    """The periods of the tables that hold a y, and for each table the period of each code, or -1."""
    given = [reader.times() for reader in readers]
    times = _alike(given, after)
    wanted = set(ys)
    leading = [
        index
        for index, reader in zip(times, readers, strict=True)
        if not wanted.isdisjoint(reader.part.values)
    ]
    distinct = leading[0].append(leading[1:]).unique() if len(leading) > 1 else leading[0].unique()
    line = timeline(distinct, reading.gaps)
    places = [line.time.get_indexer(index) for index in times]
    for index, found, reader in zip(times, places, readers, strict=True):
        name = reader.part.table.name
        if (found < 0).all():
            raise InputError(
                f"{name} ({span_text(index.sort_values())}) has no time in common with the data for y "
                f"({span_text(line.time)})"
            )
        if (found < 0).any():
            log.note(
                f"{name}: skipped {counted(int((found < 0).sum()), 'period')} that the data for y do not "
                "have."
            )
    if len(readers) > 1:
        _warn_of_unlike_times([reader.part.table.name for reader in readers], given, log)
    for sentence in line.notes:
        log.note(sentence)
    return line, places


def _warn_of_unlike_times(names: Sequence[str], times: Sequence[pd.Index], log: Log) -> None:
    for name, index in zip(names, times, strict=True):
        if are_moved_midnights(index):
            log.warn(
                f"{name} has times such as {index[0]}, which look like local midnights converted to UTC, "
                "and so fall on the day before; convert them back to their time zone before joining"
            )
    known = {frequency_of(index): name for name, index in zip(names, times, strict=True)}
    if len(known.keys() - {None}) > 1:
        each = " and ".join(f"{name} is {frequency}" for frequency, name in known.items() if frequency)
        log.warn(
            f"{each}; they were joined on the dates that coincide, and nothing was summed or averaged. "
            "Bring them to one frequency first, unless that is what you mean"
        )


def _alike(times: list[pd.Index], after: pd.Index | None) -> list[pd.Index]:
    """Times of several tables in one form: the model's, or else the coarsest among them."""
    if len(times) == 1:
        return times
    if after is not None:
        return [comparable(index, after) for index in times]
    if all(isinstance(index, pd.DatetimeIndex) for index in times):
        # One file may date a month by its first day and another by its last.
        steps = {_months_apart(index) for index in times}
        union = times[0].tz_localize(None).append([index.tz_localize(None) for index in times[1:]]).unique()
        for step, frequency in ((1, "M"), (3, "Q"), (12, "Y")):
            if steps == {step} and not union.to_period(frequency).is_unique:
                return [index.tz_localize(None).to_period(frequency) for index in times]
    model = min(times, key=lambda index: (isinstance(index, pd.DatetimeIndex), not is_ordered_kind(index)))
    return [comparable(index, model) for index in times]


def _months_apart(times: pd.DatetimeIndex) -> int | None:
    if are_four_weekly(times.unique()):
        return None
    months = times.unique().sort_values().tz_localize(None).to_period("M")
    calendar = calendar_of(months) if months.is_unique and len(months) > 1 else None
    return None if calendar is None else calendar.step


def side_by_side(
    tables: Sequence[tuple[Wide, Ints]], variables: Sequence[Label], time: pd.Index, log: Log
) -> Floats:
    """The variables (T, n) from wide tables, each with the periods of its codes."""
    require(
        8 * len(time) * len(variables),
        None,
        "the table, with its absent periods,",
        "look for a mistyped time",
    )
    values = np.full((len(time), len(variables)), np.nan)
    given = np.zeros(values.shape, bool)
    column_of = {name: column for column, name in enumerate(variables)}
    for wide, places in tables:
        part = wide.records.part
        periods = places[wide.codes]
        kept = periods >= 0
        periods = periods[kept]
        rows = wide.rows[kept]
        twice = pd.Index(periods).duplicated()
        if twice.any():
            period = periods[twice.argmax()]
            first, second = rows[periods == period][:2]
            raise InputError(
                f"{part.table.name} has more than one row for {time_text(time[period])} ({part.table.unit}s "
                f"{first} and {second}){repeat_advice(part, (first, second))}"
            )
        cells: Any = np.ix_(periods, [column_of[name] for name in part.values])
        new = wide.values[kept]
        clash = given[cells] & ~((values[cells] == new) | (np.isnan(values[cells]) & np.isnan(new)))
        if clash.any():
            row, column = np.argwhere(clash)[0]
            raise InputError(
                f"{wide.records.place(rows[row])}: {list(part.values)[column]!r} at "
                f"{time_text(time[periods[row]])} has another value in an earlier file; rename or remove one "
                "of the two columns"
            )
        values[cells] = new
        given[cells] = True
    lacking = ~given.all(axis=1) & given.any(axis=1)
    if lacking.any():
        log.note(
            f"Some files have no row for {counted(int(lacking.sum()), 'period')}, from "
            f"{time_text(time[lacking.argmax()])}; their columns count as missing there."
        )
    return values
