"""The dense route on two one-thread Dask workers.

speed: G = 1,000, K = 4,000 against one thread in process, with the bytes moved and the coordinator's share.
memory: G = 2,000, K = 20,000, 12 periods, with each process held to 1 GB.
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
from dask.sizeof import sizeof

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
from tvpdist.methods.dense.costs import period_flops
from tvpdist.methods.dense.stripes import merge
from tvpdist.parallel.dask.pool import DaskPool
from tvpdist.progress import Progress

NETWORK = 1.25e9  # bytes a second: 10 Gbit/s
TURNS = 3  # the two calls take turns, and each one's best time counts


@contextmanager
def two_workers(memory=None):
    """The cluster of `tvpdist fit --workers 2`, its kernels loaded."""
    with local_client(2, parse_size(memory), Progress(False)) as client:
        warm = simulate(4, 2, 4)
        warm.model().filter(warm.noise(), client=client, stripes=4)
        yield client


@contextmanager
def metered(client):
    """Count what the coordinator computes, sends and receives, all bytes on loopback, and CPU time."""
    counts = Counter()
    factorise, scatter, gather = merge.coupled_rq, DaskPool._scatter, DaskPool.gather

    def counting_factorise(*arguments):
        found = factorise(*arguments)
        for panel in found[0].panels:
            rows, width = panel.clearing.vectors.shape
            counts["flops"] += 2 * rows**2 * width + 4 * rows * width**2
            counts["flops"] += 4 * width**3 // 3 if panel.repair else 0
        return found

    def counting_scatter(pool, values, worker):
        counts["sent"] += sum(map(sizeof, values))
        return scatter(pool, values, worker)

    def counting_gather(pool, handles):
        values = gather(pool, handles)
        counts["received"] += sum(map(sizeof, values))
        return values

    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    workers, coordinator = sum(client.run(time.process_time).values()), time.process_time()
    with (
        patch.object(merge, "coupled_rq", counting_factorise),
        patch.multiple(DaskPool, _scatter=counting_scatter, gather=counting_gather),
    ):
        yield counts
    counts["moved"] = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    counts["workers"] = sum(client.run(time.process_time).values()) - workers
    counts["coordinator"] = time.process_time() - coordinator


def speed(equations, periods):
    system, size = simulate(equations, 4, periods, prior=True), 4 * equations
    system = replace(system, prior=(system.prior[0], 1.0))
    model, noise = system.model(), system.noise()
    with threads(1):
        warm = simulate(100, 4, 5)
        warm.model().filter(warm.noise())
        with two_workers() as client:
            turns = []
            for _ in range(TURNS):
                alone, expected = timed(lambda: model.filter(noise), 0)
                with metered(client) as counts:
                    together, found = timed(lambda: model.filter(noise, client=client), 0)
                turns.append((together, alone, counts))
    (together, _, counts), alone = min(turns), min(turn[1] for turn in turns)
    assert disagreement(found.params, expected.params) < 1e-9 and disagreement(found.bse, expected.bse) < 1e-9
    each, flops = {name: count / periods for name, count in counts.items()}, period_flops(equations, size)
    rows = [
        ("one thread in process, a period", seconds_text(alone / periods)),
        ("two workers, a period", seconds_text(together / periods)),
        ("speed-up", f"{alone / together:.2f}×"),
        ("speed-up in each turn", ", ".join(f"{turn[1] / turn[0]:.2f}×" for turn in turns)),
        ("CPU time of both workers, a period", seconds_text(each["workers"])),
        ("CPU time of the coordinator and the scheduler, a period", seconds_text(each["coordinator"])),
        ("bytes moved, a period", f"{each['moved'] / 1e6:.0f} MB"),
        (
            "of which to and from the coordinator",
            f"{each['received'] / 1e6:.0f} + {each['sent'] / 1e6:.0f} MB",
        ),
        ("coordinator's share of the flops", f"{each['flops'] / flops:.1%}"),
    ]
    print_table(["measure", "value"], rows, f"G = {equations:,}, K = {size:,}, {periods} periods")
    rows = [
        [f"{scale * equations:,}, {scale * size:,}"]
        + [f"{projected(each, alone / periods, flops, scale, workers):.1f}×" for workers in (8, 64, 512)]
        for scale in (1, 5, 25)
    ]
    print_table(["G, K", "8 workers", "64 workers", "512 workers"], rows, "Projected, not measured")


def projected(each, alone, flops, scale, workers):
    """The speed-up for a system `scale` times the size, with nothing overlapping and no scheduling cost.

    Flops grow as scale³ and bytes as scale². The coordinator works alone. Every worker receives every
    reflector, which is what the two measured workers passed between them.
    """
    share = each["flops"] / flops
    computing = alone * (share + (1 - share) / workers) * scale**3
    moving = each["moved"] * scale**2 / NETWORK
    return alone * scale**3 / (computing + moving)


def memory(equations, periods, limit):
    system = simulate(equations, 10, periods)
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
    options = arguments.parse_args()
    print(hardware(), end="\n\n")
    if options.which == "speed":
        speed(
            options.equations or (400 if options.quick else 1000),
            options.periods or (4 if options.quick else 24),
        )
    else:
        memory(options.equations or (100 if options.quick else 2000), options.periods or 12, "1GB")


if __name__ == "__main__":
    main()
