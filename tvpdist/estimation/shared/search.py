"""The splits with the best score under weak priors, less every part for which the data do not speak.

A group's weights are exp(total) × softmax(0, common, patterned). The own filters already fit each equation's
variance as a whole, so the totals are known to be near zero, and it is the shares that are uncertain.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.shared.families import COMMON, OWN, PATTERNED, Split
from tvpdist.estimation.shared.sample import JointSample
from tvpdist.estimation.shared.scores import Losses

START, DRIFT, ERRORS = range(3)
#: The normal priors of a group's total and of its two log odds, and that of a family's evenness.
_MEANS = np.array([0.0, -1.5, -1.5])
_DEVIATIONS = np.array([1.0, 3.0, 3.0])
_EVENNESS = (0.5, 0.5)
#: A part stays if it raises the joint log-likelihood by this much, as chance does once in 40 times.
_EVIDENCE = 2.0
#: A part whose loss costs less than this is judged after so many passes of a new search without it.
_DECISIVE = 20.0
_BRIEF_PASSES = 10
#: The variance of a logarithm is cut here, since the mean would otherwise rest on the prior's tail alone.
_LARGEST_LOG_VARIANCE = 1.0
#: The search ends within about this share of a standard error of the optimum, or after this many passes.
_TOLERANCE = 0.1
_PASSES = 60


class Point(NamedTuple):
    """The groups of all three families, one after another."""

    logs: Floats  # (groups, 3): the total and the two log odds
    evenness: Floats  # (3,)
    #: (groups, 3): the common and patterned parts that may have weight.
    present: Flags

    @property
    def shares(self) -> Floats:
        odds = np.exp(self.logs) * self.present
        odds[:, OWN] = 1.0
        return odds / odds.sum(axis=1, keepdims=True)

    def with_common_times(self, group: int, factor: float) -> "Point":
        """The group's other weights stay as they are."""
        logs = self.logs.copy()
        logs[group, OWN] += np.log1p(self.shares[group, COMMON] * (factor - 1))
        logs[group, COMMON] += np.log(factor)
        return self._replace(logs=logs)


class Scored(NamedTuple):
    point: Point
    losses: Losses


class Search:
    """`allowed` holds, for each family, the parts (groups, 3) that may have weight."""

    def __init__(self, sample: JointSample, allowed: Sequence[Flags]) -> None:
        self.sample = sample
        self.family = np.repeat(np.arange(3), [len(parts) for parts in allowed])
        logs = np.tile(_MEANS, (len(self.family), 1))
        self.first = Point(logs, np.full(3, _EVENNESS[0]), np.vstack(allowed))

    def splits(self, point: Point) -> list[Split]:
        weights = np.exp(point.logs[:, :1]) * point.shares
        return [Split(weights[self.family == family], point.evenness[family]) for family in range(3)]

    def best(self, keep_pattern: bool) -> Point:
        """With `keep_pattern` the errors keep their patterned part, whatever the evidence."""
        full = self._scored(self._minimised(self.first))
        if not np.isfinite(full.losses.blended):
            return self._unshared()
        # The parts that cost a job the most are tried first.
        pruned = self._pruned(full, self.family == DRIFT, PATTERNED)
        if not keep_pattern:
            pruned = self._pruned(pruned, self.family == ERRORS, PATTERNED)
        for group in np.flatnonzero(self.family == DRIFT)[::-1]:
            pruned = self._pruned(pruned, np.arange(len(self.family)) == group, COMMON)
        pruned = self._pruned(pruned, self.family == ERRORS, COMMON)
        # Equations whose errors move together often have like coefficients, as the stocks of one industry do.
        # Without a patterned start a job would take that likeness for sampling error, and shrink it away.
        if not pruned.point.present[self.family == ERRORS, PATTERNED].any():
            pruned = self._pruned(pruned, self.family == START, PATTERNED)
        if not pruned.point.present.any():
            return self._unshared()
        if pruned is not full:
            pruned = self._scored(self._minimised(pruned.point))
        return self._with_mean_drifts(pruned)

    def _with_mean_drifts(self, mode: Scored) -> Point:
        """Raise each common drift from the mode of its logarithm to its posterior mean.

        However many equations there are, one common walk is a single series, and leaves its variance
        uncertain. Bands at the mode are then too narrow. The joint loss's curvature says how uncertain.
        """
        point = mode.point
        for group in np.flatnonzero((self.family == DRIFT) & point.present[:, COMMON]).tolist():
            sides = [self._scored(mode.point.with_common_times(group, np.exp(step))) for step in (-1.0, 1.0)]
            curvature = sum(side.losses.joint - mode.losses.joint for side in sides)
            variance = 1 / max(curvature, 1 / _LARGEST_LOG_VARIANCE)
            point = point.with_common_times(group, np.exp(variance / 2))
        return point

    def _pruned(self, present: Scored, groups: Flags, part: int) -> Scored:
        """The point without this part of these groups, unless the data speak for it."""
        parts = np.outer(groups, np.arange(3) == part) & present.point.present
        if not parts.any():
            return present

        def evidence(simpler: Scored) -> float:
            return simpler.losses.joint - present.losses.joint

        tried = []
        for point in self._without(present.point, parts):
            tried.append(self._scored(point))
            if evidence(tried[-1]) < _EVIDENCE:
                return tried[-1]
        simpler = min(tried, key=evidence)
        if evidence(simpler) < _DECISIVE:
            # Other parts may yet do the same work, as a common drift can that of a common shock.
            simpler = self._scored(self._minimised(simpler.point, _BRIEF_PASSES))
        return simpler if evidence(simpler) < _EVIDENCE else present

    def _unshared(self) -> Point:
        """The own filters' estimate, which rests on all equations and not only on the sample."""
        return self.first._replace(present=np.zeros_like(self.first.present))

    def _scored(self, point: Point) -> Scored:
        return Scored(point, self.sample.losses(self.splits(point)))

    def _without(self, point: Point, parts: Flags) -> Iterator[Point]:
        """Two points that lack these parts. Only in the first do the own parts take over their weight.

        Either way, what a pattern has in common goes to the common part.
        """
        shares = point.shares
        for family, sampled in enumerate(self.sample.families):
            pattern = sampled.pattern.mean(axis=0)
            pairs = sampled.namesakes.sum() - len(pattern)
            mean_correlation = max(pattern.sum() - pattern.trace(), 0.0) / max(pairs, 1)
            rows = (self.family == family) & parts[:, PATTERNED]
            to_common = mean_correlation * shares[rows, PATTERNED] * point.present[rows, COMMON]
            shares[rows, COMMON] += to_common
            shares[rows, PATTERNED] -= to_common
        present = point.present & ~parts
        freed = (shares * parts).sum(axis=1)
        for own in (shares[:, OWN] + freed, shares[:, OWN]):
            logs = np.log(shares / own[:, None], out=self.first.logs.copy(), where=present)
            logs[:, OWN] = point.logs[:, OWN] + np.log(own + (shares * present).sum(axis=1))
            yield Point(logs, point.evenness, present)

    def _minimised(self, start: Point, passes: int = _PASSES) -> Point:
        prior_means = _flat(self.first.logs, self.first.evenness)
        prior_deviations = _flat(np.tile(_DEVIATIONS, (len(self.family), 1)), np.full(3, _EVENNESS[1]))
        origin = _flat(start.logs, start.evenness)
        units = np.minimum(self._standard_errors(), prior_deviations)

        def point_at(values: Floats) -> Point:
            return Point(values[:-3].reshape(-1, 3), values[-3:], start.present)

        def objective(steps: Floats) -> tuple[float, Floats]:
            values = origin + units * steps
            loss, gradient = self._loss_and_gradient(point_at(values))
            distances = (values - prior_means) / prior_deviations
            return loss + float(distances @ distances) / 2, units * (gradient + distances / prior_deviations)

        options = {"gtol": _TOLERANCE, "ftol": 0.0, "maxfun": passes, "maxcor": 30}
        reach = 10 * prior_deviations / units
        bounds = np.column_stack([-reach, reach])
        found = minimize(objective, 0 * origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return point_at(origin + units * found.x)

    def _loss_and_gradient(self, point: Point) -> tuple[float, Floats]:
        loss, gradients = self.sample.loss_and_gradients(self.splits(point))
        if not gradients:
            return 1e100, np.zeros(point.logs.size + 3)
        by_weights = np.vstack([family.weights for family in gradients])
        by_total = by_weights.sum(axis=1)
        by_logs = by_weights - point.shares * by_total[:, None]
        by_logs[:, OWN] = by_total
        return loss, _flat(by_logs, np.array([family.evenness for family in gradients]))

    def _standard_errors(self) -> Floats:
        """Rough ones, which serve only to give the search a natural scale."""
        periods = len(self.sample.periods)
        values = sum(len(period.y) for period in self.sample.periods)
        equations = values / periods
        by_family = np.array(
            [
                [3 / np.sqrt(equations), 1.0, 1.0],
                [5 / np.sqrt(equations * np.sqrt(periods)), 1.0, 1.0],
                [3 / np.sqrt(values), 4 / np.sqrt(periods), 4 / np.sqrt(periods)],
            ]
        )
        return _flat(by_family[self.family], np.full(3, 0.3))


def _flat(logs: Floats, evenness: Floats) -> Floats:
    return np.concatenate([logs.ravel(), evenness])
