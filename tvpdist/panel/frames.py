"""The tables of other libraries (polars, Arrow, DuckDB) as pandas, through the Arrow interface."""

import datetime
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tvpdist.errors import InputError


def is_foreign(data: Any) -> bool:
    """Whether this is a table or a column that has names but, unlike pandas' own, no labels for its rows."""
    kind = type(data)
    if isinstance(data, pd.DataFrame | pd.Series) or kind.__module__.startswith(("dask", "xarray")):
        return False
    lazy = hasattr(kind, "collect") and hasattr(kind, "collect_schema")
    return lazy or hasattr(kind, "__arrow_c_stream__")


def as_pandas(data: Any) -> Any:
    """A DataFrame or Series if `data` is foreign; anything else as it is."""
    if not is_foreign(data):
        return data
    import pyarrow as pa

    pd.io.parquet.get_engine("pyarrow")  # registers the Arrow type of pandas' periods
    try:
        data = data if hasattr(type(data), "__arrow_c_stream__") else data.collect()
        if isinstance(data, pa.ChunkedArray) or (hasattr(data, "dtype") and not hasattr(data, "columns")):
            column = pa.chunked_array(data).to_pandas(date_as_object=False)
            return column.rename(getattr(data, "name", None) or None)
        return (data if isinstance(data, pa.Table) else pa.table(data)).to_pandas(date_as_object=False)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"a {type(data).__name__} cannot be read as a table: {error}") from None


def frame_of(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """A dict of columns as a table. Single values make one row."""
    values = {
        name: as_pandas(column).array if is_foreign(column) else column for name, column in columns.items()
    }
    try:
        return pd.DataFrame([values] if all(map(pd.api.types.is_scalar, values.values())) else values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must hold series of one length: {error}") from None


def indexed_by_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of numbers beside one column of dates, with that column as its index."""
    others = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
    dated = [at for at in others if len(frame) and isinstance(frame.iat[0, at], datetime.date | pd.Period)]
    if len(dated) != 1 or frame.shape[1] < 2 or frame.index.dtype.kind not in "iu":
        return frame
    return frame.set_index(frame.columns[dated[0]])
