"""The dense route on two one-thread Dask workers.

speed: G = 1,500, K = 6,000 against one thread in process, with the bytes moved and the coordinator's share.
memory: G = 1,400, K = 14,000, with each process held to 1 GB.
"""

import resource
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import psutil

from benchmarks.common import (
    disagreement,
    hardware,
    parser,
    print_table,
    seconds_text,
    simulate,
    threads,
    timed,
)
from tvpdist.cli.cluster import local_client
from tvpdist.memory import parse_size
from tvpdist.methods.dense.stripes.costs import overhead_seconds
from tvpdist.methods.dense.stripes.covariance import filter as striped_filter
from tvpdist.progress import Progress

WORKERS = (2, 8, 64, 512)


@contextmanager
def two_workers(memory=None):
    """The cluster of `tvpdist fit --workers 2`, its kernels loaded."""
    with local_client(2, parse_size(memory), Progress(False)) as client:
        warm = simulate(4, 2, 6)
        warm.model().smooth(warm.noise(), client=client, stripes=4)
        yield client


@contextmanager
def metered(client):
    """Count the coordinator's flops, all bytes on loopback, and CPU time."""
    counts, factorise = Counter(), striped_filter.lower_root

    def counting(F):
        counts["flops"] += len(F) ** 3 / 3 + 2 * len(F) ** 2  # and the two solves that follow
        return factorise(F)

    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    workers, coordinator = sum(client.run(time.process_time).values()), time.process_time()
    with patch.object(striped_filter, "lower_root", counting):
        yield counts
    counts["moved"] = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    counts["workers"] = sum(client.run(time.process_time).values()) - workers
    counts["coordinator"] = time.process_time() - coordinator


def with_prior(equations, regressors, periods):
    return replace(simulate(equations, regressors, periods), prior=(0.0, 1.0))


def speed(equations, periods, job, turns):
    """The two calls take turns, and each one's best time counts."""
    system, size, runs = with_prior(equations, 4, periods), 4 * equations, []
    run, noise = getattr(system.model(), job), system.noise()
    with threads(1), two_workers() as client:
        warm = simulate(100, 4, 8)
        warm.model().smooth(warm.noise())
        for _ in range(turns):
            alone, expected = timed(lambda: run(noise), 0)
            with metered(client) as counts:
                together, found = timed(lambda: run(noise, client=client), 0)
            runs.append((together, alone, counts))
    (together, _, counts), alone = min(runs), min(turn[1] for turn in runs)
    assert disagreement(found.params, expected.params) < 1e-9 and disagreement(found.bse, expected.bse) < 1e-9
    each = {name: count / periods for name, count in counts.items()}
    rows = [
        ("one thread in process, a period", seconds_text(alone / periods)),
        ("two workers, a period", seconds_text(together / periods)),
        ("speed-up", f"{alone / together:.2f}×"),
        ("speed-up in each turn", ", ".join(f"{turn[1] / turn[0]:.2f}×" for turn in runs)),
        ("CPU time of both workers, a period", seconds_text(each["workers"])),
        ("CPU time of the coordinator and the scheduler, a period", seconds_text(each["coordinator"])),
        ("bytes moved, a period", f"{each['moved'] / 1e6:.0f} MB"),
    ]
    title = f"{job}, G = {equations:,}, K = {size:,}, {periods} periods"
    if job == "smooth" or not counts["flops"]:
        print_table(["measure", "value"], rows, title)
        return
    # Σ's root, its square and its inverse's diagonal are found once, at G³/3 each.
    theirs, once = (equations + 2) * size**2 + size * equations**2, equations**3 / periods
    share, overall = (own / (own + theirs) for own in (each["flops"], each["flops"] + once))
    rows.append(("coordinator's share of a period's flops", f"{share:.2%}"))
    rows.append(("the same with its work on Σ at the start", f"{overall:.2%}"))
    print_table(["measure", "value"], rows, title)
    rows = [
        [f"{scale * equations:,}, {scale * size:,}"]
        + [f"{projected(equations, alone / periods, share, scale, workers):.1f}×" for workers in WORKERS]
        for scale in (1, 4, 16)
    ]
    print_table(["G, K", *(f"{workers} workers" for workers in WORKERS)], rows, "Projected, not measured")


def projected(equations, alone, share, scale, workers):
    """The speed-up for a system `scale` times the size, with nothing overlapping.

    Flops grow as scale³, and the coordinator works alone. The network and the scheduler cost what the planner
    assumes, and as there, workers that would only slow the job down stay idle.
    """
    one, count = alone * scale**3, scale * equations
    return one / min(
        one * (share + (1 - share) / used) + overhead_seconds(count, 4 * count, used)
        for used in range(1, workers + 1)
    )


def memory(equations, periods, limit):
    system = with_prior(equations, 10, periods)
    with threads(1), two_workers(limit) as client, tempfile.TemporaryDirectory() as folder:
        workers, store = set(client.nthreads()), Path(folder, "run.zarr")
        options = {"client": client, "memory": limit, "store": store, "progress": True}
        seconds, results = timed(lambda: system.model().filter(system.noise(), **options), 0)
        peaks = client.run(peak_bytes)
        assert set(peaks) == workers, "a worker was restarted"
        errors = (results.params.iloc[-1] - system.truth[-1]) / results.bse.iloc[-1]
    rows = [
        ("time", seconds_text(seconds)),
        ("coordinator with the scheduler, peak", f"{peak_bytes() / 1e6:.0f} MB"),
        ("workers, peak", " and ".join(f"{peak / 1e6:.0f} MB" for peak in peaks.values())),
        ("last period's errors, in standard errors: standard deviation", f"{errors.std():.3f}"),
    ]
    title = f"G = {equations:,}, K = {10 * equations:,}, {periods} periods, {limit} a process"
    print_table(["measure", "value"], rows, title)


def peak_bytes():
    """The most resident memory that this process ever had, as Linux records it."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def main():
    arguments = parser(__doc__)
    arguments.add_argument("which", choices=["speed", "memory"])
    arguments.add_argument("--equations", type=int)
    arguments.add_argument("--periods", type=int)
    arguments.add_argument("--job", choices=["filter", "smooth"], default="filter")
    arguments.add_argument("--turns", type=int, default=2)
    options = arguments.parse_args()
    print(hardware(), end="\n\n")
    if options.which == "speed":
        speed(
            options.equations or (400 if options.quick else 1500),
            options.periods or (4 if options.quick else 16),
            options.job,
            options.turns,
        )
    else:
        memory(options.equations or (100 if options.quick else 1400), options.periods or 2, "1GB")


if __name__ == "__main__":
    main()
