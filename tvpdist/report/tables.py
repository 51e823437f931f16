"""Laying out facts and tables of text, for a terminal and for a notebook."""

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

WIDTH = 100


class TextTable(NamedTuple):
    title: str
    #: The first row is the heading.
    rows: Sequence[Sequence[str]]
    #: How many leading columns hold names.
    names: int = 1


class Summary(str):
    """Text that a notebook shows as tables."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def short(name: Any, most: int = 20) -> str:
    """A name on one line, of bounded length, with nothing in it that a terminal would act on."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    # Names that are alike tend to differ at the end.
    return text if len(text) <= most else f"{text[: most - 7]}...{text[-4:]}"


def number(value: float, form: str = ".4g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def laid_out(title: str, facts: Sequence[tuple[str, str]], tables: Sequence[TextTable]) -> Summary:
    facts = [(name, short(fact, 3 * WIDTH)) for name, fact in facts]
    indent = max(len(name) for name, _ in facts) + 2
    lines = [title, "=" * len(title)]
    for name, fact in facts:
        lines += textwrap.wrap(fact, WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent)
    for table in tables:
        lines += ["", table.title, *_text(table)]
    summary = Summary("\n".join(lines))
    summary._html = "\n".join([_html(TextTable(title, [(), *facts], 2)), *map(_html, tables)])
    return summary


def _text(table: TextTable) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = []
    for row in table.rows:
        cells = [
            cell.ljust(width) if place < table.names else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines


def _html(table: TextTable) -> str:
    # The classes keep MathJax from reading a pair of dollar signs in names as a formula.
    lines = [f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(table.title)}</caption>']
    for position, row in enumerate(table.rows):
        tag = "td" if position else "th"
        cells = []
        for place, cell in enumerate(row):
            side = "left" if place < table.names else "right"
            cells.append(f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</table>"])
