"""The labels of a stored run, in the forms that xarray decodes without tvpdist."""

from typing import Any

import numpy as np
import pandas as pd

from tvpdist.locations import Location
from tvpdist.panel.panel import Panel
from tvpdist.store.folder import Folder

#: Each coordinate and its dimension.
COORDINATES = {"time": "time", "equation": "coefficient", "regressor": "coefficient", "series": "series"}
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def write_coordinates(root: Location, panel: Panel) -> list[Folder]:
    layout = panel.layout
    series = _plain(pd.Index(layout.equations))
    time, attributes = _time(panel.time)
    labels = {
        "time": time,
        "equation": np.repeat(series, layout.widths),
        "regressor": _plain(layout.columns.levels[1])[layout.columns.codes[1]],
        "series": series,
    }
    folders = [Folder(root / name) for name in labels]
    for folder, (name, values) in zip(folders, labels.items(), strict=True):
        folder.store(
            values, dimension_names=[COORDINATES[name]], attributes=attributes if name == "time" else {}
        )
    return folders


def _plain(labels: pd.Index) -> np.ndarray:
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf":
        return labels.to_numpy()
    return np.array([str(label) for label in labels], dtype=object)


def _time(time: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    """Dates follow the CF conventions, in UTC if they have a zone; a period is given by its start."""
    if isinstance(time, pd.TimedeltaIndex):
        return time.asi8, {"units": _UNITS[time.unit], "dtype": f"timedelta64[{time.unit}]"}
    if not isinstance(time, pd.DatetimeIndex | pd.PeriodIndex):
        return _plain(time), {}
    if time[0].year <= pd.Timestamp.min.year or time[-1].year >= pd.Timestamp.max.year:
        return _plain(time), {}  # xarray counts in nanoseconds, which do not reach these years
    dates = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    return dates.asi8, {"units": f"{_UNITS[dates.unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}
