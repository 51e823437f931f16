"""Telling the user when a VAR's coefficients are explosive."""

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import warn
from tvpdist.noise import Noise
from tvpdist.panel.timeline import time_text

#: Series in levels have roots near 1, and estimates fall on either side. This one doubles in 70 periods.
_EXPLOSIVE = 1.01
#: The roots of n coefficients a row cost about n³. Of many dates, only so much work is spent on them.
_MOST_WORK = 2e8


def largest_roots(slopes: Floats) -> Floats:
    """The spectral radius of each companion matrix; NaN where a coefficient is. Beyond 1, it is explosive."""
    count, width = slopes.shape[-2:]
    companion = np.eye(width, k=-count)
    radii = np.full(len(slopes), np.nan)
    for place in np.flatnonzero(np.isfinite(slopes).all(axis=(1, 2))):
        companion[:count] = slopes[place]
        radii[place] = np.abs(np.linalg.eigvals(companion)).max()
    return radii


def dates_to_check(dates: int, width: int) -> Ints:
    """The places of as many dates as can be afforded, evenly spread and with the last among them."""
    every = int(dates * width**3 / _MOST_WORK) + 1
    return np.arange(dates)[::-every][::-1]


def warn_if_explosive(roots: Floats, time: pd.Index, noise: Noise, what: str) -> None:
    """`roots` are the largest at each of these times."""
    roots = np.nan_to_num(roots)
    explosive = np.count_nonzero(roots > _EXPLOSIVE)
    if not explosive:
        return
    worst = f"the largest root is {roots.max():.3f} at {time_text(time[roots.argmax()])}"
    extent = f" at {explosive:,} of the {len(roots):,} dates checked" if len(roots) > 1 else ""
    remedy = "estimate the noise anew, take fewer lags, or difference the series that trend"
    if not noise.outliers:
        remedy = f"if outliers are the cause, pass outliers='auto'; otherwise {remedy}"
    warn(
        f"the VAR's coefficients are explosive{extent}: {worst}, so {what} grow without bound; {remedy}",
        UserWarning,
    )
