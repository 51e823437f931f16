"""A panel from tables with one row per entity and period, in memory or sorted on disk."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, Layout, listed
from tvpdist.panel.panel import Panel, refuse_infinite
from tvpdist.panel.sources import Flat, Source
from tvpdist.panel.timeline import time_text
from tvpdist.readers import spool
from tvpdist.readers.joining import Wide, common_timeline, side_by_side
from tvpdist.readers.names import folded
from tvpdist.readers.query import Query
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.records import Records
from tvpdist.readers.repeats import repeat_advice
from tvpdist.readers.roles import Part
from tvpdist.readers.spool import Pile, Scratch, Tiles


def long_panel(parts: Sequence[Part], query: Query, reading: Reading, log: Log) -> Panel:
    """Tables without the entity column give variables that all share."""
    scratch = Scratch(reading.scratch)
    y = query.ys[0]
    x = query.xs
    intercept = query.intercept
    longs = [Records(part, reading, log) for part in parts if part.entity is not None and part.values]
    wides = [
        Wide(Records(part, reading, log), query.after)
        for part in parts
        if part.entity is None and part.values
    ]
    if not any(y in records.part.values for records in longs):
        raise InputError(f"y, {y!r}, must be in a table that has the entity column")
    piles = [
        _piled(records, scratch, f"rows-{i}", spool.HELD_BYTES // len(longs))
        for i, records in enumerate(longs)
    ]
    recodings = [records.keep_one_frequency() for records in longs]
    for records, pile in zip(longs, piles, strict=True):
        records.merge_spellings(partial(_cells, pile), len(records.entities()), query.after)
    readers = longs + [wide.records for wide in wides]
    line, places = common_timeline(readers, [y], reading, log, query.after)
    for at, recoded in enumerate(recodings):
        if recoded is not None:
            places[at] = np.where(recoded < 0, -1, places[at][recoded])
    equations, positions = _entities(longs, y, log, query)

    shared = list(dict.fromkeys(name for wide in wides for name in wide.records.part.values))
    if both := [name for name in shared if any(name in records.part.values for records in longs)]:
        raise InputError(
            f"the column {listed(both)} is in a table with entities and in one without; rename one"
        )
    slot = {name: column + intercept for column, name in enumerate(x, 1)} | {y: 0}
    background = np.full((len(line.time), 1 + intercept + len(x)), np.nan)
    background[:, 1 : 1 + intercept] = 1.0
    if wides:
        tables = list(zip(wides, places[len(longs) :], strict=True))
        background[:, [slot[name] for name in shared]] = side_by_side(tables, shared, line.time, log)

    layout = Layout(equations, [query.regressors] * len(equations))
    slots = [[slot[name] for name in records.part.values] for records in longs]
    absent = None if query.after is None else np.ones((len(line.time), len(equations)), bool)
    cube = _Cube(layout, line.time, background, longs, slots, y, absent)
    streams = [_placed(*items) for items in zip(piles, positions, places, strict=False)]
    source: Source
    if background.nbytes * len(equations) <= spool.HELD_BYTES:
        whole = cube.tile(0, len(equations), streams)
        source = Flat(whole[..., 0].copy(), np.ascontiguousarray(whole[..., 1:]).reshape(len(whole), -1))
    else:
        source = _on_disk(cube, streams, scratch)
    return Panel(layout, line.time, source, absent=absent)


def _piled(records: Records, scratch: Scratch, name: str, room: int) -> Pile:
    pile = Pile(scratch, name, len(records.part.values), room)
    for batch in records:
        packed = np.empty(len(batch.rows), pile.dtype)
        packed["row"], packed["entity"], packed["time"], packed["values"] = batch
        pile.add(packed)
    return pile


def _cells(pile: Pile) -> Iterator[tuple[Ints, Ints]]:
    return ((records["entity"], records["time"]) for records in pile.records())


def _placed(pile: Pile, equations: Ints, periods: Ints) -> Iterator[np.ndarray]:
    """The records, with their codes turned into positions in the panel."""
    for records in pile.drain():
        records["entity"] = equations[records["entity"]]
        records["time"] = periods[records["time"]]
        kept = (records["entity"] >= 0) & (records["time"] >= 0)
        yield records if kept.all() else records.compress(kept)


def _warn_of_alike_names(names: Sequence[Label], log: Log) -> None:
    seen: dict[str, Label] = {}
    for name in names:
        key = re.sub(r"\.(?!\w)", "", folded(name))
        first = seen.setdefault(key, name)
        if first != name:
            log.warn(
                f"the entities {first!r} and {name!r} were kept apart; if they are one, spell them alike"
            )
            return


def _entities(longs: Sequence[Records], y: Label, log: Log, query: Query) -> tuple[list[Label], list[Ints]]:
    """The equations, and for each table the position among them of each of its codes, or -1."""
    names = [records.entities() for records in longs]
    leading = [
        name
        for entities, records in zip(names, longs, strict=True)
        if y in records.part.values
        for name in entities
    ]
    known = query.equations
    found_in_y = {str(name): name for name in leading}.values()
    equations = list(known or found_in_y)
    if known is not None and query.newcomers:
        spellings = set(map(folded, known))
        equations += [name for name in found_in_y if folded(name) not in spellings]
    exact = {str(name): position for position, name in enumerate(equations)}
    loose = {folded(name): position for position, name in enumerate(equations)}
    if known is None:
        _warn_of_alike_names(equations, log)
    positions = []
    for entities, records in zip(names, longs, strict=True):
        found = [exact[str(name)] if str(name) in exact else loose.get(folded(name), -1) for name in entities]
        if unknown := [name for name, position in zip(entities, found, strict=True) if position < 0]:
            if y in records.part.values:
                raise InputError(
                    f"{records.part.table.name} has the entity {listed(unknown)}, which the model lacks"
                )
            if len(unknown) == len(entities):
                raise InputError(f"{records.part.table.name} has no entity in common with the data for y")
            log.note(
                f"{records.part.table.name}: skipped {listed(unknown, 3)}, which the data for y do not have."
            )
        positions.append(np.array(found, np.int64))
    return equations, positions


@dataclass(frozen=True)
class _Cube:
    """The panel as (T, G, 1 + k), y first. `background` (T, 1 + k) is what an entity without rows has."""

    layout: Layout
    time: pd.Index
    background: Floats
    tables: Sequence[Records]
    slots: Sequence[list[int]]
    y: Label
    #: For later data, (T, G): cleared where a tile finds a row for y.
    absent: Flags | None

    def tile(self, first: int, stop: int, streams: Sequence[Iterable[np.ndarray]]) -> Floats:
        """Equations first:stop, from each table's records of them."""
        tile = np.repeat(self.background[:, None, :], stop - first, axis=1)
        cells = tile.reshape(-1, tile.shape[2])
        given = np.zeros(cells.shape, bool)
        for table, slots, stream in zip(self.tables, self.slots, streams, strict=True):
            rows = np.full(len(cells), -1, np.int64)
            for records in stream:
                at = records["time"].astype(np.int64) * (stop - first) + (records["entity"] - first)
                earlier = rows[at]
                rows[at] = records["row"]
                other = np.where(earlier >= 0, earlier, rows[at])
                twice = other != records["row"]
                if twice.any():
                    pair = sorted((other[twice.argmax()], records["row"][twice.argmax()]))
                    unit = table.part.table.unit
                    raise self._repeated(
                        table,
                        records[twice.argmax()],
                        f"{unit}s {pair[0]} and {pair[1]}",
                        repeat_advice(table.part, pair),
                    )
                if len(self.tables) > 1:
                    twice = given[at[:, None], slots].any(axis=1)
                    if twice.any():
                        raise self._repeated(table, records[twice.argmax()], "one is in an earlier file")
                    given[at[:, None], slots] = True
                cells[at[:, None], slots] = records["values"]
                if self.absent is not None and 0 in slots:
                    self.absent[records["time"], records["entity"]] = False
        if np.isinf(tile).any():
            x = tile[..., 1:].reshape(len(tile), -1)
            refuse_infinite(self.layout.select(slice(first, stop)), self.time, tile[..., 0], x, self.y)
        return tile

    def _repeated(self, table: Records, record: np.void, where: str, advice: str = "") -> InputError:
        return InputError(
            f"{table.part.table.name}: {self.layout.equations[record['entity']]!r} has more than one row for "
            f"{time_text(self.time[record['time']])} ({where}){advice}"
        )


def _on_disk(cube: _Cube, streams: Sequence[Iterator[np.ndarray]], scratch: Scratch) -> Tiles:
    count = len(cube.layout.equations)
    periods, depth = cube.background.shape
    scratch.require(cube.background.nbytes * count, f"{count:,} entities over {periods:,} periods")
    across = max(spool.TILE_BYTES // cube.background.nbytes, 1)
    firsts = range(0, count, across)
    dealt = []
    for table, (stream, slots) in enumerate(zip(streams, cube.slots, strict=True)):
        piles = [Pile(scratch, f"tile-{table}-{first}", len(slots), 0) for first in firsts]
        for records in stream:
            tiles = (records["entity"] // across).astype(np.min_scalar_type(len(piles)))  # radix sort
            order = np.argsort(tiles, kind="stable")
            present, starts = np.unique(tiles[order], return_index=True)
            for tile, chosen in zip(present, np.split(order, starts[1:]), strict=False):
                piles[tile].add(records.take(chosen))
        dealt.append(piles)
    with scratch.file("panel", "wb") as file:
        for tile, first in enumerate(firsts):
            file.write(
                cube.tile(first, min(first + across, count), [piles[tile].drain() for piles in dealt]).data
            )
    return Tiles(str(scratch.path("panel")), periods, count, across, depth, owner=scratch)
