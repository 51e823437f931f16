"""`tvpdist fit --estimator bayes` on a wide panel whose equations share much, from Parquet to Zarr.

python -m benchmarks.shared_at_scale            a tenth of the equations and all, with time and peak memory
python -m benchmarks.shared_at_scale --kills    killed in the estimation and in the job, and resumed
"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

import tvpdist
from benchmarks import common
from benchmarks.common import print_table, seconds_text
from benchmarks.factor import watch

PERIODS = 120
_FILE_EQUATIONS = 5000
#: Standard deviations of the intercept and two slopes: at the start, and of their own and common steps.
_SPREAD = np.array([1.0, 0.3, 0.3])
_OWN_STEPS = np.array([0.05, 0.02, 0.0])
_COMMON_STEPS = np.array([0.0, 0.05, 0.0])


def write_panel(folder: Path, equations: int) -> np.ndarray:
    """One slope takes a common walk, and the errors have a common shock. Returns the first file's paths."""
    folder.mkdir()
    alike = np.random.default_rng(0)
    walk = np.array([2.0, -1.0, 0.5]) + (alike.standard_normal((PERIODS, 1, 3)) * _COMMON_STEPS).cumsum(
        axis=0
    )
    shocks = 0.5 * alike.standard_normal((PERIODS, 1))
    paths = []
    for number, first in enumerate(range(0, equations, _FILE_EQUATIONS)):
        random = np.random.default_rng([1, number])
        count = min(_FILE_EQUATIONS, equations - first)
        x = random.standard_normal((PERIODS, count, 3))
        x[:, :, 0] = 1.0
        truth = walk + random.standard_normal((count, 3)) * _SPREAD
        truth += (random.standard_normal(x.shape) * _OWN_STEPS).cumsum(axis=0)
        y = (x * truth).sum(axis=2) + shocks + random.standard_normal((PERIODS, count))
        columns = {"entity": np.tile(np.arange(first, first + count), PERIODS), "y": y.ravel()}
        columns |= {"time": np.repeat(np.arange(PERIODS), count)}
        columns |= {f"x{j}": x[:, :, j].ravel() for j in (1, 2)}
        pq.write_table(pa.table(columns), folder / f"part-{number:04d}.parquet")
        paths = paths or [truth.reshape(PERIODS, -1)]
    return paths[0]


def command(folder: Path, run: str, workers: int) -> list[str]:
    words = f"--entity entity --time time --y y --x x1 --x x2 --estimator bayes --workers {workers}".split()
    return [sys.executable, "-m", "tvpdist", "fit", str(folder / "panel"), "--out", str(folder / run), *words]


def measured(equations: int, workers: int) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_panel(folder / "panel", equations)
        watched = watch(command(folder, "run", workers), folder / "log")
        said = (folder / "log").read_text()
        with xr.open_zarr(folder / "run") as run:
            if not np.isfinite(run.bse).all():
                raise SystemExit("some standard errors are missing from the run")
            some = run.isel(coefficient=slice(truth.shape[1]))
            covered = float((abs(some.params.values - truth) < 1.96 * some.bse.values).mean())
    print(*re.findall("(?:Plan|Shared by).*", said), sep="\n", end="\n\n")
    return {
        "equations": f"{equations:,}",
        "time": seconds_text(watched.seconds),
        "processor time": seconds_text(watched.processor),
        "coordinator's peak": f"{watched.own / 1e6:,.0f} MB",
        "largest worker's peak": f"{watched.worker / 1e6:,.0f} MB",
        "95% bands cover": f"{covered:.1%}",
    }


def kill_when(words: list[str], reached: Callable[[], bool]) -> None:
    """Run the command until `reached`, and then end it and its workers with no warning."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(words, start_new_session=True, **quiet) as process:  # type: ignore[call-overload]
        while not reached():
            if process.poll() is not None:
                raise SystemExit("the run ended before it could be killed; take more equations")
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)


def is_smoothing(checkpoint: Path) -> bool:
    """Whether the shared errors are solved for, and some partitions have written their results."""
    try:
        position = json.loads(checkpoint.read_text())["content"]["position"]
    except (OSError, ValueError):
        return False
    return bool(position.get("solved") and position.get("finished"))


def kills(equations: int, workers: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_panel(folder / "panel", equations)
        watch(command(folder, "whole", workers), folder / "log")
        words = [*command(folder, "killed", workers), "--checkpoint-every", "1", "--stripes", "20"]
        run = folder / "killed"
        kill_when(words, lambda: len(list(run.glob("*/estimation/*"))) > 1)
        kill_when(words, lambda: any(map(is_smoothing, run.glob("*/checkpoints/*.json"))))
        watch(words, folder / "log")
        print(*re.findall(".*resuming.*", (folder / "log").read_text()), sep="\n", end="\n\n")
        whole, resumed = (tvpdist.load(folder / own).to_xarray() for own in ("whole", "killed"))
        apart = [float((abs(resumed[path] - whole[path]) / whole.bse).max()) for path in ("params", "bse")]
    header = ["equations", "estimates apart", "standard errors apart"]
    title = "Killed twice and resumed, against a run that was left alone, in standard errors"
    print_table(header, [[f"{equations:,}", *(f"{gap:.0e}" for gap in apart)]], title)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--equations", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--kills", action="store_true", help="on the last number of equations")
    options = parser.parse_args()
    print(common.hardware(), end="\n\n")
    sizes = [2000] if options.quick else options.equations
    if options.kills:
        kills(sizes[-1], options.workers)
        return
    rows = [measured(equations, options.workers) for equations in sizes]
    title = f"Shared parts estimated: T = {PERIODS}, k = 3, Parquet to Zarr on {options.workers} workers"
    print_table(list(rows[0]), [list(row.values()) for row in rows], title)


if __name__ == "__main__":
    main()
