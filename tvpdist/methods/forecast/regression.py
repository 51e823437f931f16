"""Forecasts of y from regressors that do not depend on it. These are exact."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.roots import upper_roots
from tvpdist.methods.forecast.inputs import ForecastInputs
from tvpdist.methods.forecast.joint import Prediction, Shocks
from tvpdist.noise import FactorCovariance
from tvpdist.noise.factors import error_variances

#: The loadings on shared shocks are made about so many at a time.
_NUMBERS_AT_ONCE = 8_000_000


def predict(inputs: ForecastInputs, x: Floats) -> Prediction:
    """For rows x (h, K). A series has no forecast where one of its regressors is NaN.

    Random walks have the mean x β and the variance x (P + h Q) xᵀ + σ, h periods ahead.
    """
    lacking = np.logical_or.reduceat(np.isnan(x), inputs.layout.offsets[:-1], axis=1)
    x = np.nan_to_num(x)
    mean, variance = _signal_moments(inputs, x, inputs.ahead)
    scale = 1.0 if inputs.scale is None else inputs.scale
    variance += error_variances(inputs.noise.sigma) * scale**2
    if inputs.unknown is not None:
        for step in range(len(x)):
            effects, effect_variances = _effects(inputs, step)
            variance[step] += (effects**2 + effect_variances).sum(axis=0)
    lacking |= np.isnan(variance)
    mean[lacking] = np.nan
    variance[lacking] = np.nan
    return Prediction(mean, variance, _RegressionShocks(inputs, x))


def _signal_moments(inputs: ForecastInputs, x: Floats, ahead: Ints) -> tuple[Floats, Floats]:
    """The mean and variance of each x_i β_i, for rows x so many periods `ahead`."""
    # The variance of one series needs only that series' block of the drift.
    equation = replace(inputs.noise.state_equation, drift_full=None)
    carried = np.empty_like(x)
    growth = np.empty((len(x), 1))
    drift = np.empty((len(x), len(inputs.layout.equations)))
    for periods in np.unique(ahead).tolist():
        rows = ahead == periods
        advanced = equation.advanced(periods)
        carried[rows] = advanced.carried_back(x[rows])
        growth[rows] = advanced.growth
        drift[rows] = advanced.drift_variance(x[rows])
    mean, variance = inputs.posterior.project(carried)
    return mean, variance * growth + drift


def _effects(inputs: ForecastInputs, step: int) -> tuple[Floats, Floats]:
    """(c, G): what each shock to the unknown regressors adds to y, and the variance of that."""
    assert inputs.unknown is not None
    deviations = inputs.unknown.deviations(step)
    return _signal_moments(inputs, deviations, np.full(len(deviations), inputs.ahead[step]))


class _RegressionShocks:
    """Makes the shocks of a forecast's errors."""

    def __init__(self, inputs: ForecastInputs, x: Floats) -> None:
        self.inputs = inputs
        self.x = x

    def __call__(self) -> Iterator[Shocks]:
        yield from self._of_coefficients(self.x, self.inputs.ahead)
        for step in range(len(self.x)):
            yield from self._of_errors(step)
            if self.inputs.unknown is not None:
                yield from self._of_regressors(step)

    def _of_coefficients(self, x: Floats, ahead: Ints) -> Iterator[Shocks]:
        """The drift up to each step, which reaches all later ones, and then the error in today's β."""
        equation = self.inputs.noise.state_equation
        gaps = np.diff(ahead, prepend=0)
        # The state equation across each gap between steps, and a root of its drift if that is coupled.
        across = {gap: equation.advanced(gap) for gap in set(gaps.tolist())}
        coupled_roots = {
            gap: upper_roots(advanced.drift_full[None])[0]
            for gap, advanced in across.items()
            if advanced.drift_full is not None
        }
        x = x.copy()
        for step in reversed(np.flatnonzero(gaps).tolist()):
            advanced = across[gaps[step]]
            if advanced.drift_full is None:
                yield from self._specific(step, x[step:], advanced.drift_roots)
            else:
                yield from self._shared(step, x[step:], coupled_roots[gaps[step]])
            if advanced.common_drift is not None:
                yield from self._shared(step, x[step:], advanced.common_drift)
            x[step:] = advanced.carried_back(x[step:])
        # Forgetting adds a multiple of today's covariance at each step, where a drift would add Q.
        specific_roots, shared_root = self._posterior_root
        added = np.diff(equation.growth ** ahead.astype(float), prepend=0.0)
        for step in np.flatnonzero(added).tolist():
            rows = np.sqrt(added[step]) * x[step:]
            yield from self._specific(step, rows, specific_roots)
            yield from self._shared(step, rows, shared_root)

    def _of_errors(self, step: int) -> Iterator[Shocks]:
        scale = 1.0 if self.inputs.scale is None else self.inputs.scale[step, :, None]
        for root, specific in self._sigma_roots:
            yield Shocks(step, (root * scale)[:, None], specific)

    def _of_regressors(self, step: int) -> Iterator[Shocks]:
        """A deviation ξ of the regressors adds ξ·β̂ + ξ·(β - β̂). Neither is correlated with the rest."""
        assert self.inputs.unknown is not None
        deviations = self.inputs.unknown.deviations(step)
        if not len(deviations):
            return
        effects = np.nan_to_num(_effects(self.inputs, step)[0])
        yield Shocks(step, effects.T[:, None], specific=False)
        ahead = np.full(len(deviations), self.inputs.ahead[step])
        for _, loadings, specific in self._of_coefficients(deviations, ahead):
            yield Shocks(step, loadings.reshape(len(loadings), 1, -1), specific)

    def _specific(self, first: int, x: Floats, roots: Floats) -> Iterator[Shocks]:
        """Of shocks that move each equation's coefficients by its block of `roots` (K, kmax)."""
        used = roots.any(axis=0)
        if used.any():
            by_equation = self.inputs.by_equation
            yield Shocks(first, by_equation(x.T).mT @ by_equation(roots[:, used]), specific=True)

    def _shared(self, first: int, x: Floats, root: Floats) -> Iterator[Shocks]:
        """Of shocks that move all coefficients by the columns of `root` (K, r)."""
        rows = np.ascontiguousarray(self.inputs.by_equation(x.T).mT)
        width = max(1, _NUMBERS_AT_ONCE // (len(rows) * max(rows.shape[1:])))
        for start in range(0, root.shape[1], width):
            yield Shocks(
                first, rows @ self.inputs.by_equation(root[:, start : start + width]), specific=False
            )

    @cached_property
    def _posterior_root(self) -> tuple[Floats, Floats]:
        return self.inputs.posterior.root()

    @cached_property
    def _sigma_roots(self) -> list[tuple[Floats, bool]]:
        """The columns (G, r) of a root of Σ, and whether each series has them to itself."""
        sigma = self.inputs.noise.sigma
        if isinstance(sigma, FactorCovariance):
            return [(np.sqrt(sigma.specific)[:, None], True), (sigma.loadings, False)]
        if sigma.ndim == 1:
            return [(np.sqrt(sigma)[:, None], True)]
        return [(upper_roots(sigma[None])[0], False)]
