"""The path of a weighted sum of coefficients over equations: the mean group, or a portfolio's beta."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.docstrings import documented
from tvpdist.methods.choice import sum_variances
from tvpdist.methods.sums import Sums
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import BLOCK_VALUES
from tvpdist.readers.conditions import read_weights
from tvpdist.report.labels import interval
from tvpdist.run.finished import Run
from tvpdist.run.options import Settings, critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """For each regressor, the weighted sum of its coefficients over the equations that have it."""

    #: T × regressors; NaN while a coefficient with a weight is not identified.
    mean: pd.DataFrame
    #: The standard errors, which allow for the covariances between equations.
    se: pd.DataFrame
    _run: Run = field(kw_only=True)
    _kind: str = field(kw_only=True)

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise normal bands around `mean`.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            With columns (regressor, "lower" or "upper").
        """
        return interval(self.mean, critical_value(alpha) * self.se.to_numpy())

    @documented
    def plot(self, regressors: Any = None, *, alpha: float = 0.05) -> "Figure":
        """Draw each path with its band.

        Parameters
        ----------
        regressors : list of names, optional
            By default all.
        $alpha

        Returns
        -------
        matplotlib.figure.Figure
        """
        from tvpdist.report.plots import plot_average

        return plot_average(self._run, self.mean, self.se, self._kind, regressors, alpha)

    def __repr__(self) -> str:
        last = pd.DataFrame({"mean": self.mean.iloc[-1], "se": self.se.iloc[-1]})
        return f"{self._kind} over equations, in the last of {len(self.mean):,} periods\n{last}"


def average(run: Run, weights: Any, settings: Settings) -> Average:
    layout = run.panel.layout
    sums = _sums(layout, weights)
    mean = _summed_path(run, "params", sums)
    job = run.job
    try:
        if job.se and run.model.independent:
            # Nothing ties the equations, so the variance of a sum needs only the standard errors.
            variances = _summed_path(run, "bse", replace(sums, weights=sums.weights**2), power=2)
        else:
            with settings.resources.executor.checked(run.panel):
                variances = sum_variances(run.model, job, sums, settings.resources, settings.progress)
            variances = variances[job.first :]
    finally:
        settings.progress.close()
    names = layout.columns.levels[1].rename("regressor")
    return Average(
        pd.DataFrame(mean, run.time, names),
        pd.DataFrame(np.where(np.isnan(mean), np.nan, np.sqrt(variances)), run.time, names),
        _run=run,
        _kind="Average" if weights is None else "Weighted sum",
    )


def _sums(layout: Layout, weights: Any) -> Sums:
    """A sum for each regressor. Without weights it is the mean over the equations that have it."""
    equations, groups = (np.asarray(codes, np.int64) for codes in layout.columns.codes)
    counts = np.bincount(groups)
    if weights is None:
        return Sums(1.0 / counts[groups], groups, len(counts))
    return Sums(read_weights(weights, layout.equations)[equations], groups, len(counts))


def _summed_path(run: Run, name: str, sums: Sums, power: int = 1) -> Floats:
    """The sums of a power of one of the run's paths, which is read a block of columns at a time."""
    total = np.zeros((len(run.time), sums.count))
    width = max(BLOCK_VALUES // len(run.time), 1)
    for left in range(0, len(sums.weights), width):
        columns = slice(left, left + width)
        total += sums.select(columns).of(run.read(name, columns=columns).T ** power).T
    return total
