"""One view of NumPy, pandas, xarray, Dask and Zarr arrays: values with time first, and any labels."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.panel.align import is_default
from tvpdist.panel.frames import as_pandas, frame_of, indexed_by_dates, is_foreign
from tvpdist.panel.layout import Label, as_label

Names = tuple[Label, ...] | None


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


@dataclass(frozen=True)
class Labelled:
    values: Any
    """A float64 ndarray, or an array that is read on demand."""
    index: pd.Index | None = None
    columns: Names = None
    """Names along the last axis; of a vector, its own name."""
    equations: Names = None
    """Names along the middle axis of three."""

    @property
    def lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def width(self) -> int:
        return self.shape[-1] if len(self.shape) > 1 else 1

    def in_memory(self) -> "Labelled":
        return replace(self, values=np.asarray(self.values, np.float64))


def labelled(data: Any, what: str) -> Labelled:
    """`data`, which messages call `what`. Nothing that is lazy is read, but for its labels."""
    if isinstance(data, Labelled):
        return data
    if is_foreign(data) or (isinstance(data, Mapping) and not is_instance(data, "xarray", "Dataset")):
        found = labelled(frame_of(data, what) if isinstance(data, Mapping) else as_pandas(data), what)
        indexed = isinstance(data, Mapping) and any(isinstance(own, pd.Series) for own in data.values())
        return found if indexed or not is_default(found.index) else replace(found, index=None)
    if isinstance(data, pd.Series):
        names = None if data.name is None else (as_label(data.name),)
        return Labelled(_frame_values(data.to_frame(), what)[:, 0], data.index, names)
    if isinstance(data, pd.DataFrame):
        data = indexed_by_dates(data)
        return Labelled(_frame_values(data, what), data.index, _names(data.columns))
    if is_instance(data, "xarray", "Dataset"):
        data = data.to_dataarray("variable").transpose(..., "variable")
    if is_instance(data, "xarray", "DataArray"):
        return _from_xarray(data, what)
    if is_instance(data, "dask.dataframe", "DataFrame") or is_instance(data, "dask.dataframe", "Series"):
        frame = data.to_frame() if data.ndim == 1 else data
        values = frame.astype(np.float64).to_dask_array(lengths=True)
        return Labelled(values, frame.index.compute(), _names(frame.columns))
    if is_instance(data, "dask.array", "Array") or is_instance(data, "zarr", "Array"):
        _require_real(data.dtype, what)
        return Labelled(data.compute_chunk_sizes() if np.isnan(data.shape).any() else data)
    return Labelled(_floats(data, what))


def _names(labels: pd.Index) -> tuple[Label, ...]:
    return tuple(map(as_label, labels.tolist()))


def _require_real(dtype: Any, what: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, got {dtype}")


def _floats(data: Any, what: str) -> Floats:
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, _floats(data.data, what))
    if data is None or isinstance(data, str):
        raise InputError(
            f"{what} must be an array, got {data!r}; from_long and from_wide read tables and files"
        )
    try:
        values = np.asarray(data)
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must be a rectangular array of numbers: {error}") from None
    _require_real(values.dtype, what)
    return values.astype(np.float64, copy=False)


def _frame_values(frame: pd.DataFrame, what: str) -> Floats:
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return frame.to_numpy(np.float64, na_value=np.nan)
    columns = [_floats(column.to_numpy(), f"column {name!r} of {what}") for name, column in frame.items()]
    return np.column_stack(columns)


def _from_xarray(data: Any, what: str) -> Labelled:
    def is_time(dim: Any) -> bool:
        dated = isinstance(data.indexes.get(dim), pd.DatetimeIndex | pd.PeriodIndex)
        return dated or str(dim).lower() in ("time", "date", "year", "period")

    _require_real(data.dtype, what)
    if data.ndim == 0:
        return Labelled(np.asarray(data, np.float64))
    data = data.transpose(next(filter(is_time, data.dims), data.dims[0]), ...)
    if data.ndim == 3 and (data.dims[1] == "regressor" or data.dims[2] in ("equation", "entity")):
        data = data.transpose(data.dims[0], data.dims[2], data.dims[1])
    labels = [data.indexes.get(dim) for dim in data.dims]
    names = [None if axis is None else _names(axis) for axis in labels[1:]]
    if data.chunks is not None:
        values = data.data
    elif data.variable._in_memory:
        values = np.asarray(data, np.float64)
    else:
        values = data.variable
    if data.ndim == 1:
        return Labelled(values, labels[0], None if data.name is None else (as_label(data.name),))
    return Labelled(values, labels[0], names[-1], names[0] if data.ndim == 3 else None)
