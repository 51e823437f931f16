"""Finding the row of column names among rows of text, below any titles."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from tvpdist.errors import InputError
from tvpdist.panel.layout import counted
from tvpdist.readers.names import folded
from tvpdist.readers.numbers import looks_like_number
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.spellings import looks_like_time
from tvpdist.readers.text import Row

HEAD_ROWS = 1000
"""The header must be among this many rows."""

REMARK = re.compile(
    r"\s*(#(?![a-z/0]+[!?]?$)|//|\*|©|copyright\b|(data )?(sources?|notes?|quelle|fuente)\s*:)", re.I
)


def filled_cells(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def reach_of(cells: Sequence[str]) -> int:
    """How many cells there are, up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_time(cell)


def has_values(cells: Sequence[str]) -> bool:
    return any(map(is_value, filled_cells(cells)[:50]))


def quoted(cells: Sequence[str]) -> str:
    text = ", ".join(filled_cells(cells)[:12])
    return repr(text if len(text) <= 50 else text[:47] + "...")


def head_of(rows: Iterator[Row], reading: Reading) -> list[Row]:
    """The first rows that are not empty, enough to find the header and to see what the columns hold."""
    head, cells = [], 0
    for row in islice(rows, HEAD_ROWS + (reading.header_row or 0) + 20):
        if reach_of(row[1]):
            head.append(row)
            if (cells := cells + len(row[1])) > 500_000 and row[0] > (reading.header_row or 0) + 5:
                break
    return head


def find_header(head: list[Row], wanted: Sequence[object], reading: Reading, whose: str) -> int:
    """The header among `head`: the row asked for, or with the most wanted names, or above the values."""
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
            and not has_values(below)
            and (
                len(set(filled_cells(below))) > len(set(filled_cells(cells))) + 1
                or reach_of(below) > reach_of(cells)
                or next_line > line + 1
            )
        )
        if not better_below and not REMARK.match(cells[0].lstrip("#")) and not cells[0].strip().endswith(":"):
            return position
    if not any(has_values(cells) for _, cells in head):
        raise InputError(f"{whose} has no rows of numbers; it starts with {quoted(head[0][1])}")
    raise InputError(
        f"{whose} has no row of column names above its values in the first {HEAD_ROWS:,} lines; add one, or "
        "set header_row (--header-row), or separator (--separator) if the columns were not told apart"
    )


def _could_be_header(head: list[Row], position: int) -> bool:
    """A row of names about as wide as the rows of values just below it."""
    cells = head[position][1]
    filled = filled_cells(cells)
    if is_value(cells[0]) or (len(filled) < 2 and is_value(filled[0])):
        return False
    if (
        position
        and has_values(cells)
        and has_values(above := head[position - 1][1])
        and len(above) >= len(cells)
    ):
        return False
    below = [row for _, row in head[position + 1 : position + 8] if not REMARK.match(row[0])]
    valued = [row for row in below if has_values(row)]
    if not any(has_values(row) for row in below[:4]):
        return False
    reach = max(map(reach_of, valued[:3]))
    start = min(len(row) - reach_of(row[::-1]) for row in valued)
    # Numbers may be names, beside the empty corner above a column of row labels.
    corner = not cells[0].strip() and all(row[0].strip() for row in valued)
    if any(map(looks_like_number, filled)) and _same_kinds(cells, valued[0]) and not corner:
        return False
    unnamed = start >= len(cells) or not cells[start].strip()
    return len(filled) >= max(min(2, reach - start - unnamed), 0.6 * (reach - start - 1))


def _same_kinds(cells: Sequence[str], other: Sequence[str]) -> bool:
    return all(
        is_value(a) == is_value(b) for a, b in zip(cells[:50], other, strict=False) if a.strip() and b.strip()
    )


def note_titles(titles: list[Row], log: Log, whose: str, unit: str) -> None:
    if titles:
        log.note(f"{whose}: skipped {counted(len(titles), unit)} above the header ({quoted(titles[0][1])}).")
