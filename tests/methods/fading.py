"""Samples whose regressors span many orders of magnitude over time, and the distance from exact results."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from tests import precise
from tests.simulate import covariance, dense, regressors
from tvpdist import TVPSUR, FactorCovariance, Noise

SHAPES = ("logistic", "rising", "falling", "bump", "power", "residue", "late start", "sleep", "parting")
DRIFTS = ("zero", "tiny", "some", "diagonal", "full", "forgetting")


class Sample(NamedTuple):
    y: np.ndarray
    x: list
    sigma: np.ndarray | FactorCovariance
    drift: list
    prior: tuple | None = None
    forgetting: float = 1.0

    def model(self, rows=slice(None)):
        return TVPSUR(self.y[rows], [x[rows] for x in self.x], self.prior)

    def noise(self):
        if self.forgetting < 1.0:
            return Noise(self.sigma, 0.0, forgetting=self.forgetting)
        return Noise(self.sigma, self.drift)

    def exact(self, rows=slice(None)):
        """The filter's path and the smoother's."""
        prior = self.prior and (self.prior[0], np.diag(self.prior[1]))
        x = [block[rows] for block in self.x]
        drift = block_diag(*self.drift)
        return precise.filtered_and_smoothed(
            self.y[rows], x, dense(self.sigma), drift, prior, self.forgetting
        )

    def rounded_anew(self, seed):
        """With each number of the data moved by about one rounding."""
        rng = np.random.default_rng(seed)
        y, *x = (array * (1 + 2e-16 * rng.normal(size=array.shape)) for array in (self.y, *self.x))
        return self._replace(y=y, x=x)


def shaped(rng, shape, x, column):
    """A new column for the regressors `x`. Its size ranges over up to 25 orders of magnitude."""
    periods = len(x)
    time = np.arange(periods) / periods
    turn = rng.uniform(0.2, 0.8)
    orders = rng.uniform(2, 25)
    carrier = rng.normal(size=periods) if rng.random() < 0.5 else np.ones(periods)
    early = np.arange(periods) < rng.choice([1, 2, 3, 5, turn * periods])
    if shape == "logistic":
        return carrier / (1 + 10 ** (orders * (turn - time) / turn))
    if shape == "rising":
        return carrier * 10 ** (orders * (time - 1) + rng.uniform(0, 3))
    if shape == "falling":
        return carrier * 10 ** (-orders * time + rng.uniform(0, 3))
    if shape == "bump":
        return carrier * 10 ** (-orders * ((time - turn) / max(turn, 1 - turn)) ** 2)
    if shape == "power":
        return (time + 1 / periods) ** rng.integers(2, 12)
    if shape == "residue":
        return np.where(early, 10**-orders * rng.normal(size=periods), carrier)
    if shape == "late start":
        return np.where(early, 0.0, carrier)
    if shape == "sleep":
        return np.where(abs(time - turn) < 0.15, 10**-orders * carrier, carrier)
    # Parting: nearly another column at first.
    return x[:, column - 1] + np.where(early, 10 ** (-orders / 3), 1.0) * rng.normal(size=periods)


def fading_sample(seed, sigma="dense", periods=40):
    """Two regressions, each with one or two columns of those shapes, in any position."""
    rng = np.random.default_rng(seed)
    widths = [rng.integers(2, 5), rng.integers(2, 4)]
    x = [rng.permutation(block, axis=1) for block in regressors(rng, widths, periods)]
    for block in x:
        for column in rng.integers(block.shape[1], size=rng.integers(1, 3)):
            block[:, column] = shaped(rng, rng.choice(SHAPES), block, column)
    kind = rng.choice(DRIFTS)
    steps = {
        "tiny": lambda k: np.diag(10 ** rng.uniform(-16, -6, k)),
        "some": lambda k: np.diag(rng.integers(2, size=k) * 10 ** rng.uniform(-4, 0, k)),
        "diagonal": lambda k: np.diag(10 ** rng.uniform(-4, 0, k)),
        "full": lambda k: 10 ** rng.uniform(-4, 0) * covariance(rng, k),
    }.get(kind, lambda k: np.zeros((k, k)))
    variances = rng.uniform(0.5, 2, 2)
    sigmas = {
        "dense": covariance(rng, 2),
        "diagonal": variances,
        "factor": FactorCovariance(rng.normal(size=(2, 1)), variances),
    }
    y = np.column_stack([block @ rng.normal(size=block.shape[1]) for block in x])
    y += rng.normal(size=y.shape)
    y[rng.random(y.shape) < rng.choice([0.0, 0.15])] = np.nan
    prior = rng.normal(size=sum(widths)), 10 ** rng.uniform(-1, 6, sum(widths))
    return Sample(
        y,
        x,
        sigmas[sigma],
        [steps(k) for k in widths],
        prior if rng.random() < 0.25 else None,
        rng.choice([0.7, 0.9, 0.98]) if kind == "forgetting" else 1.0,
    )


def distances(params, bse, exact):
    """For each period, the largest error in exact standard errors. `bse` is None if it was not asked for.

    A NaN is an infinite error where the coefficient is identified, and a number where it is not.
    """
    params = np.asarray(params)
    errors = abs(params - exact.params) / exact.bse
    if bse is not None:
        errors = np.maximum(errors, abs(np.asarray(bse) / exact.bse - 1))
    errors[np.isnan(errors)] = np.inf
    errors[np.isnan(params) & np.isnan(exact.params)] = 0.0
    return errors.max(axis=-1)
