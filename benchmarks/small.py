"""Thousands of separate small regressions, against a plain Numba loop, simdkalman and polars-ols."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks import common
from benchmarks.common import Simulated, disagreement, print_table, seconds_text

WINDOW = 60


@numba.njit(fastmath=True, error_model="numpy")
def plain_loop(y, x, sigma, drift, smooth):
    """The textbook Kalman filter and state smoother from the prior (0, I), with no safeguards.

    y is (G, T) and x is (G, T, k), so that each regression's data lie together.
    """
    count, periods, k = x.shape
    params = np.empty((count, periods, k))
    bse = np.empty((count, periods, k))
    covariances = np.empty((periods, k, k))
    gains = np.empty((periods, k))
    innovations = np.empty(periods)
    precisions = np.empty(periods)
    pull = np.empty(k)
    for g in range(count):
        mean = np.zeros(k)
        cov = np.eye(k)
        for t in range(periods):
            variance = sigma[g]
            innovation = y[g, t]
            for i in range(k):
                total = 0.0
                for j in range(k):
                    total += cov[i, j] * x[g, t, j]
                pull[i] = total
                variance += total * x[g, t, i]
                innovation -= mean[i] * x[g, t, i]
            precision = 1.0 / variance
            for i in range(k):
                gain = pull[i] * precision
                mean[i] += gain * innovation
                for j in range(k):
                    cov[i, j] -= gain * pull[j]
                params[g, t, i] = mean[i]
                if smooth:
                    gains[t, i] = gain
                    for j in range(k):
                        covariances[t, i, j] = cov[i, j]
                else:
                    bse[g, t, i] = np.sqrt(cov[i, i])
                cov[i, i] += drift[g, i]
            innovations[t] = innovation
            precisions[t] = precision
        if not smooth:
            continue
        score = np.zeros(k)
        information = np.zeros((k, k))
        for t in range(periods - 1, -1, -1):
            for i in range(k):
                shift = 0.0
                variance = covariances[t, i, i]
                for j in range(k):
                    total = 0.0
                    for m in range(k):
                        total += information[j, m] * covariances[t, i, m]
                    variance -= covariances[t, i, j] * total
                    shift += covariances[t, i, j] * score[j]
                params[g, t, i] += shift
                bse[g, t, i] = np.sqrt(variance)
            surprise = innovations[t] * precisions[t]
            weight = precisions[t]
            for i in range(k):
                total = 0.0
                for j in range(k):
                    total += information[i, j] * gains[t, j]
                pull[i] = total
                weight += total * gains[t, i]
                surprise -= gains[t, i] * score[i]
            for i in range(k):
                score[i] += x[g, t, i] * surprise
                for j in range(k):
                    information[i, j] += (weight * x[g, t, i] - pull[i]) * x[g, t, j] - x[g, t, i] * pull[j]
    return params, bse


def panel(count: int, k: int, periods: int) -> Simulated:
    system = common.simulate(count, k, periods, prior=True)
    prior = np.zeros(count * k), np.ones(count * k)
    return replace(system, sigma=system.sigma.diagonal().copy(), prior=prior)


def best_of(calls: list[Callable[[], Any]], turns: int = 5) -> tuple[list[float], list[Any]]:
    """Each call's least time and its result. They take turns, so that all meet the same machine."""
    results = [call() for call in calls]
    seconds = [[common.timed(call, 0.0)[0] for call in calls] for _ in range(turns)]
    return np.min(seconds, axis=0).tolist(), results


def ours(model: Any, job: str, *arguments: Any, **options: Any) -> tuple[Any, Any]:
    results = getattr(model, job)(*arguments, progress=False, **options)
    return results.params, results.bse if options.get("se", True) else None


def by_period(values: np.ndarray) -> np.ndarray:
    """From (G, T, k) to (T, K)."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)


def loop_rows(count: int, periods: int) -> Iterator[list[Any]]:
    for k in (2, 5, 6):
        system = panel(count, k, periods)
        model = system.model()
        diffuse = replace(system, prior=None).model()
        y = np.ascontiguousarray(system.y.T)
        x = np.ascontiguousarray(system.x.swapaxes(0, 1))
        for job in ("filter", "smooth"):
            loop = partial(plain_loop, y, x, system.sigma, system.drift.reshape(count, k), job == "smooth")
            calls = [partial(ours, each, job, system.noise()) for each in (model, diffuse)]
            (with_prior, without, theirs), (found, _, expected) = best_of([*calls, loop])
            error = max(disagreement(a, by_period(b)) for a, b in zip(found, expected, strict=True))
            times = seconds_text(with_prior), seconds_text(theirs)
            yield [job, k, *times, with_prior / theirs, without / with_prior, f"{error:.0e}"]


def simdkalman_rows(count: int, periods: int) -> Iterator[list[Any]]:
    """Its own loop takes one design for all periods, so this calls its batched steps."""
    from simdkalman import primitives

    for k in (2, 6):
        system = panel(count, k, periods)
        drift = system.drift.reshape(count, k, 1) * np.eye(k)

        def theirs(system: Simulated = system, k: int = k, drift: np.ndarray = drift) -> np.ndarray:
            mean = np.zeros((count, k, 1))
            cov = np.tile(np.eye(k), (count, 1, 1))
            found = np.empty((2, periods, count, k))
            for t in range(periods):
                design = system.x[t, :, None, :]
                y = system.y[t, :, None, None]
                mean, cov = primitives.update(mean, cov, design, system.sigma[:, None, None], y)
                found[:, t] = mean[..., 0], np.sqrt(cov.diagonal(axis1=1, axis2=2))
                mean, cov = primitives.predict(mean, cov, np.eye(k), drift)
            return found[0].reshape(periods, -1)

        (own, rival), (found, expected) = best_of(
            [partial(ours, system.model(), "filter", system.noise()), theirs], turns=1
        )
        times = seconds_text(own), seconds_text(rival)
        yield ["filter", k, *times, own / rival, f"{disagreement(found[0], expected):.0e}"]


def window_rows(count: int, periods: int) -> Iterator[list[Any]]:
    import polars as pl
    import polars_ols  # noqa: F401  It adds `least_squares` to expressions.

    for k in (2, 5):
        system = replace(panel(count, k, periods), prior=None, drift=np.zeros(count * k))
        names = [f"x{j}" for j in range(k)]
        table = pl.DataFrame(
            {"unit": np.arange(count).repeat(periods), "y": system.y.T.ravel()}
            | {name: system.x[:, :, j].T.ravel() for j, name in enumerate(names)}
        )
        windows = pl.col("y").least_squares.rolling_ols(*names, window_size=WINDOW, mode="coefficients")
        own_call = partial(ours, system.model(), "rolling", system.noise(), WINDOW, se=False)
        their_call = partial(table.select, windows.over("unit"))
        (own, rival), (found, expected) = best_of([own_call, their_call], turns=1)
        expected = by_period(expected.to_series().struct.unnest().to_numpy().reshape(count, periods, k))
        error = disagreement(found[0].iloc[WINDOW:], expected[WINDOW:])
        yield ["windows", k, seconds_text(own), seconds_text(rival), own / rival, f"{error:.0e}"]


def fit_rows(count: int, periods: int) -> Iterator[list[Any]]:
    for k in (2, 6):
        small = replace(panel(70, k, 50), prior=None).model()
        model = replace(panel(count, k, periods), prior=None).model()
        times = []
        for options in ({}, {"shared": False, "outliers": False}):
            small.fit("diagonal", estimator="bayes", progress=False, **options)  # loads the kernels
            fit = partial(model.fit, "diagonal", estimator="bayes", progress=False, **options)
            times.append(seconds_text(common.timed(fit, 0.0)[0]))
        yield [k, *times]


def main() -> None:
    parser = common.parser(__doc__)
    parts = ("loop", "simdkalman", "windows", "fit")
    parser.add_argument("--only", choices=parts, action="append", help="measure this part; may be repeated")
    options = parser.parse_args()
    size = (128, 100) if options.quick else (2000, 1000)
    chosen = options.only or parts
    print(f"{common.hardware()}. {size[0]:,} regressions over {size[1]:,} periods, on one thread.\n")
    with common.threads(1):
        if "loop" in chosen:
            header = ["job", "k", "tvpdist", "loop", "ours over theirs", "no prior over prior", "difference"]
            print_table(header, loop_rows(*size), "A plain Numba loop")
        header = ["job", "k", "tvpdist", "theirs", "ours over theirs", "difference"]
        if "simdkalman" in chosen:
            print_table(header, simdkalman_rows(*size), "simdkalman")
        if "windows" in chosen:
            print_table(header, window_rows(*size), f"polars-ols, windows of {WINDOW} periods")
        if "fit" in chosen:
            header = ["k", "the default", "`shared=False, outliers=False`"]
            print_table(header, fit_rows(*size), 'fit(estimator="bayes") with a diagonal Σ')


if __name__ == "__main__":
    import os

    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    main()
