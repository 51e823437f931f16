"""What a store costs: the share of the time that checkpoints take, and time and memory as T grows tenfold."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import zarr

import tvpdist
from benchmarks.common import hardware, parser, peak_memory, print_table, seconds_text, simulate, threads
from tvpdist.store import checkpoints
from tvpdist.store.checkpoints import StoredSink

REGRESSORS = 4


class Stopwatch:
    """Times each checkpoint from the moment that it falls due until it is committed."""

    def __init__(self) -> None:
        self.costs: list[float] = []
        self._due: float | None = None

    def sink(self) -> type[StoredSink]:
        watch = self

        class Timed(StoredSink):
            def due(self, periods: int) -> bool:
                due = super().due(periods)
                watch._due = time.perf_counter() if due else None
                return due

            def commit(self, checkpoint: Any) -> None:
                super().commit(checkpoint)
                if watch._due is not None:
                    watch.costs.append(time.perf_counter() - watch._due)
                watch._due = None

        return Timed


def overhead(job: str, equations: int, seconds: float, folder: Path) -> list[Any]:
    """Run for about `seconds` with a store, and as many periods without one."""
    trial = simulate(equations, REGRESSORS, 12, prior=True)
    for _ in range(2):  # the first call loads the compiled code
        start = time.perf_counter()
        getattr(trial.model(), job)(trial.noise(), progress=False)
    system = simulate(equations, REGRESSORS, round(12 * seconds / (time.perf_counter() - start)), prior=True)
    run, watch, taken = getattr(system.model(), job), Stopwatch(), []
    with mock.patch("tvpdist.run.stored.StoredSink", watch.sink()):
        for store in (None, folder / f"{job}-{equations}.zarr"):
            start = time.perf_counter()
            run(system.noise(), store=store, progress=False)
            taken.append(time.perf_counter() - start)
    shape = f"{equations:,}, {equations * REGRESSORS:,}, {len(system.y):,}"
    share, extra = sum(watch.costs) / taken[1], taken[1] / taken[0] - 1
    return [job, shape, len(watch.costs), f"{share:.2%}", *map(seconds_text, taken), f"{extra:+.1%}"]


def out_of_core(job: str, folder: Path, sigma: Any, drift: Any) -> tuple[float, int]:
    """In a fresh process: the seconds and the peak memory of a run from Zarr arrays to a store."""
    y, x, noise = zarr.open_array(folder / "y"), zarr.open_array(folder / "x"), tvpdist.Noise(sigma, drift)
    with threads(1):
        getattr(tvpdist.TVPSUR(y[:20], x[:20]), job)(noise, store=folder / f"warm-{job}", progress=False)
        with peak_memory() as peak:
            start = time.perf_counter()
            getattr(tvpdist.TVPSUR(y, x), job)(noise, store=folder / job, memory="100MB", progress=False)
            return time.perf_counter() - start, peak.total


def growth(job: str, equations: int, periods: int, folder: Path) -> list[Any]:
    measured = []
    for length in (periods, 10 * periods):
        system, place = simulate(equations, REGRESSORS, length), folder / f"{job}-{length}"
        for name, values in (("y", system.y), ("x", system.x)):
            zarr.create_array(place / name, data=values, chunks=(500, *values.shape[1:]), compressors=None)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            measured.append(pool.submit(out_of_core, job, place, system.sigma, system.drift).result())
    (short, low), (long, high) = measured
    results = 8 * 10 * periods * equations * (2 * REGRESSORS + 3)
    sizes = [f"{count / 1e6:,.0f} MB" for count in (low, high, results)]
    shape = f"{equations}, {equations * REGRESSORS}, {periods:,}"
    return [job, shape, seconds_text(short), seconds_text(long), f"{long / short:.1f}×", *sizes]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    if quick:
        checkpoints.SHORTEST_INTERVAL = 1.0
    seconds = 1.3 * checkpoints.SHORTEST_INTERVAL
    print(f"{hardware()}; one thread\n")
    with tempfile.TemporaryDirectory() as scratch, threads(1):
        print_table(
            ["job", "G, K, T", "checkpoints", "their share", "in memory", "stored", "the whole store"],
            (overhead(job, 100 if quick else 500, seconds, Path(scratch)) for job in ("filter", "smooth")),
            f"Checkpoints every {checkpoints.SHORTEST_INTERVAL:g} s or more",
        )
        print_table(
            ["job", "G, K, T", "time at T", "at 10 T", "ratio", "peak at T", "at 10 T", "results at 10 T"],
            (growth(job, 12, 500 if quick else 15_000, Path(scratch)) for job in ("filter", "smooth")),
            "Ten times the periods, from Zarr to Zarr",
        )


if __name__ == "__main__":
    main()
