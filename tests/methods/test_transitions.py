"""Random models with components, on badly scaled data, against a filter in 400 digits."""

import numpy as np
import pytest

from tests import precise
from tests.methods.running import cut_small
from tvpdist import TVPSUR, FactorCovariance, Noise
from tvpdist.methods import choice

# The data do not come from the model, so their one-step errors are huge.
pytestmark = pytest.mark.filterwarnings("ignore:the one-step error")
PERIODS = 60
ROUTES = {
    "covariance form": {},
    "orthogonal form": {"arithmetic": "orthogonal"},
    "stripes": {"stripes": 2},
    "factors": {"tolerance": 0.0},
}


def random_case(seed):
    """Two equations with an intercept and one regressor, which has any units and any origin."""
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.choice([-14, -3, 0, 0, 9])
    regressor = unit * (rng.normal(size=(PERIODS, 2)) + rng.choice([0.0, 300.0]))
    regressor[: rng.choice([0, 0, 20]), 0] = 0.0
    y = rng.normal(size=(PERIODS, 2)).cumsum(axis=0) + rng.choice([0.0, 100.0]) * np.arange(PERIODS)[:, None]
    y[rng.random(y.shape) < 0.1] = np.nan
    y[: rng.choice([0, 15]), 1] = np.nan
    trend = bool(rng.integers(2))
    reverting = [[], ["x1"], ["x0"], ["x1", "x0"]][rng.integers(2) if trend else rng.integers(1, 4)]
    seasonal = [{}, {}, {4: 2}, {52.18: 1}, {100: 2}][rng.integers(5)]
    model = TVPSUR(y, np.dstack([np.ones_like(y), regressor])).with_components(trend, seasonal, reverting)
    layout = model._panel.layout
    drift = 10.0 ** rng.choice([-np.inf, -12, -4, -2, 0], layout.offsets[-1])
    drift[layout.offsets[:-1] + 1] /= unit**2
    drift[layout.places.means] = 0.0
    persistence = rng.choice([0.0, 1e-6, 0.5, 0.9, 1 - 1e-6], len(layout.places.means))
    sigma = FactorCovariance(rng.normal(size=(2, 1)), rng.uniform(0.1, 1.0, 2))
    return model, Noise(sigma, drift, persistence=persistence if reverting else None)


def referee(model, noise):
    layout = model._panel.layout
    places = layout.places
    y, x = model._panel.read()
    persistence = np.empty(0) if noise.persistence is None else noise.persistence
    transition = np.eye(x.shape[1])
    transition[places.levels, places.slopes] = 1.0
    transition[places.reverting, places.reverting] = persistence
    transition[places.reverting, places.means] = 1.0 - persistence
    variances = np.zeros(x.shape[1])
    variances[places.reverting] = noise.drift[places.reverting] / (1.0 - persistence**2)
    diffuse = np.eye(x.shape[1])
    diffuse[places.reverting, places.means] = 1.0
    start = np.zeros(x.shape[1]), np.diag(variances), np.delete(diffuse, places.reverting, axis=1)
    sigma = noise.sigma.loadings @ noise.sigma.loadings.T + np.diag(noise.sigma.specific)
    blocks = np.split(x, layout.offsets[1:-1], axis=1)
    return precise.filtered_and_smoothed(y, blocks, sigma, np.diag(noise.drift), start, transition=transition)


def worst_errors(seed):
    """By route and job, of the estimates and of their standard errors, in standard errors."""
    model, noise = random_case(seed)
    filtered, smoothed = referee(model, noise)
    whole = noise.sigma.loadings @ noise.sigma.loadings.T + np.diag(noise.sigma.specific)
    errors = {}
    for route, options in ROUTES.items():
        own = noise if route == "factors" else Noise(whole, noise.drift, persistence=noise.persistence)
        for job, truth, first in (("filter", filtered, 40), ("smooth", smoothed, 0))[route == "stripes" :]:
            with cut_small(stretch=17):
                results = getattr(model, job)(own, **options)
            gaps = np.array([results.params - truth.params, results.bse - truth.bse]) / truth.bse
            rounding = 1e-13 * np.abs(truth.params / truth.bse).max(axis=1, keepdims=True)
            errors[route, job] = (np.abs(gaps) - rounding)[:, first:].max()
    return errors


@pytest.mark.parametrize("seed", range(6))
def test_every_route_is_exact(seed, monkeypatch):
    monkeypatch.setattr(choice, "least_seconds", lambda *_: np.inf)
    for case, error in worst_errors(seed).items():
        assert error < 1e-8, case
