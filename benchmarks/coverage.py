"""How often smoothed 95% bands cover the true coefficient paths, with the noise known and estimated.

Panels have 4 regressors and errors with 3 common factors. The bands take the estimated noise as exact, so
they are too narrow where a drift is estimated at or near zero. The last columns give the root mean square
error of the paths, relative to that with the true noise, and the share of drift variances put at zero.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import tvpdist
from benchmarks import common

REGRESSORS, FACTORS = 4, 3
DRIFTS = {"slow": 0.001, "moderate": 0.01, "fast": 0.1}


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


def rows(designs: list[tuple[int, int, float]], repeats: int) -> Iterator[list[Any]]:
    for equations, periods, missing in designs:
        for name, drift in DRIFTS.items():
            figures = []
            for seed in range(repeats):
                model, truth, paths = simulate(equations, periods, drift, missing, seed)
                noises = [
                    truth,
                    *(model.estimate_noise(drift=kind, progress=False) for kind in ("diagonal", "scalar")),
                ]
                zeros = len(noises[1].estimation.zero_drift) / paths.shape[1]
                figures.append([*np.ravel([measure(model, noise, paths) for noise in noises]), zeros])
            known, best, diagonal, error, scalar, _, zeros = np.mean(figures, axis=0)
            shares = [f"{share:.1%}" for share in (known, diagonal, scalar)]
            design = [equations, periods, f"{missing:.0%}", f"{name} ({drift})", noises[1].estimation.sigma]
            yield [*design, *shares, f"{np.sqrt(error / best):.2f}", f"{zeros:.0%}"]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    designs = [(70, 60, 0.1)] if quick else [(300, 60, 0.0), (300, 120, 0.0), (300, 120, 0.2), (20, 500, 0.0)]
    header = ["G", "T", "missing", "drift", "sigma", "true noise", "estimated", "estimated, scalar drift"]
    with common.threads(1):
        common.print_table(
            [*header, "relative error", "zero drifts"],
            rows(designs, 1 if quick else 2),
            "Coverage of 95% bands",
        )


if __name__ == "__main__":
    main()
