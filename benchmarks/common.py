"""What the benchmarks share: simulated systems, the same model in statsmodels, clocks, gauges and tables."""

import argparse
import math
import platform
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from scipy import linalg
from threadpoolctl import threadpool_limits

import tvpdist

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Simulated:
    """A system in plain arrays: y (T, G), x (T, G, k), sigma (G, G) and drift, K variances."""

    y: np.ndarray
    x: np.ndarray
    sigma: np.ndarray
    drift: np.ndarray
    prior: tuple[np.ndarray, np.ndarray] | None = None
    #: The coefficients that made the data, (T, K).
    truth: np.ndarray | None = None

    def model(self) -> Any:
        return tvpdist.TVPSUR(self.y, self.x, prior=self.prior)

    def noise(self) -> Any:
        return tvpdist.Noise(self.sigma, self.drift)


def simulate(
    equations: int, regressors: int, periods: int, *, prior: bool = False, missing: float = 0.0, seed: int = 0
) -> Simulated:
    """Regressions on a constant and normal regressors, with a dense Σ and drift in every coefficient."""
    random = np.random.default_rng(seed)
    size = equations * regressors
    x = random.standard_normal((periods, equations, regressors))
    x[:, :, 0] = 1.0
    loadings = random.standard_normal((equations, 3)) / 3
    specific = random.uniform(0.5, 1.0, equations)
    errors = random.standard_normal((periods, 3)) @ loadings.T
    errors += random.standard_normal((periods, equations)) * np.sqrt(specific)
    drift = random.uniform(0.005, 0.02, size) / regressors
    truth = random.standard_normal(size) + np.cumsum(random.standard_normal((periods, size)) * drift**0.5, 0)
    y = (x * truth.reshape(x.shape)).sum(axis=2) + errors
    y[random.random(y.shape) < missing] = np.nan
    sigma = np.diag(specific) + loadings @ loadings.T
    return Simulated(y, x, sigma, drift, (np.zeros(size), np.eye(size)) if prior else None, truth)


def fred_md() -> pd.DataFrame:
    """McCracken and Ng's monthly series from 1960 on, each transformed as the file's second line says."""
    raw = pd.read_csv(SHARED_DATA / "fred_md.csv", index_col=0)
    codes, raw = raw.iloc[0].astype(int), raw.iloc[1:].dropna(how="all")
    raw.index = pd.period_range("1959-01", periods=len(raw), freq="M")

    def transformed(series: pd.Series, code: int) -> pd.Series:
        if code == 7:
            return (series / series.shift()).diff()
        series = np.log(series) if code > 3 else series
        for _ in range((code - 1) % 3):
            series = series.diff()
        return series

    return pd.DataFrame({name: transformed(raw[name], code) for name, code in codes.items()})["1960":]


def state_space(system: Simulated) -> Any:
    """The same model in statsmodels, without MLEModel's overhead. No prior is the exact diffuse start."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    periods, equations, regressors = system.x.shape
    size = equations * regressors
    design = np.zeros((equations, size, periods), order="F")
    design[np.arange(size) // regressors, np.arange(size)] = system.x.reshape(periods, size).T
    model = KalmanSmoother(equations, size, size)
    model.bind(np.ascontiguousarray(system.y))
    model["design"], model["obs_cov"], model["state_cov"] = design, system.sigma, np.diag(system.drift)
    model["transition"] = model["selection"] = np.eye(size)
    if system.prior is None:
        model.initialize_diffuse()
    else:
        model.initialize_known(*system.prior)
    return model


def statsmodels_paths(model: Any, job: str) -> tuple[np.ndarray, np.ndarray]:
    """(params, bse) of a "filter" or "smooth" job, asking statsmodels for nothing else that it can skip."""
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    if job == "filter":
        needless = kalman_filter.MEMORY_NO_PREDICTED | kalman_filter.MEMORY_NO_GAIN
        needless |= kalman_filter.MEMORY_NO_SMOOTHING
        results = model.filter(conserve_memory=needless)
        means, covariances = results.filtered_state, results.filtered_state_cov
    else:
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        results = model.smooth(smoother_output=wanted)
        means, covariances = results.smoothed_state, results.smoothed_state_cov
    with np.errstate(invalid="ignore"):
        return means.T, np.sqrt(np.diagonal(covariances))


def disagreement(ours: Any, theirs: Any) -> float:
    """The largest difference as a share of the largest value, over the entries that `ours` identifies."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    known = ~np.isnan(ours)
    return float(np.abs(ours - theirs)[known].max() / np.abs(theirs[known]).max())


def timed(call: Callable[[], Any], budget: float = 1.0) -> tuple[float, Any]:
    """(seconds, result) of the fastest call, repeating while `budget` seconds last. Warm up beforehand."""
    best, deadline = math.inf, time.perf_counter() + budget
    while True:
        start = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - start)
        if time.perf_counter() + best > deadline:
            return best, result
        del result


def threads(count: int) -> AbstractContextManager[Any]:
    """Allow `count` BLAS threads, and hence `count` of tvpdist's own."""
    return threadpool_limits(count, user_api="blas")


def dgemm_rate(order: int = 2000) -> float:
    """Flops a second of a square matrix product, on the threads now allowed."""
    a = np.asfortranarray(np.random.default_rng(0).standard_normal((order, order)))
    c = np.zeros_like(a)
    return 2 * order**3 / timed(lambda: linalg.blas.dgemm(1.0, a, a, c=c, overwrite_c=True), 1.5)[0]


@dataclass
class Peak:
    """Resident bytes: the most that the processes held together, the most of any one, and the start."""

    total: int = 0
    largest: int = 0
    before: int = 0

    @property
    def growth(self) -> int:
        return self.total - self.before


@contextmanager
def peak_memory(pid: int | None = None, interval: float = 0.01) -> Iterator[Peak]:
    """Watch a process (by default this one) and its descendants.

    A call that holds the GIL hides from a watcher in its own process: run it in a child.
    """
    root, peak, done = psutil.Process(pid), Peak(), threading.Event()

    def sample() -> None:
        sizes = [0]
        with suppress(psutil.Error):
            for process in [root, *root.children(recursive=True)]:
                with suppress(psutil.Error):
                    sizes.append(process.memory_info().rss)
        peak.total, peak.largest = max(peak.total, sum(sizes)), max(peak.largest, *sizes)

    def watch() -> None:
        while not done.wait(interval):
            sample()

    sample()
    peak.before = peak.total
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
        sample()


def seconds_text(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 999.5 else f"{seconds:,.0f} s"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    """Print a Markdown table, each row as soon as it comes."""
    if title:
        print(f"### {title}\n")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for cells in rows:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("| " + " | ".join(texts) + " |", flush=True)
    print()


def hardware() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    memory = psutil.virtual_memory().total / 1e9
    return f"{name}, {psutil.cpu_count()} cores, {memory:.0f} GB, Python {platform.python_version()}"


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with the `--quick` flag that every benchmark has."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    return arguments
