"""Planning a job on a factor covariance, and running it round by round."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpdist.arrays import Flags
from tvpdist.memory import require
from tvpdist.methods.factor import local
from tvpdist.methods.factor.batch import batch_bytes, batches
from tvpdist.methods.factor.coupled import Moments, Scores, llf_obs, solve
from tvpdist.methods.factor.method import ALGORITHMS
from tvpdist.methods.factor.near_exact import Pinned, find_near_exact, pin
from tvpdist.methods.factor.schedule import Leg, legs_for, moments_bytes, orders, rounds
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.noise import FactorCovariance
from tvpdist.parallel.executor import Capacity, Executor, Resources
from tvpdist.parallel.partition import even_cuts, footprint
from tvpdist.parallel.passes import PartitionLoop, PassProgress
from tvpdist.progress import Progress
from tvpdist.store.sink import Checkpoint, ResultSink

(ALGORITHM,) = ALGORITHMS
_ROUND_BYTES, _BATCH_BYTES = 96_000_000, 128_000_000
#: Copies of a round's moments that the coordinator may hold: the sum, arrivals, scores, and these in transit.
_ROUND_COPIES = 5
_FLOPS = 30e9


@dataclass(frozen=True)
class Division:
    """A model cut into partitions that fit in memory."""

    model: Model
    factors: int
    near_exact: Flags
    cuts: tuple[int, ...]
    capacity: Capacity

    @classmethod
    def of(cls, model: Model, resources: Resources) -> "Division":
        sigma, count, capacity = model.noise.sigma, len(model.panel.layout.widths), resources.capacity()
        assert isinstance(sigma, FactorCovariance)
        near_exact = find_near_exact(sigma)
        assert near_exact is not None
        cuts = even_cuts(
            count, capacity.partition / footprint(model.panel), capacity.threads, resources.stripes
        )
        return cls(model, sigma.loadings.shape[1], near_exact, cuts, capacity)

    @property
    def batch_memory(self) -> int:
        return min(_BATCH_BYTES, self.capacity.memory // 5)

    def rounds(self, job: Job, first: int) -> list[range]:
        memory = min(_ROUND_BYTES, self.capacity.memory // (3 * _ROUND_COPIES))
        return rounds(range(first, len(self.model.panel)), job.window, self.factors, memory)

    def partition(self, span: slice) -> local.Partition:
        coefficient = int(self.model.panel.layout.offsets[span.start])
        return local.Partition(
            self.model.select(span), self.near_exact[span], span.start, coefficient, self.batch_memory
        )

    def solve(self, legs: list[Leg], state: PassProgress) -> tuple[Moments, list[list[Scores]]]:
        moments = Moments(legs, self.factors, state.sums)
        if not self.near_exact.any():
            return moments, solve(moments, len(self.near_exact))
        near_exact = self.model.select(np.flatnonzero(self.near_exact))

        def pins(leg: Leg) -> Iterator[Pinned]:
            return pin(
                batches(near_exact, slice(leg.start, leg.stop), self.batch_memory // 8), leg, self.factors
            )

        return moments, solve(moments, len(self.near_exact), pins)

    def require(self, moments: int, periods: int) -> int:
        """The busiest process's bytes, given those of a round's moments and its longest leg's periods."""
        widest, size = int(self.model.panel.layout.widths.max()), self.cuts[1]
        one = batch_bytes(periods, widest, self.factors)
        batch = max(one, min(self.batch_memory, size * one))
        squares = 8 * (1 + periods * max(self.factors, 1)) ** 2 * (9 if self.near_exact.any() else 5)
        near_exact = int(self.near_exact.sum()) * 8 * periods * (widest + 3) ** 2
        needed = _ROUND_COPIES * moments + size * footprint(self.model.panel) + batch + squares + near_exact
        what = f"this job, with {periods * self.factors:,} factor scores and stripes of {size:,} regressions,"
        remedy = "allow more with memory=, or use fewer factors or more stripes"
        require(needed, self.capacity.limit, what, remedy)
        return needed


def identity(job: Job) -> dict[str, Any]:
    """The entries by which a checkpoint is known to be this job's."""
    return {"algorithm": ALGORITHM, "kind": job.kind, "window": job.window}


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    division = Division.of(model, resources)
    periods, factors, threads = len(model.panel), division.factors, division.capacity.threads
    schedule = [legs_for(rows, job.window) for rows in division.rounds(job, job.first)]
    moments = max((moments_bytes(legs, factors) for legs in schedule), default=0)
    longest = min(periods, (job.window or periods) + 1)
    return Plan(
        route=f"{factors} common factor{'s' * (factors != 1)}, linear in G, {division.capacity.where}",
        run=lambda sink, progress: _run(division, job, resources.executor, sink, progress),
        seconds=_seconds(division, job, schedule, max(threads, 1)),
        stripes=len(division.cuts) - 1,
        memory=division.require(moments, longest),
        disk=2 * moments,
        chunks=division.cuts,
    )


def _seconds(division: Division, job: Job, schedule: list[list[Leg]], threads: int) -> float:
    """The partitions do the `sweeps`, `maps` and `products`; the coordinator solves the `coupled` systems."""
    widths, factors = division.model.panel.layout.widths + 1.0, division.factors
    count, squares = len(widths), np.square(widths).sum()
    legs = [leg for legs in schedule for leg in legs]
    lengths = np.array([leg.stop - leg.start for leg in legs], float)
    systems = np.array(orders(legs, factors), float)
    estimates = widths.sum() - count if job.se and job.kind != "smooth" else 0.0
    products = (2 * count + estimates) * np.square(systems).sum() / _FLOPS
    maps = np.square(lengths).sum() * (4 * squares + count * factors**2) / _FLOPS
    sweeps = 2 * lengths.sum() * (1e-8 * squares + 2e-9 * (widths**3).sum())
    if job.kind == "smooth":
        periods = len(division.model.panel)
        sweeps += 3 * periods * (1e-8 * squares + 2e-9 * (widths**3).sum())
        maps += job.se * periods**2 * (16 * squares + 2 * count * factors**2) / _FLOPS
    coupled = (systems**3).sum() * (8 if division.near_exact.any() else 0.5) / _FLOPS
    coupled += 6 * division.near_exact.sum() * np.square(systems).sum() / _FLOPS
    calls = (
        len(np.unique(widths)) * (1e-4 * len(systems) + 4e-4 * len(legs)) + 5e-9 * np.square(systems).sum()
    )
    return float((products + maps + sweeps) / threads + coupled + calls)


def _run(division: Division, job: Job, executor: Executor, sink: ResultSink, progress: Progress) -> Notes:
    """Rows before `done` are finished but for smoothing, and stay so when the panel grows."""
    periods, count = len(division.model.panel), len(division.near_exact)
    checkpoint, done = sink.latest_of(ALGORITHM), job.first
    resumed: dict[str, Any] = {}
    if checkpoint is not None and identity(job).items() <= checkpoint.position.items():
        done, resumed = checkpoint.position["done"], dict(checkpoint.position)
    schedule = division.rounds(job, done)
    if resumed.get("periods") == periods and schedule and done < resumed.get("stop", 0) <= schedule[0].stop:
        schedule = [range(done, resumed["stop"]), *division.rounds(job, resumed["stop"])]
        assert checkpoint is not None
        state, stage = PassProgress.restored(checkpoint), resumed["stage"]
    else:
        state, stage = PassProgress(), "reduce"
    passed = count * (stage == "finish") + state.count
    progress.stage("Smoothing" if job.kind == "smooth" else "Filtering", 2 * count * len(schedule), passed)
    driver = PartitionLoop(division.cuts, division.partition, executor, sink, progress)
    for rows in schedule:
        legs = legs_for(rows, job.window)
        position = {**identity(job), "periods": periods, "done": rows.start, "stop": rows.stop}
        if stage == "reduce":
            driver.visit(state, local.reduce, legs, {**position, "stage": "reduce"}, len(rows))
            state.finished = []
        moments, scores = division.solve(legs, state)
        sink.write(slice(rows.start, rows.stop), {"llf_obs": llf_obs(moments, scores)})
        smooths = job.kind == "smooth" and rows.stop == periods
        solution = local.Solution(job, rows, legs, scores, smooths, sink.column_writer())
        driver.visit(state, local.finish, solution, {**position, "stage": "finish"}, len(rows))
        state, stage = PassProgress(), "reduce"
        del moments, scores, solution
    if schedule or not resumed:
        sink.commit(Checkpoint({**identity(job), "periods": periods, "done": periods}, {}))
    return {"method": "factor", "rebuilds": 0} if job.kind == "rolling" else {}
