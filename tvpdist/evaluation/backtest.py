"""The outcome of a back-test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tvpdist.arrays import Flags, Floats
from tvpdist.errors import InputError
from tvpdist.evaluation.forecasts import Forecasts, JointErrors
from tvpdist.evaluation.scores import score_table, scored
from tvpdist.evaluation.summary import summarise
from tvpdist.noise import Noise
from tvpdist.panel.timeline import span_text
from tvpdist.report.tables import Summary
from tvpdist.run.options import count

MODEL = "model"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """A model's forecasts from some date on, and how they compare with those of simpler rules."""

    _time: pd.Index
    _equations: pd.Index
    _y: Floats
    #: The model first.
    _forecasters: Mapping[str, Forecasts]
    _noise: Noise
    _facts: Sequence[tuple[str, str]]
    #: The equations that count in the overall scores.
    _votes: Flags
    _horizon: int = 1
    #: The back-tests of the horizons after this one.
    _later: Sequence["Backtest"] = ()

    @property
    def errors(self) -> pd.DataFrame:
        """n × G: y minus the model's forecast of it, by the period that was forecast."""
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
        """MSE, log scores, coverage and tests, by (equation, forecaster). The first equation is "overall".

        A row's Diebold-Mariano statistics are positive where the model beats that forecaster.
        """
        return self._scores.copy()

    def at(self, h: int) -> "Backtest":
        """The back-test of the forecasts h periods ahead.

        Parameters
        ----------
        h : int
            From 1 to the back-test's `horizon`.

        Returns
        -------
        Backtest
            Its periods begin h - 1 after `start`, since no forecast is made before that.
        """
        if count("h", h) == self._horizon:
            return replace(self, _later=())
        for later in self._later:
            if later._horizon == h:
                return later
        if self._later:
            held = f"horizons up to {self._later[-1]._horizon}"
        else:
            held = f"only the horizon {self._horizon}"
        raise InputError(f"this back-test has {held}; pass horizon={h} to backtest")

    def summary(self) -> Summary:
        """The verdict and the scores on one screen.

        Returns
        -------
        str
            A notebook shows it as tables.
        """
        observed = int(np.isfinite(self._y[:, self._votes]).sum())
        later = {each._horizon: each._scores for each in self._later}
        return summarise(self._scores, self._time, self._facts, observed, self._votes, self._horizon, later)

    def compare(self, other: "Backtest", name: str = "other") -> "Backtest":
        """This back-test with another model's forecasts as one more baseline, at each horizon that both have.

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
        if not self._time.equals(other._time) or self._horizon != other._horizon:
            raise InputError(f"the back-tests must cover the same periods; got {self!r} and {other!r}")
        places = other._equations.get_indexer(self._equations)
        if (places < 0).any():
            raise InputError(f"the other back-test has no equation {self._equations[places.argmin()]!r}")
        if (abs(self._y - other._y[:, places]) > 1e-9 * abs(self._y)).any():
            raise InputError("the back-tests forecast different values of y, so their errors do not compare")
        votes = self._votes & other._votes[places]
        forecasters = {key: _with_voters(each, self._votes, votes) for key, each in self._forecasters.items()}
        added = _with_voters(other._forecasters[MODEL], other._votes, votes)
        added = added._replace(errors=added.errors[:, places], deviations=added.deviations[:, places])
        if not scored({MODEL: forecasters[MODEL], name: added})[:, votes].any():
            raise InputError("the back-tests have no forecast in common")
        description = "; ".join(fact for label, fact in other._facts if label in ("Model", "Noise"))
        shared_horizons = zip(self._later, other._later, strict=False)
        compared = [ours.compare(theirs, name) for ours, theirs in shared_horizons]
        return replace(
            self,
            _forecasters={**forecasters, name: added},
            _facts=[*self._facts, (name, description)],
            _votes=votes,
            _later=[*compared, *self._later[len(compared) :]],
        )

    def __repr__(self) -> str:
        dates = span_text(self._time)
        ahead = f", {self._horizon} steps ahead" if self._horizon > 1 else ""
        return f"<Backtest: G = {len(self._equations):,}, {len(self._time):,} periods ({dates}){ahead}>"

    @cached_property
    def _scores(self) -> pd.DataFrame:
        return score_table(self._forecasters, self._equations, self._votes, self._horizon)

    def _labelled(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._time, self._equations, copy=True)


def _with_voters(forecasts: Forecasts, before: Flags, after: Flags) -> Forecasts:
    """The forecasts once only the series `after` vote. Joint scores of more series say nothing of fewer."""
    if forecasts.joint is None or before.sum() == after.sum():
        return forecasts
    return forecasts._replace(joint=JointErrors(*np.full_like(forecasts.joint, np.nan)))
