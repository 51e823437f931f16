"""Maximum likelihood against statsmodels' `fit`, on the same models and data, one thread each.

statsmodels gets the exact diffuse start, square-root parameters (a Cholesky factor for Σ), starting values
from least squares, and its default optimiser with room to converge. It is not asked for the covariance of
the estimates. Both likelihoods in the table are computed by statsmodels.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import tvpdist
from benchmarks import common


class DriftingSystem(MLEModel):
    """Parameters: the lower triangle of Σ's Cholesky factor, then the drift's standard deviations."""

    def __init__(self, y: np.ndarray, x: np.ndarray) -> None:
        periods, equations, regressors = x.shape
        size = equations * regressors
        super().__init__(y, k_states=size, initialization="diffuse")
        self.x, self.lower = x, np.tril_indices(equations)
        design = np.zeros((equations, size, periods))
        design[np.arange(size) // regressors, np.arange(size)] = x.reshape(periods, size).T
        self["design"] = design
        self["transition"] = self["selection"] = np.eye(size)

    @property
    def start_params(self) -> np.ndarray:
        pairs = zip(self.endog.T, self.x.transpose(1, 0, 2), strict=True)
        residuals = np.array([y - x @ np.linalg.lstsq(x, y)[0] for y, x in pairs])
        root = np.linalg.cholesky(np.atleast_2d(np.cov(residuals)))
        return np.r_[root[self.lower], np.repeat(0.1 * residuals.std(axis=1), self.x.shape[2])]

    def update(self, params: np.ndarray, **options: Any) -> None:
        params = super().update(params, **options)
        root, count = np.zeros((self.k_endog, self.k_endog), params.dtype), len(self.lower[0])
        root[self.lower] = params[:count]
        self["obs_cov"], self["state_cov"] = root @ root.T, np.diag(params[count:] ** 2)

    def params_of(self, noise: Any) -> np.ndarray:
        variances = np.concatenate([block.diagonal() for block in noise.drift])
        return np.r_[np.linalg.cholesky(noise.sigma)[self.lower], np.sqrt(variances)]


def compare(equations: int, regressors: int, periods: int, seed: int) -> list[Any]:
    system = common.simulate(equations, regressors, periods, seed=seed)
    reference = DriftingSystem(system.y, system.x)

    def ours() -> Any:
        return system.model().estimate_noise(sigma="full", progress=False)

    def theirs() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return reference.fit(maxiter=1000, disp=False, return_params=True)

    ours()
    our_time, noise = common.timed(ours, 0.5)
    their_time, params = common.timed(theirs, 0.5)
    our_llf, their_llf = reference.loglike(reference.params_of(noise)), reference.loglike(params)
    times = [common.seconds_text(our_time), common.seconds_text(their_time), f"{their_time / our_time:.0f}×"]
    return [
        equations,
        regressors,
        periods,
        seed,
        *times,
        f"{our_llf:.5f}",
        f"{their_llf:.5f}",
    ]


def throughput(equations: int) -> Iterator[list[Any]]:
    random = np.random.default_rng(0)
    x = np.concatenate([np.ones((120, equations, 1)), random.normal(size=(120, equations, 3))], axis=2)
    y = (x * np.cumsum(0.05 * random.normal(size=x.shape), axis=0)).sum(axis=2)
    y += random.normal(size=(120, 3)) @ random.normal(size=(3, equations)) / 2 + random.normal(size=y.shape)
    model = tvpdist.TVPSUR(y, x)
    seconds, noise = common.timed(lambda: model.estimate_noise(sigma="factor", progress=False), 0)
    record = noise.estimation
    yield [
        f"{equations:,}",
        *map(common.seconds_text, (seconds, seconds / equations)),
        record.factors,
        len(record.not_converged),
    ]


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--equations", type=int, default=10_000, help="size of the wide panel")
    options = arguments.parse_args()
    periods, seeds = (100, [0]) if options.quick else (200, range(3))
    print(f"{common.hardware()}\n")
    with common.threads(1):
        common.print_table(
            [
                "G",
                "k",
                "T",
                "seed",
                "tvpdist",
                "statsmodels",
                "speed",
                "llf",
                "statsmodels' llf",
            ],
            (compare(*shape, periods, seed) for shape in ((1, 5), (4, 3)) for seed in seeds),
            "Maximum likelihood",
        )
        common.print_table(
            ["G", "time", "per regression", "factors found", "not converged"],
            throughput(200 if options.quick else options.equations),
            "Noise of a wide panel (k = 4, T = 120, 3 factors)",
        )


if __name__ == "__main__":
    main()
