"""The file that a command writes: a picture or a table, by the ending of its name."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tvpdist.errors import InputError
from tvpdist.locations import Location, StorageOptions, locate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PICTURES = (".png", ".svg", ".pdf")
TABLES = (".csv", ".parquet")


def output(name: str, storage_options: StorageOptions, endings: Sequence[str]) -> Location:
    out = locate(name, storage_options)
    if out.suffix.lower() not in endings:
        raise InputError(f"the output's name must end in one of {', '.join(endings)}, got {out.name!r}")
    return out


def is_picture(out: Location) -> bool:
    return out.suffix.lower() in PICTURES


def write_picture(out: Location, figure: "Figure") -> None:
    with out.replacing() as file:
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=150)


def write_table(out: Location, table: "pd.DataFrame", index: bool = False) -> None:
    """With `index`, the levels of the table's index are its first columns."""
    from tvpdist.store.tables import TableWriter

    if index:
        names = ["" if name is None else name for name in table.index.names]
        table = table.reset_index(names=names, allow_duplicates=True)
    TableWriter(out).write(table)
