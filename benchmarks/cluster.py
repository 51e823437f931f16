"""The dense route on one-thread Dask workers.

speed: G = 1,500, K = 6,000 on two workers, against one thread in process.
bytes: what each of 2, 4 and 8 workers receives and sends in a period, and the speed-ups projected from that.
memory: G = 1,400, K = 14,000, with each process held to 1 GB.
"""

import resource
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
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
from tvpdist.methods.dense.stripes.costs import COVARIANCE_STRIPES, NETWORK, scheduler_seconds
from tvpdist.progress import Progress

COUNTED = (2, 4, 8)
PROJECTED = (2, 8, 64, 512)
#: Each equation has so many regressors, so K = 4 G.
REGRESSORS = 4


@contextmanager
def cluster(workers, memory=None, warm=True):
    """That of `tvpdist fit --workers`. If `warm`, it has loaded its kernels."""
    with local_client(workers, parse_size(memory), Progress(False)) as client:
        if warm:
            small = simulate(4, 2, 6)
            small.model().smooth(small.noise(), client=client, stripes=4)
        yield client


@contextmanager
def metered(client):
    """Count all bytes on loopback, and CPU time."""
    counts = Counter()
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    workers = sum(client.run(time.process_time).values())
    coordinator = time.process_time()
    yield counts
    counts["moved"] = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    counts["workers"] = sum(client.run(time.process_time).values()) - workers
    counts["coordinator"] = time.process_time() - coordinator


def with_prior(equations, regressors, periods):
    return replace(simulate(equations, regressors, periods), prior=(0.0, 1.0))


def speed(equations, periods, job, turns, warm):
    """The two calls take turns, and each one's best time counts."""
    system = with_prior(equations, REGRESSORS, periods)
    run = getattr(system.model(), job)
    noise = system.noise()
    runs = []
    with threads(1):
        small = simulate(100, REGRESSORS, 8)
        small.model().smooth(small.noise())
        for _ in range(turns):
            alone, expected = timed(lambda: run(noise), 0)
            with cluster(2, warm=warm) as client, metered(client) as counts:
                together, found = timed(partial(run, noise, client=client), 0)
            runs.append((together, alone, counts))
    together, _, counts = min(runs)
    alone = min(turn[1] for turn in runs)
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
    title = f"{job}, G = {equations:,}, K = {REGRESSORS * equations:,}, {periods} periods"
    print_table(["measure", "value"], rows, title)


def transferred(dask_worker):
    """The bytes that a worker has received from other workers, and has sent, by Dask's own count."""
    received = sum(entry["total"] for entry in dask_worker.transfer_incoming_log)
    return received, dask_worker.transfer_outgoing_bytes_total


def bytes_a_period(equations, workers):
    """(workers, 2): received and sent. The difference of two jobs leaves out their start and their end."""
    short, long = 2, 6
    with cluster(workers, "2GB", warm=False) as client:
        totals = [np.zeros((workers, 2))]
        for periods in (short, short, long):  # the first teaches the scheduler how long tasks take
            system = with_prior(equations, REGRESSORS, periods)
            system.model().filter(system.noise(), client=client, stripes=COVARIANCE_STRIPES * workers)
            counts = client.run(transferred)
            totals.append(np.array([counts[address] for address in sorted(counts)]))
    jobs = np.diff(totals, axis=0)
    return (jobs[2] - jobs[1]) / (long - short)


def traffic(equations, counted, flops):
    gain = 8 * REGRESSORS * equations**2  # the bytes of W
    rows = []
    busiest = {}
    for workers in counted:
        shares = bytes_a_period(equations, workers) / gain
        busiest[workers] = shares.max()
        rows.append([str(workers), *(f"{share:.2f}" for share in (*shares.max(axis=0), shares[:, 0].mean()))])
    title = f"G = {equations:,}, K = {REGRESSORS * equations:,}: a period's bytes, in units of 8KG"
    print_table(["workers", "most received", "most sent", "mean received"], rows, title)
    rows = []
    for count in (1500, 6000, 24000):
        cells = [projected(count, workers, busiest, flops) for workers in PROJECTED]
        rows.append([f"{count:,}, {REGRESSORS * count:,}", *cells])
    print_table(["G, K", *(f"{workers} workers" for workers in PROJECTED)], rows, "Projected, not measured")


def projected(equations, workers, busiest, flops):
    """The filter's speed-up with nothing overlapping, and the largest part of a period's time.

    `busiest` has the most bytes on one worker's link, over 8KG. They grow as 1 - 1 / workers, which carries
    the last count on. As in the planner, workers that would only slow the job down stay idle.
    """
    size = REGRESSORS * equations
    products = (equations * size**2 + size * equations**2) / flops
    factorisation = equations**3 / 3 / flops
    last = max(busiest)

    def parts(used):
        share = busiest.get(used, busiest[last] * (1 - 1 / used) / (1 - 1 / last))
        return {
            "products": products / used,
            "factorisation": factorisation,
            "network": share * 8 * size * equations / NETWORK,
            "scheduler": scheduler_seconds(used),
        }

    best = min(map(parts, range(2, workers + 1)), key=lambda seconds: sum(seconds.values()))
    return f"{(products + factorisation) / sum(best.values()):.1f}× ({max(best, key=best.get)})"


def memory(equations, periods, limit):
    system = with_prior(equations, 10, periods)
    with threads(1), cluster(2, limit) as client, tempfile.TemporaryDirectory() as folder:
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
    arguments.add_argument("which", choices=["speed", "bytes", "memory"])
    arguments.add_argument("--equations", type=int)
    arguments.add_argument("--periods", type=int)
    arguments.add_argument("--job", choices=["filter", "smooth"], default="filter")
    arguments.add_argument("--turns", type=int, default=2)
    arguments.add_argument("--cold", action="store_true", help="time the workers' first job")
    arguments.add_argument("--gflops", type=float, default=45.0, help="of one core, for the projection")
    options = arguments.parse_args()
    print(hardware(), end="\n\n")
    if options.which == "speed":
        speed(
            options.equations or (400 if options.quick else 1500),
            options.periods or (4 if options.quick else 8),
            options.job,
            options.turns,
            not options.cold,
        )
    elif options.which == "bytes":
        counted = COUNTED[:1] if options.quick else COUNTED
        traffic(options.equations or (100 if options.quick else 640), counted, 1e9 * options.gflops)
    else:
        memory(options.equations or (100 if options.quick else 1400), options.periods or 2, "1GB")


if __name__ == "__main__":
    main()
