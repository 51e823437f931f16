"""The time axis: its order, its calendar, and the periods absent from it."""

from typing import Any

import pandas as pd

from tvpdist.errors import InputError


def time_text(moment: Any) -> str:
    """One time, for a message."""
    if isinstance(moment, pd.Timestamp) and moment == moment.normalize():
        return moment.strftime("%Y-%m-%d")
    return str(moment)


def joined(time: pd.Index, later: pd.Index) -> pd.Index:
    if len(time) and len(later) and later[0] <= time[-1]:
        raise InputError(f"new data start at {time_text(later[0])}, not after {time_text(time[-1])}")
    return time.append(later).rename(time.name)
