"""What all pictures share: a grid of panels, the axis of time, and safe labels."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.report.tables import short

try:
    from matplotlib import dates, pyplot, ticker
except ImportError:
    raise InputError("pictures need matplotlib: pip install 'tvpdist[plot]'") from None

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOUR = "#1f5c99"


def grid(count: int, across: int | None, height: float, width: float = 3.4) -> tuple["Figure", list["Axes"]]:
    """`count` panels, `across` to a row, each of this height and width in inches."""
    across = across or _panels_across(count)
    down = math.ceil(count / across)
    size = (max(width * across, 6.8), max(height * down, 3.0) + 0.6)
    figure = pyplot.figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for axes in panels:
        axes.margins(y=0.12)
        axes.tick_params(labelsize=8)
        axes.yaxis.get_offset_text().set_fontsize(8)
    return figure, panels


def time_places(time: pd.Index) -> np.ndarray:
    """Where each period lies along the axis."""
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    if isinstance(time, pd.DatetimeIndex):
        return time.tz_localize(None).to_numpy()
    return time.to_numpy() if time.dtype.kind in "iuf" else np.arange(len(time))


def time_axis(axes: "Axes", time: pd.Index) -> None:
    if isinstance(time, pd.PeriodIndex | pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        axes.xaxis.get_offset_text().set_fontsize(8)
    elif time.dtype.kind in "iuf":
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(5, integer=time.dtype.kind != "f", steps=[1, 2, 5, 10])
        )
        axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    else:
        places = np.unique(np.linspace(0, len(time) - 1, 4).astype(np.int64))
        axes.set_xticks(places, [plain(time[place]) for place in places])


def plain(name: Any) -> str:
    """A name that matplotlib will not take for a formula."""
    return short(name, 24).replace("$", r"\$")


def cut_note(shown: int, count: int, what: str) -> list[str]:
    """For a picture's title, the note that only some are shown; or no note."""
    return [f"the first {shown} of {count:,} {what}"] if count > shown else []


def _panels_across(count: int) -> int:
    for across, most in ((1, 3), (2, 8), (3, 18)):
        if count <= most:
            return across
    return 4


def deviations_axis(axes: "Axes") -> None:
    """Make the vertical axis one of standard deviations, which is logarithmic beyond 3 of them."""
    axes.set_yscale("symlog", linthresh=3.0)
    sizes = [3, 10, 30, *(10**power for power in range(2, 13))]
    ticks = sorted([0, *sizes, *(-size for size in sizes)])
    axes.yaxis.set_major_locator(ticker.FixedLocator(ticks))
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
