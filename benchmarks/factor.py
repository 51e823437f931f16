"""Smoothing, with standard errors, wide panels whose errors share 3 factors (k = 4, T = 120).

python -m benchmarks.factor          against statsmodels, growth with G, and two workers against one
python -m benchmarks.factor large    G = 100,000 from Parquet to Zarr, with each process's peak memory
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

import tvpdist
from benchmarks import common
from benchmarks.common import Simulated, print_table, seconds_text, timed
from tvpdist.cli.cluster import local_client
from tvpdist.progress import Progress

REGRESSORS, PERIODS, FACTORS, DRIFT = 4, 120, 3, 0.003
_FILE_EQUATIONS = 5000
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def simulate(equations: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """(y, x, the true paths, the noise). Panels with different seeds share their factor scores."""
    scores, random = (
        np.random.default_rng(0).standard_normal((PERIODS, FACTORS)),
        np.random.default_rng([1, seed]),
    )
    shape = PERIODS, equations, REGRESSORS
    x = random.standard_normal(shape)
    x[:, :, 0] = 1.0
    loadings, specific = random.standard_normal((equations, FACTORS)) / 2, random.uniform(0.5, 1.0, equations)
    truth = random.standard_normal(shape[1:]) + np.cumsum(random.standard_normal(shape) * DRIFT**0.5, axis=0)
    y = (x * truth).sum(axis=2) + scores @ loadings.T + random.standard_normal(shape[:2]) * specific**0.5
    return y, x, truth, tvpdist.Noise(tvpdist.FactorCovariance(loadings, specific), DRIFT)


def smoothing(equations: int, **options: Any) -> Any:
    y, x, _, noise = simulate(equations)
    model = tvpdist.TVPSUR(y, x)
    return lambda: model.smooth(noise, progress=False, **options)


def against_statsmodels(equations: int) -> list[Any]:
    """Both get a prior: statsmodels' exact diffuse start is many times slower than its usual one."""
    y, x, _, noise = simulate(equations)
    size = equations * REGRESSORS
    system = Simulated(y, x, np.asarray(noise.sigma), np.full(size, DRIFT), (np.zeros(size), np.eye(size)))
    model, theirs = system.model(), common.state_space(system)
    ours, results = timed(lambda: model.smooth(noise, progress=False), 3.0)
    seconds, paths = timed(lambda: common.statsmodels_paths(theirs, "smooth"), 0.0)
    apart = max(map(common.disagreement, (results.params, results.bse), paths))
    measured = f"{seconds_text(ours)} against {seconds_text(seconds)}; results {apart:.0e} apart"
    return [f"G = {equations:,} against statsmodels", measured, f"{seconds / ours:.0f}×", "at least 50×"]


def growth(equations: int) -> list[Any]:
    small, large = (timed(smoothing(count), 5.0)[0] for count in (equations, 10 * equations))
    measured = f"{seconds_text(small)} and {seconds_text(large)}"
    return [f"G = {equations:,} and {10 * equations:,}", measured, f"{large / small:.1f}×", "at most 12×"]


def two_workers(equations: int) -> list[Any]:
    """On the cluster of `tvpdist fit --workers`. The two take turns, and each one's best time counts."""
    turns = []
    for workers in (1, 2, 1, 2):
        with local_client(workers, None, Progress(False)) as client:
            smoothing(400, client=client)()
            turns.append(timed(smoothing(equations, client=client), 0.0)[0])
    seconds = min(turns[::2]), min(turns[1::2])
    measured = " and ".join(map(seconds_text, seconds))
    return [
        f"G = {equations:,} on one worker and on two",
        measured,
        f"{seconds[0] / seconds[1]:.2f}×",
        "at least 1.7×",
    ]


def speed(quick: bool) -> None:
    def rows() -> Iterator[list[Any]]:
        smoothing(200)()
        yield against_statsmodels(50 if quick else 250)
        yield growth(100 if quick else 1000)
        yield two_workers(1000 if quick else 20_000)

    print_table(
        ["case", "time", "ratio", "target"], rows(), "Factor covariance: smoothing with standard errors"
    )


def write_panel(folder: Path, equations: int) -> tuple[Any, np.ndarray]:
    """A long table in Parquet files. Returns its noise, and the true paths of the first file's equations."""
    folder.mkdir()
    sigmas, truths = [], []
    for number, first in enumerate(range(0, equations, _FILE_EQUATIONS)):
        count = min(_FILE_EQUATIONS, equations - first)
        y, x, truth, noise = simulate(count, number)
        columns = {"entity": np.tile(np.arange(first, first + count), PERIODS), "y": y.ravel()}
        columns |= {"time": np.repeat(np.arange(PERIODS), count)}
        columns |= {f"x{j}": x[:, :, j].ravel() for j in range(1, REGRESSORS)}
        pq.write_table(pa.table(columns), folder / f"part-{number:04d}.parquet")
        sigmas.append(noise.sigma)
        truths = truths or [truth.reshape(PERIODS, -1)]
    loadings, specific = np.vstack([s.loadings for s in sigmas]), np.hstack([s.specific for s in sigmas])
    return tvpdist.Noise(tvpdist.FactorCovariance(loadings, specific), DRIFT), truths[0]


def watch(command: list[str]) -> tuple[float, int, int]:
    """Run a command. Returns its seconds, its own peak resident bytes, and the largest of its children's."""
    start, peaks = time.perf_counter(), {}
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | _ONE_THREAD) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError, StopIteration):
                for member in [process, *process.children(recursive=True)]:
                    peaks[member.pid] = max(peaks.get(member.pid, 0), _peak(member))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}")
    return time.perf_counter() - start, peaks.pop(process.pid), max(peaks.values(), default=0)


def _peak(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which misses nothing between two looks."""
    if sys.platform != "linux":
        return process.memory_info().rss
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def large(equations: int, workers: int, estimate: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        noise, truth = write_panel(folder / "panel", equations)
        noise.save(folder / "noise.json")
        command = [
            sys.executable,
            "-m",
            "tvpdist",
            "fit",
            str(folder / "panel"),
            "--out",
            str(folder / "run.zarr"),
        ]
        command += ["--entity", "entity", "--time", "time", "--y", "y"]
        command += [word for j in range(1, REGRESSORS) for word in ("--x", f"x{j}")]
        command += [] if estimate else ["--noise", str(folder / "noise.json")]
        seconds, own, worker = watch(command + (["--workers", str(workers)] if workers else []))
        with xr.open_zarr(folder / "run.zarr") as run:
            complete = bool(np.isfinite(run.bse).all())
            some = run.isel(coefficient=slice(truth.shape[1]))
            covered = float((abs(some.params.values - truth) < 1.96 * some.bse.values).mean())
    print_table(
        ["G", "noise", "workers", "time", "coordinator's peak", "largest worker's peak", "95% bands cover"],
        [[
            f"{equations:,}", "estimated" if estimate else "given", workers, seconds_text(seconds),
            f"{own / 1e6:,.0f} MB", f"{worker / 1e6:,.0f} MB" if workers else "", f"{covered:.1%}",
        ]],
        "Factor covariance: Parquet to Zarr (target: no process above 1,500 MB)",
    )  # fmt: skip
    if not complete:
        raise SystemExit("some standard errors are missing from the run")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "large"], default="speed")
    parser.add_argument("--equations", type=int, help="G of the large run")
    parser.add_argument("--workers", type=int, default=2, help="of the large run; 0 for none")
    parser.add_argument("--estimate", action="store_true", help="let the large run estimate its noise")
    options = parser.parse_args()
    os.environ.update(_ONE_THREAD)
    print(common.hardware(), end="\n\n")
    if options.part == "large":
        large(options.equations or (2000 if options.quick else 100_000), options.workers, options.estimate)
    else:
        with common.threads(1):
            speed(options.quick)


if __name__ == "__main__":
    main()
