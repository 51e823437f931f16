"""Tables in which time runs across: a column for each period, or for each month beside a column of years."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, counted, listed, repeated
from tvpdist.readers.header import REMARK
from tvpdist.readers.joining import refuse_large
from tvpdist.readers.names import Columns, cell_text, folded
from tvpdist.readers.numbers import looks_like_number
from tvpdist.readers.query import JOINER, Query, key_name
from tvpdist.readers.reading import Log, Reading, option
from tvpdist.readers.repeats import telling_apart
from tvpdist.readers.spellings import part_of_year, period_in_name
from tvpdist.readers.table import BATCH_CELLS, SAMPLE_ROWS, Table
from tvpdist.readers.time_column import has_times, holds_years

#: Columns that name a series less well than others do.
_CODES = re.compile(r"\b(code|iso\d?|id|notes?)\b")
_TOTAL = re.compile(r"(grand )?totals?|sum(me)?|gesamt", re.I)


def by_rows(tables: list[Table], query: Query, reading: Reading, log: Log) -> list[Table]:
    """The tables with time running down. Values that their table does not name may be asked for as y."""
    if reading.periods == "rows":
        return tables
    forced = reading.periods == "columns"
    turned = []
    for table in tables:
        turned.append(_from_periods(table, query, forced, log) or _from_grid(table, query, forced, log))
    if forced and not any(turned) and query.after is None:
        raise InputError(
            f"periods is 'columns', but the columns of {tables[0].name} do not name periods: "
            f"{listed(tables[0].columns.names)}"
        )
    tables = [new or old for new, old in zip(turned, tables, strict=True)]
    unmet = [name for name in query.ys if all(table.columns.find(name) is None for table in tables)]
    asked = set(map(folded, query.variables))
    for at, table in enumerate(tables):
        if len(unmet) == 1 and table.anonymous and folded(table.columns.names[-1]) not in asked:
            log.note(f"{table.name} holds one variable, which was taken for {unmet[0]!r}.")
            names = [*table.columns.names[:-1], unmet.pop()]
            tables[at] = replace(table, columns=Columns(names, table.name))
    return tables


def _period_columns(table: Table, query: Query, forced: bool) -> dict[int, str]:
    """The columns named by periods, if they make up the table and time does not run down it."""
    names = table.columns.names
    if not forced and not any(map(period_in_name, map(str, names[:: len(names) // 40 + 1]))):
        return {}
    periods = {at: text for at, name in enumerate(names) if (text := period_in_name(str(name)))}
    if periods and len(table.sample):
        periods = _with_parts(periods, table.sample.iloc[0])
    if forced:
        return periods
    others = [at for at in range(len(names)) if at not in periods]
    numbers = [at for at in others if names[at] != "" and not _is_label(table.sample[at])]
    asked = set(map(folded, query.variables))
    if (
        len(periods) < (1 if query.after is not None else 2)
        or len(numbers) > max(len(periods) / 4, min(len(periods), 4))
        or any(folded(names[at]) in asked for at in periods)
        or has_times(table, others, query.time)
    ):
        return {}
    return periods


def _with_parts(years: dict[int, str], below: pd.Series) -> dict[int, str]:
    """A second header row may name the quarters or months of each year."""
    parts = {
        at: part for at, cell in below.items() if at >= min(years) and (part := part_of_year(cell_text(cell)))
    }
    if len(parts) < 2 or not set(years) <= set(parts) or not all(map(str.isdigit, years.values())):
        return years
    # A year heads the columns up to the next year.
    return {at: years[max(start for start in years if start <= at)] + part for at, part in parts.items()}


def _warn_of_stubs(table: Table, query: Query, log: Log) -> None:
    """Warn of columns such as gdp2000, gdp2001, pop2000, in a table without times."""
    names = table.columns.names[:200]
    stubs = [name for name in names if re.fullmatch(r"\D{2,}(19|20)\d\d", str(name))]
    if (
        len(stubs) > max(2, len(names) / 2)
        and not query.ys
        and not has_times(table, range(len(names)), query.time)
    ):
        log.warn(
            f"{table.name} seems to have a column per variable and year ({listed(stubs, 3)}), but they "
            f"were read as series; reshape it with pandas.wide_to_long, or set {option('periods', 'rows')}"
        )


def _from_periods(table: Table, query: Query, forced: bool, log: Log) -> Table | None:
    periods = _period_columns(table, query, forced)
    if not periods:
        _warn_of_stubs(table, query, log)
        return None
    names = table.columns.names
    times = list(periods.values())
    if twice := repeated(times):
        raise InputError(
            f"{table.name} has a column per period, but more than one for {listed(twice)}; remove those that "
            "are not wanted"
        )
    others = [at for at in range(len(names)) if at not in periods and names[at] != ""]
    others = [at for at in others if at not in table.used or "\\" not in str(names[at])]  # packed labels
    others += [at for at, name in enumerate(names) if name == "" and _is_label(table.sample[at], blank=False)]
    if not others and not forced and all(map(str.isdigit, times)):
        log.warn(
            f"{table.name} has columns named like years and no times of its own; they were read as series. "
            f"If there is a column per period, set {option('periods', 'columns')}, or else periods='rows'"
        )
        return None
    labels = _series_labels(table, others, list(periods), log)
    last = list(filter(None, labels.iloc[-1]))[:1]
    if (
        len(labels) > 2
        and last
        and _TOTAL.fullmatch(last[0])
        and folded(last[0]) not in map(folded, query.variables)
    ):
        log.note(f"{table.name}: skipped the last {table.unit}, {last[0]!r}.")
        labels = labels[:-1]
    log.note(f"{table.name} has a column per period ({times[0]} to {times[-1]}); its rows are the series.")
    entity = None if query.entity is None else table.columns.find(key_name(query.entity))
    if entity is None:
        series = _series_names(table, labels, query)
        values = _values(table, series.index, list(periods))
        keys = {}
        anonymous = False
        cells = pd.DataFrame(values.T, dtype=values.dtype).set_axis(list(series), axis=1)
        parts = {at: part for at, name in enumerate(series) if (part := part_of_year(name))}
        if _fill_a_year(parts.values()) and all(map(str.isdigit, times)) and len(series.iloc[min(parts)]) > 2:
            log.note(f"{table.name}: its rows are the parts of each year, and were read as one series.")
            times = [year + part for year in times for part in parts.values()]
            cells = pd.DataFrame({_stem(table): values[list(parts)].T.ravel()})
            anonymous = True
    else:
        rows = _variables(table, labels, entity, query.variables)
        anonymous = not rows
        rows = rows or {_stem(table): labels.index}
        entities = labels.loc[labels.index.isin(np.concatenate(list(rows.values()))), entity].unique()
        keys = {names[entity]: np.repeat(entities, len(times))}
        cells = pd.DataFrame(index=range(len(entities) * len(times)))
        for name, its_rows in rows.items():
            _refuse_repeats(table, labels.loc[its_rows], entity, None if anonymous else name)
            values = _values(table, its_rows, list(periods))
            whole = pd.DataFrame(values, labels.loc[its_rows, entity], dtype=values.dtype).reindex(entities)
            cells[name] = pd.Series(whole.to_numpy().ravel(), dtype=values.dtype)
    repeats = len(cells) // len(times)
    keys[key_name(query.time) or "time"] = np.tile(np.array(times, object), repeats)
    places = np.tile(np.repeat(list(periods), len(times) // len(periods)) + 1, repeats)
    return _table(replace(table, unit="column", across="series"), keys, cells, places, anonymous)


def _series_labels(table: Table, others: list[int], periods: list[int], log: Log) -> pd.DataFrame:
    """The other columns, as text, of the rows that hold numbers."""
    header = [str(table.columns.names[at]) for at in periods]
    kept = []
    skipped = []
    ended = False
    for frame in table.raw(others + periods):
        if table.untyped:
            cells = frame[periods].to_numpy(object)
            valued = np.array([any(cell and looks_like_number(cell) for cell in row) for row in cells], bool)
            # The same header again starts another table.
            again = np.array(
                [row[0].strip() == header[0] and list(map(str.strip, row)) == header for row in cells]
            )
            for at, first in enumerate(frame.iloc[:, 0]):
                if REMARK.match(first):  # such as "©IMF, 2023"
                    valued[at] = sum(map(looks_like_number, cells[at])) > 1
            below = ended | np.logical_or.accumulate(again)
            ended = bool(below[-1])
            valued = valued & ~below
        else:
            valued = frame[periods].notna().any(axis=1).to_numpy()
        labels = frame[others].map(cell_text).astype(object)
        skipped += [
            name for row in labels[~valued].itertuples(index=False) if (name := next(filter(None, row), ""))
        ]
        kept.append(labels[valued])
    if not sum(map(len, kept)):
        raise InputError(f"{table.name} has a column per period, but no numbers in them")
    if skipped:
        why = "without numbers, or in a further table" if ended else "without numbers"
        names = listed(dict.fromkeys(skipped), 3)
        log.note(f"{table.name}: skipped {counted(len(skipped), table.unit)} {why} ({names}).")
    return pd.concat(kept)


def _series_names(table: Table, labels: pd.DataFrame, query: Query) -> pd.Series:
    """A name for each row: from the column with the names asked for, or else from the fewest that differ."""
    if labels.columns.empty:
        return pd.Series(labels.index.astype(str), labels.index)
    asked = set(map(folded, query.variables))
    columns = sorted(
        labels,
        key=lambda at: (
            not _is_label(labels[at]),
            (labels[at] == "").any(),
            bool(_CODES.search(folded(table.columns.names[at]))),
        ),
    )
    hits = [len(asked.intersection(map(folded, labels[at].unique()))) for at in columns]
    if any(hits):
        column = columns[hits.index(max(hits))]
        if query.ys:
            labels = labels[labels[column].map(folded).isin(asked)]
        if labels[column].is_unique or max(hits) == len(asked):
            _refuse_repeats(table, labels, column, None)
            return labels[column]
    texts = [at for at in columns if _is_label(labels[at])]
    among = texts if texts and not labels.duplicated(texts).any() else columns
    chosen = next(([at] for at in among if labels[at].is_unique and (labels[at] != "").all()), [])
    if not chosen:
        # No column is enough alone, so each is taken that tells more rows apart.
        distinct = 1
        for at in among:
            with_it = len(labels.drop_duplicates([*chosen, at]))
            if with_it > distinct:
                chosen.append(at)
                distinct = with_it
    chosen = chosen or columns[:1]
    names = pd.Series(
        [JOINER.join(filter(None, row)) or f"{table.unit} {at}" for at, *row in labels[chosen].itertuples()],
        labels.index,
        name=-1,
    )
    _refuse_repeats(table, pd.concat([labels, names], axis=1), -1, None)
    return names


def _variables(
    table: Table, labels: pd.DataFrame, entity: int, wanted: Sequence[Label]
) -> dict[Label, pd.Index]:
    """The rows of each variable that one of the columns names."""
    spelled = {at: pd.factorize(labels[at]) for at in labels if at != entity}
    rows = {}
    for name in wanted:
        for codes, distinct in spelled.values():
            key = folded(name).rstrip(".")
            alike = [code for code, text in enumerate(distinct) if folded(text).rstrip(".") == key]
            if alike:
                rows[name] = labels.index[np.isin(codes, alike)]
                break
    if rows or labels[entity].is_unique:
        return rows
    varying = [at for at in spelled if len(labels.drop_duplicates([entity, at])) > labels[entity].nunique()]
    if not varying:
        return rows
    raise InputError(
        f"{table.name} has a column per period, and no rows for {listed(wanted)}; y and x are named by the "
        f"values of a column such as {table.columns.names[varying[0]]!r}: {listed(spelled[varying[0]][1])}"
    )


def _refuse_repeats(table: Table, labels: pd.DataFrame, column: int, variable: Label | None) -> None:
    twice = labels[column].duplicated()
    if twice.any():
        name = labels[column][twice].iloc[0]
        pair = labels[labels[column] == name].head(2)
        raise InputError(
            f"{table.name} has a column per period, and more than one row for {name!r}"
            f"{'' if variable is None else f' and {variable!r}'} ({table.unit}s {pair.index[0]} and "
            f"{pair.index[1]}){telling_apart(table, pair, variable is not None)}"
        )


def _values(table: Table, rows: pd.Index, periods: list[int]) -> np.ndarray:
    refuse_large(table, len(rows) * len(periods))
    frame = pd.concat(frame[frame.index.isin(rows)] for frame in table.raw(periods))
    numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return frame.to_numpy(np.float64, na_value=np.nan) if numeric else frame.to_numpy(object)


def _from_grid(table: Table, query: Query, forced: bool, log: Log) -> Table | None:
    """A row for each year and a column for each of its months or quarters, as statistical offices print."""
    names = table.columns.names
    parts = {at: part for at, name in enumerate(names[:40]) if (part := part_of_year(str(name)))}
    if not _fill_a_year(parts.values()):
        return None
    year = next((at for at in range(len(names[:40])) if at not in parts and holds_years(table, at)), None)
    asked = set(map(folded, query.variables))
    if year is None:
        return None
    if any(folded(names[at]) in asked for at in parts):
        return None
    if not forced and all(len(str(names[at])) == 2 for at in parts):
        log.warn(
            f"{table.name}: {listed(names[at] for at in parts)} were read as four series. If they are the "
            f"quarters of one, set {option('periods', 'columns')}, or else periods='rows'"
        )
        return None
    entity = None if query.entity is None else table.columns.find(key_name(query.entity))
    rest = [at for at in range(len(names)) if at not in (year, table.index, *parts) and names[at] != ""]
    kept = [at for at in rest if at == entity or _is_label(table.sample[at], blank=False)]
    if entity is not None and entity not in kept:
        kept.append(entity)
    frame = pd.concat(table.batches([year, *kept, *parts], year, entity))
    skipped = [names[at] for at in rest if at not in kept]
    log.note(
        f"{table.name} has a row per year and a column per {'month' if len(parts) == 12 else 'quarter'}, "
        f"which were read as one series{f'; skipped {listed(skipped)}' if skipped else ''}."
    )
    keys = {names[at]: np.repeat(frame[at].to_numpy(object), len(parts)) for at in kept}
    times = [f"{cell_text(cell)}{part}" for cell in frame[year] for part in parts.values()]
    keys[key_name(query.time) or "time"] = np.array(times, object)
    cells = pd.DataFrame({_stem(table): frame[list(parts)].to_numpy().ravel()})
    return _table(table, keys, cells, np.repeat(frame.index, len(parts)), anonymous=True)


def _fill_a_year(parts: Iterable[str]) -> bool:
    return sorted(parts) in (sorted(f"M{n}" for n in range(1, 13)), ["Q1", "Q2", "Q3", "Q4"])


def _table(
    old: Table, keys: dict[Any, np.ndarray], cells: pd.DataFrame, places: Any, anonymous: bool
) -> Table:
    """The keys, of which the last is the time, beside the cells. Periods yet to be published are left out."""
    names = [*keys, *cells]
    time = len(keys) - 1
    frame = pd.concat([pd.DataFrame(keys, dtype=object), cells], axis=1)
    frame = frame.set_axis(range(len(names)), axis=1).set_axis(pd.Index(places))
    times = frame[time].unique().tolist()
    if times[0][:4] <= times[-1][:4] and times[0][:4].isdigit():
        while len(times) > 1 and not _has_numbers(cells[(frame[time] == times[-1]).to_numpy()]):
            times.pop()
        frame = frame[frame[time].isin(times)]

    def batches(columns: list[int], *_: int | None) -> Any:
        step = max(BATCH_CELLS // len(columns), 1)
        return (frame.iloc[start : start + step, columns] for start in range(0, len(frame), step))

    return Table(
        old.name,
        Columns(names, old.name),
        frame.head(SAMPLE_ROWS),
        batches,
        old.unit,
        old.separator,
        old.untyped,
        index=time,
        across=old.across,
        anonymous=anonymous,
    )


def _has_numbers(cells: pd.DataFrame) -> bool:
    return any(any(map(str.isdigit, cell_text(cell))) for cell in cells.to_numpy(object).ravel())


def _is_label(cells: pd.Series, blank: bool = True) -> bool:
    """Whether a column holds words. `blank` is the answer for an empty one."""
    texts = [text for text in map(cell_text, cells.head(SAMPLE_ROWS)) if text]
    flags = len(set(texts)) < len(cells.head(SAMPLE_ROWS))  # single small letters, with repeats or blanks
    words = [text for text in texts if not (flags and len(text) == 1 and text.islower())]
    if not texts:
        return blank
    return bool(words) and 2 * sum(map(looks_like_number, words)) < len(words)


def _stem(table: Table) -> str:
    return re.sub(r"(\.\w{1,7})+$", "", table.name) if "." in table.name else "value"
