"""Finding columns by name, whatever their padding and case."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, as_label
from tvpdist.panel.timeline import time_text


def folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").casefold().split())


def trimmed(text: str) -> str:
    """Text with single spaces and composed accents."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def cell_text(cell: Any) -> str:
    """A cell as a file would spell it, without padding; "" if it is missing."""
    if isinstance(cell, str):
        return trimmed(cell)
    if pd.isna(cell) is True:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else time_text(cell)


def column_name(name: Any) -> Label:
    """A header without its padding. Names that libraries invent for a column that has none become ""."""
    label = as_label("" if name is None else name)
    if not isinstance(label, str):
        return label
    return "" if re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", label) else trimmed(label)


class Columns:
    def __init__(self, names: Sequence[Any], whose: str) -> None:
        self.names = [column_name(name) for name in names]
        self._whose = whose

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(folded(name), []).append(position)
        return positions

    def find(self, name: Any) -> int | None:
        """The column of this name. Case decides only between names that differ in nothing else."""
        alike = self._positions.get(folded(name), [])
        found = [position for position in alike if str(self.names[position]) == str(name).strip()] or alike
        if len(found) > 1:
            numbers = " and ".join(str(position + 1) for position in found[:3])
            raise InputError(
                f"{self._whose} has more than one column {name!r} (columns {numbers}); rename one"
            )
        return found[0] if found else None
