"""Every job's input: a panel, a noise and a prior, and the model that they make."""

from dataclasses import dataclass, replace

from tvpdist.arrays import Floats
from tvpdist.estimation.tracking import Tracker
from tvpdist.methods.protocol import Model
from tvpdist.noise import Covariances, Noise, Prior, checked, checked_start, record_of
from tvpdist.noise.constraints.start import constrained_start
from tvpdist.noise.starts import with_stationary_start
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor


@dataclass(frozen=True, eq=False)
class Specification:
    """A panel, a noise and a prior as the user gave them. The panel is read once the model is asked for."""

    panel: Panel
    noise: Noise
    prior: Prior | None

    @property
    def model(self) -> Model:
        return self._tracked()[0]

    @property
    def tracker(self) -> Tracker | None:
        """After the last period."""
        return self._tracked()[1]

    def model_on(self, executor: Executor | None) -> Model:
        """The model, for which the workers read a lazy panel."""
        return self._tracked(executor)[0]

    def _tracked(self, executor: Executor | None = None) -> tuple[Model, Tracker | None]:
        if "_found" not in vars(self):
            layout = self.panel.layout
            covariances = checked(self.noise, layout, len(self.panel))
            tracker = Tracker.first(self.noise, layout)
            if tracker is not None:
                tracker, covariances = self._followed(tracker, covariances.scale, executor)
            prior = self.prior or checked_start(self.noise, layout)
            prior = with_stationary_start(prior, covariances.state_equation, self.panel)
            vars(self)["_found"] = self._constrained(Model(self.panel, covariances, prior)), tracker
        return vars(self)["_found"]

    def _constrained(self, model: Model) -> Model:
        """The start carries the constraints where it can. Forgetting would let its rounding errors grow."""
        constraints = record_of(self.noise).constraints
        if constraints is None:
            return model
        offsets = self.panel.layout.offsets
        start = None
        if model.state_equation.reversible:
            start = constrained_start(model.prior, constraints, offsets)
        return replace(model, constraints=constraints) if start is None else replace(model, prior=start)

    def _followed(
        self, tracker: Tracker, scale: Floats | None, executor: Executor | None
    ) -> tuple[Tracker, Covariances]:
        return tracker.through(self.panel, scale, executor)


def model_for(panel: Panel, noise: Noise, prior: Prior | None, executor: Executor | None = None) -> Model:
    """The model that a job is given."""
    return Specification(panel, noise, prior).model_on(executor)
