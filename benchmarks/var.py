"""TVP-VARs and draws: a large system from its file, the cost of draws, bands' coverage, and connectedness.

The data are read from ../shared/data: FRED-MD (McCracken and Ng) and Diebold and Yilmaz's volatilities.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common
from tvpdist.memory import size_text


def large(count: int) -> None:
    """`count` of the series that have no gap, at even steps through the file, which is ordered by subject."""

    def step(name: str, call: Callable[[], Any]) -> Any:
        before = time.process_time()
        with common.peak_memory(interval=0.1) as peak:
            seconds, result = common.timed(call, 0)
        times = map(common.seconds_text, (seconds, time.process_time() - before))
        print("|", " | ".join([name, *times, size_text(peak.total)]), "|", flush=True)
        return result

    def read(count: int) -> Any:
        table = common.fred_md().iloc[:-2].dropna(axis=1)
        return tvpdist.TVPSUR.from_var(
            table.iloc[:, np.linspace(0, table.shape[1] - 1, count).astype(int)], 4
        )

    warm = read(3)
    warm.filter(warm.estimate_noise(estimator="bayes"))
    print("| step | elapsed | processor time | peak memory |\n|---|---|---|---|")
    model = step("read the file", lambda: read(count))
    noise = step('estimate the noise, `"bayes"`', lambda: model.estimate_noise(estimator="bayes"))
    results = step("filter, with standard errors", lambda: model.filter(noise))
    total = step("connectedness of every month", results.connectedness)["total"]
    if not np.isfinite(total).all():
        raise SystemExit("a result is not finite")
    print(f"\n{model}")
    print(f"Total connectedness runs from {total.min():.1f} to {total.max():.1f}, in {total.idxmax()}.")
    print(results.summary())


def cost_of_draws(equations: int) -> Iterator[list[Any]]:
    for prior in (True, False):
        system = common.simulate(equations, 4, 200, prior=prior)
        model, noise = system.model(), system.noise()
        results = model.smooth(noise)
        results.sample(2)
        smoothing = common.timed(lambda: model.smooth(noise), 3)[0]  # noqa: B023
        drawing = common.timed(lambda: results.sample(200, seed=0), 5)[0]  # noqa: B023
        yield ["yes" if prior else "no", *map(common.seconds_text, (smoothing, drawing)), drawing / smoothing]


def coverage(samples: int) -> Iterator[list[Any]]:
    """Of 90% Cholesky bands at the middle date of 200, in a VAR(1) of three series whose slopes may drift."""
    start = np.array([[0.5, 0.1, 0.0], [0.2, 0.4, -0.1], [0.0, 0.2, 0.3]])
    root, horizons = np.array([[1.0, 0, 0], [0.4, 0.9, 0], [-0.3, 0.3, 0.8]]), [0, 1, 2, 4]
    for step in (0.0, 0.01):
        rng, hits = np.random.default_rng(0), {"given": [], '"bayes"': []}
        for _ in range(samples):
            slopes, y = start + step * rng.normal(size=(200, 3, 3)).cumsum(axis=0), np.zeros((201, 3))
            for t in range(200):
                y[t + 1] = slopes[t] @ y[t] + root @ rng.normal(size=3)
            truth = np.array([(np.linalg.matrix_power(slopes[100], h) @ root).T.ravel() for h in horizons])
            model = tvpdist.TVPSUR.from_var(y, 1)
            given = tvpdist.Noise(root @ root.T, np.tile([0, *[step**2] * 3], 3))
            for name, results in zip(hits, (model.smooth(given), model.fit(estimator="bayes")), strict=True):
                table = results.impulse_responses(4, at=100, alpha=0.1).loc[horizons]
                lower, upper = (
                    table.xs(side, level="bound", axis=1).to_numpy() for side in ("lower", "upper")
                )
                # A band of no width is a response that the model fixes.
                hits[name].append(np.where(upper > lower, (lower <= truth) & (truth <= upper), np.nan))
        for name, found in hits.items():
            yield [
                step,
                name,
                *(f"{share:.0%}" if share > 0 else "" for share in np.nanmean(found, axis=(0, 2))),
            ]


def against_rolling() -> Iterator[list[Any]]:
    """The filtered total beside that of 200-day least-squares VARs, which statsmodels fits."""
    from statsmodels.tsa.api import VAR

    data = pd.read_csv(common.SHARED_DATA / "diebold_yilmaz_2012.csv", index_col=0)
    rolling = []
    for end in range(200, len(data) + 1):
        fit = VAR(data.to_numpy()[end - 200 : end]).fit(4)
        squares = ((fit.ma_rep(9) @ fit.sigma_u) ** 2).sum(axis=0) / fit.sigma_u.diagonal()
        rolling.append(100 * (1 - np.mean(squares.diagonal() / squares.sum(axis=1))))
    yield ["200-day rolling VARs", min(rolling), max(rolling), ""]
    model = tvpdist.TVPSUR.from_var(data.reset_index(drop=True), 4)
    for estimator in ("bayes", "ml"):
        total = model.filter(model.estimate_noise(estimator=estimator)).connectedness()["total"][
            -len(rolling) :
        ]
        yield [f'filter, `"{estimator}"`', total.min(), total.max(), np.corrcoef(total, rolling)[0, 1]]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", choices=["large", "draws", "coverage", "connectedness"])
    options = parser.parse_args()
    print(common.hardware(), end="\n\n")
    if options.part == "large":
        large(5 if options.quick else 50)
    elif options.part == "draws":
        with common.threads(1):
            header = ["prior", "smoother", "200 draws", "passes"]
            common.print_table(header, cost_of_draws(5 if options.quick else 100))
    elif options.part == "coverage":
        with warnings.catch_warnings(action="ignore"):
            header = ["slopes' step", "noise", "impact", "horizon 1", "2", "4"]
            common.print_table(header, coverage(5 if options.quick else 200))
    else:
        common.print_table(["total", "least", "most", "correlation"], against_rolling())


if __name__ == "__main__":
    main()
