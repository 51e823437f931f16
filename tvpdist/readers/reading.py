"""The options that say how a table is to be read, and the record of what reading it skipped or assumed."""

import codecs
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from tvpdist.errors import InputError, warn
from tvpdist.locations import DiskLocation, StorageOptions, locate
from tvpdist.panel.layout import listed
from tvpdist.readers.names import cell_text

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "frequency": ("yearly", "quarterly", "monthly"),
    "gaps": ("fill", "ignore"),
    "periods": ("rows", "columns"),
}
#: With "missing", the keys of the options in a store.
_STORED = (
    "date_order",
    "date_format",
    "decimal",
    "separator",
    "encoding",
    "sheet",
    "header_row",
    "gaps",
    "periods",
    "frequency",
    "where",
)
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def option(name: str, value: Any) -> str:
    """An option as Python and the command line spell it, for a message."""
    flag = f"--{name.replace('_', '-')}"
    joint = "=" if str(value).startswith("-") else " "
    return f"{name}={value!r} ({flag}{joint}{shlex.quote(str(value))})"


@dataclass(frozen=True)
class Reading:
    """Each option that is None is found from the data, or refused if the data leave it open."""

    missing: tuple[str, ...] = ()
    date_order: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    gaps: str | None = None
    periods: str | None = None
    frequency: str | None = None
    where: dict[str, list[str]] = field(default_factory=dict)
    scratch: str | None = None
    storage_options: StorageOptions = field(default=None, repr=False)

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Reading":
        known = [item.name for item in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(f"there is no reading option {listed(unknown)}; there are {listed(known, 20)}")
        given = {name: value for name, value in options.items() if value is not None}
        marks = given.get("missing", ())
        given["missing"] = tuple(map(str, marks if isinstance(marks, list | tuple | set) else [marks]))
        for name, choices in _CHOICES.items():
            if given.get(name, choices[0]) not in choices:
                raise InputError(f"{name} must be one of {listed(choices)}, got {given[name]!r}")
        if "separator" in given:
            given["separator"] = mark = _SPELLED.get(given["separator"], given["separator"])
            if not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n':
                raise InputError(f"separator must be one character, 'tab' or 'space', got {mark!r}")
        if "encoding" in given:
            try:
                "a".encode(codecs.lookup(given["encoding"]).name)
            except (LookupError, TypeError):
                raise InputError(
                    f"there is no encoding {given['encoding']!r}; try 'utf-8' or 'cp1252'"
                ) from None
        if "header_row" in given:
            if not isinstance(given["header_row"], Integral) or given["header_row"] < 1:
                raise InputError(f"header_row is a line number from 1, got {given['header_row']!r}")
            given["header_row"] = int(given["header_row"])
        if "where" in given:
            given["where"] = _selection(given["where"])
        if "scratch" in given:
            folder = locate(str(given["scratch"]) or ".")
            if not isinstance(folder, DiskLocation):
                raise InputError(f"scratch must be a folder on a disk, not the address {folder}")
            given["scratch"] = str(folder)
        return cls(**given)

    @staticmethod
    def carried(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """The options for a later table. It may have other titles, so its header is found afresh."""
        kept = {name: value for name, value in stored.items() if name != "header_row"}
        return kept | {name: value for name, value in given.items() if value not in (None, (), [], {})}

    def to_json(self) -> dict[str, Any]:
        """The options that were set and that describe the data, not this machine."""
        kept = {"missing": list(self.missing)} | {key: getattr(self, key) for key in _STORED}
        return {name: value for name, value in kept.items() if value not in (None, [], {})}


def _selection(where: Any) -> dict[str, list[str]]:
    """For each column, the values that it may have, as text."""
    if not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'SUBJECT': 'NOMINAL'}}, got {where!r:.60}")
    selection = {}
    for name, values in where.items():
        several = isinstance(values, Iterable) and not isinstance(values, str)
        selection[str(name)] = [cell_text(value) for value in (values if several else [values])]
    return selection


@dataclass
class Log:
    notes: list[str] = field(default_factory=list)
    settled: dict[str, set[str]] = field(default_factory=dict)
    """What the data proved: "date_order", "decimal", "frequency", and the "unit" of their times."""
    earlier: dict[str, str] = field(default_factory=dict)
    """What the model's first data proved; it decides where a few new rows cannot."""
    unused: list[Any] | None = None
    """The other columns of wide tables whose y were named. They are no news in later tables."""
    downloads: list[object] = field(default_factory=list)
    """The scratch folders with copies of remote files, which last as long as this reading."""
    guesses: list[str] = field(default_factory=list)
    """Choices that would explain any later failure, each with the option that overrules it."""

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Add the guesses to the message of a refusal."""
        try:
            yield
        except InputError as error:
            error.args = (". ".join([str(error), *dict.fromkeys(self.guesses)]),)
            raise

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        warn(sentence)

    def settle(self, name: str, value: str) -> None:
        self.settled.setdefault(name, set()).add(value)

    def proved(self) -> dict[str, str]:
        return {name: min(values) for name, values in self.settled.items() if len(values) == 1}
