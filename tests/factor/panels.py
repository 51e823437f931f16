"""Simulated panels with a factor covariance, and a way to run one route on them."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
import pandas as pd

from tvpdist.methods import factor
from tvpdist.methods.protocol import Model
from tvpdist.noise import FactorCovariance, Noise, checked, checked_prior
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes


@dataclass(frozen=True)
class Case:
    y: np.ndarray
    x: list
    loadings: np.ndarray
    specific: np.ndarray
    drift: list
    prior: tuple | None = None
    scale: np.ndarray | None = None

    @property
    def sigma(self):
        return np.diag(self.specific) + self.loadings @ self.loadings.T

    def noise(self, sigma=None):
        sigma = FactorCovariance(self.loadings, self.specific) if sigma is None else sigma
        return Noise(sigma, self.drift, scale=self.scale)

    def model(self, sigma=None):
        layout = Layout(range(len(self.x)), [range(block.shape[1]) for block in self.x])
        panel = Panel.from_flat(layout, pd.RangeIndex(len(self.y)), self.y, np.hstack(self.x))
        return Model(
            panel, checked(self.noise(sigma), layout, len(self.y)), checked_prior(self.prior, layout)
        )

    def head(self, periods):
        return replace(self, y=self.y[:periods], x=[block[:periods] for block in self.x])


def simulate(widths, periods, factors, seed=0, missing=0.0, prior=False):
    rng = np.random.default_rng(seed)
    loadings, specific = rng.normal(size=(len(widths), factors)), rng.uniform(0.3, 1.5, len(widths))
    x = [np.c_[np.ones(periods), rng.normal(size=(periods, k - 1))] for k in widths]
    roots = [0.3 * rng.normal(size=(k, rng.integers(k + 1))) for k in widths]
    y = (
        rng.normal(size=(periods, factors)) @ loadings.T
        + rng.normal(size=(periods, len(widths))) * specific**0.5
    )
    for i, root in enumerate(roots):
        y[:, i] += (x[i] * (1 + (rng.normal(size=(periods, root.shape[1])) @ root.T).cumsum(axis=0))).sum(
            axis=1
        )
    y[rng.random(y.shape) < missing] = np.nan
    spreads = [rng.normal(size=(k, k + 1)) for k in widths]
    given = (rng.normal(size=sum(widths)), [spread @ spread.T for spread in spreads]) if prior else None
    return Case(y, x, loadings, specific, [root @ root.T for root in roots], given)


def shapes(model):
    return path_shapes(len(model.panel), len(model.panel.layout.widths), int(model.panel.layout.offsets[-1]))


def run(model, job, route=factor, sink=None, rounds=False, **resources):
    """With `rounds`, a small panel is cut along time, and into batches, as a large one would be."""
    sink = sink or ResultSink(shapes(model))
    with patch.multiple(factor.route, _ROUND_BYTES=8000, _BATCH_BYTES=20_000) if rounds else nullcontext():
        route.plan(model, job, Resources(**resources)).run(sink, Progress(False))
    return sink.paths


def assert_close(got, expected, tolerance=1e-8):
    np.testing.assert_allclose(got, expected, rtol=tolerance, atol=tolerance)


def assert_same_paths(got, expected, tolerance=1e-9):
    for name, path in expected.items():
        np.testing.assert_allclose(got[name], path, rtol=tolerance, atol=tolerance, err_msg=name)
