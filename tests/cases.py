"""Random models, with every complication that the estimator claims to handle."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

import tvpdist
from tests import oracle


class Case(NamedTuple):
    y: np.ndarray
    x: list
    sigma: np.ndarray
    drift: list | np.ndarray
    prior: tuple | None

    def model(self):
        return tvpdist.TVPSUR(self.y, self.x, prior=self.prior)

    def noise(self):
        return tvpdist.Noise(self.sigma, self.drift)

    def path(self, job):
        return oracle.path(self.y, self.x, self.sigma, self.drift, job, self.prior)

    def gls(self, at=-1, periods=None):
        return oracle.gls(self.y, self.x, self.sigma, self.drift, at % len(self.y), periods, self.prior)


def covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 3 if rank is None else rank))
    return root @ root.T / max(root.shape[1], 1)


def random_case(
    seed, widths, periods, sigma="dense", drift="blocks", prior=None, missing=0.0, awkward=False
) -> Case:
    """`awkward` adds a dummy that starts late, a regressor that is always zero, and a repeated one."""
    rng, count, size = np.random.default_rng(seed), len(widths), sum(widths)
    x = [rng.normal(size=(periods, k)) for k in widths]
    if awkward:
        x[0][: periods // 2, -1] = 0.0
        x[count // 2][:, 0] = 0.0
        if widths[-1] > 2:
            x[-1][:, 2] = 2 * x[-1][:, 1]
    y = rng.normal(size=(periods, count))
    y[rng.random(y.shape) < missing] = np.nan
    groups = {"dense": np.zeros(count), "blocks": rng.integers(3, size=count), "diagonal": np.arange(count)}[
        sigma
    ]
    errors = covariance(rng, count) * (groups[:, None] == groups)
    steps = {
        "blocks": lambda: [0.1 * covariance(rng, k) for k in widths],
        "singular": lambda: [0.1 * covariance(rng, k, rng.integers(k)) for k in widths],
        "diagonal": lambda: [np.diag(0.1 * rng.integers(3, size=k)) for k in widths],
        "zero": lambda: [np.zeros((k, k)) for k in widths],
        "coupled": lambda: 0.1 * covariance(rng, size),
        "coupled singular": lambda: 0.1 * covariance(rng, size, max(1, size // 3)),
    }[drift]()
    spread = {"diagonal": np.diag(rng.uniform(0.5, 2, size)), "full": covariance(rng, size)}
    return Case(y, x, errors, steps, prior and (rng.normal(size=size), spread[prior]))


@st.composite
def cases(draw, equations=5, regressors=4, periods=9):
    widths = draw(st.lists(st.integers(1, regressors), min_size=1, max_size=equations))
    return random_case(
        draw(st.integers(0, 2**32 - 1)),
        widths,
        draw(st.integers(1, periods)),
        sigma=draw(st.sampled_from(["dense", "blocks", "diagonal"])),
        drift=draw(
            st.sampled_from(["blocks", "singular", "diagonal", "zero", "coupled", "coupled singular"])
        ),
        prior=draw(st.sampled_from([None, None, "diagonal", "full"])),
        missing=draw(st.sampled_from([0.0, 0.2, 0.5])),
        awkward=draw(st.booleans()),
    )


def assert_close(found, expected, tolerance=1e-9):
    """Equal to `tolerance`, relative to the larger of each value and 1, with NaN in the same places."""
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), rtol=tolerance, atol=tolerance)


def assert_same_results(found, expected, tolerance=1e-9):
    for name in ("params", "bse", "fittedvalues", "forecasts_error", "llf_obs"):
        assert_close(getattr(found, name), getattr(expected, name), tolerance)
