"""Pictures of a VAR: a grid of impulse responses, and connectedness over time."""

import math
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.timeline import time_text
from tvpdist.report.figures import COLOUR, cut_note, grid, plain, ticker, time_axis, time_places
from tvpdist.report.labels import series_in
from tvpdist.report.summary import heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from tvpdist.run.finished import Run

#: One for each date, and distinct to colour-blind eyes.
_DATE_COLOURS = (COLOUR, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#444444")
_IMPULSES = {
    "unit": "responses to one unit of an error",
    "cholesky": "responses to Cholesky shocks of one standard deviation",
    "generalized": "generalised responses to one standard deviation",
    "unit cholesky": "responses to Cholesky shocks of one unit",
    "unit generalized": "generalised responses to one unit",
}
_MOST_ACROSS = 6
#: Of a legend's text, and what an entry's sample line and margin take of that.
_LETTERS_PER_INCH = 14
_LETTERS_OF_A_LINE = 8
_MOST_NET_PANELS = 12
_MOST_NAMES = 60


class ResponseGrid(NamedTuple):
    """A column of panels for each impulse, and a row for each response."""

    run: "Run"
    impulses: list[Any]
    responses: list[Any]

    @classmethod
    def of(cls, run: "Run", dates: list[Any], impulses: Any, responses: Any) -> "ResponseGrid":
        """Checks the choices before any draw is made."""
        if len(dates) > len(_DATE_COLOURS):
            raise InputError(f"a picture holds at most {len(_DATE_COLOURS)} dates, got {len(dates)}")
        names = run.panel.layout.equations
        return cls(run, series_in(names, impulses), series_in(names, responses))

    def draw(self, table: pd.DataFrame, impulse: str, alpha: float | None) -> "Figure":
        """`table` has the rows (time, horizon)."""
        across = self.impulses[:_MOST_ACROSS]
        down = self.responses[:_MOST_ACROSS]
        figure, panels = grid(len(across) * len(down), len(across), height=2.0, width=3.0)
        attrs = table.attrs
        table = table[~table.index.duplicated()]
        dates = table.index.unique("time")
        for axes, (response, source) in zip(panels, product(down, across), strict=True):
            axes.set_title(f"{plain(source)} → {plain(response)}", fontsize=9)
            for date, colour in zip(dates, _DATE_COLOURS, strict=False):
                path = table[source][response].xs(date, level="time")
                if path.ndim == 2:
                    axes.fill_between(
                        path.index, path["lower"], path["upper"], color=colour, alpha=0.16, lw=0
                    )
                    path = path["estimate"]
                axes.plot(path.index, path, color=colour, linewidth=1.4, label=_date_label(attrs, date))
            axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
            _finish(axes)
        for axes in panels[-len(across) :]:
            axes.set_xlabel("periods after the impulse", fontsize=8)
        lines, labels = panels[0].get_legend_handles_labels()
        letters = int(_LETTERS_PER_INCH * figure.get_figwidth())
        columns = np.clip(letters // (max(map(len, labels)) + _LETTERS_OF_A_LINE), 1, 3)
        figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8)
        notes = [_IMPULSES[impulse]]
        if alpha is not None:
            covered = "the coefficients" if self.run.noise.estimation is None else "the coefficients and Σ"
            notes.append(f"{100 * (1 - alpha):g}% bands for {covered}")
        notes += cut_note(_MOST_ACROSS, len(self.impulses), "impulses")
        notes += cut_note(_MOST_ACROSS, len(self.responses), "responses")
        figure.suptitle(f"{heading(self.run)}\n{'; '.join(notes)}", fontsize=10, wrap=True)
        return figure


def plot_connectedness(table: pd.DataFrame, series: Any) -> "Figure":
    net = table["net"][series_in(table["net"].columns, series)]
    count = net.shape[1]
    # A few series have a panel each, and more of them share a heat map.
    few = count <= _MOST_NET_PANELS
    if few:
        across = min(count, 2 if count <= 4 else 3)
        down = math.ceil(count / across)
        row_height = 1.5
    else:
        across = 1
        down = 1
        row_height = max(2.6, min(0.13 * count, 8.0))
    heights = [2.6] + [row_height] * down
    figure, _ = grid(0, across=1, height=1.0)
    figure.set_size_inches(9.0, sum(heights) + 0.7)
    cells = figure.add_gridspec(1 + down, across, height_ratios=heights)
    time = time_places(table.index)
    top = figure.add_subplot(cells[0, :])
    top.set_title("total connectedness, per cent", fontsize=9)
    top.plot(time, table["total"], color=COLOUR, linewidth=1.1, marker="." if len(time) < 10 else "")
    _finish(top)
    panels = [top]
    if few:
        for place, (name, values) in enumerate(net.items()):
            axes = figure.add_subplot(
                cells[1 + place // across, place % across], sharey=panels[1] if place else None
            )
            axes.set_title(f"{plain(name)}: to others less from others", fontsize=9)
            axes.fill_between(time, values.clip(lower=0), color=_DATE_COLOURS[1], linewidth=0)
            axes.fill_between(time, values.clip(upper=0), color=COLOUR, linewidth=0)
            _finish(axes)
            panels.append(axes)
    else:
        panels.append(figure.add_subplot(cells[1, :]))
        _heat_map(panels[1], time, net[net.mean().sort_values().index])
    for axes in panels:
        time_axis(axes, table.index)
    figure.suptitle(table.attrs.get("title", ""), fontsize=10)
    return figure


def _heat_map(axes: "Axes", time: np.ndarray, net: pd.DataFrame) -> None:
    values = net.to_numpy().T
    rows = np.arange(net.shape[1])
    known = np.abs(values[np.isfinite(values)])
    limit = np.quantile(known, 0.98) if len(known) else 1.0
    mesh = axes.pcolormesh(
        time, rows, values, shading="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, extend="both").ax.tick_params(labelsize=8)
    axes.set_title("net connectedness: to others less from others", fontsize=9)
    axes.tick_params(labelsize=8)
    shown = rows[:: math.ceil(len(rows) / _MOST_NAMES)]
    axes.set_yticks(shown, [plain(name) for name in net.columns[shown]], fontsize=7)


def _finish(axes: "Axes") -> None:
    if axes.get_ylim()[0] <= 0:
        axes.axhline(0, color="0.5", linewidth=0.6, zorder=0)
    axes.margins(x=0)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _date_label(attrs: dict[Any, Any], date: Any) -> str:
    explosive = attrs.get("explosive", {}).get(time_text(date), 0)
    note = f" ({explosive:,} of {attrs['draws']:,} draws explosive)" if explosive else ""
    return plain(time_text(date)) + note
