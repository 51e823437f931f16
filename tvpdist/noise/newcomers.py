"""A noise and a prior for further series, with no new estimation.

A newcomer is given a typical error variance and drift, and a start in the first period that drifts to the
population's distribution by the period in which it joins. The result is an ordinary model in which it has
been unobserved so far. So every route takes it, and nothing changes for the others until it is observed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.errors import InputError
from tvpdist.noise.checks import checked, checked_start
from tvpdist.noise.common import CommonRoot
from tvpdist.noise.factors import FactorCovariance, error_variances
from tvpdist.noise.forms import Blocks, read_blocks
from tvpdist.noise.given import Noise, noise_of, record_of
from tvpdist.noise.learnt import LearntStart
from tvpdist.noise.names import Names
from tvpdist.noise.outliers import SeriesKind
from tvpdist.noise.persistence import Persistence
from tvpdist.noise.placing import kinds_in_order, scale_in_order
from tvpdist.noise.population import leading_to, population_of, typical
from tvpdist.noise.prior import Prior
from tvpdist.noise.record import NoiseRecord, read_sigma
from tvpdist.noise.state_equation import StateEquation
from tvpdist.panel.layout import Label, Layout


class _Entry(NamedTuple):
    """One newcomer's start and drift. The start has zeros for the coefficients that are diffuse."""

    mean: Floats
    covariance: Floats
    diffuse: Flags
    drift: Floats


@dataclass(frozen=True, eq=False)
class Newcomers:
    """The equations that `layout` has after the `known` ones. Each has the regressors of some known ones."""

    known: Layout
    layout: Layout
    #: The period in which each joins.
    periods: Ints
    #: For each, the estimates and standard errors (K,) of the known equations before it joins, if any.
    estimates: list[tuple[Floats, Floats] | None]

    def admitted(self, noise: Noise, prior: Prior | None) -> tuple[Noise, Prior | None]:
        """The noise and the prior for the whole `layout`."""
        if record_of(noise).constraints is not None:
            raise InputError(
                "no series can join a model with constraints; constrain a model of all the series"
            )
        record, entries = self._widened(record_of(noise))
        if prior is not None or record.start is None:
            prior = self._prior(prior, entries)
        return noise_of(record), prior

    @cached_property
    def _designs(self) -> list[tuple[Label, ...]]:
        return list(self.layout.regressors[len(self.known.equations) :])

    @cached_property
    def _peers(self) -> dict[tuple[Label, ...], Ints]:
        """For each design, the columns (equations, k) of the known equations that have it."""
        peers = {}
        for design in set(self._designs):
            alike = [names == design for names in self.known.regressors]
            peers[design] = self.known.offsets[:-1][alike, None] + np.arange(len(design))
        return peers

    def _widened(self, record: NoiseRecord) -> tuple[NoiseRecord, list[_Entry]]:
        unscaled = noise_of(record.with_scale(None))
        covariances = checked(unscaled, self.known, None)
        equation = covariances.state_equation
        start = checked_start(unscaled, self.known)
        entries = self._entries(equation, start)
        count = len(entries)
        scale = scale_in_order(record, self.known)
        if scale is not None and scale.ndim == 2:
            scale = np.pad(scale, ((0, 0), (0, count)), constant_values=1.0)
        kinds = np.full(len(self.layout.equations), float(SeriesKind.JOINED))
        known_kinds = kinds_in_order(record, self.known)
        kinds[:-count] = SeriesKind.ORDINARY if known_kinds is None else known_kinds
        sigma = _wider_sigma(covariances.sigma, count, correlated=record.dynamics.correlation_decay == 1)
        widened = replace(
            record.with_scale(scale),
            names=Names.of(self.layout),
            sigma=read_sigma(sigma),
            drift=self._blocks(equation.drift_blocks, equation.drift_full, [own.drift for own in entries]),
            drift_by_equation=False,
            ratios=None,
            common_drift=self._unshared(equation.common_drift),
            persistence=None if record.persistence is None else self._persistence(equation),
            start=None if start is None else self._learnt_start(start, entries),
            pilot=None if record.pilot is None else self._widened(record.pilot)[0],
            series_kinds=kinds if record.outliers is not None else None,
        )
        return widened, entries

    def _entries(self, equation: StateEquation, start: Prior | None) -> list[_Entry]:
        typical_entries = {
            design: _typical_entry(equation, start, own) for design, own in self._peers.items()
        }
        keys = list(zip(self._designs, self.periods.tolist(), strict=True))
        entries = {}
        for (design, period), estimates in dict(zip(keys, self.estimates, strict=True)).items():
            entry = typical_entries[design]
            if estimates is not None:
                entry = _with_population(entry, equation, self._peers[design], estimates, period)
            entries[design, period] = entry
        return [entries[key] for key in keys]

    def _blocks(self, blocks: Floats, full: Floats | None, new: list[Floats]) -> Blocks:
        """A covariance of the known coefficients and then the newcomers' blocks, as a record holds it."""
        if full is not None:
            return read_blocks(_diagonal([full, *new]), "the covariance")
        rows = np.split(blocks, self.known.offsets[1:-1])
        return read_blocks([*(own[:, : len(own)] for own in rows), *new], "the covariance")

    def _unshared(self, root: Floats | None) -> CommonRoot | None:
        """Newcomers take no part in what the equations share: a state does not hold the steps so far."""
        if root is None:
            return None
        return CommonRoot(np.pad(root, ((0, self.layout.offsets[-1] - len(root)), (0, 0))))

    def _persistence(self, equation: StateEquation) -> Persistence:
        """A newcomer has the median of its peers' φ, which lies on the transition's diagonal."""
        assert equation.transition is not None
        diagonal = equation.transition[np.arange(self.known.offsets[-1]), self.known.within]
        medians = {design: np.median(diagonal[columns], axis=0) for design, columns in self._peers.items()}
        diagonal = np.concatenate([diagonal, *(medians[design] for design in self._designs)])
        return Persistence.of(diagonal[self.layout.places.reverting], self.layout)

    def _learnt_start(self, start: Prior, entries: list[_Entry]) -> LearntStart:
        mean = np.concatenate([start.mean, *(entry.mean for entry in entries)])
        covariance = self._blocks(start.blocks, start.full, [entry.covariance for entry in entries])
        return LearntStart(mean, covariance, self._unshared(start.common))

    def _prior(self, prior: Prior | None, entries: list[_Entry]) -> Prior | None:
        """Equations that had no prior stay diffuse."""
        prior = prior or Prior.blank(self.known.offsets)
        known_diffuse = np.zeros(len(prior.mean), bool) if prior.diffuse is None else prior.diffuse
        diffuse = np.concatenate([known_diffuse, *(entry.diffuse for entry in entries)])
        if diffuse.all():
            return None
        new = [entry.covariance for entry in entries]
        aligned = [np.pad(block, ((0, 0), (0, prior.blocks.shape[1] - len(block)))) for block in new]
        common = self._unshared(prior.common)
        return Prior(
            np.concatenate([prior.mean, *(entry.mean for entry in entries)]),
            np.vstack([prior.blocks, *aligned]),
            None if prior.full is None else _diagonal([prior.full, *new]),
            None if common is None else common.root,
            diffuse if diffuse.any() else None,
        )


def _diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


def _with_common(blocks: Floats, common: Floats | None, columns: Ints) -> Floats:
    """The covariances (equations, k, k) of these equations' coefficients, shared part and all."""
    own = blocks[columns, : columns.shape[1]]
    return own if common is None else own + common[columns] @ common[columns].mT


def _typical_entry(equation: StateEquation, start: Prior | None, columns: Ints) -> _Entry:
    """That of one more of the equations with these `columns`, which was there from the first period."""
    width = columns.shape[1]
    drift = typical(_with_common(equation.drift_blocks, equation.common_drift, columns))
    if start is None:
        return _Entry(np.zeros(width), np.zeros((width, width)), np.ones(width, bool), drift)
    means = start.mean[columns]
    deviations = means - means.mean(axis=0)
    within = typical(_with_common(start.blocks, start.common, columns))
    return _Entry(
        means.mean(axis=0), within + deviations.T @ deviations / len(means), np.zeros(width, bool), drift
    )


def _with_population(
    entry: _Entry, equation: StateEquation, columns: Ints, estimates: tuple[Floats, Floats], period: int
) -> _Entry:
    """The entry whose random walks have the population's distribution in this period.

    A level with its slope, and a reverting coefficient with its mean, keep the typical start.
    """
    width = columns.shape[1]
    walks = np.ones(width, bool)
    if equation.transition is not None:
        moved = (equation.transition[columns, :width] != np.eye(width)).any(axis=0)
        walks = ~(moved.any(axis=0) | moved.any(axis=1))
    params, bse = (values[columns[:, walks]] for values in estimates)
    population = population_of(params, bse) if walks.any() else None
    if population is None:
        return entry
    mean = entry.mean.copy()
    mean[walks] = population.mean
    covariance = entry.covariance * np.outer(~walks, ~walks)
    drift = entry.drift * np.outer(~walks, ~walks)
    among = np.ix_(walks, walks)
    covariance[among], drift[among] = leading_to(
        population.covariance, entry.drift[among], equation.forgetting, period
    )
    return _Entry(mean, covariance, entry.diffuse & ~walks, drift)


def _wider_sigma(sigma: Floats | FactorCovariance, count: int, correlated: bool) -> Floats | FactorCovariance:
    """Newcomers have the median variance, and are correlated with the others as those are on average."""
    variances = error_variances(sigma)
    variance = float(np.median(variances[variances > 0])) if variances.any() else 1.0
    if isinstance(sigma, FactorCovariance):
        loadings = np.median(sigma.loadings, axis=0)
        specific = max(variance - loadings @ loadings, float(np.median(sigma.specific)))
        return FactorCovariance(
            np.vstack([sigma.loadings, np.tile(loadings, (count, 1))]),
            np.append(sigma.specific, [specific] * count),
        )
    if sigma.ndim == 1:
        return np.append(sigma, [variance] * count)
    known = len(sigma)
    wider = _diagonal([sigma, variance * np.eye(count)])
    if correlated and known > 1 and sigma.all():
        deviations = np.sqrt(variances)
        with_mean = (sigma / np.outer(deviations, deviations)).mean(axis=1)
        average = max((known * with_mean.mean() - 1) / (known - 1), 0.0)
        # A newcomer's error loads on the mean of the standardised ones, which keeps Σ positive definite.
        correlations = with_mean * average / max(with_mean.mean(), average, np.finfo(float).tiny)
        wider[known:, :known] = np.sqrt(variance) * correlations * deviations
        wider[:known, known:] = wider[known:, :known].T
        wider[known:, known:] += variance * average * (1 - np.eye(count))
    return wider
