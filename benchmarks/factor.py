"""Smoothing, with standard errors, panels whose errors share a few factors.

python -m benchmarks.factor                 growth with G and with T, and against statsmodels
python -m benchmarks.factor workers         two workers against one
python -m benchmarks.factor large NAME      a panel from Parquet to Zarr, with each process's peak memory
python -m benchmarks.factor errors          the error that each tolerance leaves, against the dense route
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

import tvpdist
from benchmarks import common
from benchmarks.common import Simulated, print_table, seconds_text, timed
from tvpdist.cli.cluster import local_client
from tvpdist.methods.factor import method as factor
from tvpdist.methods.protocol import TOLERANCE, Job, Model
from tvpdist.noise import checked
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.run.options import settings
from tvpdist.run.stored import plan_for
from tvpdist.store.sink import ResultSink, path_shapes

DRIFT = 0.003
_FILE_ROWS = 600_000
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Shape(NamedTuple):
    equations: int
    regressors: int
    periods: int
    factors: int
    #: Whether all equations have the same regressors.
    shared: bool
    tolerance: float = TOLERANCE
    #: The standard deviation of the logarithms of the drift variances. Unlike regressions need more columns.
    spread: float = 1.0

    def __str__(self) -> str:
        sizes = f"G = {self.equations:,}, k = {self.regressors}, T = {self.periods:,}, r = {self.factors}"
        return f"{'shared' if self.shared else 'own'} regressors, {sizes}, tolerance {self.tolerance:g}"


LARGE = {
    "wide": Shape(100_000, 4, 120, 3, False, spread=0.0),
    "daily": Shape(3000, 4, 2500, 5, True),
    "retail": Shape(30_000, 3, 1900, 6, False, 1e-2),
}


def simulate(shape: Shape, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """(y, x, the true paths, the noise). All seeds give the same scores and shared regressors."""
    count, k, periods, factors = shape[:4]
    alike, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    scores, size = alike.standard_normal((periods, factors)), (periods, count, k)
    x = (
        np.repeat(alike.standard_normal((periods, 1, k)), count, 1)
        if shape.shared
        else random.standard_normal(size)
    )
    x[:, :, 0] = 1.0
    loadings, specific = random.standard_normal((count, factors)) / 2, random.uniform(0.5, 1.0, count)
    drift = DRIFT * np.exp(shape.spread * random.standard_normal((count, k)))
    truth = random.standard_normal((count, k)) + np.cumsum(random.standard_normal(size) * drift**0.5, axis=0)
    y = (x * truth).sum(axis=2) + scores @ loadings.T + random.standard_normal(size[:2]) * specific**0.5
    return y, x, truth, tvpdist.Noise(tvpdist.FactorCovariance(loadings, specific), drift.ravel())


def wide(equations: int) -> Shape:
    return LARGE["wide"]._replace(equations=equations)


def smoothing(shape: Shape, **options: Any) -> tuple[Callable[[], Any], float]:
    """The call, and the seconds that its plan expects."""
    y, x, _, noise = simulate(shape)
    model, job = tvpdist.TVPSUR(y, x), Job("smooth", tolerance=shape.tolerance)
    plan = plan_for(model._panel, None, noise, job, settings(options).resources)  # type: ignore[arg-type]
    return lambda: model.smooth(noise, tolerance=shape.tolerance, progress=False, **options), plan.seconds


def against_statsmodels(equations: int) -> list[Any]:
    """Both get a prior: statsmodels' exact diffuse start is many times slower than its usual one."""
    y, x, _, noise = simulate(wide(equations))
    size = x[0].size
    system = Simulated(y, x, np.asarray(noise.sigma), np.full(size, DRIFT), (np.zeros(size), np.eye(size)))
    model, theirs = system.model(), common.state_space(system)
    ours, results = timed(lambda: model.smooth(noise, progress=False), 3.0)
    seconds, paths = timed(lambda: common.statsmodels_paths(theirs, "smooth"), 0.0)
    apart = max(map(common.disagreement, (results.params, results.bse), paths))
    return [
        wide(equations),
        seconds_text(ours),
        seconds_text(seconds),
        f"{seconds / ours:.0f}×",
        f"{apart:.0e}",
    ]


def growth(small: Shape, **larger: int) -> Iterator[list[Any]]:
    first = None
    for shape in (small, small._replace(**larger)):  # type: ignore[arg-type]
        call, planned = smoothing(shape)
        seconds, results = timed(call, 3.0)
        ratio, first = f"{seconds / first:.1f}×" if first else "", seconds
        yield [shape, results._run.notes.get("rank", ""), seconds_text(planned), seconds_text(seconds), ratio]


def speed(quick: bool, statsmodels: bool) -> None:
    count, long = (100 if quick else 1000), Shape(200 if quick else 800, 3, 160, 3, True)
    smoothing(long._replace(equations=200))[0]()
    rows = (
        row
        for small, larger in [
            (long, {"periods": 640}),
            (long._replace(tolerance=1e-3), {"periods": 1600}),
            (wide(count), {"equations": 10 * count}),
        ]
        for row in growth(small, **larger)
    )
    print_table(["panel", "shared columns", "planned", "time", "growth"], rows, "Factor covariance: growth")
    if statsmodels:
        header = ["panel", "tvpdist", "statsmodels", "ratio", "results apart"]
        print_table(header, [against_statsmodels(50 if quick else 250)], "Factor covariance: statsmodels")


def two_workers(shape: Shape, turns: int) -> None:
    """On the cluster of `tvpdist fit --workers`. The two take turns, and each one's best time counts."""
    seconds, planned = {1: np.inf, 2: np.inf}, {}
    for workers in (1, 2) * turns:
        with local_client(workers, None, Progress(False)) as client:
            smoothing(wide(400), client=client)[0]()
            call, planned[workers] = smoothing(shape, client=client)
            seconds[workers] = min(seconds[workers], timed(call, 0.0)[0])
    times = [" and ".join(map(seconds_text, own.values())) for own in (planned, seconds)]
    header = ["panel", "planned", "on one worker and on two", "ratio"]
    print_table(header, [[shape, *times, f"{seconds[1] / seconds[2]:.2f}×"]], "Factor covariance: workers")


def errors(quick: bool) -> None:
    """On narrow parts of the large panels, for which Σ can be written out. The plan might prefer that."""

    def rows() -> Iterator[list[Any]]:
        for name, count in (("daily", 100), ("retail", 200)):
            shape = LARGE[name]._replace(equations=count, periods=200 if quick else LARGE[name].periods)
            y, x, _, noise = simulate(shape)
            model = tvpdist.TVPSUR(y, x)
            exact = model.smooth(tvpdist.Noise(np.asarray(noise.sigma), noise.drift), progress=False)
            bse, checked_model = (
                exact.bse.to_numpy(),
                Model(model._panel, checked(noise, model._panel.layout, len(y))),
            )
            for tolerance in sorted({shape.tolerance, 1e-2}):
                sink = ResultSink(path_shapes(len(y), count, bse.shape[1]))
                plan = factor.plan(checked_model, Job("smooth", tolerance=tolerance), Resources())
                rank = plan.run(sink, Progress(False))["rank"]
                apart = (
                    abs(sink.paths[path] - getattr(exact, path).to_numpy()) for path in ("params", "bse")
                )
                yield [
                    shape._replace(tolerance=tolerance),
                    rank,
                    *(f"{(gap / bse).max():.0e}" for gap in apart),
                ]

    header = ["panel", "shared columns", "estimates", "standard errors"]
    print_table(header, rows(), "Factor covariance: the largest error, in standard errors")


def write_panel(folder: Path, shape: Shape) -> tuple[Any, np.ndarray]:
    """A long table in Parquet files. Returns its noise, and the true paths of the first file's equations."""
    folder.mkdir()
    noises, truths, periods, most = [], [], shape.periods, _FILE_ROWS // shape.periods
    for number, first in enumerate(range(0, shape.equations, most)):
        count = min(most, shape.equations - first)
        y, x, truth, noise = simulate(shape._replace(equations=count), number)
        columns = {"entity": np.tile(np.arange(first, first + count), periods), "y": y.ravel()}
        columns |= {"time": np.repeat(np.arange(periods), count)}
        columns |= {f"x{j}": x[:, :, j].ravel() for j in range(1, shape.regressors)}
        pq.write_table(pa.table(columns), folder / f"part-{number:04d}.parquet")
        noises.append(noise)
        truths = truths or [truth.reshape(periods, -1)]
    loadings, specific = (
        np.concatenate([getattr(n.sigma, part) for n in noises]) for part in ("loadings", "specific")
    )
    drift = np.concatenate([noise.drift for noise in noises])
    return tvpdist.Noise(tvpdist.FactorCovariance(loadings, specific), drift), truths[0]


class Watched(NamedTuple):
    seconds: float
    #: Of them, those before the plan was printed; and the processor seconds of all processes.
    reading: float
    processor: float
    #: Peak resident bytes of the command, and the largest of its children's.
    own: int
    worker: int


def watch(command: list[str], log: Path) -> Watched:
    """Run a command, with its output in `log`."""
    start, peaks, used, reading = time.perf_counter(), {}, {}, 0.0
    with (
        log.open("w") as output,
        psutil.Popen(
            command, stdout=output, stderr=subprocess.STDOUT, env=os.environ | _ONE_THREAD
        ) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.Error, OSError, StopIteration):
                for member in [process, *process.children(recursive=True)]:
                    peaks[member.pid] = max(peaks.get(member.pid, 0), _peak(member))
                    used[member.pid] = sum(member.cpu_times()[:2])
            if not reading and "Plan" in log.read_text():
                reading = time.perf_counter() - start
            time.sleep(0.25)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}:\n{log.read_text()}")
    seconds = time.perf_counter() - start
    return Watched(
        seconds, reading, sum(used.values()), peaks.pop(process.pid), max(peaks.values(), default=0)
    )


def _peak(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which misses nothing between two looks."""
    if sys.platform != "linux":
        return process.memory_info().rss
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def large(shape: Shape, workers: int, estimate: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        noise, truth = write_panel(folder / "panel", shape)
        noise.save(folder / "noise.json")
        command = [
            sys.executable,
            "-m",
            "tvpdist",
            "fit",
            str(folder / "panel"),
            "--out",
            str(folder / "run"),
        ]
        command += ["--entity", "entity", "--time", "time", "--y", "y", "--tolerance", str(shape.tolerance)]
        command += [word for j in range(1, shape.regressors) for word in ("--x", f"x{j}")]
        command += [] if estimate else ["--noise", str(folder / "noise.json")]
        watched = watch(command + (["--workers", str(workers)] if workers else []), folder / "log")
        said = (folder / "log").read_text()
        with xr.open_zarr(folder / "run") as run:
            complete = bool(np.isfinite(run.bse).all())
            some = run.isel(coefficient=slice(truth.shape[1]))
            covered = float((abs(some.params.values - truth) < 1.96 * some.bse.values).mean())
    print(*re.findall("Plan.*", said), sep="\n", end="\n\n")
    figures = {
        "panel": shape,
        "shared columns": "".join(re.findall(r"at most ([\d,]+) shared", said)),
        "planned": "".join(re.findall(r"Expect (?:about )?([^:.\n]*)", said)[-1:]),
        "time": seconds_text(watched.seconds),
        "of it reading": seconds_text(watched.reading),
        "processor time": seconds_text(watched.processor),
        "coordinator's peak": f"{watched.own / 1e6:,.0f} MB",
        "largest worker's peak": f"{watched.worker / 1e6:,.0f} MB" if workers else "",
        "95% bands cover": f"{covered:.1%}",
    }
    how = f"{workers} workers, noise {'estimated' if estimate else 'given'}"
    print_table(list(figures), [list(figures.values())], f"Factor covariance: Parquet to Zarr, {how}")
    if not complete:
        raise SystemExit("some standard errors are missing from the run")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "workers", "large", "errors"], default="speed")
    parser.add_argument("name", nargs="?", choices=list(LARGE), default="wide", help="of the large panel")
    parser.add_argument("--equations", type=int, help="G, for `workers` and `large`")
    parser.add_argument("--turns", type=int, default=2, help="of each number of workers")
    parser.add_argument("--workers", type=int, default=2, help="of the large run; 0 for none")
    parser.add_argument("--estimate", action="store_true", help="let the large run estimate its noise")
    parser.add_argument("--no-statsmodels", action="store_true", help="leave out that slow comparison")
    options = parser.parse_args()
    os.environ.update(_ONE_THREAD)
    print(common.hardware(), end="\n\n")
    shape = LARGE[options.name]
    if options.quick:
        shape = shape._replace(equations=1000, periods=min(shape.periods, 200))
    with common.threads(1):
        if options.part == "large":
            large(
                shape._replace(equations=options.equations or shape.equations),
                options.workers,
                options.estimate,
            )
        elif options.part == "workers":
            two_workers(
                shape._replace(equations=options.equations or min(shape.equations, 20_000)), options.turns
            )
        elif options.part == "errors":
            errors(options.quick)
        else:
            speed(options.quick, not options.no_statsmodels)


if __name__ == "__main__":
    main()
