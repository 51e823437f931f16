"""Forecasts of y from regressors that do not depend on it. These are exact."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.roots import upper_roots
from tvpdist.methods.forecast.joint import Prediction, Shocks
from tvpdist.methods.forecast.outlook import Outlook
from tvpdist.noise import FactorCovariance
from tvpdist.noise.factors import error_variances

#: The loadings on shared shocks are made in pieces of about this size.
_NUMBERS_AT_ONCE = 8_000_000


def predict(outlook: Outlook, x: Floats) -> Prediction:
    """For rows x (h, K). A series has no forecast where one of its regressors is NaN.

    Random walks have the mean x β and the variance x (P + h Q) xᵀ + σ, h periods ahead.
    """
    lacking = np.logical_or.reduceat(np.isnan(x), outlook.layout.offsets[:-1], axis=1)
    x = np.nan_to_num(x)
    mean, variance = _signal_moments(outlook, x, outlook.ahead)
    scale = 1.0 if outlook.scale is None else outlook.scale
    variance += error_variances(outlook.noise.sigma) * scale**2
    if outlook.unknown is not None:
        for step in range(len(x)):
            effects, doubts = _effects(outlook, step)
            variance[step] += (effects**2 + doubts).sum(axis=0)
    lacking |= np.isnan(variance)
    mean[lacking] = np.nan
    variance[lacking] = np.nan
    return Prediction(mean, variance, _RegressionShocks(outlook, x))


def _signal_moments(outlook: Outlook, x: Floats, ahead: Ints) -> tuple[Floats, Floats]:
    """The mean and variance of each x_i β_i, for rows x so many periods `ahead`."""
    # A series' own variance needs only its own block of the drift.
    equation = replace(outlook.noise.state_equation, drift_full=None)
    carried = np.empty_like(x)
    growth = np.empty((len(x), 1))
    drift = np.empty((len(x), len(outlook.layout.equations)))
    for periods in np.unique(ahead).tolist():
        rows = ahead == periods
        advanced = equation.advanced(periods)
        carried[rows] = advanced.carried_back(x[rows])
        growth[rows] = advanced.growth
        drift[rows] = advanced.drift_variance(x[rows])
    mean, variance = outlook.posterior.project(carried)
    return mean, variance * growth + drift


def _effects(outlook: Outlook, step: int) -> tuple[Floats, Floats]:
    """(c, G): what each shock to the unknown regressors adds to y, and the variance of that."""
    assert outlook.unknown is not None
    deviations = outlook.unknown.deviations(step)
    return _signal_moments(outlook, deviations, np.full(len(deviations), outlook.ahead[step]))


class _RegressionShocks:
    """Makes the shocks of a forecast's errors."""

    def __init__(self, outlook: Outlook, x: Floats) -> None:
        self.outlook = outlook
        self.x = x

    def __call__(self) -> Iterator[Shocks]:
        yield from self._of_coefficients(self.x, self.outlook.ahead)
        for step in range(len(self.x)):
            yield from self._of_errors(step)
            if self.outlook.unknown is not None:
                yield from self._of_regressors(step)

    def _of_coefficients(self, x: Floats, ahead: Ints) -> Iterator[Shocks]:
        """The drift up to each step, which reaches all later ones, and then the error in today's β."""
        equation = self.outlook.noise.state_equation
        gaps = np.diff(ahead, prepend=0)
        moves = {gap: equation.advanced(gap) for gap in set(gaps.tolist())}
        roots = {
            gap: upper_roots(move.drift_full[None])[0]
            for gap, move in moves.items()
            if move.drift_full is not None
        }
        x = x.copy()
        for step in reversed(np.flatnonzero(gaps).tolist()):
            move = moves[gaps[step]]
            if move.drift_full is None:
                yield from self._own(step, x[step:], move.drift_roots)
            else:
                yield from self._shared(step, x[step:], roots[gaps[step]])
            if move.common_drift is not None:
                yield from self._shared(step, x[step:], move.common_drift)
            x[step:] = move.carried_back(x[step:])
        # Forgetting adds a multiple of today's covariance at each step, where a drift would add its own.
        own, shared = self._posterior_root
        added = np.diff(equation.growth ** ahead.astype(float), prepend=0.0)
        for step in np.flatnonzero(added).tolist():
            rows = np.sqrt(added[step]) * x[step:]
            yield from self._own(step, rows, own)
            yield from self._shared(step, rows, shared)

    def _of_errors(self, step: int) -> Iterator[Shocks]:
        scale = 1.0 if self.outlook.scale is None else self.outlook.scale[step, :, None]
        for root, own in self._sigma_roots:
            yield Shocks(step, (root * scale)[:, None], own)

    def _of_regressors(self, step: int) -> Iterator[Shocks]:
        """A deviation ξ of the regressors adds ξ·β̂ + ξ·(β - β̂). Neither is correlated with the rest."""
        assert self.outlook.unknown is not None
        deviations = self.outlook.unknown.deviations(step)
        if not len(deviations):
            return
        effects = np.nan_to_num(_effects(self.outlook, step)[0])
        yield Shocks(step, effects.T[:, None], own=False)
        ahead = np.full(len(deviations), self.outlook.ahead[step])
        for _, loadings, own in self._of_coefficients(deviations, ahead):
            yield Shocks(step, loadings.reshape(len(loadings), 1, -1), own)

    def _own(self, first: int, x: Floats, roots: Floats) -> Iterator[Shocks]:
        """Of shocks that move each equation's coefficients by its block of `roots` (K, kmax)."""
        if (used := roots.any(axis=0)).any():
            by_equation = self.outlook.by_equation
            yield Shocks(first, by_equation(x.T).mT @ by_equation(roots[:, used]), own=True)

    def _shared(self, first: int, x: Floats, root: Floats) -> Iterator[Shocks]:
        """Of shocks that move all coefficients by the columns of `root` (K, r)."""
        rows = np.ascontiguousarray(self.outlook.by_equation(x.T).mT)
        width = max(1, _NUMBERS_AT_ONCE // (len(rows) * max(rows.shape[1:])))
        for start in range(0, root.shape[1], width):
            yield Shocks(first, rows @ self.outlook.by_equation(root[:, start : start + width]), own=False)

    @cached_property
    def _posterior_root(self) -> tuple[Floats, Floats]:
        return self.outlook.posterior.root()

    @cached_property
    def _sigma_roots(self) -> list[tuple[Floats, bool]]:
        """The columns (G, r) of a root of Σ, and whether each series has them to itself."""
        sigma = self.outlook.noise.sigma
        if isinstance(sigma, FactorCovariance):
            return [(np.sqrt(sigma.specific)[:, None], True), (sigma.loadings, False)]
        if sigma.ndim == 1:
            return [(np.sqrt(sigma)[:, None], True)]
        return [(upper_roots(sigma[None])[0], False)]
