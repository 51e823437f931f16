"""Samples whose regressors span many orders of magnitude over time, and the distance from exact results."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from tests import oracle, precise
from tests.compare import assert_close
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


def _condition(sample, periods):
    """The largest condition number of a regression's rows in these periods, with columns of unit length."""
    worst = 1.0
    weights = sample.forgetting ** ((periods[-1] - periods) / 2)
    for y, x in zip(sample.y.T, sample.x, strict=True):
        rows = (x[periods] * weights[:, None])[np.isfinite(y[periods])]
        norms = np.linalg.norm(rows, axis=0)
        if len(rows) < len(norms) or not norms.all():
            return np.inf
        worst = max(worst, np.linalg.cond(rows / norms))
    return worst


def well_conditioned(sample, job):
    """For each period, whether the data that the job uses there leave ten digits to be had."""
    count = len(sample.y)
    if job == "smooth" and sample.forgetting < 1.0:  # it averages the later filtered estimates
        return np.minimum.accumulate(well_conditioned(sample, "filter")[::-1])[::-1]
    spans = (np.array(oracle.span(job, t, count)) for t in range(count))
    return np.array([_condition(sample, periods) < 1e6 for periods in spans])


def assert_exact(results, exact, periods, se=True, tolerance=1e-8):
    """In standard errors, and in the `periods` that are flagged."""
    bse = exact.bse[periods]
    assert_close((results.params[periods] - exact.params[periods]) / bse, 0.0, tolerance, "params")
    if se:
        assert_close(results.bse[periods] / bse, 1.0, tolerance, "bse")
