"""The noise of a constrained model, from that which was estimated without the constraints.

Conditioning independent steps on the constraints shrinks them: G coefficients that must be equal would
drift with 1/G of their variance, and not at all if one estimate is zero. But each estimate is of its
coefficient's whole variance. So coefficients that constraints tie together first pool their estimates, and
their steps are then enlarged until the conditioned variances are as large as the pooled ones. The
constrained likelihood is maximised from there, if the system is small enough.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.standard import square_blocks
from tvpdist.estimation.tracking import Tracker
from tvpdist.methods.dense.costs import FLOPS, period_flops
from tvpdist.methods.protocol import Model
from tvpdist.noise import (
    FactorCovariance,
    NoiseRecord,
    Prior,
    StateEquation,
    checked,
    checked_start,
    noise_of,
)
from tvpdist.noise.common import CommonRoot
from tvpdist.noise.constraints.conditioning import constrained_steps
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.record import read_sigma
from tvpdist.noise.starts import with_stationary_start
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel

#: The likelihood is maximised only if a gradient, by differences, is expected to take at most this long.
_ITERATION_SECONDS = 0.5
#: Beyond this many kinds of coefficients, or equations, they share their factors.
_MOST_KINDS = 12
_MOST_FOR_CORRELATIONS = 6
#: Bounds on the logarithm of a factor of the variances.
_LEAST_LOG = -12.0
_MOST_LOG = 8.0
#: With "bayes", the standard deviation of that logarithm's prior, which is vague.
_PRIOR_DEVIATION = 3.0


@dataclass(frozen=True)
class _Ties:
    """The sets of coefficients that constraints tie together."""

    constraints: Constraints
    layout: Layout

    @cached_property
    def sets(self) -> Ints:
        """Each coefficient's set. One that no constraint holds is a set by itself."""
        R = abs(self.constraints.matrix)
        first = R.indices[R.indptr[:-1]]
        entries = R.tocoo()
        links = sparse.csr_array((entries.data, (first[entries.row], entries.col)), (R.shape[1],) * 2)
        return np.asarray(connected_components(links, directed=False)[1])

    @cached_property
    def units(self) -> Floats:
        """What makes the variances within a set comparable; 0 for a coefficient that no constraint holds."""
        return abs(self.constraints.matrix).max(axis=0).toarray().ravel() ** 2

    @cached_property
    def kinds(self) -> Ints:
        """Sets are of one kind if they begin with the same regressor, and both or neither are constrained."""
        leaders = np.unique(self.sets, return_index=True)[1]
        regressors = self.layout.columns.codes[1].astype(np.int64)[leaders[self.sets]]
        constrained = self.units > 0
        kinds = 2 * regressors + constrained
        return kinds if len(np.unique(kinds)) <= _MOST_KINDS else constrained.astype(np.int64)

    def totals(self, values: Floats) -> Floats:
        """For each coefficient, the sum over its set."""
        return np.asarray(np.bincount(self.sets, values), float)[self.sets]


def under_constraints(
    record: NoiseRecord,
    constraints: Constraints,
    panel: Panel,
    prior: Prior | None,
    drifting: Flags,
) -> NoiseRecord:
    """The record with a drift that keeps the constraints. Only the `drifting` coefficients may have any."""
    assert record.estimation is not None
    layout = panel.layout
    ties = _Ties(constraints, layout)
    covariances = checked(noise_of(record), layout, len(panel))
    equation = covariances.state_equation
    if equation.reversible:
        equation = _matched(equation, ties, drifting)
    sigma = record.sigma
    model = Model(panel, covariances, prior or checked_start(noise_of(record), layout))
    search = _Search(model, equation, ties, record)
    if equation.reversible and search.affordable:
        sigma, equation = replace(search, model=_as_tracked(model, record)).best()
    equation = constrained_steps(equation, constraints)
    tied = {tuple(map(str, name)) for name in layout.columns[constraints.involved]}
    regressors = {regressor for _, regressor in tied}
    estimation = replace(
        record.estimation,
        llf=None,
        diffuse=max(record.estimation.diffuse - len(constraints), 0),
        zero_drift=tuple(name for name in record.estimation.zero_drift if name not in tied),
        still=tuple(name for name in record.estimation.still if name not in regressors),
    )
    return replace(
        record,
        sigma=read_sigma(sigma),
        drift=read_blocks(square_blocks(equation.drift_blocks, layout), "drift"),
        common_drift=None if equation.common_drift is None else CommonRoot(equation.common_drift),
        constraints=constraints,
        pilot=(record.pilot or record.as_pilot()) if record.tracked else None,
        estimation=estimation,
    )


def _variances(equation: StateEquation, layout: Layout) -> Floats:
    return equation.marginal().drift_blocks[np.arange(len(layout.within)), layout.within]


def _scaled(equation: StateEquation, factors: Floats) -> StateEquation:
    """With each coefficient's own variance multiplied by its factor, and the correlations as they were."""
    roots = np.sqrt(factors)
    widths = np.diff(equation.offsets)
    partners = np.repeat(equation.offsets[:-1], widths)[:, None] + np.arange(widths.max())
    blocks = roots[:, None] * equation.drift_blocks * roots.take(partners, mode="clip")
    return replace(equation, drift_blocks=blocks)


def _ratios(numerators: Floats, denominators: Floats) -> Floats:
    return np.divide(numerators, denominators, out=np.ones_like(numerators), where=denominators > 0)


def _matched(equation: StateEquation, ties: _Ties, drifting: Flags) -> StateEquation:
    """Own steps whose variances, once conditioned, are on the whole those that were estimated."""
    layout = ties.layout
    units = ties.units * drifting
    own = replace(equation, common_drift=None)
    estimated = _variances(own, layout)
    means = _ratios(ties.totals(units * estimated), ties.totals(np.sign(units)))
    pooled = np.where(units > 0, (estimated + _ratios(means, units)) / 2, estimated)
    own = _scaled(own, _ratios(pooled, estimated))
    own.drift_blocks[np.arange(len(pooled)), layout.within] = pooled
    conditioned = _variances(constrained_steps(own, ties.constraints), layout)
    factors = _ratios(ties.totals(units * pooled), ties.totals(units * conditioned))
    return replace(_scaled(own, factors), common_drift=equation.common_drift)


def _as_tracked(model: Model, record: NoiseRecord) -> Model:
    """With the volatility and the weights that a job will have."""
    tracker = Tracker.first(noise_of(record), model.panel.layout)
    if tracker is None:
        return model
    _, covariances = tracker.through(model.panel, model.noise.scale)
    return replace(model, noise=covariances)


@dataclass(frozen=True)
class _Search:
    """Over the logarithms of factors of the drift, one for each kind of coefficient, and over sigma = A Σ Aᵀ.

    A is lower triangular if sigma is full and small. Otherwise it is diagonal, or for large G a number.
    With "bayes", only the drift of constrained coefficients changes.
    """

    model: Model
    equation: StateEquation
    ties: _Ties
    record: NoiseRecord

    @property
    def _bayes(self) -> bool:
        return self.record.estimation is not None and self.record.estimation.estimator == "bayes"

    @cached_property
    def _kinds(self) -> Ints:
        """Numbered from 0, and -1 for a coefficient with no drift to scale."""
        drifts = _variances(self.equation, self.ties.layout) > 0
        if self._bayes:
            drifts &= self.ties.units > 0
        kinds = np.full(len(drifts), -1)
        kinds[drifts] = np.unique(self.ties.kinds[drifts], return_inverse=True)[1]
        return kinds

    @cached_property
    def _counts(self) -> tuple[int, int, int]:
        """The parameters of the drift, of A's diagonal, and of the rest of A."""
        count = len(self.ties.layout.equations)
        of_drift = int(self._kinds.max()) + 1
        if self._bayes or self.record.dynamics.correlation_decay < 1:
            return of_drift, 0, 0
        full = self.record.estimation is not None and self.record.estimation.sigma == "full"
        of_diagonal = count if count <= _MOST_KINDS else 1
        below = count * (count - 1) // 2 if full and count <= _MOST_FOR_CORRELATIONS else 0
        return of_drift, of_diagonal, below

    @property
    def affordable(self) -> bool:
        panel = self.model.panel
        flops = len(panel) * period_flops(len(panel.layout.equations), self.ties.constraints.size)
        return any(self._counts) and (1 + sum(self._counts)) * flops / FLOPS <= _ITERATION_SECONDS

    def best(self) -> tuple[Floats | FactorCovariance, StateEquation]:
        start = np.zeros(sum(self._counts))
        options = {"eps": 1e-6, "ftol": 1e-9, "gtol": 1e-3, "maxiter": 100}
        bounds = [(_LEAST_LOG, _MOST_LOG)] * len(start)
        found = optimize.minimize(self._deviance, start, method="L-BFGS-B", bounds=bounds, options=options)
        return self._trial(found.x if found.fun <= self._deviance(start) else start)

    def _trial(self, parameters: Floats) -> tuple[Floats | FactorCovariance, StateEquation]:
        of_drift, of_variances, below = np.split(parameters, np.cumsum(self._counts[:2]))
        equation = _scaled(self.equation, np.append(np.exp(of_drift), 1.0)[self._kinds])
        sigma = self.record.sigma
        if not len(of_variances):
            return sigma, equation
        deviations = np.exp(of_variances / 2) * np.ones(sigma.shape[0])
        if isinstance(sigma, FactorCovariance):
            loadings = deviations[:, None] * sigma.loadings
            return FactorCovariance(loadings, deviations**2 * sigma.specific), equation
        if sigma.ndim == 1:
            return deviations**2 * sigma, equation
        A = np.diag(deviations)
        if len(below):
            rows, columns = np.tril_indices(len(A), -1)
            A[rows, columns] = below * np.sqrt(sigma[rows, rows] / sigma[columns, columns])
        return A @ sigma @ A.T, equation

    def _deviance(self, parameters: Floats) -> float:
        from tvpdist.methods.constrained.method import log_likelihood

        model = self.model
        constraints = self.ties.constraints
        sigma, equation = self._trial(parameters)
        steps = constrained_steps(equation, constraints)
        prior = with_stationary_start(model.prior, steps, model.panel)
        noise = replace(model.noise, sigma=sigma, state_equation=steps)
        penalty = np.square(parameters / _PRIOR_DEVIATION).sum() if self._bayes else 0.0
        return penalty - 2 * log_likelihood(Model(model.panel, noise, prior, constraints))
