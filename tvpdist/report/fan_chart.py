"""The picture of a forecast: what was observed, and then the mean within its intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.methods.forecast.tails import Tails
from tvpdist.report.figures import COLOUR, cut_note, grid, plain, time_axis, time_places
from tvpdist.report.labels import series_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_ALPHAS = (0.05, 0.2, 0.5)


def fan_chart(
    mean: pd.DataFrame, se: pd.DataFrame, tails: Tails, observed: pd.DataFrame | None, series: Any
) -> "Figure":
    names = series_in(mean.columns, series)
    # A forecast of periods with no calendar counts its steps from 1, so the history ends at 0.
    if observed is not None and mean.index.name == "step" and observed.index.name != "step":
        observed = observed.set_axis(pd.RangeIndex(1 - len(observed), 1))
    time = mean.index if observed is None else observed.index.append(mean.index)
    before, ahead = np.split(time_places(time), [len(time) - len(mean)])
    figure, panels = grid(min(len(names), _MOST_PANELS), across=None, height=2.2)
    for axes, name in zip(panels, names, strict=False):
        axes.set_title(plain(name), fontsize=9)
        centre = mean[name].to_numpy()
        for alpha in _ALPHAS:
            half_width = tails.critical_value(alpha) * se[name].to_numpy()
            lower = centre - half_width
            upper = centre + half_width
            if len(centre) == 1:
                axes.vlines(ahead, lower, upper, color=COLOUR, alpha=0.2, linewidth=8)
            else:
                axes.fill_between(ahead, lower, upper, color=COLOUR, alpha=0.2, linewidth=0)
        axes.plot(ahead, centre, color=COLOUR, linewidth=1.4, marker="." if len(centre) < 4 else "")
        if observed is not None:
            values = observed[name].to_numpy()
            axes.plot(before, values, color="0.2", linewidth=1.1)
            axes.plot([before[-1], ahead[0]], [values[-1], centre[0]], ":", color=COLOUR, linewidth=1.1)
        axes.spines[["top", "right"]].set_visible(False)
        time_axis(axes, time)
    notes = ["Forecasts with 50%, 80% and 95% intervals", *cut_note(_MOST_PANELS, len(names), "series")]
    figure.suptitle("; ".join(notes), fontsize=10)
    return figure
