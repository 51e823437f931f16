"""From the own filters' fits to a noise in which the equations share what the data say they do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.partitions import EstimationTask, Fits
from tvpdist.estimation.roles import Roles, shown_names, user_covariance, user_rows
from tvpdist.estimation.shared.families import (
    COMMON,
    OWN,
    PATTERNED,
    Families,
    Family,
    Split,
    families_of,
    moving_levels,
)
from tvpdist.estimation.shared.patterns import Correlations, folds_of, held_out_patterns, leading_factors
from tvpdist.estimation.shared.sample import JointSample, affordable, equations_for, scored_periods
from tvpdist.estimation.shared.search import Search
from tvpdist.estimation.terms import Terms, coefficient_loadings, covariance_blocks
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.noise import FactorCovariance

#: The correlations that the sample is scored with are found from at most this many equations.
_PATTERN_EQUATIONS = 400


class Shared(NamedTuple):
    """A covariance of the K coefficients: each equation's own block, and loadings on common variables."""

    blocks: Floats  # (K, kmax)
    loadings: Floats | None  # (K, c)


class Sharing(NamedTuple):
    sigma: Floats | FactorCovariance
    start: Shared
    drift: Shared
    #: For the estimation's record.
    details: dict[str, Any]


class ErrorPattern(NamedTuple):
    """What is known of the correlations of the own filters' one-step errors."""

    #: None if sigma is to be diagonal.
    correlations: Correlations | None
    shrinkage: float
    #: Whether the user asked for exactly these factors.
    required: bool


class SharingStage:
    """The second stage of the "bayes" estimator.

    It takes its sample of `fits.errors` at once, because finding their correlations overwrites them.
    """

    def __init__(self, task: EstimationTask, fits: Fits, usable: Flags) -> None:
        self.task = task
        self.fits = fits
        self.layout = layout = task.panel.layout
        self.terms = Terms(*fits.terms.T)
        self.deviations = np.sqrt(fits.equations["variance"])
        self.families = families_of(self.terms, layout, self.deviations, usable, task.drift == "scalar")

        order = equations_for(fits.equations["observed"], usable)
        self.sample = np.sort(order[: affordable(layout, len(task.panel))])
        self.wider_sample = np.sort(order[:_PATTERN_EQUATIONS])
        self.errors = fits.errors[:, self.wider_sample]

    def run(self, pattern: ErrorPattern, scale_of: Callable[[Ints], Floats]) -> Sharing:
        """`scale_of` gives the (T, n) multipliers of some equations' error deviations."""
        count = len(self.deviations)
        factors = np.zeros((count, 0))
        if pattern.correlations is not None:
            factors = leading_factors(pattern.correlations)
        allowed = self._allowed(pattern, has_factors=bool(factors.any()))
        with one_thread():
            search = Search(self._joint_sample(pattern, scale_of), allowed)
            start, drift, errors = search.splits(search.best(pattern.required))

        terms = self.terms
        families = self.families
        sigma, details = self._sigma(errors, pattern)
        details["shared_start"] = self._names(families.start, start.weights[:, OWN] > 0)
        details["shared_drift"] = self._names(families.drift, drift.weights[:, COMMON:].sum(axis=1) > 0)
        return Sharing(
            sigma,
            self._shared(families.start, start, factors, terms.start_pivot, families.start.loading),
            self._shared(families.drift, drift, factors, terms.step_pivot, None),
            details,
        )

    def _joint_sample(self, pattern: ErrorPattern, scale_of: Callable[[Ints], Floats]) -> JointSample:
        panel = self.task.panel.select(self.sample)
        columns = self.layout.columns_of(self.sample)
        folds = folds_of(self.errors) if len(self.errors) else np.zeros(len(panel), np.int64)
        correlations = pattern.correlations
        factors = correlations.loadings.shape[1] if isinstance(correlations, FactorCovariance) else 0
        chosen = np.searchsorted(self.wider_sample, self.sample)
        patterns = held_out_patterns(self.errors, folds, chosen, factors, pattern.shrinkage)

        terms = self.terms.select(columns)
        deviations = self.deviations[self.sample] * scale_of(self.sample)
        periods = scored_periods(panel, terms, self.fits.start[columns, 0], deviations, folds)
        start, drift, errors = self.families
        families = Families(start.select(columns), drift.select(columns), errors.select(self.sample))
        return JointSample(periods, panel.layout, terms, families, patterns, self.fits.persistence[columns])

    def _allowed(self, pattern: ErrorPattern, has_factors: bool) -> list[Flags]:
        """For each family, the parts that may have weight. The common start is always there, and is not one.

        Unless sigma is dense, only a level's drift may follow the errors' factors: for every slope, that
        would multiply the cost of a job.
        """
        start, drift, errors = (np.zeros((family.group.max() + 1, 3), bool) for family in self.families)
        start[:, PATTERNED] = has_factors
        drift[:, COMMON] = True
        if isinstance(pattern.correlations, FactorCovariance):
            barred = ~moving_levels(self.terms, self.layout)
        else:
            barred = Roles.of(self.layout).season >= 0
        drift[:, PATTERNED] = has_factors & ~np.isin(np.arange(len(drift)), self.families.drift.group[barred])
        errors[:, PATTERNED] = pattern.correlations is not None
        errors[:, COMMON] = pattern.correlations is not None and not pattern.required
        return [start, drift, errors]

    def _shared(
        self, family: Family, split: Split, factors: Floats, pivots: Floats, vague: Floats | None
    ) -> Shared:
        """The covariance of all K coefficients. `vague` are loadings that replace the split's common ones."""
        own, common, patterned = family.parts(split)
        common = common if vague is None else vague
        along_factors = patterned[:, None] * np.repeat(factors, self.layout.widths, axis=0)
        own = own + patterned**2 - (along_factors**2).sum(axis=1)
        columns = [
            np.where(family.name == name, loading, 0.0)
            for loading in (common, *along_factors.T)
            for name in np.unique(family.name[loading != 0])
        ]
        intercepts = self.terms.intercepts(self.layout)
        blocks = user_covariance(covariance_blocks(own, pivots, intercepts, self.layout), self.layout)
        if not columns:
            return Shared(blocks, None)
        loadings = coefficient_loadings(np.column_stack(columns), pivots, intercepts)
        return Shared(blocks, user_rows(loadings, self.layout))

    def _sigma(self, split: Split, pattern: ErrorPattern) -> tuple[Floats | FactorCovariance, dict[str, Any]]:
        """Sigma keeps the form of the correlations, with no factor at all if the errors are independent."""
        own, shock, patterned = self.families.errors.parts(split)
        own = own * self.deviations**2
        shock = shock * self.deviations
        patterned = patterned * self.deviations
        details: dict[str, Any] = {"shared_shocks": bool(shock.any() or patterned.any())}
        correlations = pattern.correlations
        if correlations is None:
            return own, details
        if isinstance(correlations, FactorCovariance):
            loadings = np.column_stack([correlations.loadings * patterned[:, None], shock])
            loadings = loadings[:, :-1] if pattern.required else loadings[:, loadings.any(axis=0)]
            sigma = FactorCovariance(loadings, own + correlations.specific * patterned**2)
            return sigma, details | {"factors": loadings.shape[1]}
        kept = split.weights[0, PATTERNED] / split.weights[0].sum()
        details["shrinkage"] = float(1 - kept * (1 - pattern.shrinkage))
        return np.diag(own) + np.outer(shock, shock) + correlations * np.outer(patterned, patterned), details

    def _names(self, family: Family, groups: Flags) -> tuple[str, ...]:
        """The regressors in these groups, in the model's order."""
        return shown_names(self.layout, np.append(groups, False)[family.group])
