"""The filter and the smoother beside statsmodels: public call against public call, standard errors included.

Each pair runs in this process on the same data, prior and thread count, and must agree. statsmodels is
asked for the estimates and their covariances alone, which is faster than its default call.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import common
from benchmarks.common import Simulated, disagreement, print_table, seconds_text
from benchmarks.covariance_form import covariance_filter
from tvpdist.memory import size_text
from tvpdist.methods.dense.costs import period_flops

AGREEMENT = 1e-7  # statsmodels' exact diffuse start keeps no more than this on these systems
SETTLE = 0.15  # seconds for which OpenBLAS's threads go on spinning after a call
BUDGET = 3.0  # seconds for which a quick pair of calls is repeated


class Row(NamedTuple):
    job: str
    equations: int
    regressors: int
    periods: int
    #: The multiples of statsmodels' speed to reach, on one thread and on two.
    targets: tuple[float, float]

    @property
    def size(self) -> int:
        return self.equations * self.regressors

    @property
    def label(self) -> list[str]:
        return ["smoother" if self.job == "smooth" else self.job, f"{self.equations}, {self.size}"]

    def system(self, prior: bool) -> Simulated:
        """With no prior, the sample is long enough to go well beyond the periods that identify β."""
        periods = self.periods if prior else max(self.periods, self.regressors + self.periods // 2)
        return common.simulate(self.equations, self.regressors, periods, prior=prior)


ROWS = [
    Row("filter", 1, 3, 20_000, (2, 2)),
    Row("filter", 3, 4, 10_000, (2, 2)),
    Row("filter", 25, 4, 500, (1.8, 1.8)),
    Row("filter", 100, 4, 100, (2.5, 2.5)),
    Row("filter", 250, 4, 30, (4, 3.5)),
    Row("filter", 500, 4, 12, (4.5, 4)),
    Row("filter", 20, 81, 64, (20, 15)),
    Row("smooth", 3, 4, 10_000, (1.5, 1.5)),
    Row("smooth", 100, 4, 60, (2.5, 2.5)),
    Row("smooth", 250, 4, 20, (3, 3)),
]
#: Beyond this K, statsmodels' exact diffuse start takes minutes, and is run only on request.
SLOW_START = 400


class Measured(NamedTuple):
    seconds: float  # a period
    memory: int
    paths: tuple[np.ndarray, np.ndarray]


def measure(*calls: Callable[[], Any]) -> list[Measured]:
    """Each call's best time, the calls taking turns so that they meet the same machine."""
    best, peaks, answers = [], [], []
    for call in calls:
        time.sleep(SETTLE)
        tracemalloc.start()
        seconds, answer = common.timed(call, 0)
        best.append(seconds), peaks.append(tracemalloc.get_traced_memory()[1]), answers.append(answer)
        tracemalloc.stop()
    deadline = time.perf_counter() + BUDGET * len(calls)
    while again := [i for i, seconds in enumerate(best) if time.perf_counter() + seconds < deadline]:
        for i in again:
            time.sleep(SETTLE if best[i] > SETTLE / 3 else 0)
            best[i] = min(best[i], common.timed(calls[i], 0)[0])
    return [Measured(s / len(a[0]), peak, a) for s, peak, a in zip(best, peaks, answers, strict=True)]


def ours(system: Simulated, job: str, se: bool = True) -> Callable[[], Any]:
    run, noise = getattr(system.model(), job), system.noise()

    def call() -> tuple[np.ndarray, np.ndarray | None]:
        results = run(noise, se=se, progress=False)
        return results.params.to_numpy(), results.bse.to_numpy() if se else None

    return call


def checked(found: Measured, other: Measured, first: int = 0) -> float:
    """The disagreement from period `first` on."""
    worst = max(disagreement(a[first:], b[first:]) for a, b in zip(found.paths, other.paths, strict=True))
    if not worst < AGREEMENT:
        raise SystemExit(f"the answers differ by {worst:.1e}")
    return worst


@cache
def compare(row: Row, threads: int, prior: bool, rival: bool = True) -> list[Measured]:
    """tvpdist, then statsmodels if it is to be run."""
    system = row.system(prior)
    calls = [ours(system, row.job)]
    if rival:
        calls.append(partial(common.statsmodels_paths, common.state_space(system), row.job))
    with common.threads(threads):
        return measure(*calls)


def speed_rows(rows: list[Row], threads: int, prior: bool, full: bool) -> Iterator[list[Any]]:
    for row in rows:
        if prior or full or row.size <= SLOW_START:
            found, other = compare(row, threads, prior)
            # Around its diffuse periods, statsmodels' smoothed standard errors are off dense GLS by 1e-5.
            mark, difference = "", f"{checked(found, other, 0 if prior else row.regressors + 4):.0e}"
        else:
            found, other = compare(row, threads, prior, False)[0], compare(row, threads, True)[1]
            mark, difference = " †", "not run"
        ratio, target = other.seconds / found.seconds, row.targets[threads - 1]
        verdict = [f"{target}×", "met" if ratio >= target else "missed"] if prior else []
        times = period_text(found.seconds), period_text(other.seconds) + mark
        yield [*row.label, len(found.paths[0]), *times, f"{ratio:.1f}×", *verdict, difference]


def period_text(seconds: float) -> str:
    return f"{seconds * 1e6:.3g} µs" if seconds < 0.9995e-3 else seconds_text(seconds)


def baseline_rows(rows: list[Row]) -> Iterator[list[Any]]:
    for row in (row for row in rows if row.job == "filter"):
        found, other = compare(row, 1, True)
        with common.threads(1):
            (plain,) = measure(partial(covariance_filter, row.system(True)))
        checked(found, plain)
        times = (period_text(each.seconds) for each in (found, other, plain))
        yield [row.label[1], *times, f"{plain.seconds / found.seconds:.2f}×"]


def short_rows(rows: list[Row]) -> Iterator[list[Any]]:
    """Whole calls, where checking the input and labelling the results take much of the time."""
    for row in (row._replace(periods=count) for row in rows if row.size <= 12 for count in (200, 2000)):
        system = row.system(True)
        lean = partial(common.statsmodels_paths, common.state_space(system), row.job)
        default = getattr(common.state_space(system), row.job)
        with common.threads(1):
            times = [common.timed(call, 0.3)[0] for call in (ours(system, row.job), lean, default)]
        yield [*row.label, row.periods, *map(seconds_text, times)]


def means_rows(rows: list[Row]) -> Iterator[list[Any]]:
    for row in (row for row in rows if row.job == "smooth"):
        system = row.system(True)
        with common.threads(1):
            means, filtered = measure(ours(system, "smooth", se=False), ours(system, "filter"))
        if not disagreement(means.paths[0], compare(row, 1, True)[1].paths[0]) < AGREEMENT:
            raise SystemExit("the smoothed means differ from statsmodels'")
        times = period_text(means.seconds), period_text(filtered.seconds)
        yield [row.label[1], *times, f"{means.seconds / filtered.seconds:.2f}×", "1.3×"]


def rate_rows(rows: list[Row]) -> Iterator[list[Any]]:
    """The flops are the least that a period needs; the first period has no drift."""
    for threads in (1, 2):
        with common.threads(threads):
            peak = common.dgemm_rate()
        for row in (row for row in rows if row.job == "filter" and row.regressors == 4 and row.size >= 100):
            flops = period_flops(row.equations, row.size) - 2 * row.size**3 / 3 / row.periods
            rate = flops / compare(row, threads, True)[0].seconds
            yield [row.label[1], threads, f"{rate / 1e9:.1f}", f"{peak / 1e9:.1f}", f"{rate / peak:.0%}"]


def memory_rows(rows: list[Row]) -> Iterator[list[Any]]:
    for row in rows:
        yield [*row.label, row.periods, *(size_text(each.memory) for each in compare(row, 1, True))]


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.42 * len(rows) + 1.2), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    for threads, shift, name in ((1, -0.2, "one thread"), (2, 0.2, "two threads")):
        pairs = [compare(row, threads, True) for row in rows]
        ratios = np.array([other.seconds / found.seconds for found, other in pairs])
        bars = axes.barh(places + shift, ratios - 1, 0.38, left=1, label=name)
        axes.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios], padding=3, fontsize=8)
    axes.set_yticks(places, [f"{row.label[0]}, G = {row.equations}, K = {row.size:,}" for row in rows])
    axes.set_xscale("log")
    axes.set_xticks(ticks := [1, 2, 5, 10, 20, 50, 100], [f"{tick}×" for tick in ticks])
    axes.set_xlabel("speed as a multiple of statsmodels', standard errors included")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def warm_up() -> None:
    """Compile and import whatever the timed calls use."""
    system = common.simulate(2, 90, 50, prior=True)
    for job in ("filter", "smooth"):
        ours(system, job)(), ours(system, job, se=False)()
        common.statsmodels_paths(common.state_space(replace(system, y=system.y[:2], x=system.x[:2])), job)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--full", action="store_true", help="run statsmodels with no prior at every size (hours)"
    )
    parser.add_argument("--plot", type=Path, help="where to save a picture of the ratios")
    options = parser.parse_args()
    rows = [row for row in ROWS if row.size <= 100 or not options.quick]
    warm_up()
    warnings.filterwarnings("ignore", "The univariate filtering approach")  # about outputs that are not used
    print(f"{common.hardware()}. Times are per period.\n")
    columns = ["job", "G, K", "T", "tvpdist", "statsmodels", "speed"]
    for prior in (True, False):
        for threads, words in ((1, "one thread"), (2, "two threads")):
            header = [*columns, *["target", ""] * prior, "difference"]
            title = f"{'With a' if prior else 'No'} prior, {words}"
            print_table(header, speed_rows(rows, threads, prior, options.full), title)
    if not options.full and any(row.size > SLOW_START for row in rows):
        print("† statsmodels' time with a prior. Its exact diffuse start is far slower: see --full.\n")
    header = ["G, K", "tvpdist", "statsmodels", "NumPy covariance form", "tvpdist's speed over NumPy's"]
    print_table(header, baseline_rows(rows), "Beside a covariance-form filter, one thread")
    header = ["job", "G, K", "T", "tvpdist", "statsmodels", "statsmodels with its default outputs"]
    print_table(header, short_rows(rows), "Short samples, time of the whole call")
    header = ["G, K", "smooth(se=False)", "filter", "cost", "target"]
    print_table(header, means_rows(rows), "Smoothed means alone, one thread")
    print_table(["G, K", "threads", "GFlop/s", "dgemm", "share"], rate_rows(rows), "The whole filter's rate")
    header = ["job", "G, K", "T", "tvpdist", "statsmodels"]
    print_table(header, memory_rows(rows), "The most memory allocated at once, results included")
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
