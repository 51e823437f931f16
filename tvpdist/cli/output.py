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


def write_table(out: Location, table: "pd.DataFrame") -> None:
    """Dates and names are written as `tvpdist export` writes them."""
    import pandas as pd

    from tvpdist.store.export import name_column, time_column

    as_csv = out.suffix.lower() == ".csv"
    labels = {"time": time_column, **dict.fromkeys(("impulse", "response", "series"), name_column)}
    table = table.assign(
        **{
            name: spell(pd.Index(table[name]), as_csv).to_pandas()
            for name, spell in labels.items()
            if name in table
        }
    )
    with out.replacing() as file:
        (table.to_csv if as_csv else table.to_parquet)(file, index=False)
