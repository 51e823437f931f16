"""A first job of 220 observations, with no compiled code in the cache, against later ones.

Each time is that of a whole `tvpdist fit` on Grunfeld's data, Python's start included.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import hardware, parser, print_table, seconds_text, timed

GRUNFELD = Path(__file__).parents[1] / "examples" / "grunfeld.csv"
FIT = ["fit", str(GRUNFELD), "--entity=firm", "--time=year", "--y=invest", "--x=value", "--x=capital"]
JOBS = ["--estimator ml", "--estimator bayes", "--window 10", "--workers 2"]


def seconds(flags, **environment):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tvpdist", *FIT, *flags.split(), f"--out={folder}/run.zarr"]
        environment = os.environ | environment
        return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True), 0)[0]


def row(flags):
    with tempfile.TemporaryDirectory() as cache:
        first, second = (seconds(flags, TVPDIST_COMPILE="auto", NUMBA_CACHE_DIR=cache) for _ in range(2))
        compiled = len(list(Path(cache).rglob("*.nbc")))
    ready = seconds(flags)
    times = map(seconds_text, (first, second, ready))
    return [f"`{flags}`", *times, f"{first / min(second, ready):.1f}×", compiled]


def main():
    options = parser(__doc__).parse_args()
    print(hardware(), end="\n\n")
    subprocess.run([sys.executable, "-m", "tvpdist", "compile"], check=True, capture_output=True)
    header = [
        "job",
        "first",
        "second",
        "after `tvpdist compile`",
        "first over the quicker",
        "kernels compiled",
    ]
    print_table(header, map(row, JOBS[: 1 if options.quick else None]))


if __name__ == "__main__":
    main()
