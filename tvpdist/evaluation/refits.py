"""The model's own forecasts in a back-test. Each noise serves the origins up to the next refit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation import estimate_noise
from tvpdist.evaluation.forecasts import Horizons, JointErrors, by_horizon
from tvpdist.evaluation.joint_scores import joint_errors
from tvpdist.methods.forecast import iterated, regression
from tvpdist.methods.forecast.joint import Prediction
from tvpdist.methods.forecast.tails import Tails
from tvpdist.methods.protocol import Job
from tvpdist.noise import Noise, Prior, record_of, with_scale
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.readers.own_lags import OwnLags
from tvpdist.run.finished import Run, execute
from tvpdist.run.options import Settings
from tvpdist.state import State
from tvpdist.store.backtests import BacktestFolder
from tvpdist.store.sink import Bundle

#: Joint scores take the state from period to period in one process, which costs several times a filter.
#: Unless a horizon is given, a model with more coefficients goes without them.
_MOST_COEFFICIENTS = 1000
_PERIODS_READ_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Refits:
    """All that a refit needs, in this process or on a worker."""

    panel: Panel
    prior: Prior | None
    #: The first period that each noise forecasts.
    origins: range
    #: The settings of `estimate_noise`, or a noise that is given.
    noise: Mapping[str, Any] | Noise
    #: (T, G): the known multipliers of the errors' standard deviations.
    scale: Floats | None
    horizon: int | None
    lags: OwnLags | None
    votes: Flags

    def inputs(self) -> dict[str, Any]:
        """All that the forecasts depend on, by the names that a refusal to resume uses."""
        return {
            "data": [self.panel, self.votes],
            "prior": self.prior,
            "start or refits": self.origins,
            "noise or estimation": [self.noise, self.scale],
            "horizon": self.horizon,
        }

    def forecasts(self, setup: Settings, folder: BacktestFolder | None) -> tuple[Horizons, Noise]:
        """The forecasts from all origins, and the last noise."""
        done = {}
        if folder:
            for origin in self.origins:
                if stored := folder.finished(origin):
                    done[origin] = stored
        waiting = [origin for origin in self.origins if origin not in done]
        # With several refits the progress bar counts those, and each is silent.
        several = len(self.origins) > 1
        refit_setup = replace(setup, progress=Progress(False)) if several else setup
        try:
            if several:
                setup.progress.stage("Back-testing", len(waiting))
            for origin, (bundle, noise) in self._completed(waiting, refit_setup, folder):
                done[origin] = bundle, noise
                if folder:
                    folder.save_forecasts(origin, bundle, noise)
                if several:
                    setup.progress.advance()
        finally:
            setup.progress.close()
        bundles, noises = zip(*(done[origin] for origin in self.origins), strict=True)
        return _joined(bundles), noises[-1]

    def refit(
        self, origin: int, setup: Settings, folder: BacktestFolder | None = None
    ) -> tuple[Bundle, Noise]:
        """The forecasts by origin, up to the next refit, and their noise. It filters from the beginning."""
        stop = min(origin + self.origins.step, len(self.panel))
        noise = self._noise(origin, setup, folder)
        run = self._filtered(noise, stop, setup)
        # Iterated lags tie the series' later errors together, even where the model does not.
        independent = run.model.independent and self.lags is None
        horizon = self.horizon or 1
        errors, deviations = np.full((2, stop - origin, horizon, len(self.votes)), np.nan)
        joint = np.full((stop - origin, horizon, len(JointErrors._fields)), np.nan)
        affordable = self.horizon is not None or self.panel.layout.offsets[-1] <= _MOST_COEFFICIENTS
        jointly = affordable and not independent
        if horizon > 1 or jointly:
            before = self._filtered(noise, origin, setup)
            state = State._of(before.given, before.final, origin - 1)
            for row, (y, prediction) in enumerate(self._predictions(state, origin, stop)):
                steps = slice(len(y))
                errors[row, steps] = y - prediction.mean
                deviations[row, steps] = np.sqrt(prediction.variance.clip(0))
                if jointly:
                    joint[row, steps] = joint_errors(prediction, errors[row, steps], self.votes)
        # One step ahead, the errors are the filter's innovations.
        errors[:, 0] = run.read("errors", slice(origin, None))
        deviations[:, 0] = run.read("errors_se", slice(origin, None))
        bundle = {
            "errors": errors,
            "deviations": deviations,
            "together": joint,
            "independent": np.array([independent]),
            "degrees_of_freedom": np.full(len(errors), record_of(noise).degrees_of_freedom or np.inf),
        }
        return bundle, run.noise

    def _completed(
        self, origins: list[int], setup: Settings, folder: BacktestFolder | None
    ) -> Iterator[tuple[int, tuple[Bundle, Noise]]]:
        """The first refit runs here, so that its warnings reach the user. Later ones of data in memory are
        one task each; those of other data take turns, each with all the workers.
        """
        executor = setup.resources.executor
        as_tasks = executor.remote and len(origins) > 2 and not self.panel.lazy
        here = origins[:1] if as_tasks else origins
        for origin in here:
            yield origin, self.refit(origin, setup, folder)
        if as_tasks:
            tasks = ((origin, origin) for origin in origins[1:])
            yield from filter(None, executor.completed(_refit, tasks, (self, setup.resources.memory)))

    def _noise(self, origin: int, setup: Settings, folder: BacktestFolder | None) -> Noise:
        if isinstance(self.noise, Noise):
            return self.noise
        stored = folder.noise(origin) if folder else None
        if stored is not None:
            return stored
        noise = estimate_noise(
            self.panel.head(origin),
            **self.noise,
            prior=self.prior,
            scale=self._scale(slice(origin)),
            executor=setup.resources.executor,
            memory=setup.resources.memory,
            progress=setup.progress,
        )
        if folder:
            folder.save_noise(origin, noise)
        return noise

    def _filtered(self, noise: Noise, stop: int, setup: Settings) -> Run:
        # A noise that is given has its scale in its own order of the equations.
        scale = noise.scale if isinstance(self.noise, Noise) else self.scale
        if scale is not None:
            noise = with_scale(noise, scale[:stop])
        return execute(self.panel.head(stop), self.prior, noise, Job("filter", se=False), setup)

    def _predictions(self, state: State, origin: int, stop: int) -> Iterator[tuple[Floats, Prediction]]:
        """From each origin, the values that were to come, and their forecast."""
        horizon = self.horizon or 1
        for start in range(origin, stop, _PERIODS_READ_AT_ONCE):
            end = min(start + _PERIODS_READ_AT_ONCE, stop)
            periods = slice(start, end + horizon - 1)
            y, x = self.panel.read(periods)
            scale = self._scale(periods)
            for row in range(end - start):
                steps = slice(row, row + horizon)
                ahead = np.arange(1, len(y[steps]) + 1)
                inputs = state._forecast_inputs(ahead, None if scale is None else scale[steps])
                if self.lags is not None and self.lags.reach(len(ahead)):
                    hidden = self.lags.hidden(inputs.layout, x[steps])
                    yield y[steps], iterated.predict(inputs, hidden, self.lags.places(y.shape[1]))
                else:
                    yield y[steps], regression.predict(inputs, x[steps])
                if start + row + 1 < stop:
                    state = state._step(y[row], x[row], None if scale is None else scale[row])

    def _scale(self, periods: slice) -> Floats | None:
        return None if self.scale is None else self.scale[periods]


def _joined(bundles: Sequence[Bundle]) -> Horizons:
    """The forecasts of consecutive refits, as those of one forecaster."""
    arrays = {name: np.concatenate([bundle[name] for bundle in bundles]) for name in bundles[0]}
    joint = None if arrays["independent"].all() else arrays["together"]
    horizons = []
    for forecasts in by_horizon(arrays["errors"], arrays["deviations"], joint):
        freedom = arrays["degrees_of_freedom"][: len(forecasts.errors), None]
        horizons.append(forecasts._replace(tails=Tails(freedom)))
    return horizons


def _refit(origin: int, shared: tuple[Refits, int | None]) -> tuple[Bundle, Noise]:
    refits, memory = shared
    return refits.refit(origin, Settings(Resources(memory=memory), Progress(False)))
