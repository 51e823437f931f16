"""The tests' simulator. Each recipe draws a `Case`, with its model, its noise and the oracle's answer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.linalg import block_diag

import tvpdist
from tests import oracle
from tvpdist.methods.protocol import Model
from tvpdist.noise import checked, checked_prior
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel

#: The labels of a case that has a `time`.
NAMES = ["north", "south", "west"]
REGRESSORS = [["const", "price"], ["const"], ["const", "price", "wage"]]


class Case(NamedTuple):
    y: np.ndarray
    x: list
    sigma: np.ndarray | tvpdist.FactorCovariance
    drift: list | np.ndarray
    prior: tuple | None = None
    scale: np.ndarray | None = None
    time: pd.Index | None = None

    def model(self, rows=slice(None), prior=None):
        data = (self.y[rows], [x[rows] for x in self.x]) if self.time is None else self.labelled(rows)
        return tvpdist.TVPSUR(*data, self.prior if prior is None else prior)

    def noise(self, sigma=None):
        return tvpdist.Noise(self.sigma if sigma is None else sigma, self.drift, self.scale)

    def checked(self, sigma=None):
        """The model as a method is given it."""
        layout = Layout(range(len(self.x)), [range(block.shape[1]) for block in self.x])
        panel = Panel.from_flat(layout, pd.RangeIndex(len(self.y)), self.y, np.hstack(self.x))
        return Model(
            panel, checked(self.noise(sigma), layout, len(self.y)), checked_prior(self.prior, layout)
        )

    def labelled(self, rows=slice(None)):
        y = pd.DataFrame(self.y, self.time, NAMES).iloc[rows]
        tables = zip(NAMES, self.x, REGRESSORS, strict=True)
        return y, {name: pd.DataFrame(x, self.time, columns).iloc[rows] for name, x, columns in tables}

    def rows(self, t):
        return [x[t] for x in self.x]

    def head(self, periods):
        return self._replace(y=self.y[:periods], x=[block[:periods] for block in self.x])

    def with_specific(self, variances):
        return self._replace(sigma=tvpdist.FactorCovariance(self.sigma.loadings, variances))

    def restricted(self, R, q):
        """As the oracle takes it under R β = q. With no prior, only R β is known at the start."""
        drift = block_diag(*self.drift) if isinstance(self.drift, list) else self.drift
        drift = _conditioned(np.zeros(len(drift)), drift, R, 0 * q)[1]
        if self.prior is None:
            return self._replace(drift=drift, prior=(q, np.zeros((len(R),) * 2), R))
        return self._replace(drift=drift, prior=_conditioned(*self._dense_prior(), R, q))

    def path(self, job):
        return oracle.path(self.y, self.x, dense(self.sigma), self.drift, job, self._dense_prior())

    def gls(self, at=-1, periods=None):
        return oracle.gls(
            self.y, self.x, dense(self.sigma), self.drift, at % len(self.y), periods, self._dense_prior()
        )

    def _dense_prior(self):
        blocks = self.prior is not None and isinstance(self.prior[1], list)
        return (self.prior[0], block_diag(*self.prior[1])) if blocks else self.prior


def _conditioned(mean, cov, R, q):
    """The textbook formula for a normal distribution given R β = q."""
    gain = cov @ R.T @ np.linalg.pinv(R @ cov @ R.T, rtol=1e-11, hermitian=True)
    return mean + gain @ (q - R @ mean), cov - gain @ R @ cov


def dense(sigma):
    """Σ as a matrix."""
    if isinstance(sigma, tvpdist.FactorCovariance):
        return np.diag(sigma.specific) + np.asarray(sigma.loadings) @ np.asarray(sigma.loadings).T
    sigma = np.asarray(sigma)
    return np.diag(sigma) if sigma.ndim == 1 else sigma


def regressors(rng, widths, periods):
    """An intercept and standard normal columns for each regression."""
    return [np.c_[np.ones(periods), rng.normal(size=(periods, k - 1))] for k in widths]


def signal(rng, x, roots):
    """x β, where each regression's β walks from 1 with the steps root @ N(0, I)."""
    paths = [1 + (rng.normal(size=(len(x[0]), root.shape[1])) @ root.T).cumsum(axis=0) for root in roots]
    return np.column_stack([(block * path).sum(axis=1) for block, path in zip(x, paths, strict=True)])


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


def drifting_case(widths, periods, seed=0, drift=0.02, correlation=0.5, missing=0.0):
    """Data that follow the model, with unit error variances and equal correlations."""
    rng = np.random.default_rng(seed)
    x = regressors(rng, widths, periods)
    y = signal(rng, x, [np.sqrt(drift) * np.eye(k) for k in widths])
    y += np.sqrt(correlation) * rng.normal(size=(periods, 1))
    y += np.sqrt(1 - correlation) * rng.normal(size=y.shape)
    y[rng.random(y.shape) < missing] = np.nan
    sigma = correlation + (1 - correlation) * np.eye(len(widths))
    return Case(y, x, sigma, [drift * np.eye(k) for k in widths])


def factor_case(widths, periods, factors, seed=0, missing=0.0, prior=False):
    """Data that follow the model, with a factor covariance and drifts of any rank."""
    rng = np.random.default_rng(seed)
    loadings, specific = rng.normal(size=(len(widths), factors)), rng.uniform(0.3, 1.5, len(widths))
    x = regressors(rng, widths, periods)
    roots = [0.3 * rng.normal(size=(k, rng.integers(k + 1))) for k in widths]
    y = (
        rng.normal(size=(periods, factors)) @ loadings.T
        + rng.normal(size=(periods, len(widths))) * specific**0.5
    )
    y += signal(rng, x, roots)
    y[rng.random(y.shape) < missing] = np.nan
    spreads = [rng.normal(size=(k, k + 1)) for k in widths]
    given = (rng.normal(size=sum(widths)), [spread @ spread.T for spread in spreads]) if prior else None
    return Case(y, x, tvpdist.FactorCovariance(loadings, specific), [root @ root.T for root in roots], given)


def long_factor_case(
    count, periods, seed=0, drift=0.05, shared=False, ragged=False, prior=False, scaled=False
):
    """One factor, and drifts that differ, so that the state can be compressed.

    `shared` gives all the same regressors. `ragged` gives different k_i, gaps, a series that starts late and
    one that ends early, and a regressor that is always zero.
    """
    rng = np.random.default_rng(seed)
    widths = rng.integers(1, 4, count) if ragged else np.full(count, 2)
    common = regressors(rng, [3], periods)[0]
    x = [common[:, :k].copy() for k in widths] if shared else regressors(rng, widths, periods)
    loadings, specific = rng.normal(size=(count, 1)), rng.uniform(0.3, 1.5, count)
    steps = [drift * np.exp(rng.normal(size=k) / 2) for k in widths]
    scale = rng.uniform(0.5, 2, (periods, count)) if scaled else None
    y = rng.normal(size=(periods, 1)) @ loadings.T + rng.normal(size=(periods, count)) * specific**0.5
    y = y * (scale if scaled else 1) + signal(rng, x, [np.diag(np.sqrt(own)) for own in steps])
    if ragged:
        y[rng.random(y.shape) < 0.02] = y[: periods // 2, 0] = y[periods // 2 :, 1] = np.nan
        x[2][:, -1] = 0.0
    given = (np.ones(widths.sum()), rng.uniform(0.5, 2, widths.sum())) if prior else None
    return Case(y, x, tvpdist.FactorCovariance(loadings, specific), np.concatenate(steps), given, scale)


def labelled_case(periods=30, seed=0, time=None, missing=0.0):
    """Three named regressions that follow the model, by default in quarters."""
    rng = np.random.default_rng(seed)
    x = regressors(rng, map(len, REGRESSORS), periods)
    roots = [0.1 * rng.normal(size=(len(names), len(names))) for names in REGRESSORS]
    sigma = 0.2 * np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.2], [-0.3, 0.2, 0.7]])
    y = signal(rng, x, roots)
    y += rng.multivariate_normal(np.zeros(3), sigma, periods)
    y[5:][rng.random((periods - 5, 3)) < missing] = np.nan
    time = pd.period_range("1990Q1", periods=periods, freq="Q") if time is None else time
    return Case(y, x, sigma, [root @ root.T for root in roots], time=time)


def shares(periods=40):
    """Three shares that sum to one, and the same system without the third."""
    rng = np.random.default_rng(8)
    x = np.column_stack([np.ones(periods), rng.normal(size=periods)])
    spread = np.array([[0.05, 0.0], [0.02, 0.04], [-0.07, -0.04]])
    y = x @ [[0.2, 0.3, 0.5], [0.03, -0.01, -0.02]] + rng.normal(size=(periods, 2)) @ spread.T
    sigma, still = spread @ spread.T, np.zeros((2, 2))
    return Case(y, [x] * 3, sigma, [still] * 3, None), Case(
        y[:, :2], [x] * 2, sigma[:2, :2], [still] * 2, None
    )


def panel_of(y, x):
    """`x` is a list of (T, k_i) arrays."""
    y = np.reshape(y, (len(y), -1))
    names = [[f"r{j}" for j in range(block.shape[1])] for block in x]
    layout = Layout([f"e{i}" for i in range(len(x))], names)
    return Panel.from_flat(layout, pd.RangeIndex(len(y)), y, np.hstack(x))


def run(model, job, noise, **options):
    """`job` is "filter", "smooth" or the length of a window, as for the oracle."""
    if isinstance(job, int):
        return model.rolling(noise, job, **options)
    return getattr(model, job)(noise, **options)
