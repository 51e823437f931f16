"""Three families of variances, each to be split among the equations: of the start, the drift and the errors.

The own filters gave each member of a family a variance. The members of a group, such as the steps of all
coefficients of one name, divide theirs with the same three weights:

    own          independent across equations
    common       one variable that all equations share
    patterned    correlated across equations as their one-step errors are
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.bayes.drift import totals
from tvpdist.estimation.bayes.start import FEWEST_EQUATIONS, OTHER_UNITS, WIDE
from tvpdist.estimation.roles import Roles
from tvpdist.estimation.terms import Terms
from tvpdist.panel.layout import Layout

OWN, COMMON, PATTERNED = range(3)


class Split(NamedTuple):
    """How a family is split."""

    weights: Floats  # (groups, 3)
    #: At 0 a common variable moves each equation in proportion to its errors' size, and at 1 all alike.
    evenness: float


class Parts(NamedTuple):
    """For each member of a family."""

    own_variance: Floats
    common_loading: Floats
    patterned_deviation: Floats


@dataclass(frozen=True)
class Family:
    """One entry for each member: a coefficient's term, or an equation's error."""

    variance: Floats
    #: -1 for a member that is like no other, and keeps its variance.
    group: Ints
    #: Members share variables only with their namesakes.
    name: Ints
    #: On the common variable, if that had all the weight.
    loading: Floats
    #: The derivative of the loading's logarithm by the evenness.
    elasticity: Floats

    def select(self, members: slice | Ints) -> "Family":
        return Family(*(getattr(self, field.name)[members] for field in fields(self)))

    def parts(self, split: Split) -> Parts:
        weights = np.vstack([split.weights, [1.0, 0.0, 0.0]])[self.group]
        loading = self.loading * np.exp(split.evenness * self.elasticity)
        return Parts(
            own_variance=weights[:, OWN] * self.variance,
            common_loading=np.sqrt(weights[:, COMMON]) * loading,
            patterned_deviation=np.sqrt(weights[:, PATTERNED] * self.variance),
        )


class Families(NamedTuple):
    start: Family
    drift: Family
    #: In units of each equation's error deviation.
    errors: Family


def families_of(terms: Terms, layout: Layout, deviations: Floats, usable: Flags, scalar: bool) -> Families:
    """`deviations` are those of the errors, and only `usable` equations share anything.

    The waves of a season are one group, and with a `scalar` drift so are the steps of all own regressors.
    """
    names = np.asarray(layout.columns.codes[1], np.int64)
    roles = Roles.of(layout)
    groups = np.where(roles.season >= 0, names.max() + 1 + roles.season, names)
    relative = deviations / np.median(deviations[usable])
    # Beyond this range an equation has other units, and its loadings are in proportion whatever the evenness.
    elasticity = -np.log(relative.clip(1 / OTHER_UNITS, OTHER_UNITS))
    ones = np.ones(len(usable))
    errors = Family(ones, np.where(usable, 0, -1), np.zeros(len(usable), np.int64), ones, elasticity)

    owners = np.repeat(np.arange(len(usable)), layout.widths)
    pooled = usable[owners] & (terms.pooled > 0)
    alike = _among_enough(pooled, names)
    # The common start is vague: it only says that the mean across equations is not known.
    vague = WIDE * _typical(terms.unit**2, names, alike) + _typical(terms.start_variance, names, alike)
    start = Family(
        terms.start_variance, _numbered(groups, alike), names, np.sqrt(vague) * alike, np.zeros(len(names))
    )

    # A slope means the same in every equation, but a level may move by more where y itself is larger.
    level = moving_levels(terms, layout) | roles.slope
    if layout.components.reverting:
        pooled[layout.places.reverting] = pooled[layout.places.means]
    if scalar:
        groups[~roles.slope & (roles.season < 0)] = names[0]
    moving = _among_enough((pooled | (level & usable[owners])) & (terms.step_variance > 0), names)
    size = np.where(level, relative[owners], 1.0)
    # Together the equations show far quicker and smaller moves than each does alone. So that the own filters
    # found next to no drift says little against a common one.
    steps = np.maximum(terms.step_variance, terms.visible_step)
    loading = size * np.sqrt(_typical(steps / size**2, names, moving)) * moving
    drift = Family(terms.step_variance, _numbered(groups, moving), names, loading, elasticity[owners] * level)
    return Families(start, drift, errors)


def moving_levels(terms: Terms, layout: Layout) -> Flags:
    """The intercepts, and where one reverts, its deviation."""
    level = (terms.intercepts(layout) == np.arange(len(terms.unit))) & (terms.intercept_place >= 0)
    if layout.components.reverting:
        level[layout.places.reverting] = level[layout.places.means]
    return level


def _among_enough(chosen: Flags, names: Ints) -> Flags:
    return chosen & (np.bincount(names, chosen)[names] >= FEWEST_EQUATIONS)


def _typical(values: Floats, labels: Ints, chosen: Flags) -> Floats:
    """For each member, the geometric mean of the `chosen` values with its label."""
    count = int(labels.max()) + 1
    sums = totals(np.log(values[chosen]), labels[chosen], count)
    return np.exp(sums / np.bincount(labels[chosen], minlength=count).clip(1))[labels]


def _numbered(labels: Ints, chosen: Flags) -> Ints:
    """The labels of the `chosen` as 0, 1, 2 and so on, and -1 for the rest."""
    numbers = np.full(len(labels), -1)
    numbers[chosen] = np.unique(labels[chosen], return_inverse=True)[1]
    return numbers
