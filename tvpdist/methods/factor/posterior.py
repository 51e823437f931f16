"""What a job on a factor covariance says about β in one period."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import require
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.state_at import state_at
from tvpdist.methods.factor import local
from tvpdist.methods.factor.batch import Maps, RegressionBatch, batches, readouts, responses
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.coupled import Scores
from tvpdist.methods.factor.route import Division
from tvpdist.methods.factor.schedule import Leg, moments_bytes
from tvpdist.methods.protocol import Job, Model
from tvpdist.parallel.executor import Resources
from tvpdist.parallel.passes import PartitionLoop, PassProgress
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink


class _Question(NamedTuple):
    """β in the period `at`, given the periods of the leg."""

    leg: Leg
    at: int
    scores: Scores


class _Belief(NamedTuple):
    """For regressions of one width: target = R β + own v + common u, with u shared by all."""

    equations: Ints
    columns: Ints
    designs: Floats
    targets: Floats
    own: Floats
    common: Floats

    def coefficients(self) -> Floats:
        return readouts(self.designs, np.zeros_like(self.targets))[:, :-1]


def _believe(batch: RegressionBatch, at: int, scores: Scores) -> _Belief:
    """Merge the forward state of period `at` with the backward state of the next."""
    count, periods, k = batch.x.shape
    earlier, later = batch.during(slice(at + 1)), batch.during(slice(at + 1, None)).reversed()
    sweeps = earlier.sweep(), later.sweep()
    forward, backward = Maps(earlier, sweeps[0]), Maps(later, sweeps[1])
    forward.skip(at + 1)
    backward.skip(periods - at - 1)
    both = np.zeros((count, 2 * k, periods + 1))
    both[:, :k, : at + 2] = forward.targets()
    both[:, k:, np.r_[0, periods : at + 1 : -1]] = backward.targets()
    state, next_state = (sweep.states.at(slice(-1, None)) for sweep in sweeps)
    maps = batch.join(state, next_state)[:, 0] @ both
    common = scores.whiten(responses(maps, batch.loadings, periods, Buffers()), batch.buffers).reshape(
        count, k, len(scores.mean)
    )
    targets = scores.discount(maps, batch.loadings)
    return _Belief(batch.equations, batch.columns, state.designs[:, 0], targets, state.roots[:, 0], common)


def _beliefs(partition: local.Partition, question: _Question) -> Iterator[_Belief]:
    leg = question.leg
    for batch in batches(partition.model, slice(leg.start, leg.stop), partition.memory):
        belief = _believe(batch, question.at - leg.start, question.scores)
        yield belief._replace(
            equations=belief.equations + partition.equation, columns=belief.columns + partition.coefficient
        )


def _marginals(partition: local.Partition, question: _Question) -> list[_Belief]:
    """Beliefs that hold for each regression alone, and so take only k × k numbers."""
    marginals = []
    for belief in _beliefs(partition, question):
        columns = np.concatenate([belief.own, belief.common], axis=2)
        root = np.asarray(np.linalg.qr(columns.transpose(0, 2, 1), mode="r"))
        marginals.append(belief._replace(own=root.transpose(0, 2, 1), common=np.empty(0)))
    return marginals


class FactorPosterior:
    """Each answer takes a pass over the data, made when it is first asked for."""

    def __init__(self, model: Model, job: Job, at: int, resources: Resources) -> None:
        stop = len(model.panel) if job.kind == "smooth" else at + 1
        leg, division = Leg(max(0, stop - (job.window or stop)), stop, stop), Division.of(model, resources)
        division.require(moments_bytes([leg], division.factors), leg.stop - leg.start)
        self._division, self._leg, self._at, self._resources = division, leg, at, resources
        self._job, self._layout = job, model.panel.layout

    def dense(self) -> DensePosterior:
        return state_at(self._division.model, self._job, self._at)

    def estimates(self) -> tuple[Floats, Floats]:
        params, bse = np.empty((2, self._layout.offsets[-1]))
        for belief in self._marginals:
            rows = belief.coefficients()
            params[belief.columns] = np.einsum("ijk,ik->ij", rows, belief.targets)
            bse[belief.columns] = np.linalg.norm(rows @ belief.own, axis=2)
        return params, bse

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, len(x), len(self._layout.widths)))
        for belief in self._marginals:
            for step, row in enumerate(x):
                weights = readouts(belief.designs, row[belief.columns])[:, -1:]
                mean[step, belief.equations] = np.einsum("ijk,ik->i", weights, belief.targets)
                variance[step, belief.equations] = np.square(weights @ belief.own).sum(axis=(1, 2))
        return mean, variance

    def covariance(self, equation: int | None = None) -> Floats:
        """Of all K coefficients, or of those of the equation at this position."""
        count, size = len(self._layout.widths), int(self._layout.offsets[-1])
        cuts: tuple[int, ...] = self._division.cuts
        order = (self._leg.stop - self._leg.start) * self._division.factors
        if equation is None:
            require(
                8 * size * (size + order),
                self._resources.memory,
                f"the {size:,} × {size:,} covariance of all coefficients",
                "ask for one equation's block",
            )
        else:
            cuts = (equation % count, equation % count + 1)
        first, last = self._layout.offsets[[cuts[0], cuts[-1]]]
        common, blocks = np.empty((last - first, order)), []
        for span in PassProgress().remaining(cuts):
            for belief in _beliefs(self._division.partition(span), self._question):
                rows, columns = belief.coefficients(), belief.columns - first
                common[columns] = rows @ belief.common
                blocks.append((columns, rows @ belief.own))
        covariance = common @ common.T
        for columns, root in blocks:
            covariance[columns[:, :, None], columns[:, None, :]] += root @ root.transpose(0, 2, 1)
        unknown = np.isnan(covariance.diagonal())
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    @cached_property
    def _question(self) -> _Question:
        division, state = self._division, PassProgress()
        driver = PartitionLoop(
            division.cuts,
            division.partition,
            self._resources.executor.usable(),
            ResultSink({}),
            Progress(False),
        )
        driver.visit(state, local.reduce, [self._leg], {}, 0)
        return _Question(self._leg, self._at, division.solve([self._leg], state)[1][0][0])

    @cached_property
    def _marginals(self) -> list[_Belief]:
        tasks = (
            (span, self._division.partition(span)) for span in PassProgress().remaining(self._division.cuts)
        )
        results = self._resources.executor.usable().completed(_marginals, tasks, self._question)
        return [belief for result in results if result is not None for belief in result[1]]
