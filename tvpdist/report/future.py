"""The scale of the errors in the periods that follow a state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError, warn
from tvpdist.noise.placing import scale_in_order
from tvpdist.noise.record import read_record
from tvpdist.noise.scales import scale_rows
from tvpdist.panel.align import GivenRows
from tvpdist.panel.layout import Layout
from tvpdist.panel.periods import as_dates


def scales(
    layout: Layout, given: Any, last: Floats | None, time: pd.Index, rows: GivenRows | None
) -> Floats | None:
    """Multipliers of the errors' standard deviations at these times: those `given`, or the `last` again."""
    shape = len(time), len(layout.equations)
    if given is None:
        if last is None:
            return None
        warn(
            "the noise has a scale, and the last one is used for the new periods; pass scale= to set it",
            UserWarning,
        )
        return np.tile(last, (len(time), 1))
    if isinstance(given, Mapping) and all(map(np.isscalar, given.values())):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and _by_equation(given, layout, len(time)):
        given = pd.DataFrame([given.to_numpy()] * len(time), columns=given.index)
    if np.isscalar(given):
        given = [given] * len(time)
    # A scale is read as part of a noise, whose Σ and drift are placeholders here.
    noise = read_record(1.0, 0.0, given)
    values = np.asarray(scale_in_order(noise, layout))
    order = scale_rows(noise.scale_times, time, rows, lambda _: True)
    if order is not None:
        values = values[order]
    if values.shape not in (shape, shape[:1]) and (1, *values.shape) != shape:
        raise InputError(f"scale must have shape {shape} or {shape[:1]}, got {values.shape}")
    if np.isnan(values).any():
        raise InputError("scale must be positive and finite in the new periods; got nan")
    return np.broadcast_to(values.reshape(len(time), -1), shape).copy()


def _by_equation(scale: pd.Series, layout: Layout, periods: int) -> bool:
    """Whether a Series holds one period's scale for each equation, and not a scale for each period."""
    named = set(scale.index) == set(layout.equations)
    if periods > 1:
        return named and scale.index.dtype.kind == "O"
    return named or (len(scale) == len(layout.equations) > 1 and as_dates(scale.index) is None)
