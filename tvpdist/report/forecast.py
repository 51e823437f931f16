"""A forecast as users hold it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.docstrings import documented
from tvpdist.errors import InputError, warn
from tvpdist.methods.forecast.joint import Prediction
from tvpdist.methods.forecast.tails import Tails
from tvpdist.panel.layout import listed
from tvpdist.panel.panel import Panel
from tvpdist.readers.conditions import read_weights
from tvpdist.report.labels import equation_index, interval, period_at
from tvpdist.run.options import count, critical_value, generator, is_whole

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

#: Gives the observed values of so many latest periods.
History = Callable[[int], pd.DataFrame]


class _Details(NamedTuple):
    """What a forecast knows beyond its means and standard errors."""

    prediction: Prediction | None = None
    tails: Tails = Tails()
    history: History | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Predictions of y, with the joint distribution of their errors.

    Parameters
    ----------
    mean, se : DataFrame
        The predictions and their standard errors, each h × G.
    """

    mean: pd.DataFrame
    se: pd.DataFrame
    _details: _Details = field(default=_Details(), init=False)

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Prediction intervals: normal, or Student's t if the noise has heavy tails.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            With columns (equation, "lower" or "upper").
        """
        critical_value(alpha)  # refuses an alpha that is no probability
        return interval(self.mean, self._details.tails.critical_value(float(alpha)) * self.se.to_numpy())

    def cov(self, step: Any = 1) -> pd.DataFrame:
        """The covariance of one step's errors.

        Parameters
        ----------
        step : int or date
            1 is the first row of `mean`.

        Returns
        -------
        DataFrame
            G × G.
        """
        if is_whole(step) and not 1 <= step <= len(self.mean):
            raise InputError(f"step must be a date of the forecast or 1 to {len(self.mean):,}, got {step}")
        position = period_at(self.mean.index, step - 1 if is_whole(step) else step)
        series = self.mean.columns
        return pd.DataFrame(self._prediction.covariance(position), series, series, copy=False)

    def total(self, weights: Any = None) -> "Forecast":
        """The forecast of a weighted sum over the series.

        Parameters
        ----------
        weights : G numbers, Series or dict, optional
            By default 1 for each series. Where they have names, a series that is left out has no weight.

        Returns
        -------
        Forecast
            Of one series, "total".
        """
        placed = read_weights(weights, self.mean.columns.tolist())
        lacking = np.isnan(self._prediction.mean).any(axis=0) & (placed != 0)
        if lacking.any():
            names = listed(self.mean.columns[lacking])
            warn(f"the total is NaN where there is no forecast of {names}; give such series the weight 0")
        _, tails, history = self._details
        summed = None if history is None else partial(_summed, history, placed)
        series = pd.Index(["total"], name=self.mean.columns.name)
        return labelled(self._prediction.total(placed), self.mean.index, series, tails, summed)

    def cumulative(self) -> "Forecast":
        """The forecast of each series' running sum over the steps.

        Returns
        -------
        Forecast
        """
        return labelled(
            self._prediction.cumulative(), self.mean.index, self.mean.columns, self._details.tails
        )

    def sample(self, n: int, seed: Any = None) -> "xarray.DataArray":
        """Draws of all series in all steps together.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The same seed and `n` give the same draws.

        Returns
        -------
        xarray.DataArray
            Over (draw, time, series); NaN where there is no forecast.
        """
        import xarray

        rng = generator(seed)
        draws = self._prediction.errors(count("n", n), rng)
        draws *= self._details.tails.multipliers(n, rng)[:, None, None]
        draws += self._prediction.mean
        labels = {"time": self.mean.index.rename("time"), "series": self.mean.columns.rename("series")}
        return xarray.DataArray(draws, labels, ("draw", "time", "series"), name="forecast")

    def plot(self, series: Any = None, history: int | None = None) -> "Figure":
        """Draw a fan chart: the latest observations, and then the mean with its 50%, 80% and 95% intervals.

        Parameters
        ----------
        series : list of names, optional
            By default the first 12.
        history : int, optional
            The number of observed periods; by default four times the steps, and at least 24. A forecast from
            a state, or of running sums, has none.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from tvpdist.report.fan_chart import fan_chart

        periods = max(4 * len(self.mean), 24) if history is None else count("history", history, least=0)
        _, tails, read_history = self._details
        observed = read_history(periods) if read_history and periods else None
        return fan_chart(self.mean, self.se, tails, observed, series)

    def __repr__(self) -> str:
        return f"Forecast\nmean\n{self.mean}\nse\n{self.se}"

    @property
    def _prediction(self) -> Prediction:
        if self._details.prediction is None:
            raise InputError("this forecast has only means and standard errors; use one that a model made")
        return self._details.prediction


def labelled(
    prediction: Prediction, time: pd.Index, series: pd.Index, tails: Tails, history: History | None = None
) -> Forecast:
    mean = pd.DataFrame(prediction.mean, time, series, copy=True)
    # Rounding may leave a variance of zero just below it.
    se = pd.DataFrame(np.sqrt(prediction.variance.clip(0)), time, series)
    forecast = Forecast(mean, se)
    object.__setattr__(forecast, "_details", _Details(prediction, tails, history))
    return forecast


def latest_values(panel: Panel, periods: int) -> pd.DataFrame:
    """The `History` of a panel."""
    latest = slice(-periods, None)
    return pd.DataFrame(panel.read_raw(latest)[0], panel.time[latest], equation_index(panel.layout))


def _summed(history: History, weights: Floats, periods: int) -> pd.DataFrame:
    values = history(periods)
    return (values.loc[:, weights != 0] @ weights[weights != 0]).to_frame("total")
