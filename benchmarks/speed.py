"""The filter and the smoother beside statsmodels: public call against public call, standard errors included.

Each pair runs in this process on the same data, prior and thread count, and must agree. statsmodels is
asked for the estimates and their covariances alone, which is faster than its default call.
"""

import time
import tracemalloc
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
from tvpdist.methods.dense.costs import covariance_flops

AGREEMENT = 1e-10
SETTLE = 0.15  # seconds for which OpenBLAS's threads go on spinning after a call
BUDGET = 1.5  # seconds for which a quick pair of calls is repeated


class Row(NamedTuple):
    job: str
    equations: int
    regressors: int
    periods: int

    @property
    def size(self) -> int:
        return self.equations * self.regressors

    @property
    def label(self) -> list[str]:
        return ["smoother" if self.job == "smooth" else self.job, f"{self.equations}, {self.size}"]

    def system(self, prior: bool = True) -> Simulated:
        return common.simulate(self.equations, self.regressors, self.periods, prior=prior)


ROWS = [
    Row("filter", 1, 3, 20_000),
    Row("filter", 3, 4, 10_000),
    Row("filter", 25, 4, 500),
    Row("filter", 100, 4, 100),
    Row("filter", 250, 4, 30),
    Row("filter", 500, 4, 12),
    Row("filter", 20, 81, 64),
    Row("smooth", 3, 4, 10_000),
    Row("smooth", 25, 4, 500),
    Row("smooth", 100, 4, 60),
    Row("smooth", 250, 4, 20),
    Row("smooth", 20, 81, 20),
]
#: For the cost of having no prior.
STARTS = [Row("filter", 80, 4, 160), Row("smooth", 80, 4, 160), Row("filter", 20, 81, 160)]
PARTS = ("filter", "smooth", "threads", "start", "short")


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


def ours(system: Simulated, job: str, se: bool = True, **options: Any) -> Callable[[], Any]:
    run, noise = getattr(system.model(), job), system.noise()

    def call() -> tuple[np.ndarray, np.ndarray | None]:
        results = run(noise, se=se, progress=False, **options)
        return results.params.to_numpy(), results.bse.to_numpy() if se else None

    return call


def checked(found: Measured, other: Measured) -> float:
    worst = max(disagreement(a, b) for a, b in zip(found.paths, other.paths, strict=True))
    if not worst < AGREEMENT:
        raise SystemExit(f"the answers differ by {worst:.1e}")
    return worst


@cache
def compare(row: Row, threads: int) -> list[Measured]:
    """tvpdist, then statsmodels."""
    system = row.system()
    with common.threads(threads):
        return measure(
            ours(system, row.job), partial(common.statsmodels_paths, common.state_space(system), row.job)
        )


def speed_rows(rows: list[Row], threads: int) -> Iterator[list[Any]]:
    for row in rows:
        found, other = compare(row, threads)
        times, ratio = (period_text(found.seconds), period_text(other.seconds)), other.seconds / found.seconds
        memory = size_text(found.memory), size_text(other.memory)
        yield [*row.label, row.periods, *times, f"{ratio:.1f}×", *memory, f"{checked(found, other):.0e}"]


def period_text(seconds: float) -> str:
    return f"{seconds * 1e6:.3g} µs" if seconds < 0.9995e-3 else seconds_text(seconds)


def form_rows(rows: list[Row]) -> Iterator[list[Any]]:
    """The filter in its other setting and in plain NumPy, and its rate beside that of a matrix product."""
    with common.threads(1):
        peak = common.dgemm_rate()
    for row in rows:
        found, system = compare(row, 1)[0], row.system()
        # The orthogonal steps cost the same in every period, so a few tell their time.
        few = row._replace(periods=min(row.periods, max(6, 10**10 // row.size**3))).system()
        with common.threads(1):
            seconds, paths = common.timed(partial(covariance_filter, system))
            plain = Measured(seconds / row.periods, 0, paths)
            orthogonal = common.timed(ours(few, row.job, arithmetic="orthogonal"), 0.5)[0] / len(few.y)
        checked(found, plain)
        ratios = (f"{seconds / found.seconds:.1f}×" for seconds in (orthogonal, plain.seconds))
        yield [
            row.label[1],
            *ratios,
            f"{covariance_flops(row.equations, row.size) / found.seconds / peak:.0%}",
        ]


def start_rows(rows: list[Row]) -> Iterator[list[Any]]:
    for row in rows:
        with common.threads(1):
            known, unknown = measure(*(ours(row.system(prior), row.job) for prior in (True, False)))
        times = (seconds_text(each.seconds * row.periods) for each in (known, unknown))
        yield [*row.label, row.periods, *times, f"{unknown.seconds / known.seconds:.2f}×"]


def short_rows(rows: list[Row]) -> Iterator[list[Any]]:
    """Whole calls, where checking the input and labelling the results take much of the time."""
    for row in (row._replace(periods=count) for row in rows if row.size <= 12 for count in (200, 2000)):
        system = row.system()
        lean = partial(common.statsmodels_paths, common.state_space(system), row.job)
        default = getattr(common.state_space(system), row.job)
        with common.threads(1):
            times = [common.timed(call, 0.3)[0] for call in (ours(system, row.job), lean, default)]
        yield [*row.label, row.periods, *map(seconds_text, times)]


def means_rows(rows: list[Row]) -> Iterator[list[Any]]:
    for row in rows:
        whole, other = compare(row, 1)
        with common.threads(1):
            means = measure(ours(row.system(), "smooth", se=False))[0]
        if not disagreement(means.paths[0], other.paths[0]) < AGREEMENT:
            raise SystemExit("the smoothed means differ from statsmodels'")
        yield [row.label[1], f"{means.seconds / whole.seconds:.0%}"]


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.3 * len(rows) + 1.2), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    ratios = np.array([other.seconds / found.seconds for found, other in (compare(row, 1) for row in rows)])
    bars = axes.barh(places, ratios - 1, 0.7, left=1)
    axes.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios], padding=3, fontsize=8)
    axes.set_yticks(places, [f"{row.label[0]}, G = {row.equations}, K = {row.size:,}" for row in rows])
    axes.set_xscale("log")
    axes.set_xticks(ticks := [1, 2, 5, 10, 20, 50, 100, 200], [f"{tick}×" for tick in ticks])
    axes.set_xlabel("speed as a multiple of statsmodels', one thread, standard errors included")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def warm_up() -> None:
    """Compile and import whatever the timed calls use."""
    system = common.simulate(2, 20, 50, prior=True)
    for job in ("filter", "smooth"):
        ours(system, job)(), ours(replace(system, prior=None), job)()
        common.statsmodels_paths(common.state_space(replace(system, y=system.y[:2], x=system.x[:2])), job)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="measure this part; may be repeated")
    parser.add_argument("--plot", type=Path, help="where to save a picture of the ratios on one thread")
    options = parser.parse_args()
    rows, parts = [row for row in ROWS if row.size <= 100 or not options.quick], options.only or PARTS
    filters, smoothers = ([row for row in rows if row.job == job] for job in ("filter", "smooth"))
    warm_up()
    print(f"{common.hardware()}. Times are per period; memory is the most allocated at once.\n")
    columns = ["job", "G, K", "T", "tvpdist", "statsmodels", "speed", "memory", "statsmodels'", "difference"]
    if "filter" in parts:
        print_table(columns, speed_rows(filters, 1), "The filter, one thread")
        header = [
            "G, K",
            'speed over arithmetic="orthogonal"',
            "over the NumPy filter",
            "share of dgemm's rate",
        ]
        print_table(header, form_rows(filters), "The filter beside other forms")
    if "smooth" in parts:
        print_table(columns, speed_rows(smoothers, 1), "The smoother, one thread")
        print_table(["G, K", "time with se=False"], means_rows(smoothers), "Smoothed means alone")
    if "threads" in parts:
        print_table(columns, speed_rows([row for row in rows if row.equations >= 25], 2), "Two threads each")
    if "start" in parts:
        header = ["job", "G, K", "T", "with a prior", "with none", "cost"]
        print_table(
            header, start_rows(STARTS[: 1 if options.quick else None]), "The start, time of the whole call"
        )
    if "short" in parts:
        header = ["job", "G, K", "T", "tvpdist", "statsmodels", "statsmodels with its default outputs"]
        print_table(header, short_rows(rows), "Short samples, time of the whole call")
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
