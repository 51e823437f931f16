"""Holding a noise or a prior against a model's layout, and putting it in the form that algorithms take."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.noise.common import read_common
from tvpdist.noise.components import state_equation
from tvpdist.noise.constraints.conditioning import constrained_steps
from tvpdist.noise.factors import FactorCovariance
from tvpdist.noise.forms import Blocks, by_equation, read_blocks
from tvpdist.noise.given import Noise, record_of
from tvpdist.noise.labelling import labelled
from tvpdist.noise.matrices import check_finite, check_variances, covariances, numbers
from tvpdist.noise.names import Names, blocks_in_order
from tvpdist.noise.placing import scale_in_order, sigma_in_order
from tvpdist.noise.prior import Prior
from tvpdist.noise.state_equation import StateEquation

if TYPE_CHECKING:
    from tvpdist.panel.layout import Layout

#: In fewer equations the bias is negligible, and weights are only a scale, which costs dense routes nothing.
_WIDE = 500


@dataclass(frozen=True, eq=False)
class Covariances:
    """A valid noise in the model's order."""

    #: (G, G), G variances, or factors.
    sigma: Floats | FactorCovariance
    state_equation: StateEquation
    #: (T, G) multipliers of the errors' standard deviations.
    scale: Floats | None = None
    #: (T, G, G): each period's positive definite Σ, before `scale`. `sigma` then holds after the sample.
    sigma_path: Floats | None = None
    #: (T, G): the weights of the values. `scale` has been divided by their roots, so methods ignore them,
    #: unless they are `specific_weights`.
    weights: Floats | None = None

    @property
    def specific_weights(self) -> Floats | None:
        """The weights, if all the variance that they add is to be specific.

        A scale enlarges a value's loadings too. In a wide panel the many outliers then seem to tell the
        factors' mean apart from the intercepts, which biases those, and more so the wider the panel is.
        """
        return self.weights if _is_wide(self.sigma) else None

    def weighted(self, scale: Floats, weights: Floats | float) -> tuple["Covariances", Floats]:
        """The noise and the scale (G,) of one period, from its expected `scale` and its values' weights."""
        noise = replace(self, sigma=_with_weights(self.sigma, weights)) if _is_wide(self.sigma) else self
        return noise, scale / np.sqrt(weights)

    def weighted_sigma(self, period: int) -> Floats | FactorCovariance:
        """As `sigma_at`, but with the correlations that any `specific_weights` leave."""
        if self.weights is None or not _is_wide(self.sigma):
            return self.sigma_at(period)
        return _with_weights(self.sigma, self.weights[period])

    def written_out(self) -> "Covariances":
        """With any `specific_weights` as a Σ for each period, for the routes that have no factors."""
        if (weights := self.specific_weights) is None:
            return self
        periods, count = weights.shape
        what = (
            f"a {count:,} × {count:,} sigma for each period, as outliers' weights need off the factor route"
        )
        require(16 * periods * count**2, None, what, "use outliers=False")
        path = np.stack([np.asarray(self.weighted_sigma(t)) for t in range(periods)])
        return replace(self, sigma=np.asarray(self.sigma), sigma_path=path)

    def expected_scale(self, periods: Any = slice(None), equations: Any = slice(None)) -> Floats | None:
        """The scale as it stood before each period's own values were seen: without their weights."""
        if self.scale is None:
            return None
        scale = self.scale[periods][..., equations]
        return scale if self.weights is None else scale * np.sqrt(self.weights[periods][..., equations])

    def sigma_at(self, period: int) -> Floats | FactorCovariance:
        """Σ in a period of the sample, before `scale`."""
        return self.sigma if self.sigma_path is None else self.sigma_path[period]


def _is_wide(sigma: Floats | FactorCovariance) -> TypeGuard[FactorCovariance]:
    return isinstance(sigma, FactorCovariance) and sigma.shape[0] >= _WIDE and bool(sigma.loadings.any())


def _with_weights(sigma: FactorCovariance, weights: Floats | float) -> FactorCovariance:
    """The same variances, with loadings that a scale divided by √weights restores to their size."""
    specific = sigma.diagonal() * (1.0 - weights) + sigma.specific * weights
    return FactorCovariance(np.sqrt(weights * np.ones(len(specific)))[:, None] * sigma.loadings, specific)


def checked(noise: Noise, layout: "Layout", periods: int | None) -> Covariances:
    """Refuse a noise that does not suit the model. With `periods` None, the scale may have any length."""
    if not isinstance(noise, Noise):
        raise InputError(
            f"expected a Noise, from Noise(sigma, drift) or estimate_noise(); got {type(noise).__name__}"
        )
    record = record_of(noise)
    sigma = sigma_in_order(record, layout)
    scale = scale_in_order(record, layout)
    count = len(layout.widths)
    if sigma.shape[0] != count:
        raise InputError(
            f"sigma must have shape ({count}, {count}) or ({count},) to suit the equations; "
            f"got shape {sigma.shape}"
        )
    if isinstance(sigma, np.ndarray):
        if sigma.ndim == 1:
            check_variances(sigma, lambda i: f"sigma of equation {layout.equations[i]}")
        else:
            sigma = covariances(sigma[None], lambda _: "sigma")[0]
        sigma = np.require(sigma, requirements=["C", "W"])
    if scale is not None:
        shape = (len(scale) if periods is None else periods, count)
        if scale.shape not in (shape, shape[:1]):
            raise InputError(f"scale must have shape {shape} or {shape[:1]}; got shape {scale.shape}")
        scale = np.broadcast_to(scale[:, None] if scale.ndim == 1 else scale, shape)
    equation = state_equation(record, layout)
    if record.constraints is not None:
        equation = constrained_steps(equation, record.constraints)
    return Covariances(sigma, equation, scale)


def checked_prior(prior: Any, layout: "Layout") -> Prior | None:
    """`prior` is (mean, cov) or (mean, cov, common_cov), in the forms of the drift and the common drift."""
    if prior is None or isinstance(prior, Prior):
        return prior
    if not isinstance(prior, tuple | list) or len(prior) not in (2, 3):
        raise InputError(f"prior must be a pair (mean, cov), or (mean, cov, common_cov); got {prior!r:.60}")
    size, given = int(layout.offsets[-1]), _prior_part(prior[0], layout, "the prior's mean", True)
    if isinstance(given, list) and [part.size for part in given] == list(layout.widths):
        given = np.concatenate([part.ravel() for part in given])
    mean = numbers(given, "the prior's mean")
    if mean.ndim and mean.size != size:
        raise InputError(
            f"the prior's mean must have {size} values, or be one number; got shape {mean.shape}"
        )
    check_finite(mean, "the prior's mean")
    what = "the prior's covariance"
    blocks, full = by_equation(_prior_part(prior[1], layout, what), layout, what)
    common = None
    if len(prior) == 3 and prior[2] is not None:
        what = "the prior's common covariance"
        common = read_common(prior[2], what).placed(Names(), layout, what)
    return Prior(np.full(size, mean.ravel()), blocks, full, common)


def checked_start(noise: Noise, layout: "Layout") -> Prior | None:
    """The noise's learnt start, for the model's equations and regressors."""
    record = record_of(noise)
    if record.start is None:
        return None
    mean, covariance = (blocks_in_order(part, record.names, layout) for part in record.start[:2])
    if np.shape(mean) != (layout.offsets[-1],):
        raise InputError(
            f"the noise's start must have {layout.offsets[-1]} means; got shape {np.shape(mean)}"
        )
    blocks, full = by_equation(covariance, layout, "the start's covariance")
    common = record.start.common
    root = None if common is None else common.placed(record.names, layout, "the start's common part")
    return Prior(np.array(mean), blocks, full, root)


def _prior_part(value: Any, layout: "Layout", what: str, mean: bool = False) -> Blocks:
    """Labelled values, such as an earlier state's `params` and `cov_params()`, are matched by name."""
    try:
        _, value, _, names = labelled(None, value, None, mean)
        if names.parts or names.designs:
            return blocks_in_order(read_blocks(value, what), names, layout)
    except InputError as error:
        raise InputError(str(error).replace("the noise", what).partition(". To go by")[0]) from None
    return read_blocks(value, what)
