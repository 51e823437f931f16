"""Diebold and Yilmaz's connectedness: the part of each series' forecast error variance that others cause."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints
from tvpdist.report.explosive import dates_to_check, largest_roots, warn_if_explosive
from tvpdist.report.labels import unsorted_index
from tvpdist.report.responses import Impulse, variance_shares, warn_of_vanished_shocks
from tvpdist.report.summary import heading
from tvpdist.report.var import error_covariance, lag_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tvpdist.run.finished import Run

_NUMBERS_AT_ONCE = 2_000_000


class Connectedness(pd.DataFrame):
    """A table by date, in per cent: `["total"]`, and `["to"]`, `["from"]` and `["net"]` by series."""

    def plot(self, series: Any = None) -> "Figure":
        """Draw the total over time, and each series' net connectedness.

        Parameters
        ----------
        series : list of names, optional
            By default all.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from tvpdist.report.var_plots import plot_connectedness

        return plot_connectedness(self, series)


def connectedness(run: "Run", steps: int, positions: Ints, impulse: Impulse) -> Connectedness:
    """Dates are taken a few at a time. One whose lags' coefficients are not all identified has NaN."""
    columns, names = lag_columns(run.panel), run.panel.layout.equations
    warn_of_vanished_shocks(run)
    count = len(names)
    given, received = np.full((2, len(positions), count), np.nan)
    span = max(1, _NUMBERS_AT_ONCE // ((steps + 2 * run.panel.lags) * count**2))
    checked = dates_to_check(len(positions), columns.shape[1])
    roots = np.full(len(positions), np.nan)
    for stretch in np.unique(positions // span):
        places = np.flatnonzero(positions // span == stretch)
        first, last = positions[places].min(), positions[places].max()
        slopes = run.read("params", slice(first, last + 1))[positions[places] - first][:, columns]
        due = np.isin(places, checked)
        roots[places[due]] = largest_roots(slopes[due])
        known = np.isfinite(slopes).all(axis=(1, 2))
        if known.any():
            places = places[known]
            sigmas = np.stack([error_covariance(run, position) for position in positions[places]])
            shares = 100 * variance_shares(slopes[known], sigmas, steps, impulse) * (1 - np.eye(count))
            given[places], received[places] = shares.sum(axis=1), shares.sum(axis=2)
    warn_if_explosive(roots[checked], run.time[positions[checked]], run.noise, "responses")
    measures = pd.Index(["total", *np.repeat(["to", "from", "net"], count).tolist()], name="measure")
    table = Connectedness(
        np.column_stack([received.mean(axis=1), given, received, given - received]),
        run.time[positions],
        unsorted_index([measures, pd.Index(["", *names, *names, *names], name="series")]),
    )
    shocks = "generalised" if impulse == "generalized" else "Cholesky"
    table.attrs["title"] = f"{heading(run)}\n{shocks} shares of the {steps}-step forecast error variance"
    return table
