"""A forecast as users hold it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.docstrings import documented
from tvpdist.panel.layout import Layout
from tvpdist.report.labels import equation_index, interval
from tvpdist.run.options import critical_value


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Predictions of y.

    Parameters
    ----------
    mean, se : DataFrame
        The predictions and their standard errors, each h × G.
    """

    mean: pd.DataFrame
    se: pd.DataFrame

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal prediction intervals.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            With columns (equation, "lower" or "upper").
        """
        return interval(self.mean, critical_value(alpha) * self.se.to_numpy())

    def __repr__(self) -> str:
        return f"Forecast\nmean\n{self.mean}\nse\n{self.se}"


def labelled(layout: Layout, time: pd.Index, mean: Floats, variance: Floats) -> Forecast:
    columns = equation_index(layout)
    return Forecast(pd.DataFrame(mean, time, columns), pd.DataFrame(np.sqrt(variance), time, columns))
