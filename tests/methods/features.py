"""The model's features, one row each of the table that `test_routes.py` holds every route to.

To add a feature, write a function that puts it on a plain case and list it in `FEATURES`. The plain case has
the Σ that suits a route, with or without a prior. The function returns what a user would pass, and the same
model in the oracle's terms.
"""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tests import oracle
from tests.estimation.test_outliers import weights_by_hand
from tests.estimation.test_tracking import by_hand
from tests.simulate import Case, covariance, dense, regressors
from tvpdist import TVPSUR, FactorCovariance, Noise

PERIODS = 24
WIDTHS = (2, 3, 2, 2)
EQUATIONS = len(WIDTHS)
SIZE = sum(WIDTHS)


class Trial(NamedTuple):
    model: TVPSUR
    noise: Noise
    #: For the oracle: y, x, sigma, drift and prior in any form that it takes. The scale is not read.
    truth: Case
    transition: np.ndarray | None = None

    def gls(self, job, at):
        y, x, sigma, drift = self.truth[:4]
        periods = oracle.span(job, at, len(y))
        return oracle.gls(y, x, dense(sigma), drift, at, periods, self.truth._dense_prior(), self.transition)


class Feature(NamedTuple):
    apply: Callable[[Case], Trial]
    #: The routes that pass such a model on to another, whose numbers must be right too.
    passed_on: tuple[str, ...] = ()
    #: The routes on which the job is refused, and a pattern that the message matches.
    refused: tuple[str, ...] = ()
    message: str = ""
    #: The routes on which it may keep to the orthogonal steps, though they have a covariance form.
    orthogonal: tuple[str, ...] = ()


def plain_case(sigma: str, prior: bool) -> Case:
    """`sigma` is "dense", "diagonal" or "factor". Each regression begins with an intercept."""
    rng = np.random.default_rng(0)
    x = regressors(rng, WIDTHS, PERIODS)
    y = rng.normal(size=(PERIODS, EQUATIONS))
    drift = [0.05 * covariance(rng, k) for k in WIDTHS]
    variances = rng.uniform(0.5, 1.5, EQUATIONS)
    sigmas = {
        "dense": covariance(rng, EQUATIONS),
        "diagonal": variances,
        "factor": FactorCovariance(rng.normal(size=(EQUATIONS, 1)), variances),
    }
    start = rng.normal(size=SIZE), [covariance(rng, k) for k in WIDTHS]
    return Case(y, x, sigmas[sigma], drift, start if prior else None)


def as_it_is(case):
    return Trial(case.model(), case.noise(), case)


def gaps(case):
    """Scattered values, a whole period, a series that starts late and one that ends early."""
    y = case.y.copy()
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
    y[11] = np.nan
    y[:3, 0] = np.nan
    y[-4:, 2] = np.nan
    return as_it_is(case._replace(y=y))


def scale(case):
    deviations = np.random.default_rng(2).uniform(0.5, 2, case.y.shape)
    sigmas = dense(case.sigma) * deviations[:, :, None] * deviations[:, None, :]
    return Trial(case.model(), Noise(case.sigma, case.drift, deviations), case._replace(sigma=sigmas))


class _Forgetting(Trial):
    """Weighted least squares is the filter. The smoother is that of the random walk that it amounts to."""

    def gls(self, job, at):
        y, x, sigma = self.truth[:3]
        prior = self.truth._dense_prior()
        forgetting = self.noise.forgetting
        filtered = oracle.discounted(y, x, dense(sigma), forgetting, at, prior=prior)
        if job == "filter":
            return filtered._replace(llf=None)
        # Until β is identified its steps are infinite, and those periods leave only the filter's state.
        first = 0 if prior else max(WIDTHS) - 1
        if at < first:
            return None
        steps = self.truth.drift.copy()
        steps[:first] = 0.0
        weights = forgetting ** np.minimum(np.arange(len(y)) - first, 0.0)
        fit = oracle.gls(y, x, dense(sigma) * weights[:, None, None], steps, at, prior=prior)
        return fit if prior else fit._replace(llf=None)


def forgetting(case):
    steps = oracle.forgetting_drift(case.y, case.x, dense(case.sigma), 0.9, case._dense_prior())
    return _Forgetting(case.model(), Noise(case.sigma, 0.0, forgetting=0.9), case._replace(drift=steps))


def _tracked(case, sigma, correlation_decay):
    """A noise whose covariance follows the errors. Only a file can state one."""
    document = {
        "version": 2,
        "sigma": sigma,
        "drift": [block.tolist() for block in case.drift],
        "start": {"mean": [0.0] * SIZE, "covariance": [np.eye(k).tolist() for k in WIDTHS]},
        "dynamics": {
            "decay": 0.9,
            "slow_decay": 0.97,
            "slow_weight": 0.3,
            "correlation_decay": correlation_decay,
            "correlation_weight": 0.5 if correlation_decay < 1 else 0.0,
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "noise.json"
        path.write_text(json.dumps(document))
        noise = Noise.load(path)
    prior = case.prior or (np.zeros(SIZE), np.eye(SIZE))
    return Trial(case.model(), noise, case._replace(sigma=by_hand(case, document), prior=prior))


def moving_sigma(case):
    return _tracked(case, dense(case.sigma).tolist(), correlation_decay=0.9)


def outliers(case):
    y = case.y.copy()
    y[10, 0] += 30.0
    y[17, 2] -= 12.0
    case = case._replace(y=y)
    scale = weights_by_hand(case, 3.0) ** -0.5
    sigmas = dense(case.sigma) * scale[:, :, None] * scale[:, None, :]
    return Trial(case.model(), Noise(case.sigma, case.drift, outliers="auto"), case._replace(sigma=sigmas))


def singular_sigma(case):
    """The last equation has no error of its own. In a dense Σ, its error is the sum of the others'."""
    kept = np.arange(EQUATIONS) < EQUATIONS - 1
    if isinstance(case.sigma, FactorCovariance):
        sigma = FactorCovariance(case.sigma.loadings * kept[:, None], case.sigma.specific * kept)
    elif case.sigma.ndim == 1:
        sigma = case.sigma * kept
    else:
        summing = np.r_[np.eye(EQUATIONS - 1), np.ones((1, EQUATIONS - 1))]
        sigma = summing @ case.sigma[:-1, :-1] @ summing.T
    return as_it_is(case._replace(sigma=sigma))


def singular_drift(case):
    """Drifts of rank 0, 1, 0 and 1."""
    rng = np.random.default_rng(3)
    drift = [0.05 * covariance(rng, k, rank=i % 2) for i, k in enumerate(WIDTHS)]
    return as_it_is(case._replace(drift=drift))


def coupled_drift(case):
    return as_it_is(case._replace(drift=0.05 * covariance(np.random.default_rng(4), SIZE)))


def coupled_prior(case):
    rng = np.random.default_rng(5)
    return as_it_is(case._replace(prior=(rng.normal(size=SIZE), covariance(rng, SIZE))))


def _in_every_equation(matrix):
    """11ᵀ ⊗ matrix, for the regressors x0, x1 and x2 of which each equation has the first few."""
    places = np.concatenate([np.arange(k) for k in WIDTHS])
    return matrix[np.ix_(places, places)]


def _named(matrix):
    return pd.DataFrame(matrix, *[["x0", "x1", "x2"]] * 2)


def common_drift(case):
    """With gaps, and with an equation that has no drift of its own."""
    case = gaps(case._replace(drift=[0 * case.drift[0], *case.drift[1:]])).truth
    common = 0.05 * covariance(np.random.default_rng(7), 3, rank=2)
    noise = Noise(case.sigma, case.drift, common_drift=_named(common))
    return Trial(
        case.model(), noise, case._replace(drift=block_diag(*case.drift) + _in_every_equation(common))
    )


def common_prior(case):
    rng = np.random.default_rng(8)
    mean, blocks, common = rng.normal(size=SIZE), [covariance(rng, k) for k in WIDTHS], covariance(rng, 3)
    model = TVPSUR(case.y, case.x, prior=(mean, blocks, _named(common)))
    whole = block_diag(*blocks) + _in_every_equation(common)
    return Trial(model, case.noise(), case._replace(prior=(mean, whole)))


def _constrained(case, R, q):
    return Trial(case.model().constrain((R, q)), case.noise(), case.restricted(R, q))


def own_constraints(case):
    """Two equations' weights sum to one."""
    R = np.zeros((2, SIZE))
    R[0, 3:5] = R[1, 7:] = 1.0
    return _constrained(case, R, np.ones(2))


def common_coefficient(case):
    """With a prior. Without one it has a route of its own, which `test_constraints.py` tests."""
    prior = case.prior or (np.zeros(SIZE), [np.eye(k) for k in WIDTHS])
    R = np.eye(SIZE)[[3, 6, 8]] - np.eye(SIZE)[1]
    return _constrained(case._replace(prior=prior), R, np.zeros(3))


def singular_prior(case):
    """One combination of each regression's coefficients is known at the start."""
    rng = np.random.default_rng(6)
    blocks = [covariance(rng, k, rank=k - 1) for k in WIDTHS]
    return as_it_is(case._replace(prior=(rng.normal(size=SIZE), block_diag(*blocks))))


def _with_added(case, added):
    """The oracle's terms for a model whose equations gain the regressors `added`, each of them (T, n).

    Returns x, a drift, and the rows that pick the own coefficients.
    """
    rng = np.random.default_rng(9)
    x = [np.c_[own, more] for own, more in zip(case.x, added, strict=True)]
    drift = [0.05 * covariance(rng, block.shape[1]) for block in x]
    own = block_diag(*[np.eye(k, block.shape[1]) for k, block in zip(WIDTHS, x, strict=True)])
    return x, drift, own


def trend(case):
    """With a season of period 5 too. A prior says nothing of the added coefficients."""
    angles = 2 * np.pi * np.arange(PERIODS) / 5
    added = np.c_[np.zeros(PERIODS), np.sin(angles), np.cos(angles)]
    x, drift, own = _with_added(case, [added] * EQUATIONS)
    blocks = [np.eye(k + 3) for k in WIDTHS]
    for block, k in zip(blocks, WIDTHS, strict=True):
        block[0, k] = 1.0
    prior = case.prior and (case.prior[0], block_diag(*case.prior[1]), own)
    model = case.model().with_components(trend=True, seasonal={5: 1})
    return _Components(
        model, Noise(case.sigma, drift), case._replace(x=x, drift=drift, prior=prior), block_diag(*blocks)
    )


def reversion(case, common=None):
    """The first two coefficients of each equation revert. Their distances start as they go on."""
    x, drift, own = _with_added(case, [np.zeros((PERIODS, 2))] * EQUATIONS)
    for block in drift:
        block[-2:] = block[:, -2:] = 0.0
    persistence = np.array([0.9, 0.5, 0.0, 0.99, 0.3, 0.3, 1e-3, 0.7])
    reverting = block_diag(*[np.eye(2, k + 2) for k in WIDTHS])
    distances = reverting - block_diag(*[np.eye(2, k + 2, k) for k in WIDTHS])
    transition = np.eye(own.shape[1]) - reverting.T * (1 - persistence) @ distances
    whole = block_diag(*drift)
    if common is not None:
        whole += reverting.T @ np.tile(np.diag(common), (EQUATIONS, EQUATIONS)) @ reverting
    stationary = distances @ whole @ distances.T / (1 - np.outer(persistence, persistence))
    prior = np.zeros(len(distances)), stationary, distances
    if case.prior:
        prior = np.r_[case.prior[0], prior[0]], block_diag(*case.prior[1], stationary), np.r_[own, distances]
    names = case.model().filter(case.noise()).params.columns.levels[1][:2]
    by_name = None if common is None else dict(zip(names, common, strict=True))
    noise = Noise(case.sigma, drift, persistence=persistence, common_drift=by_name)
    model = case.model().with_components(reverting=names)
    return _Components(model, noise, case._replace(x=x, drift=whole, prior=prior), transition)


def reversion_with_gaps_and_a_common_drift(case):
    return reversion(gaps(case).truth, common=[0.02, 0.01])


class _Components(Trial):
    def gls(self, job, at):
        y, x, sigma, drift, prior = self.truth[:5]
        return oracle.gls(y, x, dense(sigma), drift, at, oracle.span(job, at, len(y)), prior, self.transition)


FACTORS = ("factors", "factors in stretches", "factor windows")
SEPARATE = ("separate blocks", "separate partitions")
STRIPES = ("covariance stripes", "separate partitions")
WINDOWS = ("orthogonal windows", "hyperbolic windows", "windows afresh", "factor windows")

FEATURES = {
    "plain": Feature(as_it_is),
    "gaps": Feature(gaps),
    "scale": Feature(scale),
    "forgetting": Feature(forgetting, refused=WINDOWS, message="takes no window"),
    "moving sigma": Feature(moving_sigma, passed_on=FACTORS + SEPARATE),
    "singular sigma": Feature(
        singular_sigma, passed_on=FACTORS, orthogonal=("covariance form", *SEPARATE, *STRIPES)
    ),
    "outliers": Feature(outliers),
    "singular drift": Feature(singular_drift),
    "coupled drift": Feature(coupled_drift, passed_on=FACTORS + SEPARATE, orthogonal=STRIPES),
    "coupled prior": Feature(coupled_prior, passed_on=FACTORS + SEPARATE),
    "common drift": Feature(common_drift, passed_on=SEPARATE, orthogonal=SEPARATE + STRIPES),
    "common prior": Feature(common_prior, passed_on=SEPARATE, orthogonal=SEPARATE),
    "trend": Feature(trend, orthogonal=("covariance stripes",)),
    "reversion": Feature(reversion, orthogonal=("covariance stripes",)),
    "common reversion": Feature(
        reversion_with_gaps_and_a_common_drift,
        passed_on=SEPARATE,
        orthogonal=("covariance form", *SEPARATE, *STRIPES),
    ),
    "own constraints": Feature(own_constraints, orthogonal=("covariance form", *SEPARATE, *STRIPES)),
    "common coefficient": Feature(
        common_coefficient, passed_on=SEPARATE, orthogonal=("covariance form", *SEPARATE, *STRIPES)
    ),
    "singular prior": Feature(singular_prior),
}
