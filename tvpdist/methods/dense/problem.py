"""A model as the dense algorithms see it: equations in the kernels' order, errors of constant scale."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.methods.dense.costs import switch_periods
from tvpdist.methods.dense.covariance.whole import LocalSteps
from tvpdist.methods.dense.engine import Contradiction, Engine
from tvpdist.methods.dense.records import Paths, paths_for
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.dense.switching import Switched, SwitchingEngine
from tvpdist.methods.dense.system import Start, arrange, build_start, build_system, with_sigmas
from tvpdist.methods.dense.whole import LocalEngine
from tvpdist.methods.features import COVARIANCE_FORM, DENSE
from tvpdist.methods.protocol import Model
from tvpdist.store.sink import PATHS, ResultSink

if TYPE_CHECKING:
    from tvpdist.methods.dense.covariance.transition_steps import TransitionSteps
    from tvpdist.methods.dense.stripes.covariance.steps import StripedSteps


class Problem:
    """With `separate=False` the equations form one block, whatever the covariances."""

    def __init__(self, model: Model, separate: bool = True) -> None:
        if model.noise.specific_weights is not None:
            model = replace(model, noise=model.noise.written_out())
        DENSE.require(model.features)
        self.model = model
        self.periods = len(model.panel)
        self.arrangement = arrange(model.panel.layout.offsets, model.noise, model.prior, separate)

    @cached_property
    def system(self) -> System:
        return build_system(self.arrangement, self.model.noise)

    @cached_property
    def prior(self) -> Start | None:
        return build_start(self.arrangement, self.model.prior)

    def local_engine(self) -> LocalEngine:
        return LocalEngine(self.arrangement, self.system, self.prior)

    def engine(self, arithmetic: str) -> SwitchingEngine:
        """With whole states in this process."""
        orthogonal = self.local_engine()
        if arithmetic == "orthogonal" or not COVARIANCE_FORM.takes(self.model.features):
            return SwitchingEngine(orthogonal)
        steps = LocalSteps(orthogonal)
        if self.model.state_equation.transition is None:
            return self.switching(orthogonal, steps)
        from tvpdist.methods.dense.covariance.transition_steps import TransitionSteps

        return self.switching(orthogonal, TransitionSteps(steps))

    def switching(
        self, orthogonal: Engine, steps: "LocalSteps | TransitionSteps | StripedSteps"
    ) -> SwitchingEngine:
        """Join an orthogonal engine with the covariance form's steps, unless Σ rules those out."""
        if self.model.noise.sigma_path is None and not steps.errors.precision.max() < np.inf:
            return SwitchingEngine(orthogonal)  # the monitor would reject every period
        return SwitchingEngine(orthogonal, steps, switch_periods(self.arrangement))

    def filtered(self, engine: SwitchingEngine, state: Switched, periods: range, opening: bool) -> Switched:
        """Take a state through the periods, forward or backward, and keep no results."""
        if periods.step < 0:
            engine = engine.reversed
        for done in range(0, len(periods), engine.stretch_length):
            some = periods[done : done + engine.stretch_length]
            stretch = slice(min(some[0], some[-1]), max(some[0], some[-1]) + 1)
            y, x = self.read(stretch)
            y = _plain(y[:: some.step])
            x = _plain(x[:: some.step])
            sigmas = self.sigmas(stretch)
            if sigmas is not None:
                sigmas = sigmas[:: some.step]
            paths = self.paths(len(y), estimates=False, se=False)
            try:
                state, _ = engine.filter(state, y, x, opening and done == 0, paths, sigmas)
            except Contradiction as broken:
                self.refuse(some[broken.period], broken.equation)
        return state

    def smoothed(
        self, engine: Engine | SwitchingEngine, forward: Any, backward: Any, t: int
    ) -> tuple[Any, Any]:
        """Period t's smoothed state, and the backward state once it has seen t. Uses up both arguments."""
        period = slice(t, t + 1)
        y, x = self.read(period)
        paths = self.paths(1, estimates=True, se=False)
        try:
            state, backward, _ = engine.smooth(forward, backward, y, x, paths, self.sigmas(period))
        except Contradiction as broken:
            self.refuse(t, broken.equation)
        return state, backward

    def start(self) -> SqrtState:
        """The prior as a state, or with none a blank state."""
        return self.local_engine().start()

    def read(self, periods: slice) -> tuple[Floats, Floats]:
        """(y, x), each equation divided by its scale."""
        y, x = self.model.panel.read(periods)
        y = self.arrangement.equations(y)
        x = self.arrangement.coefficients(x)
        if self.model.noise.scale is not None:
            scale = self.arrangement.equations(self.model.noise.scale[periods])
            y = y / scale
            x = x / np.repeat(scale, self.arrangement.widths, axis=1)
        return _plain(y), _plain(x)

    def sigmas(self, periods: slice) -> Floats | None:
        """The Σ of each of the periods, if it moves. The kernels' order is then the user's."""
        path = self.model.noise.sigma_path
        return None if path is None else path[periods]

    def system_for(self, periods: slice) -> System:
        return with_sigmas(self.system, self.sigmas(periods))

    def paths(self, periods: int, estimates: bool, se: bool) -> Paths:
        """Room for the results of some periods; for their prediction errors alone without `estimates`."""
        equations = len(self.arrangement.widths)
        coefficients = self.arrangement.shape[0]
        return paths_for(periods, equations, coefficients, estimates, se, errors=True)

    def deliver(self, sink: ResultSink, periods: slice, paths: Paths) -> None:
        """Hand over those of the paths that are not empty, in the user's order and units."""
        values = {name: path for name, path in zip(PATHS, paths, strict=True) if path.size}
        for name in values.keys() & {"params", "bse"}:
            values[name] = self.arrangement.coefficients_back(values[name])
        scale = self.model.noise.scale
        for name in values.keys() & {"fitted", "errors", "errors_se"}:
            path = self.arrangement.equations_back(values[name])
            values[name] = path if scale is None else path * scale[periods]
        if scale is not None and "llf_obs" in values:
            observed = ~np.isnan(self.model.panel.read(periods)[0])
            log_scale = np.log(scale[periods], where=observed, out=np.zeros(observed.shape))
            values["llf_obs"] = values["llf_obs"] - log_scale.sum(axis=1)
        sink.write(periods, values)

    def refuse(self, period: int, equation: int) -> NoReturn:
        """Report that the data break an exact constraint. `equation` counts in the kernels' order."""
        panel = self.model.panel
        order = self.arrangement.order
        name = panel.layout.equations[equation if order is None else order[equation]]
        date = str(panel.time[period]).removesuffix(" 00:00:00")
        raise InputError(
            f"the data at {date} break an exact constraint that involves equation {name!r}: sigma is "
            "singular, so some combination of the errors must be zero, and there it is not. "
            "Correct that date, or give a sigma of full rank"
        ) from None


def _plain(array: Floats) -> Floats:
    """The one kind of array that the loops are compiled for; a read-only one would compile them again."""
    return array if array.flags.c_contiguous and array.flags.writeable else np.array(array, order="C")
