"""A time index as JSON, exactly, and without depending on how pandas keeps it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tvpdist.panel.layout import as_label


def time_to_json(time: pd.Index) -> dict[str, Any]:
    record: dict[str, Any]
    if isinstance(time, pd.RangeIndex):
        record = {"kind": "range", "values": [time.start, time.stop, time.step]}
    elif isinstance(time, pd.PeriodIndex):
        record = {"kind": "periods", "values": time.asi8.tolist(), "frequency": time.freqstr}
    elif isinstance(time, pd.DatetimeIndex):
        record = {"kind": "dates", "values": time.asi8.tolist(), "unit": time.unit}
        record |= {"frequency": time.freqstr, "zone": _zone_name(time)}
        if details := _offset_to_json(time.freq):
            record["offset"] = details
    elif isinstance(time, pd.TimedeltaIndex):
        record = {"kind": "spans", "values": time.asi8.tolist(), "unit": time.unit}
    else:
        record = {"kind": "labels", "values": [as_label(label) for label in time]}
    return record | {"name": None if time.name is None else as_label(time.name)}


def time_from_json(record: dict[str, Any]) -> pd.Index:
    kind = record["kind"]
    values = record["values"]
    name = record["name"]
    if kind == "range":
        return pd.RangeIndex(*values, name=name)
    if kind == "labels":
        return pd.Index(values, name=name)
    counts = np.array(values, np.int64)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(counts, freq=record["frequency"], name=name)
    if kind == "spans":
        return pd.TimedeltaIndex(counts.view(f"m8[{record['unit']}]"), name=name)
    dates = pd.DatetimeIndex(counts.view(f"M8[{record['unit']}]"), name=name)
    if record["zone"]:
        dates = dates.tz_localize("UTC").tz_convert(record["zone"])
    with suppress(ValueError):  # without "offset", a frequency's name does not hold its holidays
        dates = pd.DatetimeIndex(dates, freq=_frequency(record))
    return dates


def _offset_to_json(offset: Any) -> dict[str, Any]:
    """What the name of a frequency of business days or hours leaves out."""
    known = getattr(offset, "kwds", {})
    details: dict[str, Any] = {}
    if known.get("calendar") is not None:
        details["weekmask"] = "".join(str(int(day)) for day in offset.calendar.weekmask)
        details["holidays"] = offset.calendar.holidays.astype(str).tolist()
    for key in ("start", "end"):
        if key in known:
            details[key] = [clock.strftime("%H:%M") for clock in known[key]]
    return details


def _frequency(record: dict[str, Any]) -> Any:
    if not record.get("offset"):
        return record["frequency"]
    plain = to_offset(record["frequency"])
    return type(plain)(plain.n, **record["offset"])


def _zone_name(time: pd.DatetimeIndex) -> str | None:
    """The zone's name, or UTC for a zone that has none: the instants are the same."""
    if time.tz is None:
        return None
    try:
        time[:1].tz_convert(str(time.tz))
    except (KeyError, ValueError, OSError):
        return "UTC"
    return str(time.tz)
