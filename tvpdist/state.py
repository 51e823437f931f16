"""What is known of the coefficients in one period: enough to go on from, whatever the sample's length."""

import os
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.docstrings import documented
from tvpdist.errors import InputError
from tvpdist.estimation.tracking import Tracker, with_newcomers
from tvpdist.locations import Address, StorageOptions, locate
from tvpdist.methods.forecast import iterated, regression, var
from tvpdist.methods.forecast.inputs import ForecastInputs, UnknownRegressors
from tvpdist.methods.forecast.joint import Prediction
from tvpdist.methods.forecast.tails import Tails
from tvpdist.noise import Covariances, Noise, checked, record_of, with_scale
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.panel.var import var_columns
from tvpdist.progress import Progress
from tvpdist.readers.conditions import read_conditions
from tvpdist.readers.new_data import Future, arriving, to_come
from tvpdist.readers.past import DATES_KEPT, Past
from tvpdist.report import future
from tvpdist.report.covariance import labelled_covariance
from tvpdist.report.explosive import largest_roots, warn_if_explosive
from tvpdist.report.forecast import Forecast, labelled, latest_values
from tvpdist.report.labels import equation_index
from tvpdist.report.unknown_regressors import unknown_regressors
from tvpdist.run.options import count, flag
from tvpdist.run.specification import Specification

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """The coefficients of one period and their covariance. `update` gives a new state."""

    #: The model's names and latest periods, ending with this one, and how later data are read.
    _past: Past
    _noise: Noise
    _covariances: Covariances
    _posterior: "Posterior"
    #: This period's multipliers of the errors' standard deviations, if the noise has a scale.
    _scale: Floats | None = None
    #: Whether later periods informed this state, so that it cannot go on to them.
    _hindsight: bool = False
    #: What follows the errors' covariance, if that moves or outliers lose weight.
    _tracker: Tracker | None = None

    @property
    def _layout(self) -> Layout:
        return self._past.layout

    @property
    def _time(self) -> pd.Index:
        return self._past.time

    @property
    def params(self) -> pd.Series:
        """The K estimates, by (equation, regressor); NaN where one is not identified."""
        return pd.Series(self._estimates[0], self._layout.columns, name="params", copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(self._estimates[1], self._layout.columns, name="bse", copy=True)

    def cov_params(self, equation: Any = None) -> pd.DataFrame:
        """The covariance of `params`.

        Parameters
        ----------
        equation : name, optional
            Gives only this equation's block.

        Returns
        -------
        DataFrame
            K × K, or k_i × k_i.
        """
        return labelled_covariance(self._layout, lambda: self._posterior, equation, None)

    @documented
    def update(self, y: Any, x: Any = None, *, scale: Any = None, add_equations: bool = False) -> "State":
        """The state one period later.

        Parameters
        ----------
        y : G values, or a table like the model's own
            If they have a date, the periods that they skip count as drift. A table may hold several periods.
        x : G rows, optional
            The period's regressors; of a VAR, only the exogenous ones.
        scale : number or G values, optional
            Multipliers of the errors' standard deviations in that period.
        $joining

        Returns
        -------
        State
        """
        self._require_latest("be updated")
        later = arriving(self._past, y, x, flag("add_equations", add_equations))
        for note in later.notes:
            Progress().say(note)
        state = self if later.layout == self._layout else self._with_newcomers(later)
        assert later.rows is not None
        given = np.unique(later.rows.periods)
        rows = later.rows._replace(periods=np.searchsorted(given, later.rows.periods))
        scales = future.scales(later.layout, scale, state._scale, later.time[given], rows)
        own = {} if scales is None else dict(zip(given, scales, strict=True))
        for period, (values, design) in enumerate(zip(*later.read(), strict=True)):
            state = state._step(values, design, own.get(period))
        kept = None if self._scale is None else own[given[-1]]
        return replace(state, _past=self._past.after(later), _scale=kept)

    @documented
    def forecast(
        self,
        x: Any = None,
        *,
        steps: int | None = None,
        scale: Any = None,
        given: Any = None,
        x_cov: Any = None,
    ) -> Forecast:
        """Predict y in the periods after the last.

        The standard errors cover the estimates' uncertainty, the drift to come and the errors.

        Parameters
        ----------
        $forecast

        Returns
        -------
        Forecast
            With `mean` and `se`, each h × G, and their intervals, covariances, sums, draws and picture.
        """
        return self._forecast(x, steps, scale, given, x_cov)

    @documented
    def save(self, path: str | os.PathLike[str], storage_options: StorageOptions = None) -> None:
        """Write one file, which `tvpdist.load` reads.

        Parameters
        ----------
        path : path or address
            The file to write.
        $storage
        """
        from tvpdist.store.states import save_state

        optional = {"scale": self._scale, "history": self._past.history}
        own = {name: values for name, values in optional.items() if values is not None}
        own |= self._tracker.arrays() if self._tracker else {}
        bundles = [*self._posterior.bundles(), own]
        extra = {"hindsight": self._hindsight, "recipe": self._past.recipe}
        save_state(locate(path, storage_options), self._layout, self._time, self._noise, bundles, extra)

    def __repr__(self) -> str:
        size = f"G = {len(self._layout.equations):,}, K = {self._layout.offsets[-1]:,}"
        return f"<State at {time_text(self._time[-1])}: {size}>"

    @classmethod
    def _of(cls, given: Specification, posterior: "Posterior", at: int) -> "State":
        panel, noise, tracker = given.panel, given.noise, given.tracker
        covariances = given.model.noise if tracker is None else checked(noise, panel.layout, len(panel))
        scale = covariances.scale
        return cls(
            replace(Past.of(panel), time=panel.time[max(at + 1 - DATES_KEPT, 0) : at + 1]),
            with_scale(noise, None),
            replace(covariances, scale=None),
            posterior,
            None if scale is None else np.array(scale[at]),
            at < len(panel) - 1,
            tracker,
        )

    @classmethod
    def _load(cls, path: Address) -> "State":
        from tvpdist.methods.choice import restored
        from tvpdist.store.states import load_state

        saved = load_state(path)
        *bundles, own = saved.bundles
        tracker = Tracker.first(saved.noise, saved.layout)
        return cls(
            Past(saved.layout, saved.time, saved.extra["recipe"], own.get("history")),
            saved.noise,
            checked(saved.noise, saved.layout, None),
            restored(saved.layout, bundles),
            own.get("scale"),
            saved.extra["hindsight"],
            tracker and tracker.restored(own),
        )

    @cached_property
    def _estimates(self) -> tuple[Floats, Floats]:
        return self._posterior.estimates()

    def _with_newcomers(self, later: Panel) -> "State":
        """The same period's state, with the series that join in the `later` ones."""
        from tvpdist.methods.newcomers import wider_posterior
        from tvpdist.noise.newcomers import Newcomers
        from tvpdist.run.changes import first_observed

        layout = later.layout
        known = len(self._layout.equations)
        new = np.arange(known, len(layout.equations))
        seen = self._past.periods
        periods = seen + first_observed(later, new)
        newcomers = Newcomers(self._layout, layout, periods, [self._estimates] * len(new))
        noise, prior = newcomers.admitted(self._noise, None)
        given = Specification(Panel.unobserved(layout, 1), noise, prior)
        tracker = given.tracker
        if tracker is not None and self._tracker is not None:
            tracker = tracker.restored(with_newcomers(self._tracker.arrays(), noise, layout, seen))
        covariances = checked(noise, layout, None)
        return replace(
            self,
            _noise=noise,
            _covariances=covariances,
            _posterior=wider_posterior(self._posterior, known, layout, covariances, given.model.prior, seen),
            _scale=None if self._scale is None else np.append(self._scale, np.ones(len(new))),
            _tracker=tracker,
        )

    def _step(self, y: Floats, x: Floats, scale: Floats | None) -> "State":
        """The coefficients and the errors' covariance one period later, having seen y (G,) at x (K,)."""
        noise, total = self._coming(np.ones(1, int), None if scale is None else scale[None])
        tracker = self._tracker
        if tracker is not None:
            tracker, weights = tracker.step(y, x, scale)
            assert total is not None
            noise, total = noise.weighted(total, weights)
        posterior = self._posterior.updated(noise, y, x, None if total is None else total[0])
        return replace(self, _posterior=posterior, _tracker=tracker)

    def _coming(self, ahead: Ints, scale: Floats | None) -> tuple[Covariances, Floats | None]:
        """The noise of later periods, and their errors' scale: the one given, times the volatility."""
        return (self._covariances, scale) if self._tracker is None else self._tracker.coming(ahead, scale)

    def _forecast(
        self, x: Any, steps: int | None, scale: Any, given: Any, x_cov: Any, sample: Panel | None = None
    ) -> Forecast:
        """The `sample`, if there is one, is the history of a picture."""
        self._require_latest("forecast")
        past, layout = self._past, self._layout
        conditions = None if given is None else read_conditions(past, given)
        if conditions is not None and x is None and steps is None:
            steps = conditions.steps(past)
        later = to_come(past, x, None if steps is None else count("steps", steps))
        scales = future.scales(layout, scale, self._scale, later.time, later.rows)
        unknown = None if x_cov is None else unknown_regressors(past, x_cov, later.x)
        prediction = self._predicted(self._forecast_inputs(later.ahead, scales, unknown), later)
        if past.history is not None:
            slopes = self._estimates[0].reshape(len(layout.equations), -1)[:, var_columns(layout).lags]
            warn_if_explosive(largest_roots(slopes[None]), self._time[-1:], self._noise, "forecasts")
        if conditions is not None:
            prediction = prediction.given(conditions.at(later.time, prediction.mean, layout))
        history = None if sample is None else partial(latest_values, sample)
        tails = Tails(record_of(self._noise).degrees_of_freedom or np.inf)
        return labelled(prediction, later.time, equation_index(layout), tails, history)

    def _forecast_inputs(
        self, ahead: Ints, scale: Floats | None, unknown: UnknownRegressors | None = None
    ) -> ForecastInputs:
        """What is known of the periods that lie so far `ahead`, whose errors have this known `scale`."""
        noise, scale = self._coming(ahead, scale)
        return ForecastInputs(self._layout, self._posterior, noise, ahead, scale, unknown)

    def _predicted(self, inputs: ForecastInputs, later: Future) -> Prediction:
        if self._past.history is not None:
            last = self._coming(np.ones(1, int), self._scale)[1]
            return var.predict(inputs, self._past.history, later.x, None if last is None else last.ravel())
        if later.lags is not None:
            return iterated.predict(inputs, later.x, later.lags)
        return regression.predict(inputs, later.x)

    def _require_latest(self, action: str) -> None:
        if self._hindsight:
            raise InputError(
                f"the state at {time_text(self._time[-1])} has already seen later periods, so it cannot "
                f"{action}; use the state of the last period"
            )
