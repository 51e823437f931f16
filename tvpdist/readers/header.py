"""Finding the row of column names among rows of text, below any titles."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise

from tvpdist.errors import InputError
from tvpdist.panel.layout import counted
from tvpdist.readers.names import folded
from tvpdist.readers.numbers import MISSING, looks_like_number
from tvpdist.readers.query import JOINER
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.spellings import looks_like_time, period_in_name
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
    head = []
    cells = 0
    for row in islice(rows, HEAD_ROWS + (reading.header_row or 0) + 20):
        if reach_of(row[1]):
            head.append(row)
            cells += len(row[1])
            if cells > 500_000 and row[0] > (reading.header_row or 0) + 5:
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
    # Under a column per period, the names asked for may be those of rows.
    across = next((at for at in candidates if _names_periods(head, at)), len(head))
    candidates = [at for at in candidates if at <= across or _has_only_names(head[at][1])]
    hits = [len(names.intersection(folded(cell.lstrip("# ")) for cell in head[at][1])) for at in candidates]
    if any(hits):
        return candidates[hits.index(max(hits))]
    # A name that is asked for may stand at the top of a tall block of notes on each series.
    for position, (_, cells) in enumerate(head[: max(candidates[:1], default=0)]):
        same_width = reach_of(cells) == reach_of(head[candidates[0]][1]) > 1
        if same_width and not has_values(cells) and not names.isdisjoint(map(folded, cells[1:])):
            return position
    for position in candidates:
        line, cells = head[position]
        next_line, below = head[position + 1]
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
        fault = f"{whose} has no rows of numbers"
        if head[-1][0] >= HEAD_ROWS:
            fault += (
                f" in its first {HEAD_ROWS:,} lines, the limit for titles; if the table starts further down, "
                "set header_row (--header-row)"
            )
        raise InputError(f"{fault}; it starts with {quoted(head[0][1])}")
    raise InputError(
        f"{whose} has no row of column names above its values in the first {HEAD_ROWS:,} lines; add one, or "
        "set header_row (--header-row), or separator (--separator) if the columns were not told apart"
    )


def _could_be_header(head: list[Row], position: int) -> bool:
    """A row of names about as wide as the rows of values just below it."""
    cells = head[position][1]
    filled = filled_cells(cells)
    if _names_periods(head, position) and (not is_value(cells[0]) or len(filled) > 3):
        return True
    if is_value(cells[0]) or (len(filled) < 2 and is_value(filled[0])):
        return False
    if position and has_values(cells):
        _, above = head[position - 1]
        if has_values(above) and len(above) >= len(cells):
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


def _has_only_names(cells: Sequence[str]) -> bool:
    return not has_values(cells) and MISSING.isdisjoint(cell.strip().lower() for cell in cells[1:])


def _names_periods(head: list[Row], position: int) -> bool:
    """Whether the values in a row are dates, or years at even steps, and so the names of columns."""
    cells = head[position][1]
    below = [row for _, row in head[position + 1 : position + 30]]
    names = [cell for cell in filled_cells(cells[:60]) if is_value(cell) or period_in_name(cell)]
    periods = [text for text in map(period_in_name, names) if text]
    if (
        not names
        or all(map(is_value, cells))
        or len(set(periods)) < len(names)
        or not any(map(has_values, below))
    ):
        return False
    # One or two could be a title's date, or data: then numbers that are no periods must be right below.
    if len(periods) < 3 and (
        reach_of(below[0]) != reach_of(cells)
        or not all(
            looks_like_number(cell) and not period_in_name(cell)
            for name, cell in zip(cells, below[0], strict=False)
            if name.strip() in names
        )
    ):
        return False
    years = [int(text) for text in periods if len(text) == 4 and text.isdigit()]
    steps = [abs(after - before) for before, after in pairwise(years)]
    return not steps or 2 * sum(step in (1, 2, 5, 10) for step in steps) > len(steps)


def header_rows(
    head: list[Row], position: int, wanted: Sequence[object]
) -> tuple[int, int, list[str], tuple[tuple[str, dict[int, str]], ...]]:
    """The first and last row of a header, the names of the columns, and the `levels` of a table.

    pandas, and so yfinance, writes a row for each level of its columns, and then the name of its index.
    """
    names = head[position][1]
    asked = set(map(folded, wanted))
    width = reach_of(names)

    def is_level(at: int) -> bool:
        cells = head[at][1] if 0 <= at < len(head) else []
        filled = bool(cells[1:]) and bool(cells[1].strip()) and len(cells) >= width
        return filled and not has_values(cells[:1]) and not any(map(looks_like_number, cells[1:3]))

    level_right_above = is_level(position - 1) and head[position - 1][0] + 1 == head[position][0]
    first = position - 1 if level_right_above else position
    stop = next(at for at in range(position + 1, position + 4) if not is_level(at) or at == position + 3)
    below = head[stop][1] if stop < len(head) else []
    index = below[0].strip() if reach_of(below) == 1 and not has_values(below) else ""
    distinct = len(set(filled_cells(names[1:]))) == len(names[1:width])
    if index and folded(index) in asked and folded(names[0]) not in asked:
        names = [index, *names[1:]]
    if position and _repeats_units(head[position - 1], head[position]):
        above = head[position - 1][1]
        return position - 1, position, _over_units(above, names), ()
    if stop - first < 2 or (distinct and not index):
        return position, position, names, ()
    rows = [[cell.strip() for cell in cells] for _, cells in head[first:stop]]
    width = reach_of(rows[-1])
    # Merged cells leave the rest of their span empty.
    levels = [dict(enumerate(accumulate(row[1:width], _or_left), 1)) for row in rows]
    varying = [level for level in levels if len(set(level.values())) > 1] or levels[:1]
    joined = [JOINER.join(level.get(at, "") for level in varying) for at in range(1, width)]
    if len(set(joined)) < len(joined) or any(len(level) < width - 1 for level in levels):
        return position, position, names, ()
    corner = names[0] if distinct and folded(names[0]) in asked else index or rows[-1][0]
    names = [corner, *(names[1:] if distinct and len(names) >= width else [*joined, *rows[-1][width:]])]
    named = tuple((row[0], level) for row, level in zip(rows, levels, strict=True))
    last = stop if index else stop - 1
    return first, last, names, named


def _repeats_units(above: Row, row: Row) -> bool:
    """Whether each name above spans columns with one text below it: the unit of a value and of its flag."""
    names, units = ([cell.strip() for cell in cells] for _, cells in (above, row))
    start = next(at for at, name in enumerate(names) if name)
    spans = list(zip(accumulate(names[start:], _or_left), units[start : reach_of(units)], strict=False))
    filled = filled_cells(names)
    return (
        above[0] + 1 == row[0]
        and start > 0
        and len(set(spans)) == len(set(filled)) == len(filled) < len(spans)
        and all(unit for _, unit in spans)
    )


def _over_units(names: list[str], units: list[str]) -> list[str]:
    """The names, and left of them whatever the row of units calls the columns of labels."""
    start = next(at for at, name in enumerate(names) if name.strip())
    return [*units[:start], *names[start:], *[""] * (len(units) - len(names))]


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _same_kinds(cells: Sequence[str], other: Sequence[str]) -> bool:
    return all(
        is_value(a) == is_value(b) for a, b in zip(cells[:50], other, strict=False) if a.strip() and b.strip()
    )


def note_titles(titles: list[Row], log: Log, whose: str, unit: str) -> None:
    if titles:
        log.note(f"{whose}: skipped {counted(len(titles), unit)} above the header ({quoted(titles[0][1])}).")
