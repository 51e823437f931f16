"""Planning a job on a factor covariance, and running it round by round."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.algorithms.factor import local
from tvpdist.algorithms.factor.batch import batch_bytes, batches
from tvpdist.algorithms.factor.coupled import Moments, Scores, llf_obs, solve
from tvpdist.algorithms.factor.schedule import Leg, legs_for, moments_bytes, orders, rounds
from tvpdist.algorithms.factor.tight import Pinned, find_tight, pin
from tvpdist.algorithms.job import Job, Model, Notes, Plan, Resources
from tvpdist.algorithms.partitions import (
    Driver,
    Means,
    Pass,
    even_cuts,
    footprint,
    part_of,
)
from tvpdist.arrays import Flags
from tvpdist.memory import require
from tvpdist.noise import FactorCovariance
from tvpdist.progress import Progress
from tvpdist.storage.journal import Checkpoint, Journal

if TYPE_CHECKING:
    from distributed import Client

ALGORITHM = "factor"
_ROUND_BYTES, _BATCH_BYTES = 96_000_000, 128_000_000
#: Copies of a round's moments that the coordinator may hold: the sum, arrivals, scores, and these in transit.
_ROUND_COPIES = 5
_FLOPS = 30e9


@dataclass(frozen=True)
class Division:
    """A model cut into partitions that fit in memory."""

    model: Model
    factors: int
    tight: Flags
    cuts: tuple[int, ...]
    means: Means

    @classmethod
    def of(cls, model: Model, resources: Resources) -> "Division | None":
        sigma, prior, count = model.noise.sigma, model.prior, len(model.panel.layout.widths)
        tied = model.noise.drift_full is not None or (prior is not None and prior.full is not None)
        if tied or not isinstance(sigma, FactorCovariance):
            return None
        tight = find_tight(sigma)
        if tight is None:
            return None
        means = Means.of(resources)
        cuts = even_cuts(count, means.partition / footprint(model.panel), means.threads, resources.stripes)
        return cls(model, sigma.loadings.shape[1], tight, cuts, means)

    @property
    def batch_memory(self) -> int:
        return min(_BATCH_BYTES, self.means.memory // 5)

    def rounds(self, job: Job, first: int) -> list[range]:
        memory = min(_ROUND_BYTES, self.means.memory // (3 * _ROUND_COPIES))
        return rounds(range(first, len(self.model.panel)), job.window, self.factors, memory)

    def partition(self, span: slice) -> local.Partition:
        coefficient = int(self.model.panel.layout.offsets[span.start])
        return local.Partition(
            part_of(self.model, span), self.tight[span], span.start, coefficient, self.batch_memory
        )

    def solve(self, legs: list[Leg], state: Pass) -> tuple[Moments, list[list[Scores]]]:
        moments = Moments(legs, self.factors, state.sums)
        if not self.tight.any():
            return moments, solve(moments, len(self.tight))
        tight = part_of(self.model, np.flatnonzero(self.tight))

        def pins(leg: Leg) -> Iterator[Pinned]:
            return pin(batches(tight, slice(leg.start, leg.stop), self.batch_memory // 8), leg, self.factors)

        return moments, solve(moments, len(self.tight), pins)

    def require(self, moments: int, periods: int) -> int:
        """The busiest process's bytes, given those of a round's moments and its longest leg's periods."""
        widest, size = int(self.model.panel.layout.widths.max()), self.cuts[1]
        one = batch_bytes(periods, widest, self.factors)
        batch = max(one, min(self.batch_memory, size * one))
        squares = 8 * (1 + periods * max(self.factors, 1)) ** 2 * (9 if self.tight.any() else 5)
        tight = int(self.tight.sum()) * 8 * periods * (widest + 3) ** 2
        needed = _ROUND_COPIES * moments + size * footprint(self.model.panel) + batch + squares + tight
        what = f"this job, with {periods * self.factors:,} factor scores and stripes of {size:,} regressions,"
        remedy = "allow more with memory=, or use fewer factors or more stripes"
        require(needed, self.means.limit, what, remedy)
        return needed


def plan(model: Model, job: Job, resources: Resources) -> Plan | None:
    """None unless Σ is a nonsingular factor covariance, and nothing else ties the equations together."""
    division = Division.of(model, resources)
    if division is None:
        return None
    periods, factors, threads = len(model.panel), division.factors, division.means.threads
    schedule = [legs_for(rows, job.window) for rows in division.rounds(job, job.first)]
    moments = max((moments_bytes(legs, factors) for legs in schedule), default=0)
    longest = min(periods, (job.window or periods) + 1)
    return Plan(
        route=f"{factors} common factor{'s' * (factors != 1)}, linear in G, {division.means.where}",
        run=lambda journal, progress: _run(division, job, resources.client, journal, progress),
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
    coupled = (systems**3).sum() * (8 if division.tight.any() else 0.5) / _FLOPS
    coupled += 6 * division.tight.sum() * np.square(systems).sum() / _FLOPS
    calls = (
        len(np.unique(widths)) * (1e-4 * len(systems) + 4e-4 * len(legs)) + 5e-9 * np.square(systems).sum()
    )
    return float((products + maps + sweeps) / threads + coupled + calls)


def _run(
    division: Division, job: Job, client: "Client | None", journal: Journal, progress: Progress
) -> Notes:
    """Rows before `done` are finished but for smoothing, and stay so when the panel grows."""
    periods, count = len(division.model.panel), len(division.tight)
    identity = {"algorithm": ALGORITHM, "kind": job.kind, "window": job.window}
    checkpoint, done = journal.latest(), job.first
    resumed: dict[str, Any] = {}
    if checkpoint is not None and identity.items() <= checkpoint.position.items():
        done, resumed = checkpoint.position["done"], dict(checkpoint.position)
    elif checkpoint is not None and job.window and checkpoint.position.get("algorithm") == "window":
        done = checkpoint.position["done"]
    schedule = division.rounds(job, done)
    if resumed.get("periods") == periods and schedule and done < resumed.get("stop", 0) <= schedule[0].stop:
        schedule = [range(done, resumed["stop"]), *division.rounds(job, resumed["stop"])]
        assert checkpoint is not None
        state, stage = Pass.restored(checkpoint), resumed["stage"]
    else:
        state, stage = Pass(), "reduce"
    passed = count * (stage == "finish") + state.count
    progress.stage("Smoothing" if job.kind == "smooth" else "Filtering", 2 * count * len(schedule), passed)
    driver = Driver(division.cuts, division.partition, client, journal, progress)
    for rows in schedule:
        legs = legs_for(rows, job.window)
        position = {**identity, "periods": periods, "done": rows.start, "stop": rows.stop}
        if stage == "reduce":
            driver.visit(state, local.reduce, legs, {**position, "stage": "reduce"}, len(rows))
            state.finished = []
        moments, scores = division.solve(legs, state)
        journal.write(slice(rows.start, rows.stop), {"llf_obs": llf_obs(moments, scores)})
        smooths = job.kind == "smooth" and rows.stop == periods
        solution = local.Solution(job, rows, legs, scores, smooths, journal.column_writer())
        driver.visit(state, local.finish, solution, {**position, "stage": "finish"}, len(rows))
        state, stage = Pass(), "reduce"
        del moments, scores, solution
    if schedule or not resumed:
        journal.commit(Checkpoint({**identity, "periods": periods, "done": periods}, {}))
    return {"method": "factor", "rebuilds": 0} if job.kind == "rolling" else {}
