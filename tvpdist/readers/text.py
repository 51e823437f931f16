"""Delimited text as rows of cells: compression, encoding and separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv as arrow_csv

from tvpdist.errors import InputError
from tvpdist.readers.numbers import looks_like_number
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.spellings import looks_like_time

Row = tuple[int, Any]
"""A line number, from 1, and the cells of the record that starts there: a list of text."""

LONGEST_LINE = 16_000_000
SINGLE_LINES = 2000
"""The first lines always come one by one."""
BLOCK_LINES = 40_000
_STRAY = "[\udc80-\udcff]"
"""A byte that is not UTF-8, as the decoder passes it on."""
_SEPARATORS = "\t;|, "
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256"]
#: The codes of the everyday characters in each code page of two bytes. Text that is read in the wrong one
#: is full of rare characters. Hangul's codes are everyday Chinese too, so Korean is tried first.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "big5": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
}
#: Where several code pages fit, these decide: characters that are frequent in the names of columns.
_FREQUENT = "年月日期时间价格值量额率国产金利股票代码名称" + "년월일날짜자기가량액율률금리종목명지수"


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as stream:
            start = stream.read(8)
            stream.seek(0)
            unpack = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
            if start.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(stream)
                names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
                if len(names) != 1:
                    raise InputError(
                        f"{path.name} is an archive of {len(names)} files; unpack it and name the table"
                    )
                yield archive.open(names[0])
            else:
                yield stream if unpack is None else unpack(stream)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


class TextFile:
    def __init__(self, path: Path, reading: Reading, log: Log) -> None:
        self._path = path
        self._log = log
        self._encoding = reading.encoding or self._marked_encoding()
        self._code_page: str | None = None
        head = []
        size = 0
        first = reading.header_row - 1 if reading.header_row and reading.header_row > 100 else 0
        for line in islice(self._lines(), first, first + 300):
            head.append(line)
            size += len(line)
            if size > 2_000_000 and len(head) > 2:
                break
        if any("\0" in line for line in head if line.strip("\0\x1a\r\n")):
            raise InputError(
                f"{path.name} holds NUL bytes: it is neither text nor Excel, Stata, SAS, Feather or Parquet"
            )
        declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE) if head else None
        self.separator = reading.separator or (declared[1] if declared else _find_separator(head))

    def rows(self, takes_whole: Callable[[pa.Table], bool] | None = None) -> Iterator[Row]:
        """The records. A block of lines that `takes_whole` approves comes as one Arrow table instead."""
        lines = self._lines()
        last = 0
        while block := list(islice(lines, BLOCK_LINES if last else 1)):
            table = self._parsed(block) if takes_whole and last else None
            if takes_whole and table is not None and takes_whole(table):
                yield last + 1, table
                last += len(block)
                continue
            # A quoted line break may carry the last record beyond the block.
            reader = _reader(chain(block, lines), self.separator)
            start = last
            try:
                for cells in reader:
                    first = last + 1
                    last = start + reader.line_num
                    if last > first:
                        self._refuse_swallowed_rows(first, cells)
                    yield first, cells
                    if takes_whole and reader.line_num >= len(block) and last >= SINGLE_LINES:
                        break
            except csv.Error as error:
                raise InputError(
                    f"{self._path.name}, line {last + 1}: {error}; is a quotation mark left open?"
                ) from None

    def _parsed(self, lines: list[str]) -> pa.Table | None:
        """The lines as columns of text, if each is one record of equal length with no padded quotes."""
        text = "".join(lines)
        if self.separator == " " or not self.separator.isascii() or ' "' in text or text.count('"') % 2:
            return None
        names = list(map(str, range(len(next(_reader(lines[:1], self.separator), [])))))
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**30),
                arrow_csv.ParseOptions(delimiter=self.separator),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        return table if len(table) == len(lines) else None

    def _refuse_swallowed_rows(self, line: int, cells: list[str]) -> None:
        for cell in cells:
            for inner in cell.splitlines()[1:]:
                parts = inner.split(self.separator)
                if len(parts) >= max(len(cells), 2) and any(map(looks_like_number, parts)):
                    raise InputError(
                        f"{self._path.name}, line {line}: a quotation mark is left open, and takes in the "
                        "rows below"
                    )

    def _marked_encoding(self) -> str | None:
        with _unpacked(self._path) as stream:
            start = stream.read(4096)
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if start.startswith(mark):
                return encoding
        even = start[::2].count(0)
        odd = start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
            return "utf-16-le" if odd > even else "utf-16-be"
        return None

    def _lines(self) -> Iterator[str]:
        """Without a mark or an option, the text is UTF-8 until a line proves that it is not."""
        with _unpacked(self._path) as stream:
            errors = "strict" if self._encoding else "surrogateescape"
            text = io.TextIOWrapper(stream, self._encoding or "utf-8", errors, newline="")
            number = 0
            try:
                while line := text.readline(LONGEST_LINE):
                    number += 1
                    if len(line) == LONGEST_LINE:
                        raise InputError(
                            f"{self._path.name}, line {number}: over the limit of {LONGEST_LINE:,} "
                            "characters a line"
                        )
                    if not line.isascii():
                        if re.search(_STRAY, line):
                            self._code_page = self._code_page or self._guess_code_page(number)
                            line = _decoded(line, self._code_page)
                        line = line.replace("\ufeff", "").replace("\u200b", "")
                    yield line.rstrip("\0\x1a")
            except UnicodeError:
                raise InputError(
                    f"{self._path.name} is not {self._encoding or self._code_page} text throughout; "
                    "set encoding (--encoding) to the right one"
                ) from None

    def _guess_code_page(self, line: int) -> str:
        with _unpacked(self._path) as stream:
            lines = iter(lambda: stream.readline(100_000), b"")
            sample = b"".join(islice((text for text in lines if not text.isascii()), 200))
        encoding = _code_page(sample)
        self._log.warn(
            f"{self._path.name} is not UTF-8 (line {line}) and was read as {encoding}; if names look wrong, "
            "set encoding (--encoding)"
        )
        return encoding


def _code_page(sample: bytes) -> str:
    """Accents come singly among Latin letters, too few for detection to work; other scripts come in runs."""
    from charset_normalizer import from_bytes

    as_utf8 = sample.decode("utf-8", "surrogateescape")
    if len(re.findall("[\x80-\ud7ff]", as_utf8)) >= len(re.findall(_STRAY, as_utf8)):
        return "cp1252"  # UTF-8, with a few letters pasted in
    if re.search(rb"[\x80-\xff]{4}|\x83.\x83", sample):
        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample))
        pairs = re.findall(rb"[\x80-\xff].?", sample, re.DOTALL)
        everyday = [
            name
            for name, codes in _EVERYDAY.items()
            if sum(bool(re.fullmatch(codes, pair)) for pair in pairs) >= 0.9 * len(pairs)
        ]
        everyday.sort(key=lambda name: -sum(char in _FREQUENT for char in sample.decode(name, "ignore")))
        best = from_bytes(words, cp_isolation=_OTHER_ALPHABETS + everyday[:1]).best()
        best = best or from_bytes(words, cp_isolation=list(_EVERYDAY)).best()
        return best.encoding if best else "latin-1"
    return "mac-roman" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample) else "cp1252"


def _decoded(line: str, code_page: str) -> str:
    if code_page == "cp1252":
        return re.sub(_STRAY, lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode(code_page), line)
    return line.encode("utf-8", "surrogateescape").decode(code_page)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_separator(head: list[str]) -> str:
    """The least common mark that cuts nearly as many lines into clean values as any other does."""

    def is_clean(line: str, separator: str) -> bool:
        try:
            cells: list[str] = next(_reader([line[:2000]], separator), [])[:40]
        except csv.Error:
            return False
        if len(cells) < 2 or sum(cell.rstrip().endswith((",", ";", "|")) for cell in cells) > len(cells) / 3:
            return False
        return any(looks_like_number(cell) or looks_like_time(cell) for cell in cells)

    lines = [line for line in head if line.strip()]
    lines = lines[:: max(len(lines) // 60, 1)]
    scores = [sum(is_clean(line, separator) for line in lines) for separator in _SEPARATORS]
    if max(scores) < len(lines) / 20 or not max(scores):
        return max(",;\t|", key=lambda separator: sum(separator in line for line in lines))
    return next(mark for mark, score in zip(_SEPARATORS, scores, strict=True) if score >= 0.7 * max(scores))
