"""What the estimator is asked for, and what it learns that all equations have in common."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.bayes import minnesota
from tvpdist.estimation.bayes.centred import Centred
from tvpdist.estimation.bayes.minnesota import Minnesota
from tvpdist.estimation.partitions import EstimationTask


class Volatility(NamedTuple):
    """The error variance blends a quick and a slow mean of past squared errors. A decay of 1 holds it."""

    decay: float = 1.0
    slow_decay: float = 1.0
    slow_weight: float = 0.0


@dataclass(frozen=True)
class BayesTask(EstimationTask):
    #: (K,): a number for each coefficient's name, the same throughout the panel.
    names: Ints
    minnesota: Minnesota | None
    #: None to choose it.
    volatility: Volatility | None
    #: At how many values of a ratio the likelihood is found.
    nodes: int
    #: Whether a second stage will find what the equations share.
    shared: bool = field(default=False, kw_only=True)
    #: The number of standard deviations beyond which a value loses weight.
    outliers: float | None = field(default=None, kw_only=True)
    #: As in `Choices`.
    pools_variances: bool = field(default=True, kw_only=True)

    def select(self, equations: slice | Ints) -> Self:
        columns = self.panel.layout.columns_of(equations)
        prior = None if self.minnesota is None else self.minnesota.select(columns)
        return replace(super().select(equations), names=self.names[columns], minnesota=prior)


class Population(NamedTuple):
    """What the equations have in common. The fields' names are keys of the store.

    Arrays by name have one more entry, for names that the sample lacks.
    """

    names: Ints  # the numbers of the sample's names, sorted
    x_units: Floats  # (2, names + 1): a regressor's typical centre and size
    y_units: Floats  # (2,): the same of y
    errors: Floats  # (2,): the mean and variance of log σ²
    volatility: Floats  # (3,): a `Volatility`
    drift: Floats  # (names + 1, grid): the prior of a ratio
    #: (names + 1,): by how much the best common ratio raises the log-likelihood above that of no drift.
    evidence: Floats
    section: Floats  # (4, names + 1): a `CrossSection`
    tightness: Floats  # (2,): of a VAR's Minnesota start, for own lags and for the others
    #: Of the errors' Student t; infinite if they are normal.
    degrees_of_freedom: Floats = np.array(np.inf)
    #: (names + 1, grid): the prior of a persistence, if any coefficient reverts.
    persistence: Floats = np.empty(0)


def first_population(task: BayesTask, data: Centred) -> Population:
    """The typical units, and nothing learnt yet."""
    known, names = np.unique(task.names, return_inverse=True)
    # Short series have a say only where there are no others.
    usable = data.visible & ~data.short[data.owners]
    usable |= data.visible & (np.bincount(names, usable)[names] == 0)
    x_units = np.array([_medians(part[usable], names[usable], len(known) + 1) for part in data.x_units])
    sized = data.y_units.size > 0
    sized &= ~data.short | data.short[sized].all()
    y_units = np.array([0.0, 1.0])
    if sized.any():
        y_units = np.array([np.median(part[sized]) for part in data.y_units])
    return Population(
        names=known,
        x_units=x_units,
        y_units=y_units,
        errors=np.array([0.0, np.inf]),
        volatility=np.array(task.volatility or Volatility()),
        drift=np.empty(0),
        evidence=np.zeros(len(known) + 1),
        section=np.full((4, len(known) + 1), np.nan),
        tightness=np.array(minnesota.FIRST_TIGHTNESS),
    )


def _medians(values: Floats, groups: Ints, count: int) -> Floats:
    """The lower median of each group, or NaN."""
    sizes = np.bincount(groups, minlength=count)
    ordered = np.r_[values[np.lexsort((values, groups))], np.nan]
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)]
