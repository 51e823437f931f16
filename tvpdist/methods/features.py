"""The features that a model may have, and those that each route handles.

No route is given a model with a feature that it does not list. So a new feature can reach the routes one
at a time, and none of them ignores it meanwhile.
"""

from collections.abc import Iterable, Set
from enum import Enum
from typing import NamedTuple

from tvpdist.errors import InputError
from tvpdist.noise import Covariances, Prior


class Feature(Enum):
    """The values are for messages."""

    PRIOR = "a prior"
    PARTIAL_PRIOR = "a start that is known for some coefficients only"
    COUPLED_PRIOR = "a prior that couples equations"
    COMMON_PRIOR = "a prior with a common part"
    COUPLED_DRIFT = "a drift that couples equations"
    COMMON_DRIFT = "a common drift"
    FORGETTING = "forgetting"
    TRANSITION = "a trend or mean reversion"
    SCALE = "errors whose scale moves"
    MOVING_SIGMA = "errors whose correlations move"
    CONSTRAINTS = "constraints that no start carries"


Features = frozenset[Feature]


def features_of(noise: Covariances, prior: Prior | None = None) -> Features:
    equation = noise.state_equation
    present = {
        Feature.PRIOR: prior is not None,
        Feature.PARTIAL_PRIOR: prior is not None and prior.diffuse is not None,
        Feature.COUPLED_PRIOR: prior is not None and prior.full is not None,
        Feature.COMMON_PRIOR: prior is not None and prior.common is not None,
        Feature.COUPLED_DRIFT: equation.drift_full is not None,
        Feature.COMMON_DRIFT: equation.common_drift is not None,
        Feature.FORGETTING: equation.forgetting < 1.0,
        Feature.TRANSITION: equation.transition is not None,
        Feature.SCALE: noise.scale is not None,
        Feature.MOVING_SIGMA: noise.sigma_path is not None,
    }
    return frozenset(feature for feature, found in present.items() if found)


class Route(NamedTuple):
    """A way of computing, and the features that it handles."""

    name: str
    features: Features
    #: Sets of those features that it does not handle together.
    not_together: tuple[Set[Feature], ...] = ()

    def takes(self, features: Features) -> bool:
        return self.objection(features) is None

    def objection(self, features: Features) -> str | None:
        """Why the route does not take a model with these features; None if it does."""
        lacking = features - self.features
        for combination in self.not_together:
            if combination <= features:
                lacking = lacking.union(combination)
        return f"{self.name} cannot take {_in_words(lacking)}" if lacking else None

    def require(self, features: Features) -> None:
        if not self.takes(features):
            raise no_route(features, [self])


def no_route(features: Features, routes: Iterable[Route]) -> InputError:
    """The error for a model that none of these routes takes."""
    objections = [route.objection(features) for route in routes]
    reasons = "; ".join(objection for objection in objections if objection is not None)
    return InputError(f"this job cannot be done on a model with {_in_words(features)}: {reasons}")


def require_windows(features: Features) -> None:
    """Refuse a model for which rolling windows have no meaning, on any route."""
    if Feature.FORGETTING in features:
        raise InputError(
            "forgetting already lets old periods fade, so it takes no window; use filter or smooth"
        )


def _in_words(features: Features) -> str:
    *others, last = (feature.value for feature in Feature if feature in features)
    return f"{', '.join(others)} and {last}" if others else last


#: What every route handles.
_EVERYWHERE = frozenset({Feature.PRIOR, Feature.SCALE})
_PRIORS = frozenset({Feature.PRIOR, Feature.PARTIAL_PRIOR, Feature.COUPLED_PRIOR, Feature.COMMON_PRIOR})
_COMMON = frozenset({Feature.COMMON_PRIOR, Feature.COMMON_DRIFT})
#: What needs a dense factor of the whole state.
_COUPLED = _EVERYWHERE | _PRIORS | _COMMON | {Feature.COUPLED_DRIFT, Feature.MOVING_SIGMA}

#: The orthogonal steps on whole states. They also give one period's posterior, and update it.
DENSE = Route("the dense factor", _COUPLED | {Feature.TRANSITION, Feature.FORGETTING})
COVARIANCE_FORM = Route(
    "the covariance form",
    DENSE.features,
    # With a transition, its monitor needs each regression's drift to be its own.
    not_together=({Feature.TRANSITION, Feature.COUPLED_DRIFT}, {Feature.TRANSITION, Feature.COMMON_DRIFT}),
)
STRIPES = Route("the dense factor in stripes", _COUPLED | {Feature.TRANSITION, Feature.FORGETTING})
COVARIANCE_STRIPES = Route("the covariance form in stripes", _COUPLED | {Feature.FORGETTING})
LANES = Route("vector lanes", _EVERYWHERE | {Feature.FORGETTING})
COMMON_START_LANES = Route("vector lanes with a common start", _EVERYWHERE | {Feature.COMMON_PRIOR})
FACTOR = Route(
    "the factor route",
    _EVERYWHERE | _COMMON | {Feature.PARTIAL_PRIOR, Feature.TRANSITION, Feature.FORGETTING},
)
CONSTRAINED = Route("the constrained route", DENSE.features | {Feature.CONSTRAINTS})
#: Filtering each window from its start.
REFILTERED_WINDOW = Route("a window", _COUPLED | {Feature.TRANSITION})
ORTHOGONAL_WINDOW = Route("the orthogonal window", _COUPLED)
HYPERBOLIC_WINDOW = Route("the hyperbolic window", _COUPLED - _PRIORS)
#: One factorisation of all periods, for a window or for `afresh`.
STACKED = Route("one factorisation of all periods", _COUPLED)
#: Simulating the model, and smoothing each sample by whichever route takes it.
DRAWS = Route("the simulation smoother", _COUPLED | {Feature.TRANSITION, Feature.FORGETTING})
DRAWS_TOGETHER = Route("the simulation smoother with shared gains", _COUPLED | {Feature.TRANSITION})
