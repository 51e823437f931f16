"""Finding the table among rows of text: titles above it, notes and further tables below."""

import datetime
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from tvpdist.data.dates import looks_like_time
from tvpdist.data.names import folded
from tvpdist.data.numbers import MISSING, looks_like_number
from tvpdist.data.reading import Log, Reading
from tvpdist.data.text import Row
from tvpdist.errors import InputError

HEAD_ROWS = 1000
"""The header must be among this many rows."""

_REMARK = re.compile(
    r"\s*(#(?![a-z/0]+[!?]?$)|//|\*|©|copyright\b|(data )?(sources?|notes?|quelle|fuente)\s*:)", re.I
)
_SUMMARY = re.compile(r"\s*((grand |sub-?)?totals?|sum(me)?|mean|average|gesamt)\b|.*:\s*$", re.I)


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _reach(cells: Sequence[str]) -> int:
    """How many cells there are, up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_time(cell)


def _has_values(cells: Sequence[str]) -> bool:
    return any(map(is_value, _filled(cells)[:50]))


def _quoted(cells: Sequence[str]) -> str:
    text = ", ".join(_filled(cells)[:12])
    return repr(text if len(text) <= 50 else text[:47] + "...")


def head_of(rows: Iterator[Row], reading: Reading) -> list[Row]:
    """The first rows that are not empty, enough to find the header and to see what the columns hold."""
    head, cells = [], 0
    for row in islice(rows, HEAD_ROWS + (reading.header_row or 0) + 20):
        if _reach(row[1]):
            head.append(row)
            if (cells := cells + len(row[1])) > 500_000 and row[0] > (reading.header_row or 0) + 5:
                break
    return head


def find_header(head: list[Row], wanted: Sequence[object], reading: Reading, whose: str) -> int:
    """Which of `head` is the header: the one asked for, or with the most wanted names, or above the values."""
    if not head:
        raise InputError(f"{whose} is empty")
    if reading.header_row is not None:
        for position, (line, _) in enumerate(head):
            if line == reading.header_row:
                return position
        raise InputError(
            f"{whose} has nothing on line {reading.header_row}, where header_row puts the header"
        )
    names = {folded(name) for name in wanted}
    candidates = [position for position in range(len(head)) if _could_be_header(head, position)]
    hits = [len(names.intersection(folded(cell.lstrip("# ")) for cell in head[at][1])) for at in candidates]
    if any(hits):
        return candidates[hits.index(max(hits))]
    for position in candidates:
        (line, cells), (next_line, below) = head[position], head[position + 1]
        better_below = (
            position + 1 in candidates
            and not _has_values(below)
            and (len(set(_filled(below))) > len(set(_filled(cells))) + 1 or next_line > line + 1)
        )
        if (
            not better_below
            and not _REMARK.match(cells[0].lstrip("#"))
            and not cells[0].strip().endswith(":")
        ):
            return position
    if not any(_has_values(cells) for _, cells in head):
        raise InputError(f"{whose} has no rows of numbers; it starts with {_quoted(head[0][1])}")
    raise InputError(
        f"{whose} has no row of column names above its values in the first {HEAD_ROWS:,} lines; add one, or set "
        "header_row (--header-row), or separator (--separator) if the columns were not told apart"
    )


def _could_be_header(head: list[Row], position: int) -> bool:
    """A row of names about as wide as the rows of values just below it."""
    cells = head[position][1]
    filled = _filled(cells)
    if is_value(cells[0]) or (all(map(is_value, filled)) and (cells[0].strip() or len(filled) < 2)):
        return False
    if (
        position
        and _has_values(cells)
        and _has_values(above := head[position - 1][1])
        and len(above) >= len(cells)
    ):
        return False
    below = [row for _, row in head[position + 1 : position + 8] if not _REMARK.match(row[0])]
    valued = [row for row in below if _has_values(row)]
    if not any(_has_values(row) for row in below[:4]):
        return False
    reach = max(map(_reach, valued[:3]))
    start = min(len(row) - _reach(row[::-1]) for row in valued)
    if any(map(looks_like_number, filled)) and _same_kinds(cells, valued[0]):
        return False
    return len(filled) >= max(
        min(2, reach - start - (not cells[start : start + 1] or not cells[start].strip())),
        0.6 * (reach - start - 1),
    )


def _same_kinds(cells: Sequence[str], other: Sequence[str]) -> bool:
    return all(
        is_value(a) == is_value(b) for a, b in zip(cells[:50], other, strict=False) if a.strip() and b.strip()
    )


class Body:
    """The rows of data under a header, each with one cell per column. All other rows are reported."""

    def __init__(
        self,
        header: Row,
        time: int | None,
        entity: int | None,
        reading: Reading,
        log: Log,
        whose: str,
        unit: str,
    ) -> None:
        self._header, self._time, self._entity = header, time, entity
        self._form, self._log, self._whose, self._unit = reading.date_format, log, whose, unit
        self._times: set[str] = set()
        self._first: list[str] | None = None
        self._skipped: list[Row] = []
        self._empty = self._short = self._others = 0

    def rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        width, time, seen = len(self._header[1]), self._time, self._times
        between: list[Row] = []
        for row in rows:
            line, cells = row
            if time is not None and not between and len(cells) == width and cells[time] in seen:
                yield row
                continue
            if not self._is_data(cells):
                if _reach(cells) or not between or _reach(between[-1][1]):
                    between.append(row)
                else:
                    self._empty += 1
                if len(between) > HEAD_ROWS:
                    break
                continue
            if self._first is not None and self._starts_another_table(between, cells):
                between.append(row)
                break
            self._skip(between, inside=self._first is not None)
            between = []
            self._first = self._first or cells
            cells = self._fitted(line, cells)
            if time is not None:
                seen.add(cells[time])
            yield line, cells
        self._finish(between, rows)

    def _is_data(self, cells: list[str]) -> bool:
        if not _reach(cells):
            return False
        if _REMARK.match(cells[0]) and (
            cells[0].lstrip()[0] not in "#*" or not self._is_full(cells) or self._entity != 0
        ):
            return False
        if self._time is None:
            words = [cell for cell in _filled(cells) if cell.lower() not in MISSING]
            return not words or (
                _has_values(words) and not _SUMMARY.match(words[0]) and cells != self._header[1]
            )
        cell = cells[self._time] if self._time < len(cells) else ""
        if self._form is not None:
            try:
                datetime.datetime.strptime(cell.strip(), self._form)
            except (ValueError, re.error):
                return looks_like_time(cell)
            return True
        return cell in self._times or looks_like_time(cell)

    def _is_full(self, cells: list[str]) -> bool:
        return _reach(cells) >= _reach(self._header[1])

    def _starts_another_table(self, between: list[Row], cells: list[str]) -> bool:
        """Whether rows of values that resume after text belong to something else."""
        texts = [row for _, row in between if _reach(row) and not _REMARK.match(row[0])]
        if not texts:
            return False
        apart = any(not _reach(row) for _, row in between)
        names = [row for row in texts if len(_filled(row)) > 1 and not _has_values(row)]
        if not apart and not names:
            return False
        if names and _filled(names[-1]) != _filled(self._header[1]) and (apart or len(texts) > 1):
            return True
        if (
            self._time is None
            or self._first is None
            or len(cells) != len(self._first)
            or (apart and len(texts) > 1)
        ):
            return apart
        # The same header again, or a bare title: the table goes on only if these rows are new and alike.
        new = cells[self._time] not in self._times or (
            self._entity is not None and cells[self._entity] != self._first[self._entity]
        )
        return not new or abs(len(cells[self._time].strip()) - len(self._first[self._time].strip())) > 1

    def _skip(self, between: list[Row], inside: bool) -> None:
        for line, cells in between:
            if not _reach(cells):
                self._empty += 1
                continue
            self._refuse_lost_row(line, cells, inside)
            self._others += 1
            if len(self._skipped) < 3:
                self._skipped.append((line, cells))

    def _refuse_lost_row(self, line: int, cells: list[str], inside: bool) -> None:
        """A row of numbers without a time is a fault in the data, unless it says what else it is."""
        filled = _filled(cells)
        if (
            self._time is None
            or not any(map(looks_like_number, filled))
            or filled == _filled(self._header[1])
        ):
            return
        if _REMARK.match(cells[0]) or any(map(_SUMMARY.match, filled[:3])):
            return
        cell = cells[self._time].strip() if self._time < len(cells) else ""
        place = f"{self._whose}, {self._unit} {line}"
        suspect = cell.lower() in MISSING or any(map(str.isdigit, cell))
        if (inside and len(filled) > 1) or (suspect and 2 * len(filled) >= len(_filled(self._header[1]))):
            fault = f"{cell!r} is not a time" if cell else "the time is empty"
            raise InputError(
                f"{place}: {fault}, in a row that holds numbers; correct or remove the row, or give the form of "
                "the times with date_format (--date-format)"
            )
        if self._is_full(cells):
            self._log.warn(f"{place} holds numbers but was skipped, since {cell!r} is not a time")

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self._header[1])
        if _reach(cells) > width:
            raise InputError(
                f"{self._whose}, {self._unit} {line} has {_reach(cells)} fields, but the header on {self._unit} "
                f"{self._header[0]} has {width}; a value that holds the separator needs quotation marks"
            )
        if len(cells) < _reach(self._header[1]) and self._unit == "line":
            self._short += 1
            if self._short == 1:
                self._log.warn(
                    f"{self._whose}, line {line} has {len(cells)} fields, but the header has "
                    f"{_reach(self._header[1])}; in such lines the last columns were read as missing"
                )
        return cells[:width] + [""] * (width - len(cells))

    def _finish(self, between: list[Row], rest: Iterator[Row]) -> None:
        texts = [row for row in between if _reach(row[1])]
        if self._first is None:
            if texts and self._time is not None and self._time < len(texts[0][1]):
                raise InputError(
                    f"{self._whose}, {self._unit} {texts[0][0]}: {texts[0][1][self._time].strip()!r} is not a time; "
                    "name the column of times, or give their form with date_format (--date-format)"
                )
            raise InputError(
                f"{self._whose} has no rows of data under the header on {self._unit} {self._header[0]}"
            )
        for line, cells in between:
            if not _has_values(cells):
                break
            self._refuse_lost_row(line, cells, inside=False)
        if self._others:
            shown = "; ".join(f"{self._unit} {line}, {_quoted(cells)}" for line, cells in self._skipped)
            self._log.note(
                f"{self._whose}: skipped {counted(self._others, self._unit)} without data ({shown})."
            )
        if empty := self._empty + (0 if texts else len(between)):
            self._log.note(f"{self._whose}: skipped {counted(empty, 'empty ' + self._unit)}.")
        if texts:
            count = sum(1 for _, cells in chain(texts, rest) if _reach(cells))
            self._log.note(
                f"{self._whose}: skipped {counted(count, self._unit)} below the table, from {self._unit} "
                f"{texts[0][0]} ({_quoted(texts[0][1])})."
            )


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def note_titles(titles: list[Row], log: Log, whose: str, unit: str) -> None:
    if titles:
        log.note(f"{whose}: skipped {counted(len(titles), unit)} above the header ({_quoted(titles[0][1])}).")
