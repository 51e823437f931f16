"""A joint Kalman filter of some regressions: how well it forecasts, and the derivatives of that score.

With the innovations v of a period and their covariance F, the loss is a blend of two log scores:

    joint:   ½ (log|F| + vᵀF⁻¹v)            single:   ½ Σ_i (log F_ii + v_i² / F_ii)

Both are least at the true model. Where the model is wrong, the joint one alone learns only from differences
between series, and can spoil each series' own forecast; the single one alone hardly sees what they share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dtrtri

from tvpdist.arrays import Floats, Ints

#: The joint score's weight in the blend.
JOINT_WEIGHT = 0.5


class Period(NamedTuple):
    """The m values that a period has."""

    #: The number of time steps since the previous period that is scored.
    steps: int
    #: Which of the covariances hold.
    fold: int
    equations: Ints  # (m,)
    y: Floats  # (m,)
    design: Floats  # (m, K)


class Covariances(NamedTuple):
    """A model whose coefficients start with mean zero, or the derivatives of a loss by its parts."""

    start: Floats  # (K, K)
    drift: Floats  # (folds, K, K)
    errors: Floats  # (folds, n, n)


class Transition(NamedTuple):
    """The transition F adds gains[n] times the coefficient at sources[n] to that at targets[n]."""

    targets: Ints
    sources: Ints
    gains: Floats

    def transposed(self) -> "Transition":
        return Transition(self.sources, self.targets, self.gains)

    def move(self, mean: Floats, cov: Floats) -> None:
        """F mean and F cov Fᵀ, in place."""
        if len(self.gains):
            mean[self.targets] += self.gains * mean[self.sources]
            cov[self.targets] += self.gains[:, None] * cov[self.sources]
            cov[:, self.targets] += self.gains * cov[:, self.sources]


class Losses(NamedTuple):
    joint: float
    single: float

    @property
    def blended(self) -> float:
        return JOINT_WEIGHT * self.joint + (1 - JOINT_WEIGHT) * self.single


class Update(NamedTuple):
    """What the backward pass needs of a period."""

    innovation: Floats
    variances: Floats  # the diagonal of F
    precision: Floats  # F⁻¹
    gain: Floats  # (m, K): the Kalman gain, transposed


def run_filter(
    periods: Sequence[Period], transition: Transition, model: Covariances
) -> tuple[Losses, list[Update]]:
    """The losses are infinite if rounding leaves some F without a Cholesky factor."""
    mean = np.zeros(len(model.start))
    cov = model.start.copy()
    joint = single = 0.0
    updates = []
    for period in periods:
        for steps in _time_steps(period, transition):
            transition.move(mean, cov)
            cov += model.drift[period.fold] if steps == 1 else steps * model.drift[period.fold]
        innovation = period.y - period.design @ mean
        cross = period.design @ cov
        F = cross @ period.design.T + model.errors[period.fold][_block(period, model)]
        root, failed = dpotrf(F, lower=True)
        if failed:
            return Losses(np.inf, np.inf), []
        whitener = dtrtri(root, lower=True)[0]
        standardised = whitener @ innovation
        cross = whitener @ cross
        mean += standardised @ cross
        _add_product(cov, -1.0, cross, cross)
        variances = F.diagonal()
        joint += np.log(root.diagonal()).sum() + standardised @ standardised / 2
        single += (np.log(variances) + innovation**2 / variances).sum() / 2
        updates.append(Update(innovation, variances, whitener.T @ whitener, whitener.T @ cross))
    return Losses(float(joint), float(single)), updates


def derivatives(
    periods: Sequence[Period], transition: Transition, model: Covariances, updates: Sequence[Update]
) -> Covariances:
    """Of the blended loss, by the chain rule backwards through the filter."""
    by_mean = np.zeros(len(model.start))
    by_cov = np.zeros(model.start.shape)
    by_drift = np.zeros_like(model.drift)
    by_errors = np.zeros_like(model.errors)
    for period, (innovation, variances, precision, gain) in zip(periods[::-1], updates[::-1], strict=True):
        weighted = precision @ innovation
        relative = innovation / variances
        through_mean = gain @ by_mean
        through_cov = gain @ by_cov
        by_innovation = through_mean + JOINT_WEIGHT * weighted + (1 - JOINT_WEIGHT) * relative

        by_F = through_cov @ gain.T + JOINT_WEIGHT / 2 * precision
        by_F -= (through_mean + JOINT_WEIGHT / 2 * weighted)[:, None] * weighted
        by_F = (by_F + by_F.T) / 2
        by_F.flat[:: len(by_F) + 1] += (1 - JOINT_WEIGHT) / 2 * (1 / variances - relative**2)
        by_errors[period.fold][_block(period, model)] += by_F

        # With H this half of the derivative by Z P, that by P gains Zᵀ H + Hᵀ Z, in one product.
        half_by_cross = (weighted[:, None] * by_mean + by_F @ period.design) / 2 - through_cov
        both = np.vstack([period.design, half_by_cross, period.design])
        _add_product(by_cov, 1.0, both[: -len(gain)], both[len(gain) :])
        by_mean -= by_innovation @ period.design

        for steps in _time_steps(period, transition):
            by_drift[period.fold] += by_cov if steps == 1 else steps * by_cov
            transition.transposed().move(by_mean, by_cov)
    return Covariances(by_cov, by_drift, by_errors)


def _time_steps(period: Period, transition: Transition) -> list[int]:
    """Random walks cross a gap in one step."""
    return [1] * period.steps if len(transition.gains) else [period.steps]


def _add_product(symmetric: Floats, factor: float, left: Floats, right: Floats) -> None:
    """Add factor · leftᵀ right in place. Making the product first would take most of the filter's time."""
    left = np.ascontiguousarray(left)
    right = np.ascontiguousarray(right)
    dgemm(factor, left.T, right.T, beta=1.0, c=symmetric.T, trans_b=True, overwrite_c=True)


def _block(period: Period, model: Covariances) -> tuple:
    """The index of the rows and columns of the equations seen."""
    if len(period.equations) == model.errors.shape[1]:
        return ()
    return period.equations[:, None], period.equations
