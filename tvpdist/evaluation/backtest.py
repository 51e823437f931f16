"""The outcome of a back-test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.evaluation.scores import OneStep, score_table
from tvpdist.evaluation.summary import summarise
from tvpdist.noise import Noise
from tvpdist.panel.timeline import time_text
from tvpdist.report.tables import Summary

MODEL = "model"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """A model's one-step forecasts from some date on, and how they compare with least squares."""

    _time: pd.Index
    _equations: pd.Index
    _y: Floats
    #: The model first.
    _forecasters: Mapping[str, OneStep]
    _noise: Noise
    _facts: Sequence[tuple[str, str]]

    @property
    def errors(self) -> pd.DataFrame:
        """n × G: y minus the model's forecast of it, in the periods from `start` on."""
        return self._labelled(self._forecasters[MODEL].errors)

    @property
    def errors_se(self) -> pd.DataFrame:
        """n × G: the standard deviations that the model gave those errors beforehand."""
        return self._labelled(self._forecasters[MODEL].deviations)

    @property
    def noise(self) -> Noise:
        """The noise of the last forecasts."""
        return self._noise

    @property
    def scores(self) -> pd.DataFrame:
        """MSE, log score, coverage and tests, by (equation, forecaster). The first equation is "overall".

        A row's Diebold-Mariano statistics are positive where the model beats that forecaster.
        """
        return self._scores.copy()

    def summary(self) -> Summary:
        """The verdict and the scores on one screen.

        Returns
        -------
        str
            A notebook shows it as tables.
        """
        observed = int(np.isfinite(self._y).sum())
        return summarise(self._scores, self._time, self._facts, observed)

    def compare(self, other: "Backtest", name: str = "other") -> "Backtest":
        """This back-test with another model's forecasts as one more baseline.

        Parameters
        ----------
        other : Backtest
            Of the same series in the same periods, with other regressors or another noise.
        name : str
            What to call it in the scores.

        Returns
        -------
        Backtest
        """
        if not isinstance(other, Backtest):
            raise InputError(f"expected another back-test, got {type(other).__name__}")
        if not isinstance(name, str) or name in self._forecasters:
            raise InputError(f"name must be text other than {', '.join(self._forecasters)}; got {name!r}")
        if not self._time.equals(other._time):
            raise InputError(f"the back-tests must cover the same periods; got {self!r} and {other!r}")
        places = other._equations.get_indexer(self._equations)
        if (places < 0).any():
            raise InputError(f"the other back-test has no equation {self._equations[places.argmin()]!r}")
        if (abs(self._y - other._y[:, places]) > 1e-9 * abs(self._y)).any():
            raise InputError("the back-tests forecast different values of y, so their errors do not compare")
        rival = OneStep(*(part[:, places] for part in other._forecasters[MODEL]))
        if not (rival.usable() & self._forecasters[MODEL].usable()).any():
            raise InputError("the back-tests have no forecast in common")
        described = (name, "; ".join(fact for label, fact in other._facts if label in ("Model", "Noise")))
        return replace(
            self, _forecasters={**self._forecasters, name: rival}, _facts=[*self._facts, described]
        )

    def __repr__(self) -> str:
        span = f"{time_text(self._time[0])} to {time_text(self._time[-1])}"
        return f"<Backtest: G = {len(self._equations):,}, {len(self._time):,} periods ({span})>"

    @cached_property
    def _scores(self) -> pd.DataFrame:
        return score_table(self._forecasters, self._equations)

    def _labelled(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._time, self._equations, copy=True)
