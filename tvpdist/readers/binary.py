"""Stata, SAS and Feather files, whose columns have types, as tables."""

import lzma
import math
import mmap
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.sas.sas_xport import XportReader

from tvpdist.errors import InputError
from tvpdist.panel.align import is_default
from tvpdist.panel.frames import as_pandas
from tvpdist.readers.table import BATCH_CELLS, SAMPLE_ROWS, Table, named_failures, of_frames

_SAS_MAGIC = bytes(12) + b"\xc2\xea\x81\x60"
_SAS_NAMES_SIGNATURES = [
    (-3).to_bytes(length, order, signed=True) for length in (4, 8) for order in ("little", "big")
]
_SAS_DATE_FORMATS = re.compile(rb"(DATE|YYMM|MMDD|DDMM|MONYY|YYQ|[EB]8601DA|IS8601DA)(?!.*TIME)")
#: Formats that are not read, by their first bytes, and how to convert them.
_OTHERS = {
    rb"\$FL[23]": "an SPSS file; save it from SPSS as CSV, or pass pandas.read_spss(path)",
    rb"RD[ABX][23]\n|[ABX]\n\0\0\0[\2\3]": "an R data file; load it in R and save it with write.csv",
    rb"MATLAB \d": "a MATLAB file; in MATLAB, use writetable",
    rb"\x89HDF\r\n|CDF[\1\2\5]": "an HDF5 or NetCDF file; open it with pandas or xarray, and pass the result",
    rb"SQLite format 3": "an SQLite database; pass pandas.read_sql(query, connection)",
    rb"\x80[\2-\5]": "a pickle, which is code and is never loaded; save the table as Parquet",
    rb"New MicroTSP Workfile": "an EViews workfile; export it from EViews as CSV",
    rb"HEADER RECORD\*+LIBV[89]": "a SAS transport file of version 8; pass pyreadstat.read_xport(path)[0]",
    rb"\*\*COMPRESSED\*\*": "a SAS file made by PROC CPORT; export the table from SAS as CSV",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it with zstd -d",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive; unpack it and name the table",
    rb"\x93NUMPY": "a NumPy array; pass numpy.load(path)",
}


def of_binary(path: Path, encoding: str | None) -> Table | None:
    """The table in a file of one of these formats. Some other formats are refused by name."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", start):
        return of_stata(path)
    if start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")) or re.match(rb"FEA1\0", start):
        return _of_chunks(path, partial(_arrow_frames, path, start[:4]))
    if start.startswith((_SAS_MAGIC, b"HEADER RECORD*******LIBRARY")):
        form = "sas7bdat" if start.startswith(_SAS_MAGIC) else "xport"
        return _of_chunks(path, partial(_sas_frames, path, form, encoding))
    with suppress(zlib.error, lzma.LZMAError):  # R compresses its files
        if start.startswith(b"\x1f\x8b"):
            start = zlib.decompressobj(31).decompress(start, 64)
        elif start.startswith(b"\xfd7zXZ"):
            start = lzma.LZMADecompressor().decompress(start, 64)
    for magic, what in _OTHERS.items():
        if re.match(magic, start):
            raise InputError(f"{path.name} is {what}")
    return None


def _of_chunks(path: Path, chunks: Callable[[], Iterator[pd.DataFrame]]) -> Table:
    def frames() -> Iterator[pd.DataFrame]:
        with named_failures(path):
            yield from chunks()

    top = next((frame for frame in frames() if len(frame)), None)
    if top is None:
        raise InputError(f"{path.name} has no rows")
    return of_frames(path.name, top, frames, first=1, indexed=not is_default(top.index))


def _arrow_frames(path: Path, magic: bytes) -> Iterator[pd.DataFrame]:
    from pyarrow import feather

    if magic == b"FEA1":
        yield as_pandas(feather.read_table(path))
        return
    with pa.OSFile(str(path)) as source:
        if magic == b"ARRO":
            reader = pa.ipc.open_file(source)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(source)
        yield from map(as_pandas, batches)


class _SasTableReader(SAS7BDATReader):
    def _read_uint(self, offset: int, width: int) -> int:
        """A block of names states a size that leaves out its head. pandas stops there, and so loses the last
        names of a file that R wrote."""
        number = int(super()._read_uint(offset, width))
        if width == 2 and self._cached_page[offset - self._int_length : offset] in _SAS_NAMES_SIGNATURES:
            return min(number + 4 + self._int_length, len(self._cached_page) - offset)
        return number


def _sas_frames(path: Path, form: str, encoding: str | None) -> Iterator[pd.DataFrame]:
    """Latin-1 keeps every byte, so the text is read as that and then decoded anew."""
    reader: Any = XportReader if form == "xport" else _SasTableReader
    with reader(path, chunksize=20_000, encoding="latin-1") as chunks:
        if form == "xport":
            chunks.nobs = _transport_rows(path, chunks.record_start, chunks.record_length)
        decoded = partial(_recoded, encoding or getattr(chunks, "inferred_encoding", "utf-8"))
        # pandas converts the dates of a SAS table, but not those of a transport file.
        dates = [
            field["name"].decode()
            for field in getattr(chunks, "fields", ())
            if _SAS_DATE_FORMATS.match(field["nform"])
        ]
        for frame in chunks:
            if form == "xport":
                # pandas reads its zero as 5e-79.
                for name in frame.select_dtypes("float"):
                    frame[name] = frame[name].mask(frame[name].abs() < 1e-78, 0.0)
            for name in dates:
                frame[name] = pd.to_datetime(frame[name], unit="D", origin="1960-01-01")
            for name, column in frame.items():
                if column.dtype.kind == "O":
                    frame[name] = column.map({text: decoded(text) for text in column.dropna().unique()})
            yield frame.rename(columns=decoded).reset_index(drop=True)


def _recoded(encoding: str, text: str) -> str:
    """A transport file names no encoding, and text that is not UTF-8 stays Latin-1."""
    try:
        return text.encode("latin-1").decode(encoding)
    except (UnicodeError, LookupError):
        return text


def _transport_rows(path: Path, start: int, length: int) -> int:
    """A transport file ends in up to 79 blanks. pandas counts those within its last rows as well."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(b"HEADER RECORD*******MEMBER", start) >= 0:
            raise InputError(f"{path.name} holds several tables; export the one that is wanted by itself")
        least = max(len(content) - 80, start)
        end = least + len(content[least:].rstrip(b" "))
        if length >= 80:
            return (len(content) - start) // length
    return math.ceil((end - start) / length)


def of_stata(path: Path) -> Table:
    """Value labels name entities, but are not applied elsewhere: a labelled 0/1 regressor stays a number."""
    with pd.read_stata(path, iterator=True) as reader:
        names = list(reader.variable_labels())
        tables = reader.value_labels()
        # pandas has no public way to learn a variable's format, or which labels it has.
        # It also fails to see the dates in a format that is aligned to the left, as %-td is.
        plain_formats = [form.replace("%-", "%") for form in getattr(reader, "_fmtlist", ())]
        formats = dict(zip(names, plain_formats, strict=False))
        labels = [tables.get(name, {}) for name in getattr(reader, "_lbllist", names)]

    def frames() -> Iterator[pd.DataFrame]:
        rows = max(BATCH_CELLS // len(names), SAMPLE_ROWS)
        with named_failures(path), pd.read_stata(path, chunksize=rows, convert_categoricals=False) as chunks:
            chunks.variable_labels()  # which reads the header
            chunks._fmtlist = plain_formats
            for frame in chunks:
                for name, form in formats.items():
                    if form[:3] in ("%ty", "%tq", "%tm") and frame[name].dtype.kind == "M":
                        dates = frame[name].dt
                        frame[name] = dates.year if form[2] == "y" else dates.to_period(form[2].upper())
                yield frame

    top = next(frames(), None)
    if top is None:
        raise InputError(f"{path.name} has no rows")
    table = of_frames(path.name, top, frames, first=1)
    plain = table.batches

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        known = labels[entity] if entity is not None and entity < len(labels) else {}
        for batch in plain(columns, time, entity):
            if known and len(set(known.values())) == len(known):
                batch[entity] = batch[entity].map(known).fillna(batch[entity].astype(object))
            yield batch

    table.batches = batches
    return table
