"""Planning a job on a factor covariance: the length of a stretch, the partitions, and the states to keep."""

import math
from dataclasses import dataclass, replace

from tvpdist.methods.factor.checkpoint import ALGORITHM, Position
from tvpdist.methods.factor.coordinator import Coordinator
from tvpdist.methods.factor.costs import Costs
from tvpdist.methods.factor.division import Division, Sizes
from tvpdist.methods.factor.ranks import Ranks
from tvpdist.methods.factor.schedule import FINAL, FactorStep, JobSchedule, Sharing, split_to_fit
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
    stretch_length: int
    #: The shared columns that it is planned for.
    rank: int
    #: Its steps that need most memory.
    heaviest: list[FactorStep]

    @classmethod
    def of(cls, costs: Costs, resources: Resources) -> "FactorSetup":
        """With the quickest stretch that fits. If none does, with the shortest, which needs least."""
        sizes = costs.sizes
        job = costs.job
        periods = len(sizes.model.panel)
        expected = costs.ranks.at_end(periods, job.tolerance)
        rank = min(math.ceil(_RANK_MARGIN * expected), int(costs.ranks.most(periods)))
        lengths = costs.stretch_lengths()
        for length in (*lengths, min(lengths)):
            steps = _heaviest(sizes, job, length, rank)
            candidates = [sizes.cuts(step, rank, resources.stripes) for step in steps]
            cuts = min(candidates, key=lambda cuts: cuts[1])  # the smallest partitions
            needed = max(sizes.needed(step, rank, cuts[1]) for step in steps)
            if needed <= sizes.capacity.limit:
                break
        at_rest = max(sizes.capacity.memory - needed, 0) // 2
        return cls(Division(sizes, cuts, resources, at_rest), job, length, rank, steps)

    @property
    def stretches(self) -> int:
        return math.ceil(len(self.division.sizes.model.panel) / self.stretch_length)

    @property
    def state_bytes(self) -> int:
        return self.division.sizes.state_bytes(self.rank)

    @property
    def spacing(self) -> int:
        """Without a store, a smoother keeps all n forward states if they fit, and otherwise about 2√n."""
        room = min(self.division.at_rest, _KEEP_ALL) * max(self.division.sizes.capacity.threads, 1)
        return 1 if self.stretches * self.state_bytes <= room else max(math.isqrt(self.stretches), 1)

    def require(self) -> int:
        """The busiest process's bytes. The job is refused if they are too many."""
        sizes = self.division.sizes
        needed = max(sizes.require(step, self.rank, self.division.cuts[1]) for step in self.heaviest)
        if self.stretches == 1:
            return needed
        kept = self.stretches // self.spacing + self.spacing if self.job.kind == "smooth" else 0
        states = (2 + kept) * self.state_bytes // max(sizes.capacity.threads, 1)
        return needed + min(states, self.division.at_rest)

    def disk(self) -> int:
        """The bytes of moments and states that a store may hold at once."""
        moments = max(step.moments_bytes(self.division.sizes.shocks) for step in self.heaviest)
        if self.stretches == 1:
            states = 1 if self.job.kind == "filter" else 0
        else:
            states = 4 + self.stretches if self.job.kind == "smooth" else 4
        return 4 * moments + states * self.state_bytes

    def run(self, sink: ResultSink, progress: Progress) -> Notes:
        job = self.job
        sizes = self.division.sizes
        stored = sink.array_store is not None
        periods = len(sizes.model.panel)
        # A smoother of one stretch needs no state, and one that is asked for later can be computed then.
        has_states = job.kind == "filter" or self.stretches > 1
        final = has_states and (stored or self.state_bytes <= self.division.at_rest)

        def attempt() -> int:
            position = Position.restored(sink.latest_of(ALGORITHM), job, periods)
            begun = position.cursor
            if position.stretch_length is None:
                position.stretch_length = self.stretch_length
            schedule = JobSchedule(
                job=job,
                periods=periods,
                stretch_length=position.stretch_length,
                sharing=sizes.sharing,
                memory=sizes.moments_memory,
                reversible=sizes.model.state_equation.reversible,
                final=final,
                spacing=1 if stored else self.spacing,
            )
            coordinator = Coordinator(self.division, job, schedule, position, sink, progress)
            coordinator.run()
            if position.cursor != begun or not stored:
                coordinator.commit()
            return position.rank

        rank = self.division.resources.executor.retrying(attempt, sink, progress)
        if job.window:
            return {"method": "factor", "rebuilds": 0}
        if not final and self.stretches == 1:  # nothing was compressed
            rank = sizes.sharing.errors_in(periods)
        return {"tolerance": job.tolerance, "rank": rank}


def _heaviest(sizes: Sizes, job: Job, stretch_length: int, rank: int) -> list[FactorStep]:
    """Steps like those of the job that need most memory."""
    periods = len(sizes.model.panel)
    single = stretch_length >= periods
    smooths = job.kind == "smooth"
    target = None if job.window or (smooths and single) else FINAL
    rank = sizes.sharing.prior if single else max(rank, sizes.sharing.prior)
    stop = min(stretch_length, periods)
    if job.window:  # all full windows are alike
        stop = min(periods, 3 * job.window + 256)
    step = FactorStep("filter", 0, 0, stop, target=target, rank=rank, window=job.window)
    parts = list(split_to_fit(step, sizes.shocks, sizes.moments_memory))
    heaviest = [max(parts, key=lambda part: part.moments_bytes(sizes.shocks)), parts[-1]]
    if smooths and not single:
        heaviest.append(step._replace(kind="smooth", first=stop, opposite_rank=rank + sizes.sharing.steps))
    return heaviest


def plan(model: Model, job: Job, resources: Resources, sums: Sums | None = None) -> Plan:
    """With `sums`, the partitions deliver their parts of the sums' variances in place of the paths."""
    sizes = Sizes(model, resources.capacity(), sums)
    ranks = Ranks(sizes.sharing, size=0) if job.window else Ranks.of(sizes)
    costs = Costs(sizes, ranks, job)
    setup = FactorSetup.of(costs, resources)
    memory = setup.require()
    stripes = len(setup.division.cuts) - 1
    seconds = costs.of(setup.stretch_length).seconds(sizes.capacity.threads, stripes)
    return Plan(
        route=f"{_in_words(sizes.sharing)}, linear in G, {sizes.capacity.where}",
        run=setup.run,
        seconds=seconds,
        stripes=stripes,
        memory=memory,
        disk=setup.disk(),
        chunks=setup.division.cuts,
        band=setup.stretch_length if setup.stretches > 1 else None,
        remark=_remark(costs, stripes, seconds),
    )


def _in_words(sharing: Sharing) -> str:
    parts = []
    if sharing.factors or not any(sharing):
        parts.append(counted(sharing.factors, "common factor"))
    if sharing.steps:
        parts.append(f"a common drift of rank {sharing.steps}")
    if sharing.prior:
        parts.append(f"a common start of rank {sharing.prior}")
    return ", ".join(parts)


def _remark(costs: Costs, stripes: int, seconds: float) -> str:
    """The time expected, and where the state is large what a loose tolerance would make of it."""
    job = costs.job
    ranks = costs.ranks
    periods = len(costs.sizes.model.panel)
    remark = f"Expect {roughly(seconds)}"
    if not ranks.spectra:
        return remark
    rank = round(ranks.at_end(periods, job.tolerance))
    most = ranks.sharing.errors_in(periods)
    incompressible = 2 * rank >= min(most, ranks.size)
    if incompressible:
        remark += f": the state does not compress at tolerance={job.tolerance:g}, but keeps"
    else:
        remark += f": at tolerance={job.tolerance:g} the state keeps"
    remark += f" about {rank:,} of {most:,} shared columns"
    if job.tolerance < _LOOSE:
        loose = replace(costs, job=replace(job, tolerance=_LOOSE))
        quicker = loose.of(loose.stretch_lengths()[0]).seconds(costs.sizes.capacity.threads, stripes)
        if incompressible or 2 * quicker < seconds:
            remark += f". With tolerance=1e-2, expect {roughly(min(quicker, seconds))}"
    return remark
