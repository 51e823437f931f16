"""Pictures of coefficient paths: one by one with bands, or many equations as fans or heat maps."""

import warnings
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.noise import record_of
from tvpdist.panel.layout import counted
from tvpdist.panel.timeline import time_text
from tvpdist.report.diagnostics import standardised
from tvpdist.report.figures import COLOUR, cut_note, deviations_axis, grid, plain, time_axis, time_places
from tvpdist.report.labels import columns_by_regressor, equations_in, regressors_in, several
from tvpdist.report.shown import ShownPaths
from tvpdist.report.summary import allowance, heading
from tvpdist.run.options import choice, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from tvpdist.run.finished import Run

_MOST_PATHS = 48
_MOST_REGRESSORS = 12
_MOST_ACROSS = 5
#: Quantiles of fewer equations than this say little.
_FEWEST_FOR_FAN = 8
_NAMED_ROWS = 50
_HEAT_ROWS = 500
_MOST_VOLATILITIES = 12
_MARK = "#c0392b"
_FAN = "median, middle 50% and middle 90% of the equations"


def plot(run: "Run", equations: Any, regressors: Any, kind: str, alpha: float) -> "Figure":
    kind = choice("kind", kind, ("auto", "paths", "fan", "heatmap", "volatility", "outliers"))
    critical = critical_value(alpha)
    shown = ShownPaths(run, () if regressors is None else several(regressors))
    layout = shown.layout
    chosen = np.arange(len(layout.equations))
    if equations is not None:
        chosen = pd.unique(equations_in(layout, equations))
    if kind in ("volatility", "outliers"):
        if regressors is not None:
            belong = "volatility belongs" if kind == "volatility" else "outliers belong"
            raise InputError(f"{belong} to equations; leave regressors out")
        return _volatility(run, chosen) if kind == "volatility" else _outliers(run, chosen)
    # For each coefficient, the place of its equation among the chosen ones, or -1.
    places = pd.Index(chosen).get_indexer(layout.columns.codes[0])
    by_name = columns_by_regressor(layout)
    groups = {}
    for name in regressors_in(layout, regressors):
        columns = by_name[name][places[by_name[name]] >= 0]
        if len(columns):
            groups[name] = columns[np.argsort(places[columns])]
    if not groups:
        raise InputError("nothing to plot: the chosen equations have none of the chosen regressors")
    if kind == "auto":
        sizes = [len(columns) for columns in groups.values()]
        few = max(sizes) < _FEWEST_FOR_FAN or (max(sizes) <= 12 and sum(sizes) <= _MOST_PATHS)
        kind = "paths" if few else "fan"
    notes = []
    if kind == "paths":
        columns, across = _arranged(groups, places)
        figure = _paths(shown, columns[:_MOST_PATHS], across, critical)
        if run.job.se:
            notes.append(f"{100 * (1 - alpha):g}% bands {allowance(run)}")
        if shown.is_season[columns].any():
            notes.append("a season is the sum of its waves, and has no band")
        notes += cut_note(_MOST_PATHS, len(columns), "coefficients")
    else:
        figure = _across_equations(shown, dict(islice(groups.items(), _MOST_REGRESSORS)), kind)
        notes.append(_FAN if kind == "fan" else "equations in order of their mean")
        notes += cut_note(_MOST_REGRESSORS, len(groups), "regressors")
    figure.suptitle("\n".join([heading(run), *notes]), fontsize=10)
    return figure


def _arranged(groups: dict[Any, Ints], places: Ints) -> tuple[Ints, int | None]:
    """The coefficients in the order of their panels, and the panels to a row if they make a table."""
    columns = np.concatenate(list(groups.values()))
    sizes = [len(group) for group in groups.values()]
    equations = max(sizes)
    regressors = len(groups)
    is_table = min(sizes) == equations and equations > 1 and regressors > 1
    if is_table and equations <= _MOST_ACROSS < regressors:
        return columns, equations  # a row of panels for each regressor
    by_equation = columns[np.argsort(places[columns], kind="stable")]
    if is_table and regressors <= _MOST_ACROSS:
        return by_equation, regressors  # a row of panels for each equation
    return by_equation, None


def _paths(shown: ShownPaths, columns: Ints, across: int | None, critical: float) -> "Figure":
    run = shown.run
    figure, panels = grid(len(columns), across, 1.9)
    params = shown.params(columns=columns)
    bse = shown.bse(columns=columns)
    for axes, column, path, margin in zip(panels, columns, params.T, critical * bse.T, strict=True):
        axes.set_title(": ".join(map(plain, shown.layout.columns[column])), fontsize=9)
        _with_band(axes, run, path, margin)
    return figure


def _with_band(axes: "Axes", run: "Run", path: Floats, margin: Floats) -> None:
    time = time_places(run.time)
    axes.plot(time, path, color=COLOUR, linewidth=1.3, marker="." if len(time) < 10 else "")
    if not np.isnan(margin).all():
        axes.fill_between(time, path - margin, path + margin, color=COLOUR, alpha=0.2, linewidth=0)
    _frame(axes, run, path - np.nan_to_num(margin), path + np.nan_to_num(margin))


def plot_average(
    run: "Run", mean: pd.DataFrame, se: pd.DataFrame, kind: str, names: Any, alpha: float
) -> "Figure":
    """The sums over equations, of this `kind`, for the regressors with these `names`."""
    critical = critical_value(alpha)
    names = regressors_in(run.panel.layout, names)
    figure, panels = grid(min(len(names), _MOST_REGRESSORS), None, 1.9)
    for axes, name in zip(panels, names, strict=False):
        axes.set_title(plain(name), fontsize=9)
        _with_band(axes, run, mean[name].to_numpy(), critical * se[name].to_numpy())
    notes = [f"{kind} over equations, with {100 * (1 - alpha):g}% bands"]
    notes += cut_note(_MOST_REGRESSORS, len(names), "regressors")
    figure.suptitle("\n".join([heading(run), *notes]), fontsize=10)
    return figure


def _volatility(run: "Run", equations: Ints) -> "Figure":
    """Each equation's, over the sizes of its one-step errors; or a fan of many, each relative to its own."""
    time = time_places(run.time)
    deviations = run.volatility(equations)
    if len(equations) > _MOST_VOLATILITIES:
        figure, (axes,) = grid(1, 1, 3.2)
        typical = np.sqrt((deviations**2).mean(axis=0))
        _quantiles(axes, run, deviations / np.where(typical > 0, typical, 1.0))
        note = f"each relative to its root mean square; {_FAN}"
    else:
        figure, panels = grid(len(equations), None, 1.9)
        sizes = abs(run.read("errors", columns=equations))
        for axes, equation, path, size in zip(panels, equations, deviations.T, sizes.T, strict=True):
            axes.set_title(plain(run.panel.layout.equations[equation]), fontsize=9)
            axes.plot(time, path, color=COLOUR, linewidth=1.3)
            axes.plot(time, size, ".", color="0.65", markersize=2.5, zorder=1)
            _frame(axes, run, path, path)
            # The first errors, before the coefficients are known, would flatten the picture.
            later = size[len(size) // 5 :]
            highest = max(path.max(), later.max(initial=0.0, where=np.isfinite(later)))
            axes.set_ylim(0, 1.15 * highest if highest else 1.0)
        note = "dots are the sizes of the one-step errors, which include the drift"
    moving = ", each period given earlier ones" if record_of(run.noise).dynamics.decay < 1 else ""
    figure.suptitle(f"Standard deviations of the errors{moving}\n{note}", fontsize=10)
    return figure


def _outliers(run: "Run", equations: Ints) -> "Figure":
    """Standardised one-step errors, with marks on those that lost weight. Of many equations, the worst."""
    sizes = standardised(run, equations)
    shown = np.arange(len(equations))
    if len(equations) > _MOST_VOLATILITIES:
        shown = np.argsort(-np.nan_to_num(abs(sizes)).max(axis=0), kind="stable")[:_MOST_VOLATILITIES]
    figure, panels = grid(len(shown), None, 1.9)
    time = np.asarray(time_places(run.time))
    weights = run.weights(equations[shown])
    for axes, place, weight in zip(panels, shown, weights.T, strict=True):
        size = sizes[:, place]
        axes.set_title(plain(run.panel.layout.equations[equations[place]]), fontsize=9)
        axes.plot(time, size, ".", color="0.6", markersize=2.5)
        axes.plot(time[weight < 1], size[weight < 1], "o", color=_MARK, markersize=4, label="lost weight")
        if weight.min() < 1:
            worst = weight.argmin()
            label = f" {plain(time_text(run.time[worst]))}"
            axes.annotate(label, (time[worst], size[worst]), fontsize=7, va="center")
        deviations_axis(axes)
        axes.margins(y=0.1)
        axes.spines[["top", "right"]].set_visible(False)
        time_axis(axes, run.time)
    notes = ["red values lost weight" if run.noise.outliers else "all values have full weight"]
    if len(shown) < len(equations):
        notes.append(f"the {len(shown)} of {len(equations):,} equations with the largest errors")
    figure.suptitle(f"One-step errors in standard deviations\n{'; '.join(notes)}", fontsize=10)
    return figure


def _across_equations(shown: ShownPaths, groups: dict[Any, Ints], kind: str) -> "Figure":
    most = max(map(len, groups.values()))
    height = 2.8
    if kind == "heatmap" and most <= _NAMED_ROWS:
        height = max(height, 0.13 * most)
    figure, panels = grid(len(groups), min(len(groups), 3), height, width=4.4)
    for axes, (name, columns) in zip(panels, groups.items(), strict=True):
        axes.set_title(f"{plain(name)} ({counted(len(columns), 'equation')})", fontsize=9)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice|Mean of empty slice", RuntimeWarning)
            if kind == "fan":
                _quantiles(axes, shown.run, shown.params(columns=columns))
            else:
                _heat_map(axes, shown, columns)
    return figure


def _quantiles(axes: "Axes", run: "Run", paths: Floats) -> None:
    time = time_places(run.time)
    lowest, low, median, high, highest = np.nanquantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    axes.fill_between(time, lowest, highest, color=COLOUR, alpha=0.18, linewidth=0)
    axes.fill_between(time, low, high, color=COLOUR, alpha=0.3, linewidth=0)
    axes.plot(time, median, color=COLOUR, linewidth=1.3)
    _frame(axes, run, lowest, highest)


def _heat_map(axes: "Axes", shown: ShownPaths, columns: Ints) -> None:
    run = shown.run
    params = shown.params(columns=columns)
    order = np.argsort(np.nanmean(params, axis=0), kind="stable")
    # There are only so many rows of pixels: beyond them, equations are taken at even steps of rank.
    ranks = np.unique(np.linspace(0, len(order) - 1, _HEAT_ROWS).round().astype(np.int64))
    values = params[:, order[ranks]].T
    low, high = np.nanquantile(values, [0.02, 0.98]) if np.isfinite(values).any() else (0.0, 1.0)
    colours = "viridis"
    if low < 0 < high:
        # Where signs differ, the colours diverge from zero.
        colours = "RdBu_r"
        high = max(-low, high)
        low = -high
    mesh = axes.pcolormesh(
        time_places(run.time),
        ranks + 1,
        values,
        shading="nearest",
        cmap=colours,
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    axes.figure.colorbar(mesh, ax=axes, extend="both").ax.tick_params(labelsize=8)
    if len(columns) <= _NAMED_ROWS:
        names = [plain(shown.layout.columns[column][0]) for column in columns[order]]
        axes.set_yticks(ranks + 1, names, fontsize=7)
    else:
        axes.set_ylabel("rank", fontsize=8)
    time_axis(axes, run.time)


def _frame(axes: "Axes", run: "Run", low: Floats, high: Floats) -> None:
    """Finish a panel whose drawing lies between `low` and `high`."""
    known = np.isfinite(low)
    low = low[known]
    high = high[known]
    time = time_places(run.time)
    if not known.any():
        axes.text(0.5, 0.5, "not identified", transform=axes.transAxes, ha="center", color="0.4")
        axes.set_yticks([])
    elif run.job.kind != "smooth":
        # A filter's first estimates rest on a few observations, and would flatten the rest of the picture.
        settled = len(low) // 10 + min(2, len(low) // 5)
        bottom = low[settled:].min()
        top = high[settled:].max()
        if top > bottom:
            margin = 0.25 * (top - bottom)
            axes.set_ylim(max(axes.get_ylim()[0], bottom - margin), min(axes.get_ylim()[1], top + margin))
    if known.any() and axes.get_ylim()[0] < 0 < axes.get_ylim()[1]:
        axes.axhline(0, color="0.5", linewidth=0.6, zorder=0)
    if len(time) > 1:
        axes.set_xlim(time[0], time[-1])
    axes.spines[["top", "right"]].set_visible(False)
    time_axis(axes, run.time)
