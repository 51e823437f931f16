"""What every method has in common: the model, the job, the plan, and the protocol that it implements."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import size_text
from tvpdist.methods.features import Feature, Features, Route, features_of
from tvpdist.methods.sums import Sums
from tvpdist.noise import Covariances, FactorCovariance, Prior, StateEquation
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.factors import as_factors
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import PATHS, Bundle, Checkpoint, ResultSink

#: What a finished job has to say about itself, as JSON values.
Notes = Mapping[str, Any]
#: The default of `Job.tolerance`.
TOLERANCE = 1e-8
#: The features that tie equations together, as correlated errors also do.
_TIES = {
    Feature.COUPLED_PRIOR,
    Feature.COMMON_PRIOR,
    Feature.COUPLED_DRIFT,
    Feature.COMMON_DRIFT,
    Feature.MOVING_SIGMA,
    Feature.CONSTRAINTS,
}


@dataclass(frozen=True)
class Model:
    panel: Panel
    noise: Covariances
    prior: Prior | None = None
    #: Those that the steps keep, but that the prior does not carry: a method must impose them.
    constraints: Constraints | None = None

    @property
    def state_equation(self) -> StateEquation:
        return self.noise.state_equation

    @property
    def features(self) -> Features:
        features = features_of(self.noise, self.prior)
        return features if self.constraints is None else features | {Feature.CONSTRAINTS}

    @property
    def independent(self) -> bool:
        """Whether nothing ties one equation's estimates and errors to another's."""
        sigma = as_factors(self.noise.sigma)
        return sigma is not None and not sigma.loadings.any() and not self.features & _TIES

    def select(self, equations: slice | Ints) -> "Model":
        """The model of some equations, which neither the drift nor the prior ties to others."""
        panel = self.panel.select(equations)
        columns = self.panel.layout.columns_of(equations)
        widest = int(panel.layout.widths.max())
        noise = self.noise
        sigma = noise.sigma
        if isinstance(sigma, FactorCovariance):
            sigma = FactorCovariance(sigma.loadings[equations], sigma.specific[equations])
        elif sigma.ndim == 1:
            sigma = sigma[equations]
        else:
            sigma = sigma[equations][:, equations]
        noise = replace(
            noise,
            sigma=sigma,
            state_equation=noise.state_equation.select(equations, columns, widest),
            scale=None if noise.scale is None else noise.scale[:, equations],
            weights=None if noise.weights is None else noise.weights[:, equations],
            sigma_path=None if noise.sigma_path is None else noise.sigma_path[:, equations][:, :, equations],
        )
        prior = None if self.prior is None else self.prior.select(columns, widest)
        return Model(panel, noise, prior)


@dataclass(frozen=True)
class Job:
    kind: Literal["filter", "smooth", "rolling"]
    se: bool = True
    window: int | None = None
    method: str = "auto"
    #: A smoother need not go back beyond this period.
    first: int = 0
    #: "auto" takes covariance-form steps while the monitor allows; "orthogonal" takes none.
    arithmetic: str = "auto"
    #: The error that compressing a factor covariance's state may make, in standard errors.
    tolerance: float = TOLERANCE

    def to_json(self) -> dict[str, Any]:
        """The keys are those of the store's format."""
        record: dict[str, Any] = {
            "kind": self.kind,
            "se": self.se,
            "window": self.window,
            "method": self.method,
            "first": self.first,
            "tolerance": self.tolerance,
        }
        if self.arithmetic != "auto":
            record["arithmetic"] = self.arithmetic
        return record

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Job":
        return cls(
            kind=record["kind"],
            se=record["se"],
            window=record["window"],
            method=record["method"],
            first=record["first"],
            arithmetic=record.get("arithmetic", "auto"),
            tolerance=record.get("tolerance", TOLERANCE),
        )


@dataclass(frozen=True)
class Plan:
    """One way to do a job, with what it will cost."""

    #: In words, such as "dense factor, in this process".
    route: str
    #: Goes on from the sink's last checkpoint if that is the method's own, also if the panel has grown since.
    run: Callable[[ResultSink, Progress], Notes] = field(repr=False)
    #: A rough time, for comparing routes.
    seconds: float
    #: The parts that the work is cut into: stripes, partitions or stretches.
    stripes: int
    #: Bytes of the busiest process, beyond the interpreter, the data and the results.
    memory: int
    #: Bytes of checkpoints and spilled stripes.
    disk: int
    #: Where workers write whole columns: the equations at which their partitions begin, and then G.
    chunks: tuple[int, ...] | None = None
    #: The periods that they write at a time, if not all.
    band: int | None = None
    #: More for the user to know, as sentences.
    remark: str = ""

    def __str__(self) -> str:
        stripes = "1 stripe" if self.stripes == 1 else f"{self.stripes:,} stripes"
        text = (
            f"Plan: {self.route}; {stripes}; about {size_text(self.memory)} of memory per process "
            f"and {size_text(self.disk)} of disk"
        )
        return f"{text}. {self.remark}" if self.remark else text


class Reusable(NamedTuple):
    """What a new run takes from an earlier one: a checkpoint to begin at, and some paths' first periods."""

    checkpoint: Checkpoint
    periods: int
    paths: Sequence[str] = PATHS


class Posterior(Protocol):
    """What is known about β in one period. All arrays are in the user's order."""

    def estimates(self) -> tuple[Floats, Floats]:
        """The coefficients and their standard errors; NaN where not identified."""

    def covariance(self, equation: int | None = None) -> Floats:
        """Of all coefficients, or of one regression's."""

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        """For rows x (h, K), the mean and variance (h, G) of each x_i β_i; NaN where not estimable."""

    def particular(self) -> tuple[Floats, Floats]:
        """Some β and covariance that give every estimable combination its right mean and variance."""

    def root(self) -> tuple[Floats, Floats]:
        """That covariance as ⊕(S_i S_iᵀ) + U Uᵀ: the blocks S_i, left-aligned in (K, kmax), and U (K, r)."""

    def updated(self, noise: Covariances, y: Floats, x: Floats, scale: Floats | None = None) -> "Posterior":
        """One period later, having seen y (G,) at x (K,), with errors scaled by `scale` (G,)."""

    def bundles(self) -> list[Bundle]:
        """The arrays that `choice.restored` takes."""


class Method(Protocol):
    """Implemented by each method's module `method`. It is given no checkpoints but its own."""

    #: The values of "algorithm" in its checkpoints.
    ALGORITHMS: tuple[str, ...]

    #: The features that it handles, in a job and in `posterior_at`. It is given no model with others.
    ROUTE: Route

    def supports(self, model: Model, job: Job) -> bool:
        """Whether the method is meant for this kind of job and this form of Σ."""

    def plan(self, model: Model, job: Job, resources: Resources) -> Plan:
        """Its best way to do the job. Raises InputError if that does not fit."""

    def posterior_at(
        self, model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None
    ) -> Posterior:
        """What the job knows of β in the period at position `at`."""

    def sum_variances(
        self, model: Model, job: Job, sums: Sums, resources: Resources, progress: Progress
    ) -> Floats:
        """(T, sums): their variances in the job's periods. A smoother's state equation is reversible."""

    def reusable(
        self, model: Model, job: Job, unchanged: int, checkpoint: Checkpoint | None
    ) -> Reusable | None:
        """What still holds of an earlier run whose first `unchanged` periods had the same data."""
