"""Small tables that commands take: numbers by the name in the first column."""

from typing import TYPE_CHECKING

from tvpdist.errors import InputError
from tvpdist.locations import Location

if TYPE_CHECKING:
    import pandas as pd


def numbers_by_name(file: Location) -> "pd.DataFrame":
    """A CSV file with a header, whose first column names its rows."""
    import pandas as pd

    try:
        with file.open() as stream:
            table = pd.read_csv(stream, dtype=str, keep_default_na=False, skipinitialspace=True)
        return table.set_index(table.columns[0]).astype(float)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(
            f"{file} must be a CSV file with a column of names, and then numbers: {error}"
        ) from None


def weights_in(file: Location) -> "pd.Series":
    from tvpdist.readers.numbers import looks_like_number

    table = numbers_by_name(file)
    if table.shape[1] != 1:
        raise InputError(
            f"{file} must have two columns, the series and its weight; it has {table.shape[1] + 1}"
        )
    if looks_like_number(table.columns[0]):
        raise InputError(f"{file} must begin with a header, such as series,weight")
    return table.iloc[:, 0]
