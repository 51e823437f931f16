"""Numbers as people write them: either decimal mark, thousands separators, and marks for missing values."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.layout import counted
from tvpdist.readers.reading import Log, Reading, option

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "…",
        "-",
        "--",
        "---",
        "–",
        "—",
        ":",
        "?",
        "\\n",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "<na>",
    }
    | {
        "nan",
        "-nan",
        "null",
        "(null)",
        "none",
        "nil",
        "missing",
        "no data",
        "nd",
        "n.d.",
        "(na)",
        "#n/a",
        "#na",
        "#nv",
    }
    | {"#n/a n/a", "#null!", "#div/0!", "#value!", "#num!", "#ref!"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
SENTINELS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, -999999.0)
"""Numbers that files often use for a missing value. They are read as numbers, with a warning."""
CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0)
"""CRSP's marks for a missing return. They are doubted only where the other values are far from them."""

# Eurostat's letters after a value (p provisional, e estimated, b break, ...), and footnotes such as (P).
_FLAGS = r"(?: +[bcdefnprsuz]{1,3}| *\([a-zA-Z]\))"

# Rewritings, in order, that leave a sign, digits, points, commas and an exponent.
_TIDYING = (
    (r'^="(.*)"$|^\'', r"\1"),
    (r"[\x{2212}\x{2013}]", "-"),
    (r"^([-+(]?)\s*(?:us)?[$€£¥₹]\s*|\s*[$€£¥₹%](\)?)$", r"\1\2"),
    (r"^\(\s*([\d.,][^()]*?)\s*\)$|^([\d.,]+)-$", r"-\1\2"),
    (r"^([-+])\s+", r"\1"),
    *[(r"(\d)[ '\x{a0}\x{202f}\x{2009}\x{2019}](\d{3})\b", r"\1\2")] * 2,
    (r"(\d)d([-+]?\d+)$", r"\1e\2"),
    (r"^true$", "1"),
    (r"^false$", "0"),
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_VALUE = re.compile(r"""[-+−–($€£¥="' ]*[.,]?\d[\d.,'’\s]*(?:[edED][-+]?\d+)?[-)%$€£"\s]*""" + f"{_FLAGS}?")


def _grammar(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^[-+]?(({whole}({point}\d*)?|{point}\d+)(e[-+]?\d+)?|inf|infinity)$"


def looks_like_number(cell: str) -> bool:
    return len(cell) < 400 and _VALUE.fullmatch(cell.strip()) is not None


def unambiguous(number: object, decimal: str) -> str:
    """A number as text whose mark cannot be taken for a thousands separator."""
    text = str(number)
    return (text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text).replace(".", decimal)


def _first(flags: pa.Array) -> int | None:
    position = pc.index(flags, True).as_py()
    return None if position < 0 else position


class NumberReader:
    """Turns the columns of one table into floats, batch by batch, with one decimal mark for all."""

    def __init__(self, reading: Reading, log: Log, separator: str | None, sample: list[str]) -> None:
        """`sample`, cells of any column, is evidence for the decimal mark where those read give none."""
        self._log, self._separator, self._sample = log, separator, sample
        self._decimal, self._flagged = reading.decimal, False
        marks = {mark.strip().lower() for mark in reading.missing}
        self._marks = pa.array(sorted(MISSING | marks))
        self._values = []
        for mark in marks:
            with suppress(ValueError):
                self._values.append(float(mark.replace(",", ".")))
        self._unwarned = {*SENTINELS, *CRSP_CODES}

    def read(self, frame: pd.DataFrame, where: Callable[[int, int], str]) -> Floats:
        """`where(row, column)` names a cell by its position in `frame`."""
        typed = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], bool)
        values = np.empty(frame.shape)
        if typed.any():
            values[:, typed] = frame.loc[:, typed].to_numpy(np.float64, na_value=np.nan)
        if not typed.all():
            others = np.flatnonzero(~typed)
            cells = self._as_text(frame.iloc[:, others])
            parsed = self._from_text(cells, lambda at: where(at % len(frame), others[at // len(frame)]))
            values[:, others] = parsed.reshape(len(others), -1).T
        for value in self._values:
            # A mark that was kept in single precision is no longer the double that the user types.
            values[(values == value) | (values == float(np.float32(value)))] = np.nan
        self._look_for_sentinels(values, where)
        return values

    def _look_for_sentinels(self, values: Floats, where: Callable[[int, int], str]) -> None:
        if not (values <= max(CRSP_CODES)).any():
            return
        for sentinel in sorted(self._unwarned):
            hits = np.isclose(values, sentinel, rtol=1e-7, atol=0)
            # In a column with lower values, it is a value like them.
            if not hits.any():
                continue
            low = values < (sentinel if sentinel in SENTINELS else sentinel / 2)
            hits &= ~(low & ~np.isin(values, SENTINELS + CRSP_CODES) & ~hits).any(axis=0)
            if hits.any():
                self._unwarned.remove(sentinel)
                more = f", here and in {counted(int(hits.sum()) - 1, 'more cell')}" if hits.sum() > 1 else ""
                self._log.warn(
                    f"{where(*np.argwhere(hits)[0])}: {sentinel:g} was read as a number{more}; "
                    "if it marks a missing value, set "
                    f"{option('missing', f'{sentinel:g}')}"
                )

    def _as_text(self, frame: pd.DataFrame) -> pa.Array:
        """The cells, column after column."""
        if set(frame.dtypes) == {pd.ArrowDtype(pa.string())}:
            return pa.concat_arrays(
                [
                    chunk
                    for column in pa.table(frame.rename(columns=str)).columns[: frame.shape[1]]
                    for chunk in column.chunks
                ]
            )
        cells = frame.to_numpy(object).ravel("F")
        try:
            return pa.array(cells, pa.string(), from_pandas=True)
        except pa.ArrowException:
            return pa.array([None if pd.isna(cell) else self._spelled(cell) for cell in cells], pa.string())

    def _from_text(self, cells: pa.Array, where: Callable[[int], str]) -> Floats:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        text = pc.if_else(pc.is_in(text, self._marks), None, text)
        if self._decimal == ".":
            with suppress(pa.ArrowInvalid):
                return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
        text = self._without_flags(cells, text, where)
        percent = pc.fill_null(pc.match_substring(text, "%"), False).to_numpy(zero_copy_only=False)
        if _first(pc.match_substring_regex(text, r"[^-+.,0-9e]|-$")) is not None:
            if _first(pc.match_substring_regex(text, r"[\x{ff01}-\x{ff5e}]")) is not None:
                text = pa.array(
                    [cell and cell.translate(_FULL_WIDTH) for cell in text.to_pylist()], pa.string()
                )
            for pattern, replacement in _TIDYING:
                text = pc.replace_substring_regex(text, pattern, replacement)
        decimal = self._decimal or self._find_decimal(text, cells, where)
        if (odd := _first(pc.invert(pc.match_substring_regex(text, _grammar(decimal))))) is not None:
            cell = str(cells[odd]).strip()
            if re.fullmatch(_grammar("." if decimal == "," else ","), text[odd].as_py()):
                raise InputError(
                    f"{where(odd)}: {cell!r} is not a number with the decimal mark {decimal!r}, which holds "
                    "for the whole table; write all numbers one way, or set decimal (--decimal)"
                )
            raise InputError(
                f"{where(odd)}: {cell[:60]!r} is not a number; if it marks a missing value, set "
                f"{option('missing', cell[:60])}"
            )
        text = pc.replace_substring(text, "," if decimal == "." else ".", "")
        values = pc.cast(pc.replace_substring(text, ",", "."), pa.float64()).to_numpy(zero_copy_only=False)
        if percent.any():
            self._log.note("Percentages were read as fractions: 5% is 0.05.")
        return np.where(percent, values / 100, values)

    def _without_flags(self, cells: pa.Array, text: pa.Array, where: Callable[[int], str]) -> pa.Array:
        """Capitals and `bn` are not flags: they may be magnitudes."""
        flagged = pc.match_substring_regex(cells, rf"^\s*(?:[-+]?[\d.,]*\d{_FLAGS}|: *[a-z@]{{1,3}})\s*$")
        flagged = pc.and_(flagged, pc.invert(pc.ends_with(text, "bn")))
        if (first := _first(flagged)) is None:
            return text
        if not self._flagged:
            self._log.note(
                f"{where(first)}: flags after values, as in {str(cells[first]).strip()!r}, were ignored."
            )
        self._flagged = True
        bare = pc.replace_substring_regex(text, r"\s*\(?[a-z@]+\)?$", "")
        text = pc.if_else(pc.fill_null(flagged, False), bare, text)
        return pc.if_else(pc.is_in(text, self._marks), None, text)

    def _spelled(self, cell: object) -> str:
        """A cell of a column that mixes numbers and text."""
        return cell if isinstance(cell, str) else unambiguous(cell, self._decimal or ".")

    def _find_decimal(self, text: pa.Array, cells: pa.Array, where: Callable[[int], str]) -> str:
        marked = _first(pc.match_substring_regex(text, r"^[-+]?\d*[.,]\d"))
        if marked is None:
            return "."
        has_point = "." in text[marked].as_py()
        plain = has_point and self._separator in (",", None)
        others = [] if plain else [cell.strip() for cell in self._sample]
        for evidence in (text, pa.array(others, pa.string())):
            point, comma = (pc.match_substring_regex(evidence, _grammar(mark)) for mark in ".,")
            votes = [
                pc.sum(pc.and_not(a, b), min_count=0).as_py() for a, b in ((point, comma), (comma, point))
            ]
            if any(votes) and (evidence is text or not all(votes)):
                self._decimal = "." if votes[0] >= votes[1] else ","
                self._log.settle("decimal", self._decimal)
                return self._decimal
        cell = str(cells[marked]).strip()
        if "decimal" in self._log.earlier:
            self._decimal = self._log.earlier["decimal"]
        elif self._separator == "," or (has_point and self._separator != ";"):
            # Commas between the fields leave the point as the decimal mark; elsewhere it is only likely.
            self._decimal = "."
            if not plain:
                self._log.warn(
                    f"{where(marked)}: {cell!r} was read as {cell.replace(',', '')}, though no number shows "
                    f"which mark is the decimal one; if it is the comma, set {option('decimal', ',')}"
                )
        else:
            raise InputError(
                f"{where(marked)}: {cell!r} is ambiguous, since no number shows whether the mark is for "
                f"decimals or thousands; set {option('decimal', '.')} or {option('decimal', ',')}"
            )
        return self._decimal
