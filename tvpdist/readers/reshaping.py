"""Tables made from tables: some of the rows, several columns as one key, or header rows as entities."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, listed
from tvpdist.panel.periods import are_counters, are_years
from tvpdist.readers.dates import joined_time, time_roles
from tvpdist.readers.names import Columns, cell_text, folded
from tvpdist.readers.query import JOINER, Key, Query, key_name, several
from tvpdist.readers.reading import Log
from tvpdist.readers.roles import refuse_absent
from tvpdist.readers.table import SAMPLE_ROWS, Table
from tvpdist.readers.time_column import has_times, holds_years

Frames = Iterator[pd.DataFrame]

_PARTS = ("year", "quarter", "month", "day")
_WHOLES = ({"year", "quarter"}, {"year", "month"}, {"year", "month", "day"})


def selected(tables: list[Table], where: Mapping[str, Sequence[str]], required: bool) -> list[Table]:
    """Only the rows with these values. A table without one of the columns is not selected by it."""
    if required:
        refuse_absent(list(where), tables)
    for name, values in where.items():
        columns = [table.columns.find(name) for table in tables]
        tables = [
            table if column is None else _rows_with(table, column, values)
            for table, column in zip(tables, columns, strict=True)
        ]
    return tables


def _rows_with(table: Table, column: int, values: Sequence[str]) -> Table:
    wanted = set(map(_as_number, values))
    seen = dict[str, None]()

    def kept(read: Callable[..., Frames], columns: list[int], *keys: int | None) -> Frames:
        for frame in read(list(dict.fromkeys([*columns, column])), *keys):
            codes, distinct = pd.factorize(frame[column], use_na_sentinel=False)
            texts = list(map(cell_text, distinct))
            seen.update(dict.fromkeys(texts[:100]))
            chosen = np.array([_as_number(text) in wanted for text in texts], bool)[codes]
            if chosen.any():
                yield frame.loc[chosen, columns]

    sample = []
    for frame in kept(table.raw, list(range(len(table.columns.names)))):
        sample.append(frame.head(SAMPLE_ROWS))
        if sum(map(len, sample)) >= SAMPLE_ROWS:
            break
    if not sample:
        raise InputError(
            f"{table.name} has no row in which {table.columns.names[column]!r} is {listed(values)}; "
            f"it has {listed(filter(None, seen))}"
        )
    return replace(
        table,
        sample=pd.concat(sample).head(SAMPLE_ROWS),
        batches=partial(kept, table.batches),
        cells=partial(kept, table.raw),
        used=table.used | ({column} if len(values) == 1 else set()),
    )


def _as_number(text: str) -> str | float:
    """1, 01 and 1.0 are one value, whether they come as numbers or as text."""
    return float(text) if re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?", text) else text


def with_keys(tables: list[Table], query: Query) -> list[Table]:
    """The tables with a column for each key that is made of several of their columns."""
    refuse_absent([name for key in query.keys if isinstance(key, list) for name in key], tables)
    return [_with_keys(table, query) for table in tables]


def _with_keys(table: Table, query: Query) -> Table:
    named = query.time is not None and all(
        table.columns.find(name) is not None for name in several(query.time)
    )
    time = query.time if named else _implied_time(table, query)
    for key, is_time in ((query.entity, False), (time, True)):
        found = [table.columns.find(name) for name in several(key)]
        columns = [column for column in found if column is not None]
        if len(found) < 2 or not columns:
            continue
        refuse_absent(several(key), [table])
        join: Callable[[Sequence[str]], str] = JOINER.join
        if is_time:
            top = next(table.raw(columns), table.sample) if table.sample.empty else table.sample
            cells = [list(map(cell_text, top[column])) for column in columns]
            roles = time_roles(several(key), cells)
            join = partial(joined_time, list(roles))
            columns = [columns[at] for at in roles.values()]
        table = _with_column(table, key_name(key), columns, join)
    return table


def _implied_time(table: Table, query: Query) -> Key:
    """Columns named year and month, or the like, if the table has no other times and needs them all."""
    names = table.columns.names
    sample = table.sample
    parts = {folded(name): at for at, name in enumerate(names[:40]) if folded(name) in _PARTS}
    undated = query.after is not None and are_counters(query.after)
    if undated or set(parts) not in _WHOLES or not holds_years(table, parts["year"]):
        return None
    if has_times(table, [at for at in range(len(names[:40])) if at not in parts.values()], None):
        return None
    entity = [at for name in several(query.entity) if (at := table.columns.find(name)) is not None]
    rows = sample[sample[parts["year"]].map(cell_text).str.removesuffix(".0").str.isdigit()]
    needed = (
        rows.duplicated([*entity, parts["year"]]).any() if query.after is None else not are_years(query.after)
    )
    if not needed or rows.duplicated([*entity, *parts.values()]).any():
        return None
    return [names[at] for at in parts.values()]


def with_split_labels(table: Table) -> Table:
    """Eurostat packs the labels of a series into one column, with a name such as `unit,geo\\time`."""
    packed = re.fullmatch(r"([^\\]+)\\(?i:time(_period)?)", "".join(map(str, table.columns.names[:1])))
    if packed is None:
        return table
    for at, name in enumerate(packed[1].split(",")):
        table = _with_column(table, name, [0], partial(_field, at))
    return table


def _field(at: int, cells: Sequence[str]) -> str:
    return "".join(cells[0].split(",")[at : at + 1])


def _with_column(table: Table, name: Any, sources: list[int], make: Callable[[Sequence[str]], str]) -> Table:
    """A column made from the text of others. As a key, it is known in the file by the first of them."""
    new = len(table.columns.names)

    def made(frame: pd.DataFrame) -> pd.DataFrame:
        codes = np.zeros(len(frame), np.int64)
        for source in sources:
            source_codes, distinct = pd.factorize(frame[source], use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + source_codes)[0]
        firsts = frame[sources].iloc[np.unique(codes, return_index=True)[1]]
        rows = (list(map(cell_text, row)) for row in firsts.itertuples(index=False))
        values = np.array([make(row) if all(row) else None for row in rows], object)
        return pd.concat([frame, pd.Series(values[codes], frame.index, object, new)], axis=1)

    def extended(read: Callable[..., Frames], columns: list[int], *keys: int | None) -> Frames:
        needed = list(dict.fromkeys([*(column for column in columns if column != new), *sources]))
        for frame in read(needed, *(sources[0] if key == new else key for key in keys)):
            yield made(frame)[columns]

    return replace(
        table,
        columns=Columns([*table.columns.names, name], table.name),
        sample=made(table.sample),
        batches=partial(extended, table.batches),
        cells=partial(extended, table.raw),
        used=table.used | set(sources),
    )


def with_levels_as_entities(table: Table, query: Query, log: Log) -> tuple[Table, Key]:
    """A table with several header rows as a long one, if variables are asked for from one of those rows.

    What the other rows name, such as tickers, are then the entities. Also returns their column's name.
    """
    entity = query.entity
    levels = table.levels
    if not levels or any(table.columns.find(name) is not None for name in several(entity)):
        return table, entity
    asked = {
        folded(name) for name in query.variables if entity is not None or table.columns.find(name) is None
    }
    hits = [len(asked.intersection(map(folded, names.values()))) for _, names in levels]
    if not any(hits):
        return table, entity
    at = hits.index(max(hits))
    _, variables = levels[at]
    others = levels[:at] + levels[at + 1 :]
    owners = {column: JOINER.join(names[column] for _, names in others) for column in variables}
    if len(set(owners.values())) == 1 and folded(entity) not in (folded(others[0][0]), "series"):
        names = [variables.get(column, name) for column, name in enumerate(table.columns.names)]
        return replace(table, columns=Columns(names, table.name)), entity
    ys = [name for name in query.ys if folded(name) in map(folded, variables.values())]
    if entity is None and (renamed := _named_singly(table, variables, owners, asked)) is not None:
        return renamed, entity
    if ys:
        with_y = {owners[column] for column, name in variables.items() if folded(name) in map(folded, ys)}
        owners = {column: owner for column, owner in owners.items() if owner in with_y}
    equations = listed(dict.fromkeys(owners.values()), 3)
    if len(ys) > 1 and entity is None:
        raise InputError(
            f"{table.name} has several header rows, and each of {equations} is an equation; "
            f"name one y, not {listed(ys)}"
        )
    if entity is None:
        entity = others[0][0] or "series"
        log.note(f"{table.name} has several header rows; {equations} are the equations.")
    return _stacked(table, key_name(entity), variables, owners), entity


def _named_singly(
    table: Table, variables: dict[int, str], owners: dict[int, str], asked: set[str]
) -> Table | None:
    """The table under the names in one header row, if those asked for are just names of single columns."""
    counts = Counter(map(folded, variables.values()))
    chosen = [column for column, name in variables.items() if folded(name) in asked]
    single = all(counts[folded(variables[column])] == 1 for column in chosen)
    held = Counter(owners[column] for column in chosen)
    if not single and max(held.values()) >= len(asked.intersection(counts)):
        return None
    names = list(table.columns.names)
    for column in chosen:
        if counts[folded(variables[column])] == 1:
            names[column] = variables[column]
    return replace(table, columns=Columns(names, table.name))


def _stacked(table: Table, entity: Label, variables: dict[int, str], owners: dict[int, str]) -> Table:
    """The columns are those that have one name, then the variables, then the entity."""
    plain = [column for column in range(len(table.columns.names)) if column not in variables]
    places = {name: at for at, name in enumerate(dict.fromkeys(variables.values()), len(plain))}
    last = len(plain) + len(places)
    sources = dict[str, dict[int, int]]()
    for column, owner in owners.items():
        sources.setdefault(owner, dict(enumerate(plain)))[places[variables[column]]] = column

    def stacked(frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
        frames = []
        for owner, source_of in sources.items():
            present = [column for column in columns if column in source_of]
            frames.append(frame[[source_of[column] for column in present]].set_axis(present, axis=1).copy())
            frames[-1][last] = owner
        return pd.concat(frames).reindex(columns=columns)

    def batches(columns: list[int], time: int | None, _: int | None) -> Frames:
        needed = {
            source_of[column] for source_of in sources.values() for column in columns if column in source_of
        }
        for frame in table.batches(sorted(needed), None if time is None else plain[time], None):
            yield stacked(frame, columns)

    return replace(
        table,
        columns=Columns([*(table.columns.names[column] for column in plain), *places, entity], table.name),
        sample=stacked(table.sample, list(range(last + 1))).head(max(len(table.sample), 1)),
        batches=batches,
        cells=None,
        index=None if table.index is None else plain.index(table.index),
        labels=None,
        levels=(),
    )
