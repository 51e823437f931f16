"""The options that say how to read a table, for `fit` and `update`."""

from pathlib import Path
from typing import Any

import click

from tvpdist.locations import DiskLocation, Location


def _selection(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Any:
    where: dict[str, list[str]] = {}
    for text in given:
        column, equals, value = text.partition("=")
        if not column or not equals:
            raise click.BadParameter(f"{text!r} is not of the form COL=VALUE")
        where.setdefault(column, []).append(value)
    return where or None


OPTIONS = [
    click.Option(["--missing"], multiple=True, metavar="MARK", help="Also missing: --missing=-99.99."),
    click.Option(["--date-order"], type=click.Choice(["dmy", "mdy", "ymd"]), help="Settles 03/04/2020."),
    click.Option(["--date-format"], metavar="FORMAT", help="The dates' exact form, such as %d.%m.%y."),
    click.Option(["--decimal"], type=click.Choice([".", ","]), help="The decimal mark."),
    click.Option(["--separator"], metavar="CHAR|tab|space", help="What separates the columns."),
    click.Option(["--encoding"], metavar="NAME", help="The text's encoding, such as cp1252."),
    click.Option(["--sheet"], metavar="NAME|NUMBER", help="The sheet of a workbook."),
    click.Option(["--header-row"], type=click.IntRange(min=1), metavar="N", help="The line with the names."),
    click.Option(
        ["--gaps"],
        type=click.Choice(["fill", "ignore"]),
        help="Whether periods that are absent from the table count as periods of drift.",
    ),
    click.Option(
        ["--where"],
        multiple=True,
        metavar="COL=VALUE",
        callback=_selection,
        help="Keep only such rows. Repeat it for more columns, or for more values of one.",
    ),
    click.Option(
        ["--periods"], type=click.Choice(["rows", "columns"]), help="Whether time runs down or across."
    ),
    click.Option(
        ["--frequency"],
        type=click.Choice(["yearly", "quarterly", "monthly"]),
        help="Which rows to keep, of a table that has several frequencies.",
    ),
    click.Option(
        ["--scratch"],
        metavar="DIR",
        help="Where a large long table is sorted; workers must see it.  [default: beside a run on disk]",
    ),
]


def take_reading(values: dict[str, Any], run: Location) -> dict[str, Any]:
    """Move the reading options that were given out of a command's `values`."""
    taken = {str(option.name): values.pop(str(option.name)) for option in OPTIONS}
    given = {name: value for name, value in taken.items() if value not in (None, ())}
    if isinstance(run, DiskLocation):
        nearest_folder = next((folder for folder in run.path.parents if folder.is_dir()), Path())
        given.setdefault("scratch", str(nearest_folder))
    return given
