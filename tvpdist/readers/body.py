"""Telling the rows of data under a header from units, totals, notes and further tables."""

import datetime
import re
from collections.abc import Iterator
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from tvpdist.errors import InputError
from tvpdist.panel.layout import counted
from tvpdist.readers.header import HEAD_ROWS, REMARK, filled_cells, has_values, quoted, reach_of
from tvpdist.readers.numbers import MISSING, looks_like_number
from tvpdist.readers.reading import Log, Reading, option
from tvpdist.readers.spellings import looks_like_time
from tvpdist.readers.text import Row

_SUMMARY = re.compile(r"\s*((grand |sub-?)?totals?|sum(me)?|mean|average|gesamt)\b|.*:\s*$", re.I)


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
        self._header = header
        self._time = time
        self._entity = entity
        self._form = reading.date_format
        self._log = log
        self._whose = whose
        self._unit = unit
        self._marks = {mark.strip() for mark in reading.missing}
        self._times: set[str] = set()
        self._first: list[str] | None = None
        self._between: list[Row] = []
        """The rows since the last row of data."""
        self._skipped: list[Row] = []
        self._warned = False
        self._empty = self._short = self._others = 0

    def takes_whole(self, block: pa.Table) -> bool:
        """Whether some lines, parsed at once, are plainly all data; if not, they must come one by one."""
        if (
            self._time is None
            or self._first is None
            or self._between
            or block.num_columns != len(self._header[1])
        ):
            return False
        if pc.any(pc.match_substring_regex(block[0], r"^\s*[#*/©]|:\s|^(?i:copyright)")).as_py():
            return False
        times = set(pc.unique(block[self._time]).to_pylist()) - self._times
        if not all(map(looks_like_time, times)):
            return False
        self._times |= times
        return True

    def rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        width = len(self._header[1])
        time = self._time
        seen = self._times
        between = self._between
        for row in rows:
            line, cells = row
            if not isinstance(cells, list) or (
                time is not None
                and not between
                and len(cells) == width
                and cells[time] in seen
                and ":" not in cells[0][:12]
            ):
                yield row
                continue
            if not self._is_data(cells):
                if reach_of(cells) or not between or reach_of(between[-1][1]):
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
            between.clear()
            self._first = self._first or cells
            cells = self._fitted(line, cells)
            if time is not None:
                seen.add(cells[time])
            yield line, cells
        self._finish(between, rows)

    def _is_data(self, cells: list[str]) -> bool:
        if not reach_of(cells):
            return False
        if REMARK.match(cells[0]) and (
            cells[0].lstrip()[0] not in "#*" or not self._is_full(cells) or self._entity != 0
        ):
            return False
        if self._time is None:
            words = [cell for cell in filled_cells(cells) if cell.lower() not in MISSING]
            return not words or (
                has_values(words) and not _SUMMARY.match(words[0]) and cells != self._header[1]
            )
        cell = cells[self._time] if self._time < len(cells) else ""
        if self._form is not None:
            try:
                datetime.datetime.strptime(cell.strip(), self._form)
            except (ValueError, re.error):
                return looks_like_time(cell)
            return True
        return cell in self._times or looks_like_time(cell)

    def _is_header(self, cells: list[str]) -> bool:
        return filled_cells(cells) == filled_cells(self._header[1])

    def _is_full(self, cells: list[str]) -> bool:
        return reach_of(cells) >= reach_of(self._header[1])

    def _starts_another_table(self, between: list[Row], cells: list[str]) -> bool:
        """Whether rows of values that resume after text belong to something else."""
        texts = [row for _, row in between if reach_of(row) and not REMARK.match(row[0])]
        if not texts:
            return bool(between) and self._time_changes_form(cells)
        apart = any(not reach_of(row) for _, row in between)
        names = [row for row in texts if len(filled_cells(row)) > 1 and not has_values(row)]
        if not apart and not names:
            return False
        if names and any(row is not names[-1] and not self._is_header(row) for row in texts):
            return True
        if names and not self._is_header(names[-1]) and (apart or self._is_full(names[-1])):
            return True
        if self._time is None or self._first is None or len(cells) != len(self._first):
            return apart
        # The same header again, or a bare title: the table goes on only if these rows are new and alike.
        new = cells[self._time] not in self._times or (
            self._entity is not None and cells[self._entity] != self._first[self._entity]
        )
        return not new or self._time_changes_form(cells)

    def _time_changes_form(self, cells: list[str]) -> bool:
        """Years below months, or months below days."""
        if self._time is None or self._first is None:
            return False
        first, this = (row[self._time].strip() for row in (self._first, cells))
        return bool(re.fullmatch(r"\d{4}|\d{6}", this)) and len(first) > len(this) + 1

    def _skip(self, between: list[Row], inside: bool) -> None:
        if inside and between and not self._warned:
            self._warn_of_skipped(between)
        for line, cells in between:
            if not reach_of(cells):
                self._empty += 1
                continue
            self._refuse_lost_row(line, cells, inside)
            self._others += 1
            if len(self._skipped) < 3:
                self._skipped.append((line, cells))

    def _warn_of_skipped(self, between: list[Row]) -> None:
        """Warn, once, of rows amid the data whose skipping may change what the data mean."""
        place = f"{self._whose}, {self._unit} {between[0][0]}"
        texts = [row for _, row in between if reach_of(row) and not REMARK.match(row[0])]
        titles = [row for row in texts if not self._is_header(row) and not has_values(row)]
        if self._time is None and (
            texts or len(between[0][1]) == len(self._header[1]) or len(self._header[1]) == 1
        ):
            self._log.warn(
                f"{place} was skipped; if it is a period without data, write NA in it, or add times"
            )
        elif titles and not all(reach_of(row) for _, row in between):
            self._log.warn(f"{place}: the rows below {quoted(titles[0])} were read as more of the same table")
        else:
            return
        self._warned = True

    def _refuse_lost_row(self, line: int, cells: list[str], inside: bool) -> None:
        """A row of numbers without a time is a fault in the data, unless it says what else it is."""
        filled = filled_cells(cells)
        if self._time is None or not any(map(looks_like_number, filled)) or self._is_header(cells):
            return
        if REMARK.match(cells[0]) or any(map(_SUMMARY.match, filled[:3])):
            return
        cell = cells[self._time].strip() if self._time < len(cells) else ""
        if cell in self._marks and cell.lower() not in MISSING:
            return
        place = f"{self._whose}, {self._unit} {line}"
        suspect = cell.lower() in MISSING or any(map(str.isdigit, cell))
        if (inside and len(filled) > 1) or (
            suspect and 2 * len(filled) >= len(filled_cells(self._header[1]))
        ):
            fault = f"{cell!r} is not a time" if cell else "the time is empty"
            skip = "" if cell.lower() in MISSING else f", or skip it with {option('missing', cell)}"
            raise InputError(
                f"{place}: {fault}, in a row that holds numbers; correct or remove the row{skip}"
            )
        if self._is_full(cells):
            self._log.warn(f"{place} holds numbers but was skipped, since {cell!r} is not a time")

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self._header[1])
        if reach_of(cells) > width:
            raise InputError(
                f"{self._whose}, {self._unit} {line} has {reach_of(cells)} fields, but the header on "
                f"{self._unit} {self._header[0]} has {width}; a value that holds the separator needs "
                "quotation marks"
            )
        if len(cells) < reach_of(self._header[1]) and self._unit == "line":
            self._short += 1
            if self._short == 1:
                self._log.warn(
                    f"{self._whose}, line {line} has {len(cells)} fields, but the header has "
                    f"{reach_of(self._header[1])}; in such lines the last columns were read as missing"
                )
        return cells[:width] + [""] * (width - len(cells))

    def _finish(self, between: list[Row], rest: Iterator[Row]) -> None:
        texts = [row for row in between if reach_of(row[1])]
        if self._first is None:
            if texts and self._time is not None and self._time < len(texts[0][1]):
                raise InputError(
                    f"{self._whose}, {self._unit} {texts[0][0]}: {texts[0][1][self._time].strip()!r} is not "
                    "a time; name the column of times, or give their form with date_format (--date-format)"
                )
            raise InputError(
                f"{self._whose} has no rows of data under the header on {self._unit} {self._header[0]}"
            )
        for line, cells in between:
            if not has_values(cells):
                break
            self._refuse_lost_row(line, cells, inside=False)
        if self._others:
            shown = "; ".join(f"{self._unit} {line}, {quoted(cells)}" for line, cells in self._skipped)
            self._log.note(
                f"{self._whose}: skipped {counted(self._others, self._unit)} without data ({shown})."
            )
        empty = self._empty if texts else self._empty + len(between)
        if empty:
            self._log.note(f"{self._whose}: skipped {counted(empty, 'empty ' + self._unit)}.")
        if texts:
            count = sum(1 for _, cells in chain(texts, rest) if reach_of(cells))
            self._log.note(
                f"{self._whose}: skipped {counted(count, self._unit)} below the table, from {self._unit} "
                f"{texts[0][0]} ({quoted(texts[0][1])})."
            )
