"""The equations and periods on which the joint filter runs, and their covariances for any split."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.roles import Roles, with_deviations
from tvpdist.estimation.shared.families import Families, Family, Split
from tvpdist.estimation.shared.patterns import Patterns
from tvpdist.estimation.shared.scores import Covariances, Losses, Period, Transition, derivatives, run_filter
from tvpdist.estimation.terms import Terms, coefficient_loadings
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel

#: A pass of the filter costs in proportion to periods × coefficients². This much takes some 0.03 s.
_WORK = 3e6
#: The bounds on the number of equations that the work allows.
_FEWEST = 8
_MOST = 64
#: A longer panel is scored on stretches of `_STRETCH_LENGTH` periods that are spread over all of it.
_PERIODS = 300
_STRETCH_LENGTH = 25


def equations_for(observed: Ints, usable: Flags) -> Ints:
    """The usable equations in a fixed random order, those with few observations last."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(usable))
    sparse = observed[order] < np.median(observed[order]) / 2
    return order[np.argsort(sparse, kind="stable")]


def affordable(layout: Layout, periods: int) -> int:
    """The number of equations that the joint filter takes."""
    coefficients = np.sqrt(_WORK / min(periods, _PERIODS))
    return int(np.clip(coefficients / layout.widths.mean(), _FEWEST, _MOST))


class Gradient(NamedTuple):
    """The derivatives of the loss by a `Split`: by the logarithms of its weights, and by its evenness."""

    weights: Floats
    evenness: float


class SampledFamily:
    """A family's members in the sample. `owners` are their equations, and `pattern` is among those."""

    def __init__(self, family: Family, owners: Ints, pattern: Floats) -> None:
        self.family = family
        self.namesakes = family.name[:, None] == family.name
        self.pattern = pattern[:, owners[:, None], owners] * self.namesakes

    def covariance(self, split: Split) -> Floats:
        """One for each fold of the pattern."""
        own, common, patterned = self.family.parts(split)
        shared = np.outer(common, common) * self.namesakes
        return np.diag(own) + shared + self.pattern * np.outer(patterned, patterned)

    def gradient(self, split: Split, by_covariance: Floats) -> Gradient:
        own, common, patterned = self.family.parts(split)
        summed = by_covariance.sum(axis=0)
        by_own = summed.diagonal() * own
        by_common = common * ((summed * self.namesakes) @ common)
        by_patterned = patterned * ((by_covariance * self.pattern).sum(axis=0) @ patterned)
        by_weights = np.zeros((len(split.weights) + 1, 3))
        np.add.at(by_weights, self.family.group, np.column_stack([by_own, by_common, by_patterned]))
        return Gradient(by_weights[:-1], 2 * float(by_common @ self.family.elasticity))


class JointSample:
    """Some equations as one state-space model, whose state is their terms less the start's mean."""

    def __init__(
        self,
        periods: list[Period],
        layout: Layout,
        terms: Terms,
        families: Families,
        patterns: Patterns,
        persistence: Floats,
    ) -> None:
        self.periods = periods
        roles = Roles.of(layout)
        reverting = np.flatnonzero(roles.deviation)
        self.transition = Transition(
            targets=np.r_[np.flatnonzero(roles.level), reverting],
            sources=np.r_[np.flatnonzero(roles.slope), reverting],
            gains=np.r_[np.ones(roles.slope.sum()), persistence[reverting] - 1],
        )
        equations = np.arange(len(layout.widths))
        owners = np.repeat(equations, layout.widths)
        self.families = (
            SampledFamily(families.start, owners, patterns.leading.mean(axis=0, keepdims=True)),
            SampledFamily(families.drift, owners, patterns.leading),
            SampledFamily(families.errors, equations, patterns.whole),
        )
        vague = families.start.loading
        self.common_start = np.outer(vague, vague) * self.families[0].namesakes
        #: How a step of each term moves the state. It differs from the identity where an intercept is held.
        self.steps = None
        shear = terms.step_pivot - terms.start_pivot
        if shear.any():
            self.steps = coefficient_loadings(np.eye(len(shear)), shear, terms.intercepts(layout))

    def losses(self, splits: Sequence[Split]) -> Losses:
        return run_filter(self.periods, self.transition, self._model(splits))[0]

    def loss_and_gradients(self, splits: Sequence[Split]) -> tuple[float, list[Gradient]]:
        """The blended loss, and its derivatives by each split; none if it is infinite."""
        model = self._model(splits)
        losses, updates = run_filter(self.periods, self.transition, model)
        if not np.isfinite(losses.blended):
            return np.inf, []
        by_start, by_drift, by_errors = derivatives(self.periods, self.transition, model, updates)
        if self.steps is not None:
            by_drift = self.steps.T @ by_drift @ self.steps
        by_family = zip(self.families, splits, (by_start[None], by_drift, by_errors), strict=True)
        return losses.blended, [family.gradient(split, by) for family, split, by in by_family]

    def _model(self, splits: Sequence[Split]) -> Covariances:
        start, drift, errors = map(SampledFamily.covariance, self.families, splits)
        if self.steps is not None:
            drift = self.steps @ drift @ self.steps.T
        return Covariances(start[0] + self.common_start, drift, errors)


def scored_periods(panel: Panel, terms: Terms, mean: Floats, deviations: Floats, folds: Ints) -> list[Period]:
    """The data less the start's `mean`, over the errors' `deviations` (T, n)."""
    layout = panel.layout
    y, x = panel.read()
    x = np.nan_to_num(x)
    membership = np.repeat(np.eye(len(layout.widths)), layout.widths, axis=1)
    roles = Roles.of(layout)
    expected = np.tile(mean, (len(y), 1))
    expected[:, roles.level] += np.outer(np.arange(len(y)), mean[roles.slope])
    y = (y - (x * expected) @ membership.T) / deviations
    x = with_deviations(x, layout)
    z = (x + terms.start_pivot * x[:, terms.intercepts(layout)]) / (deviations @ membership)
    periods = []
    previous = 0
    for t in _thinned(np.flatnonzero(np.isfinite(y).any(axis=1))).tolist():
        seen = np.flatnonzero(np.isfinite(y[t]))
        periods.append(Period(t - previous, int(folds[t]), seen, y[t, seen], membership[seen] * z[t]))
        previous = t
    return periods


def _thinned(times: Ints) -> Ints:
    if len(times) <= _PERIODS:
        return times
    firsts = np.linspace(0, len(times) - _STRETCH_LENGTH, _PERIODS // _STRETCH_LENGTH).astype(np.int64)
    return times[(firsts[:, None] + np.arange(_STRETCH_LENGTH)).ravel()]
