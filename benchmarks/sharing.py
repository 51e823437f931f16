"""What equations share: whether the bands of a panel's average cover, and forecasts on four real panels.

The simulations have an intercept and one slope. Their table gives how often the smoothed 95% bands cover the
slope, and their width: the root mean square of the standard errors over that of the true errors, which is 1
for bands that are neither too narrow nor too wide.

On the real panels the noise comes from the training part alone, by the default call. MSE is the geometric
mean over the units of the one-step ratio to pooled first differences, which are refitted in every period.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import tvpdist
from benchmarks import common, panels, rivals

DESIGNS = ("a constant common slope", "one common walk", "independent walks", "one price, correlated errors")
PERIODS, PANELS = 60, 20
STEP, CORRELATION = 0.1, 0.5


def simulate(design: str, equations: int, periods: int, seed: int) -> tuple[Any, np.ndarray]:
    """A model and its true slopes (T, G)."""
    random = np.random.default_rng(seed)
    shape = (periods, equations)
    price, errors = random.normal(size=shape), random.normal(size=shape)
    slopes = np.ones(shape)
    if design != DESIGNS[0]:
        slopes += 0.3 * random.normal(size=equations)
    if design == DESIGNS[1]:
        slopes += STEP * random.normal(size=(periods, 1)).cumsum(axis=0)
    if design == DESIGNS[2]:
        slopes += STEP * random.normal(size=shape).cumsum(axis=0)
    if design == DESIGNS[3]:
        price = np.broadcast_to(price[:, :1], shape)
        errors = np.sqrt(1 - CORRELATION) * errors + np.sqrt(CORRELATION) * random.normal(size=(periods, 1))
    y = random.normal(size=equations) + slopes * price + errors
    return tvpdist.TVPSUR(y, np.dstack([np.ones(shape), price])), slopes


def errors_and_bands(model: Any, slopes: np.ndarray, shared: Any) -> list[np.ndarray]:
    """The errors and standard errors of the average slope, and then of each unit's."""
    results = model.fit(estimator="bayes", shared=shared, progress=False)
    average = results.average()
    return [
        average.mean.to_numpy()[:, 1] - slopes.mean(axis=1),
        average.se.to_numpy()[:, 1],
        results.params.to_numpy()[:, 1::2] - slopes,
        results.bse.to_numpy()[:, 1::2],
    ]


def coverage(sizes: list[tuple[int, int, int]], choices: tuple[Any, ...]) -> Iterator[list[Any]]:
    for equations, periods, repeats in sizes:
        for design in DESIGNS:
            for shared in choices:
                found = [
                    errors_and_bands(*simulate(design, equations, periods, seed), shared)
                    for seed in range(repeats)
                ]
                pooled = [np.concatenate(part) for part in zip(*found, strict=True)]
                row = [design, equations, f"`{shared!r}`".replace("'", '"')]
                for errors, se in (pooled[:2], pooled[2:]):
                    covered = np.mean(abs(errors) <= 1.959964 * se)
                    row += [f"{covered:.0%}", f"{np.sqrt(np.mean(se**2) / np.mean(errors**2)):.2f}"]
                yield row


def forecasts(panel: panels.RealPanel, trend: bool = False, **options: Any) -> tuple[float, float]:
    """The MSE over that of pooled differences, and the total's errors in their stated standard errors."""
    first = len(panel.y) - panel.scored
    model = panel.model(first).with_components(trend=trend)
    noise = model.estimate_noise(estimator="bayes", progress=False, **options)
    state = model.filter(noise, progress=False).state
    errors, totals = [], []
    for y, x in zip(panel.y[first:], panel.design[first:], strict=True):
        forecast = state.forecast(np.nan_to_num(x)[None])
        errors.append(y - forecast.mean.to_numpy()[0])
        seen = np.isfinite(errors[-1])
        covariance = np.asarray(forecast.cov())[np.ix_(seen, seen)]
        totals.append(errors[-1][seen].sum() / np.sqrt(covariance.sum()))
        state = state.update(y, x)
    rival = rivals.pooled_differences(panel.y, panel.x, first)[0]
    return mse_ratio(np.array(errors), rival), float(np.sqrt(np.mean(np.square(totals))))


def mse_ratio(errors: np.ndarray, rival: np.ndarray) -> float:
    both = np.isfinite(errors + rival)
    ratios = np.sum(errors**2, axis=0, where=both) / np.sum(rival**2, axis=0, where=both)
    return float(np.exp(np.log(ratios).mean()))


def real_panels() -> Iterator[list[str]]:
    figures = []
    for panel in panels.short_panels():
        figures.append([*forecasts(panel), *forecasts(panel, shared=False, outliers=False)])
        yield [panel.name, *(f"{figure:.2f}" for figure in figures[-1])]
    means = np.exp(np.log(figures).mean(axis=0))
    yield ["geometric mean", f"{means[0]:.2f}", "", f"{means[2]:.2f}", ""]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("coverage", "panels"), help="only this table")
    parser.add_argument("--equations", type=int, default=40, help="of the simulated panels")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "too few observations")
    with common.threads(1):
        if options.only != "panels":
            header = ["slopes", "G", "`shared`", "average: covered", "width", "each unit: covered", "width"]
            rows = coverage(
                [(12, 20, 1) if options.quick else (options.equations, PERIODS, PANELS)], ("auto", False)
            )
            common.print_table(header, rows, "Coverage of the slope's 95% bands")
        if options.only != "coverage" and not options.quick and common.SHARED_DATA.is_dir():
            header = ["panel", "MSE", "total's errors", "MSE, nothing shared", "total's errors"]
            common.print_table(header, real_panels(), "One step ahead, against pooled differences")


if __name__ == "__main__":
    main()
