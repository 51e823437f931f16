"""Random systems with every awkward feature, and the window route run on them below the public interface."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from tests import oracle
from tvpdist.algorithms import window as route
from tvpdist.algorithms.job import Job, Model, Resources
from tvpdist.data.layout import Layout
from tvpdist.data.panel import Panel
from tvpdist.noise import Noise, checked, checked_prior
from tvpdist.progress import Progress
from tvpdist.storage.journal import Journal, path_shapes

METHODS = ["orthogonal", "hyperbolic", "afresh", "auto"]


@dataclass
class System:
    y: np.ndarray
    x: list
    sigma: np.ndarray
    drift: np.ndarray
    prior: tuple | None = None

    def model(self):
        names = tuple(tuple(f"x{j}" for j in range(block.shape[1])) for block in self.x)
        layout = Layout(tuple(f"y{i}" for i in range(len(self.x))), names)
        panel = Panel.from_flat(layout, pd.RangeIndex(len(self.y)), self.y, np.hstack(self.x))
        noise = checked(Noise(self.sigma, self.drift), layout, len(self.y))
        return Model(panel, noise, checked_prior(self.prior, layout))

    def journal(self):
        return Journal(path_shapes(*self.y.shape, len(self.drift)))

    def roll(self, window, method, journal=None, se=True, **resources):
        """The paths by name, and the notes."""
        journal = journal or self.journal()
        plan = route.plan(self.model(), Job("rolling", se, window, method), Resources(**resources))
        notes = plan.run(journal, Progress(False))
        return journal.paths | notes

    def gls(self, at, periods):
        return oracle.gls(self.y, self.x, self.sigma, self.drift, at, periods, self.prior)

    def windows(self, window):
        return oracle.path(self.y, self.x, self.sigma, self.drift, window, self.prior)


def covariance(random, size, rank=None):
    root = random.standard_normal((size, rank or size + 3))
    return root @ root.T / root.shape[1]


def simulated(widths, periods, seed=0, sigma="dense", drift="blocks", prior=False, missing=0.0, dummy=False):
    random, count, size = np.random.default_rng(seed), len(widths), sum(widths)
    x = [random.standard_normal((periods, k)) for k in widths]
    owner = np.repeat(np.arange(count), widths)
    if dummy:
        x[0][:, -1] = random.random(periods) < 0.15
        x[-1][:, 0] = 1.0
        x[-1][: periods // 2, -1] = 3.0
    groups = {"dense": np.zeros(count), "diagonal": np.arange(count), "blocks": np.arange(count) % 2}[sigma]
    errors = covariance(random, count) * (groups[:, None] == groups)
    within = owner[:, None] == owner
    moving = random.random(size) < 0.5
    steps = {
        "zero": np.zeros((size, size)),
        "some": covariance(random, size) * within * np.outer(moving, moving),
        "blocks": covariance(random, size) * within,
        "rank one": covariance(random, size, 1) * within,
        "coupled": covariance(random, size, 2),
    }[drift]
    y = np.column_stack([block.sum(axis=1) for block in x]) + random.standard_normal((periods, count))
    y[random.random(y.shape) < missing] = np.nan
    belief = (random.standard_normal(size), covariance(random, size)) if prior else None
    return System(y, x, errors, 0.05 * steps, belief)


@st.composite
def systems(draw, most_periods=24):
    return simulated(
        widths=draw(st.lists(st.integers(1, 4), min_size=1, max_size=4)),
        periods=draw(st.integers(1, most_periods)),
        seed=draw(st.integers(0, 2**16)),
        sigma=draw(st.sampled_from(["dense", "diagonal", "blocks"])),
        drift=draw(st.sampled_from(["blocks", "zero", "some", "rank one", "coupled"])),
        prior=draw(st.sampled_from([False, False, False, True])),
        missing=draw(st.sampled_from([0.0, 0.1, 0.4])),
        dummy=draw(st.booleans()),
    )


def assert_close(actual, expected, tolerance):
    """Also that the same entries are NaN."""
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
