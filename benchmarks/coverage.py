"""How often smoothed 95% bands cover the true coefficient paths, with the noise known and estimated.

Panels have 4 regressors and errors with 3 common factors. The bands take the estimated noise as exact. The
last columns give the root mean square error of the paths, relative to that with the true noise.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import tvpdist
from benchmarks import common

REGRESSORS, FACTORS = 4, 3
DRIFTS = (0.001, 0.01, 0.1)
#: G, T, the share that is missing, and the number of panels.
DESIGNS = [(300, 60, 0.0, 2), (300, 120, 0.0, 2), (300, 120, 0.2, 2), (20, 500, 0.0, 2), (11, 20, 0.0, 40)]
DESIGNS += [(1, 20, 0.0, 100), (1, 60, 0.0, 100), (1, 250, 0.0, 100)]


def simulate(
    equations: int, periods: int, drift: float, missing: float, seed: int
) -> tuple[Any, Any, np.ndarray]:
    """A model, its true noise and its true paths. Error variances are near 1."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(periods, equations, REGRESSORS))
    x[:, :, 0] = 1.0
    variances = drift * random.uniform(0.5, 1.5, x.shape[1:])
    paths = random.normal(size=x.shape[1:]) + np.cumsum(
        np.sqrt(variances) * random.normal(size=x.shape), axis=0
    )
    loadings, specific = random.normal(size=(equations, FACTORS)) * 0.4, random.uniform(0.3, 0.7, equations)
    y = (x * paths).sum(axis=2) + random.normal(size=(periods, FACTORS)) @ loadings.T
    y += np.sqrt(specific) * random.normal(size=y.shape)
    y[random.random(y.shape) < missing] = np.nan
    noise = tvpdist.Noise(tvpdist.FactorCovariance(loadings, specific), variances.ravel())
    return tvpdist.TVPSUR(y, x), noise, paths.reshape(periods, -1)


def measure(model: Any, noise: Any, paths: np.ndarray) -> tuple[float, float]:
    """The share of the paths' points inside the bands, and the mean square error."""
    results = model.smooth(noise, progress=False)
    errors = results.params.to_numpy() - paths
    return np.mean(abs(errors) <= 1.959964 * results.bse.to_numpy()), np.mean(errors**2)


def rows(designs: list[tuple[int, int, float, int]]) -> Iterator[list[Any]]:
    for equations, periods, missing, repeats in designs:
        for drift in DRIFTS:
            figures = []
            for seed in range(repeats):
                model, truth, paths = simulate(equations, periods, drift, missing, seed)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)
                    noises = [
                        model.estimate_noise(estimator=name, shared=False, outliers=False, progress=False)
                        for name in ("ml", "bayes")
                    ]
                figures.append([measure(model, noise, paths) for noise in (truth, *noises)])
            covered, (best, *errors) = np.mean(figures, axis=0).T
            shares, ratios = (
                [f"{share:.1%}" for share in covered],
                [f"{(e / best) ** 0.5:.2f}" for e in errors],
            )
            yield [equations, periods, f"{missing:.0%}", drift, repeats, *shares, *ratios]


def main() -> None:
    designs = [(70, 60, 0.1, 1)] if common.parser(__doc__).parse_args().quick else DESIGNS
    header = ["G", "T", "missing", "drift", "panels", "true noise", '`"ml"`', '`"bayes"`']
    with common.threads(1):
        common.print_table(
            [*header, 'error, `"ml"`', 'error, `"bayes"`'], rows(designs), "Coverage of 95% bands"
        )


if __name__ == "__main__":
    main()
