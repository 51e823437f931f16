"""What is known of the coefficients in one period: enough to go on from, whatever the sample's length."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.docstrings import documented
from tvpdist.errors import InputError
from tvpdist.locations import Address, StorageOptions, locate
from tvpdist.methods.protocol import Model
from tvpdist.noise import Covariances, Noise, checked
from tvpdist.panel.layout import Layout
from tvpdist.panel.timeline import time_text
from tvpdist.panel.var import recent, var_panel
from tvpdist.readers import build
from tvpdist.report import future
from tvpdist.report.covariance import labelled_covariance
from tvpdist.run.options import count

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior
    from tvpdist.report.forecast import Forecast


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """The coefficients of one period and their covariance. `update` gives a new state."""

    _layout: Layout
    #: The latest periods, ending with this one.
    _time: pd.Index
    _noise: Noise
    _covariances: Covariances
    _posterior: "Posterior"
    #: This period's multipliers of the errors' standard deviations, if the noise has a scale.
    _scale: Floats | None = None
    #: A VAR's latest series and exogenous regressors, as `panel.var.recent` keeps them.
    _history: Floats | None = None
    #: Whether later periods informed this state, so that it cannot go on to them.
    _hindsight: bool = False
    #: How the model's table was read, so that later ones are read alike.
    _recipe: future.Recipe = field(default_factory=dict)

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

    def update(self, y: Any, x: Any = None, *, scale: Any = None) -> "State":
        """The state one period later.

        Parameters
        ----------
        y : G values
            If this is a Series named by its date, the periods that it skips count as drift.
        x : G rows, optional
            The period's regressors. A VAR needs none.
        scale : number or G values, optional
            Multipliers of the errors' standard deviations in that period.

        Returns
        -------
        State
        """
        self._require_latest("be updated")
        layout, history, posterior = self._layout, self._history, self._posterior.dense()
        time, skipped = future.advanced(self._time, y, self._recipe)
        nothing, ones = np.full(len(layout.equations), np.nan), np.ones(layout.offsets[-1])
        if history is not None:
            series = np.vstack([history, *[nothing] * skipped, build.one_period(layout, y, ones)[0]])
            history = recent(layout, series)
            if x is None:
                x = var_panel(layout, time[-1:], series).read_raw()[1][0]
        elif x is None:
            raise InputError("update needs x, the regressors of the new period")
        values, design = build.one_period(layout, y, x)
        scales = future.scales(layout, scale, self._scale, 1, stacklevel=3)
        row = None if scales is None else scales[0]
        for _ in range(skipped):
            posterior = posterior.updated(self._covariances, nothing, ones)
        posterior = posterior.updated(self._covariances, values, design, row)
        kept = None if self._scale is None else row
        return replace(self, _time=time, _posterior=posterior, _scale=kept, _history=history)

    @documented
    def forecast(self, x: Any = None, *, steps: int | None = None, scale: Any = None) -> "Forecast":
        """Predict y in the periods after the last.

        The standard errors cover the estimates' uncertainty, the drift to come and the errors.

        Parameters
        ----------
        $forecast

        Returns
        -------
        Forecast
            With `mean` and `se`, each h × G, and `conf_int`.
        """
        return self._forecast(x, steps, scale)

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

        optional = {"scale": self._scale, "history": self._history}
        own = {name: values for name, values in optional.items() if values is not None}
        bundles = [*self._posterior.dense().bundles(), own]
        extra = {"hindsight": self._hindsight, "recipe": self._recipe}
        save_state(locate(path, storage_options), self._layout, self._time, self._noise, bundles, extra)

    def __repr__(self) -> str:
        size = f"G = {len(self._layout.equations):,}, K = {self._layout.offsets[-1]:,}"
        return f"<State at {time_text(self._time[-1])}: {size}>"

    @classmethod
    def _of(cls, model: Model, noise: Noise, posterior: "Posterior", at: int) -> "State":
        panel, scale = model.panel, model.noise.scale
        return cls(
            panel.layout,
            panel.time[max(at + 1 - future.DATES_KEPT, 0) : at + 1],
            noise._with_scale(None),
            replace(model.noise, scale=None, sigma_path=None),
            posterior,
            None if scale is None else np.array(scale[at]),
            build.var_history(panel) if panel.lags else None,
            at < len(panel) - 1,
            panel.recipe,
        )

    @classmethod
    def _load(cls, path: Address) -> "State":
        from tvpdist.methods.dense.posterior import DensePosterior
        from tvpdist.store.states import load_state

        saved = load_state(path)
        *bundles, own = saved.bundles
        return cls(
            saved.layout,
            saved.time,
            saved.noise,
            checked(saved.noise, saved.layout, None),
            DensePosterior.from_bundles(saved.layout, bundles),
            own.get("scale"),
            own.get("history"),
            saved.extra["hindsight"],
            saved.extra["recipe"],
        )

    @cached_property
    def _estimates(self) -> tuple[Floats, Floats]:
        return self._posterior.estimates()

    def _forecast(self, x: Any, steps: int | None, scale: Any) -> "Forecast":
        from tvpdist.report import forecast, var

        self._require_latest("forecast")
        layout, noise = self._layout, self._covariances
        if self._history is not None:
            if x is not None:
                raise InputError("a VAR makes its own regressors: call forecast(steps=h), without x")
            time = build.next_times(self._time, 1 if steps is None else count("steps", steps))
            scales = future.scales(layout, scale, self._scale, len(time), stacklevel=4)
            moments = var.predict(
                layout, self._posterior, noise, self._history, np.empty((len(time), 0)), scales, self._scale
            )
        else:
            labels, design = future.regressors(layout, self._time, self._recipe, x, steps)
            time, ahead = future.horizons(self._time, labels, len(design), self._recipe)
            scales = future.scales(layout, scale, self._scale, len(time), stacklevel=4)
            moments = forecast.predict(layout, self._posterior, noise, design, ahead, scales)
        return forecast.labelled(layout, time, *moments)

    def _require_latest(self, action: str) -> None:
        if self._hindsight:
            raise InputError(
                f"the state at {time_text(self._time[-1])} has already seen later periods, so it cannot "
                f"{action}; use the state of the last period"
            )
