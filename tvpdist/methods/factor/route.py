"""Planning a job on a factor covariance: the length of a stretch, the partitions, and the states to keep."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tvpdist.methods.factor.checkpoint import ALGORITHM, Standing
from tvpdist.methods.factor.coordinator import Coordinator
from tvpdist.methods.factor.costs import Costs
from tvpdist.methods.factor.division import Division, Sizes
from tvpdist.methods.factor.ranks import Ranks
from tvpdist.methods.factor.schedule import FINAL, FactorStep, JobSchedule, Sharing, rounds
from tvpdist.methods.protocol import Job, Model, Notes, Plan
from tvpdist.methods.sums import Sums
from tvpdist.panel.layout import counted
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress, roughly
from tvpdist.store.sink import ResultSink

#: The tolerance whose time the plan offers where the state does not compress.
_LOOSE = 1e-2
#: Up to this many bytes a process, a smoother keeps all its forward states in memory.
_KEEP_ALL = 500_000_000
#: Memory is planned for this many times the columns expected.
_RANK_MARGIN = 1.2


@dataclass(frozen=True)
class FactorSetup:
    """All that was decided about a run."""

    division: Division
    job: Job
    stretch: int
    #: The shared columns that it is planned for.
    rank: int
    #: Its steps that need most memory.
    heaviest: list[FactorStep]

    @classmethod
    def of(cls, costs: Costs, resources: Resources) -> "FactorSetup":
        """With the quickest stretch that fits. If none does, with the shortest, which needs least."""
        sizes, job, lengths = costs.sizes, costs.job, costs.stretches()
        periods = len(sizes.model.panel)
        expected = float(costs.ranks.after(np.array([periods]), job.tolerance)[0])
        rank = min(math.ceil(_RANK_MARGIN * expected), int(costs.ranks.most(periods)))
        for stretch in (*lengths, min(lengths)):
            steps = _heaviest(sizes, job, stretch, rank)
            cuts = min(
                (sizes.cuts(step, rank, resources.stripes) for step in steps), key=lambda cuts: cuts[1]
            )
            needed = max(sizes.needed(step, rank, cuts[1]) for step in steps)
            if needed <= sizes.capacity.limit:
                break
        at_rest = max(sizes.capacity.memory - needed, 0) // 2
        return cls(Division(sizes, cuts, resources, at_rest), job, stretch, rank, steps)

    @property
    def stretches(self) -> int:
        return -(-len(self.division.sizes.model.panel) // self.stretch)

    @property
    def state_bytes(self) -> int:
        return self.division.sizes.state_bytes(self.rank)

    @property
    def spacing(self) -> int:
        """Without a store, a smoother keeps all n forward states if they fit, and otherwise about 2√n."""
        room = min(self.division.at_rest, _KEEP_ALL) * max(self.division.sizes.capacity.threads, 1)
        return 1 if self.stretches * self.state_bytes <= room else max(math.isqrt(self.stretches), 1)

    def require(self) -> int:
        """The busiest process's bytes."""
        sizes, size = self.division.sizes, self.division.cuts[1]
        needed = max(sizes.require(step, self.rank, size) for step in self.heaviest)
        kept = self.stretches // self.spacing + self.spacing if self.job.kind == "smooth" else 0
        states = (2 + kept) * self.state_bytes * (self.stretches > 1) // max(sizes.capacity.threads, 1)
        return needed + min(states, self.division.at_rest)

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        job, sizes, stored = self.job, self.division.sizes, sink.array_store is not None
        periods = len(sizes.model.panel)
        forgets = not sizes.model.state_equation.reversible
        # A smoother of one stretch needs no state, and one that is asked for later can be computed then.
        final = (job.kind == "filter" or self.stretches > 1) and (
            stored or self.state_bytes <= self.division.at_rest
        )

        def attempt() -> int:
            standing = Standing.restored(sink.latest_of(ALGORITHM), job, periods)
            begun = standing.cursor
            standing.stretch = stretch = standing.stretch or self.stretch
            spacing = 1 if stored else self.spacing
            schedule = JobSchedule(
                job, periods, stretch, sizes.sharing, sizes.round_memory, forgets, final, spacing
            )
            coordinator = Coordinator(self.division, job, schedule, standing, sink, progress)
            coordinator.run()
            if standing.cursor != begun or not stored:
                coordinator.commit()
            return standing.rank

        rank = self.division.resources.executor.retrying(attempt, sink, progress)
        if job.window:
            return {"method": "factor", "rebuilds": 0}
        return {
            "tolerance": job.tolerance,
            "rank": rank if final or self.stretches > 1 else sizes.sharing.prior + periods * sizes.shocks,
        }


def _heaviest(sizes: Sizes, job: Job, stretch: int, rank: int) -> list[FactorStep]:
    periods, shocks = len(sizes.model.panel), sizes.shocks
    single, smooths = stretch >= periods, job.kind == "smooth"
    target = None if job.window or (smooths and single) else FINAL
    rank = sizes.sharing.prior if single else max(rank, sizes.sharing.prior)
    step = FactorStep("filter", 0, 0, min(stretch, periods), target=target, rank=rank, window=job.window)
    if job.window:  # all full windows are alike
        step = step._replace(stop=min(periods, 3 * job.window + 256))
    steps = list(rounds(step, shocks, sizes.round_memory))
    steps = [max(steps, key=lambda own: sum(own.sizes(shocks))), steps[-1]]
    back = step._replace(kind="smooth", first=step.stop, opposite_rank=rank + sizes.sharing.steps)
    return steps + [back] * (smooths and not single)


def plan(model: Model, job: Job, resources: Resources, sums: Sums | None = None) -> Plan:
    """With `sums`, the partitions also deliver their parts of the sums' variances."""
    sizes = Sizes(model, resources.capacity(), sums)
    costs = Costs(sizes, Ranks(sizes.sharing, 0) if job.window else Ranks.of(sizes), job)
    setup, shocks = FactorSetup.of(costs, resources), sizes.shocks
    cuts, memory = setup.division.cuts, setup.require()
    moments = max(8 * sum(step.sizes(shocks)) for step in setup.heaviest)
    states = 0 if job.window else 4 + setup.stretches if job.kind == "smooth" else 4
    seconds = costs.of(setup.stretch).seconds(sizes.capacity.threads, len(cuts) - 1)
    return Plan(
        route=f"{_in_words(sizes.sharing)}, linear in G, {sizes.capacity.where}",
        run=setup.run,
        seconds=seconds,
        stripes=len(cuts) - 1,
        memory=memory,
        disk=4 * moments + (states if setup.stretches > 1 else job.kind == "filter") * setup.state_bytes,
        chunks=cuts,
        band=setup.stretch if setup.stretches > 1 else None,
        remark=_remark(costs, len(cuts) - 1, seconds),
    )


def _in_words(sharing: Sharing) -> str:
    parts = [counted(sharing.factors, "common factor")] * bool(sharing.factors or not any(sharing))
    parts += [f"a common drift of rank {sharing.steps}"] * bool(sharing.steps)
    parts += [f"a common start of rank {sharing.prior}"] * bool(sharing.prior)
    return ", ".join(parts)


def _remark(costs: Costs, stripes: int, seconds: float) -> str:
    """The time expected, and where the state is large what a loose tolerance would make of it."""
    job, ranks, periods = costs.job, costs.ranks, len(costs.sizes.model.panel)
    remark = f"Expect {roughly(seconds)}"
    if not ranks.spectra:
        return remark
    rank, most = (
        round(float(ranks.after(np.array([periods]), job.tolerance)[0])),
        ranks.sharing.prior + periods * ranks.sharing.shocks,
    )
    resists = 2 * rank >= min(most, ranks.size)
    if resists:
        remark += f": the state does not compress at tolerance={job.tolerance:g}, but keeps"
    else:
        remark += f": at tolerance={job.tolerance:g} the state keeps"
    remark += f" about {rank:,} of {most:,} shared columns"
    if job.tolerance < _LOOSE:
        loose = replace(costs, job=replace(job, tolerance=_LOOSE))
        quicker = loose.of(loose.stretches()[0]).seconds(costs.sizes.capacity.threads, stripes)
        if resists or 2 * quicker < seconds:
            remark += f". With tolerance=1e-2, expect {roughly(min(quicker, seconds))}"
    return remark
