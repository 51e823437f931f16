"""The noise of a constrained model, from that which was estimated without the constraints.

Conditioning independent steps on the constraints shrinks them: G coefficients that must be equal would
drift with 1/G of their variance, and not at all if one estimate is zero. But each estimate is of its
coefficient's whole variance. So coefficients that constraints tie together first pool their estimates, and
their steps are then enlarged until the conditioned variances are as large as the pooled ones. Maximum
likelihood goes on from there, if the system is small enough.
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
from tvpdist.noise import NoiseRecord, Prior, StateEquation, checked, noise_of
from tvpdist.noise.common import CommonRoot
from tvpdist.noise.constraints.conditioning import constrained_steps
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.starts import with_stationary_start
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel

#: The likelihood is maximised only if one evaluation is expected to take at most so many seconds.
_QUICK = 0.2
#: Beyond this many kinds of tied coefficients, one factor serves them all.
_MOST_KINDS = 12
#: Bounds on the logarithm of a factor of the variances.
_LEAST, _MOST = -12.0, 6.0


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
        """Sets are of one kind if they begin with the same regressor; -1 where no constraint holds."""
        leaders = np.unique(self.sets, return_index=True)[1]
        regressors = self.layout.columns.codes[1][leaders[self.sets]]
        involved = self.constraints.involved
        kinds = np.full(self.constraints.size, -1)
        numbered = np.unique(regressors[involved], return_inverse=True)[1]
        kinds[involved] = numbered * (numbered.max() < _MOST_KINDS)
        return kinds

    def totals(self, values: Floats) -> Floats:
        """For each coefficient, the sum over its set."""
        return np.bincount(self.sets, values)[self.sets]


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
    equation = checked(noise_of(record), layout, len(panel)).state_equation
    if equation.reversible:
        equation = _matched(equation, ties, drifting)
    seconds = len(panel) * period_flops(len(layout.equations), constraints.size) / FLOPS
    if record.estimation.estimator == "ml" and equation.reversible and seconds <= _QUICK:
        equation = _maximised(_model(record, panel, prior), equation, ties)
    equation = constrained_steps(equation, constraints)
    tied = {tuple(map(str, name)) for name in layout.columns[constraints.involved]}
    estimation = replace(
        record.estimation,
        llf=None,
        diffuse=max(record.estimation.diffuse - len(constraints), 0),
        zero_drift=tuple(name for name in record.estimation.zero_drift if name not in tied),
    )
    return replace(
        record,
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
    layout, units = ties.layout, ties.units * drifting
    own = replace(equation, common_drift=None)
    estimated = _variances(own, layout)
    means = _ratios(ties.totals(units * estimated), ties.totals(1.0 * (units > 0)))
    pooled = np.where(units > 0, (estimated + _ratios(means, units)) / 2, estimated)
    own = _scaled(own, _ratios(pooled, estimated))
    own.drift_blocks[np.arange(len(pooled)), layout.within] = pooled
    left = _variances(constrained_steps(own, ties.constraints), layout)
    factors = _ratios(ties.totals(units * pooled), ties.totals(units * left))
    return replace(_scaled(own, factors), common_drift=equation.common_drift)


def _model(record: NoiseRecord, panel: Panel, prior: Prior | None) -> Model:
    covariances = checked(noise_of(record), panel.layout, len(panel))
    if tracker := Tracker.first(noise_of(record), panel.layout):
        covariances = tracker.through(panel, covariances.scale)[1]
    return Model(panel, covariances, prior)


def _maximised(model: Model, equation: StateEquation, ties: _Ties) -> StateEquation:
    """The own steps of each kind of tied coefficients, times the factor of the greatest likelihood."""
    from tvpdist.methods.constrained.method import log_likelihood

    def trial(logs: Floats) -> StateEquation:
        return _scaled(equation, np.append(np.exp(logs), 1.0)[ties.kinds])

    def deviance(logs: Floats) -> float:
        steps = constrained_steps(trial(logs), ties.constraints)
        prior = with_stationary_start(model.prior, steps, model.noise.sigma, ties.layout)
        noise = replace(model.noise, state_equation=steps)
        return -2 * log_likelihood(Model(model.panel, noise, prior, ties.constraints))

    if not _variances(equation, ties.layout)[ties.constraints.involved].any():
        return equation
    count = int(ties.kinds.max()) + 1
    options = {"eps": 1e-5, "ftol": 1e-10, "gtol": 1e-3, "maxiter": 60}
    bounds = [(_LEAST, _MOST)] * count
    return trial(
        optimize.minimize(deviance, np.zeros(count), method="L-BFGS-B", bounds=bounds, options=options).x
    )
