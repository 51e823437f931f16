"""Diebold and Yilmaz's connectedness: the part of each series' forecast error variance that others cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.panel.timeline import span_text
from tvpdist.report.explosive import dates_to_check, largest_roots, warn_if_explosive
from tvpdist.report.labels import all_pairs, periods_between, unsorted_index
from tvpdist.report.responses import Impulse, variance_shares, warn_of_vanished_shocks
from tvpdist.report.summary import heading
from tvpdist.report.var import error_covariance, lag_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tvpdist.run.finished import Run

_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Decompositions:
    """Makes a run's variance decompositions a few dates at a time, since all may not fit in memory."""

    run: "Run"
    steps: int
    impulse: Impulse
    #: With a decay, the coefficients and Σ are those of Koop and Korobilis's filter.
    decay: float | None = None

    def at(self, positions: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Places among the `positions`, with their coefficients of the lags and their shares in per cent.

        A date whose coefficients are not all identified is left out.
        """
        columns = lag_columns(self.run.panel)
        for places, params, sigmas in self._estimates(positions):
            slopes = params[:, columns]
            known = np.isfinite(slopes).all(axis=(1, 2))
            if known.any():
                shares = variance_shares(slopes[known], sigmas[known], self.steps, self.impulse)
                yield places[known], slopes[known], 100 * shares

    def _estimates(self, positions: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        from tvpdist.estimation.koop_korobilis import filtered

        run = self.run
        count = len(run.panel.layout.equations)
        stretch_length = max(1, _NUMBERS_AT_ONCE // ((self.steps + 2 * run.panel.lags) * count**2))
        refiltered = None
        if self.decay is not None:
            refiltered = filtered(run.model, error_covariance(run, 0), self.decay)
        for first in range(0, positions.max() + 1, stretch_length):
            places = np.flatnonzero((positions >= first) & (positions < first + stretch_length))
            wanted = positions[places]
            if refiltered is not None:
                # The filter goes through every period, wanted or not.
                stretch = list(islice(refiltered, stretch_length))
                params = np.array([estimates for estimates, _ in stretch])
                sigmas = np.array([sigma for _, sigma in stretch])
                yield places, params[wanted - first], sigmas[wanted - first]
            elif len(places):
                params = run.read("params", slice(wanted.min(), wanted.max() + 1))
                sigmas = np.stack([error_covariance(run, position) for position in wanted])
                yield places, params[wanted - wanted.min()], sigmas


class Connectedness(pd.DataFrame):
    """A table by date, in per cent: `["total"]`, and `["to"]`, `["from"]` and `["net"]` by series."""

    #: The decompositions behind the rows, and the rows' positions in the run. A copy of the table has none.
    _source: tuple[Decompositions, Ints] | None = None

    def table(self, start: Any = None, end: Any = None) -> pd.DataFrame:
        """The mean decomposition over the dates, with its margins, as papers print it.

        Parameters
        ----------
        start, end : date or int, optional
            The first and the last date, or their positions in this table. By default all dates count.

        Returns
        -------
        DataFrame
            In per cent. A row is a series' variance, and a column is a series' shocks. The column "from" and
            the rows "to", "including own" and "net" follow. Where "to" and "from" cross is the total.
        """
        decompositions, positions = self._decompositions()
        order = np.argsort(positions, kind="stable")
        rows = order[periods_between(self.index[order], start, end)]
        names = list(decompositions.run.panel.layout.equations)
        sums = np.zeros((len(names), len(names)))
        dates = 0
        for _, _, shares in decompositions.at(positions[rows]):
            finite = np.isfinite(shares).all(axis=(1, 2))
            sums += shares[finite].sum(axis=0)
            dates += finite.sum()
        if not dates:
            raise InputError(
                f"no date from {span_text(self.index[rows])} has every coefficient of a lag identified"
            )
        mean = sums / dates
        given, received = _margins(mean)
        values = np.vstack([mean, given, mean.sum(axis=0), given - received])
        last = np.r_[received, received.mean(), np.nan, np.nan]
        responses = pd.Index([*names, "to", "including own", "net"], name="response")
        return pd.DataFrame(np.c_[values, last], responses, pd.Index([*names, "from"], name="impulse"))

    def pairwise(self) -> pd.DataFrame:
        """Net pairwise connectedness by date: what one series gives to another, less what it takes from it.

        Returns
        -------
        DataFrame
            In per cent, with columns (source, target). A source's columns sum to its net connectedness.
        """
        decompositions, positions = self._decompositions()
        names = pd.Index(decompositions.run.panel.layout.equations)
        count = len(names)
        require(8 * len(positions) * count**2, None, "pairwise connectedness", "choose some dates with at=")
        net = np.full((len(positions), count, count), np.nan)
        for places, _, shares in decompositions.at(positions):
            net[places] = shares.mT - shares
        pairs = unsorted_index(all_pairs(names, "source", "target"))
        return pd.DataFrame(net.reshape(len(net), -1), self.index, pairs, copy=False)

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

    def _decompositions(self) -> tuple[Decompositions, Ints]:
        if self._source is not None:
            decompositions, positions = self._source
            if self.index.equals(decompositions.run.time[positions]):
                return self._source
        raise InputError("this table was copied or changed; use the one that results.connectedness() gives")


def connectedness(decompositions: Decompositions, positions: Ints) -> Connectedness:
    """A date whose lags' coefficients are not all identified has NaN."""
    run = decompositions.run
    names = decompositions.run.panel.layout.equations
    checked = dates_to_check(len(positions), lag_columns(run.panel).shape[1])
    if decompositions.decay is not None and run.job.kind != "filter":
        raise InputError(
            "a decay applies to a filter's results; use model.filter(noise).connectedness(decay=)"
        )
    warn_of_vanished_shocks(run)
    given, received = np.full((2, len(positions), len(names)), np.nan)
    roots = np.full(len(positions), np.nan)
    for places, slopes, shares in decompositions.at(positions):
        due = np.isin(places, checked)
        roots[places[due]] = largest_roots(slopes[due])
        given[places], received[places] = _margins(shares)
    warn_if_explosive(roots[checked], run.time[positions[checked]], run.noise, "responses")
    measures = pd.Index(["total", *np.repeat(["to", "from", "net"], len(names)).tolist()], name="measure")
    table = Connectedness(
        np.column_stack([received.mean(axis=1), given, received, given - received]),
        run.time[positions],
        unsorted_index([measures, pd.Index(["", *names, *names, *names], name="series")]),
    )
    object.__setattr__(table, "_source", (decompositions, positions))
    shocks = "generalised" if decompositions.impulse == "generalized" else "Cholesky"
    title = f"{heading(run)}\n{shocks} shares of the {decompositions.steps}-step forecast error variance"
    if decompositions.decay is not None:
        title += f"; Σ has decay {decompositions.decay:g}"
    table.attrs["title"] = title
    return table


def _margins(shares: Floats) -> tuple[Floats, Floats]:
    """What each series gives to the others and receives from them, for decompositions (..., G, G)."""
    between = shares * (1 - np.eye(shares.shape[-1]))
    return between.sum(axis=-2), between.sum(axis=-1)
