"""Maximum likelihood for each regression of a model with a trend, seasons or mean reversion.

The search is over the error variance, a drift variance for each group of coefficients, and each persistence.
There are few of these, so the gradient comes from central differences, all in one call of the filter.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.kernels.likelihood import standardised_errors, workspace_for
from tvpdist.estimation.kernels.transition import TransitionFactors
from tvpdist.estimation.kernels.whitening import Models, whiten
from tvpdist.estimation.partitions import EstimationTask, Fits, Runtime, fit_partitions
from tvpdist.estimation.roles import Roles, drift_groups, with_deviations
from tvpdist.estimation.standard import (
    ERROR_FLOOR,
    EXACT_VARIANCE,
    LEAST_FREEDOM,
    StandardForm,
    read_scaled,
    standardised,
)
from tvpdist.linalg.blas_threads import one_thread

#: So many starts are climbed from, or only the best one in a panel of more equations than this.
_CLIMBS = 3
_THOROUGH_EQUATIONS = 5_000
#: The persistences to start from, and the bound on its log odds.
_FIRST_PERSISTENCES = (0.5, 0.95)
_FARTHEST_ODDS = 14.0
#: The step of the differences, and the gradient at which a search has converged.
_DIFFERENCE = 1e-4
_CONVERGED = 1e-2
#: What a coefficient that takes no steps is given. It stays at its mean whatever this is.
_IDLE_PERSISTENCE = 0.5


class _Effort(NamedTuple):
    """Decided for the whole panel, so that no estimate depends on how it was partitioned."""

    climbs: int
    with_errors: bool


class Parameters(NamedTuple):
    """c models, in standard units."""

    variances: Floats  # (c, 1 + groups): of the errors, and then of each group's steps
    persistence: Floats  # (c, deviations)


class _Maximum(NamedTuple):
    deviance: float
    parameters: Parameters
    iterations: int
    converged: bool


def fit_components(task: EstimationTask, with_errors: bool, runtime: Runtime) -> Fits:
    widths = task.panel.layout.widths
    effort = _Effort(_CLIMBS if len(widths) <= _THOROUGH_EQUATIONS else 1, with_errors)
    seconds = effort.climbs * float(np.sum(0.01 + 3e-7 * len(task.panel) * (widths + 3.0) ** 2))
    fits = Fits.empty(task.panel, with_errors)
    runtime.forewarn(seconds)
    return fit_partitions("ml", _fit_partition, task, effort, fits, seconds, runtime)


def _fit_partition(task: EstimationTask, effort: _Effort) -> Fits:
    layout = task.panel.layout
    fits = Fits.empty(task.panel, effort.with_errors)
    roles = Roles.of(layout)
    y, x = read_scaled(task.panel, task.scale)
    x = with_deviations(x, layout)
    with one_thread():
        for i, (first, last) in enumerate(zip(layout.offsets[:-1], layout.offsets[1:], strict=True)):
            columns = slice(first, last)
            drifting = task.drifting[columns]
            scalar = task.drift == "scalar"
            regression = Regression(y[:, i], x[:, columns], roles.select(columns), drifting, scalar)
            best = regression.maximise(effort.climbs, fits.equations[i])
            fits.drift[columns, : last - first] = np.diag(regression.user_drift(best))
            fits.persistence[columns] = regression.user_persistence(best)
            if effort.with_errors and not fits.equations["exact"][i]:
                fits.errors[:, i] = regression.errors(best)
    if task.prior is not None:
        fits.equations["llf"] = np.nan
    elif task.scale is not None:
        fits.equations["llf"] -= np.log(task.scale).sum(axis=0, where=~np.isnan(y))
    return fits


def _constant_fit(y: Floats, x: Floats, roles: Roles) -> StandardForm:
    """The regression on the unknown first coefficients, as if nothing drifted."""
    x = x.copy()
    x[:, roles.slope] = x[:, roles.level] * np.arange(len(y))[:, None]
    return standardised(y[None], x.T[None, ~roles.deviation])


class Regression:
    """One equation. Its state is what drift has added to the coefficients that can move."""

    def __init__(self, y: Floats, x: Floats, roles: Roles, drifting: Flags, scalar: bool) -> None:
        self.fit = fit = _constant_fit(y, x, roles)
        self.roles = roles
        self.data = np.column_stack([fit.z[0][:, fit.z[0].any(axis=0)], fit.y[0]])
        x = np.where(np.isnan(y)[:, None], 0.0, x)
        squares = (x**2).sum(axis=0) / max(fit.observed[0], 1)
        squares[roles.slope] = squares[roles.level]
        moving = drifting & self._shows_drift(x)
        labels = drift_groups(roles, np.array([0, len(moving)]), scalar)
        #: The number of each coefficient's drift variance, or -1.
        self.groups = np.full(len(moving), -1)
        self.groups[moving] = np.unique(labels[moving], return_inverse=True)[1]

        self.states = moving | (roles.level & (moving & roles.slope).any())
        #: A state is a coefficient times this size, so that each group's design has a mean square of 1.
        self.sizes = np.sqrt(squares)
        self.sizes[moving] = np.sqrt(np.bincount(self.groups[moving], squares[moving]))[self.groups[moving]]
        self.x = np.ascontiguousarray(x[:, self.states] / self.sizes[self.states])

    def _shows_drift(self, x: Floats) -> Flags:
        """A regressor that is there in one period alone, such as the dummy of an event, cannot."""
        if self.fit.exact[0] or self.fit.freedom[0] < LEAST_FREEDOM:
            return np.zeros(x.shape[1], bool)
        return (np.count_nonzero(x, axis=0) > 1) | self.roles.slope

    def maximise(self, climbs: int, found: np.void) -> Parameters:
        """The best model. `found` receives the equation's record, of the type `FIT`."""
        fit = self.fit
        found["observed"] = fit.observed[0]
        found["rank"] = fit.rank[0]
        found["exact"] = fit.exact[0]
        found["converged"] = True
        if fit.exact[0]:
            best = Parameters(np.array([[EXACT_VARIANCE]]), np.empty((1, 0)))
            deviance = fit.exact_deviance[0]
            found["zero"] = fit.freedom[0] > 0
        else:
            starts = self._starts()
            maxima = [
                self._climb(Parameters(starts.variances[[c]], starts.persistence[[c]]))
                for c in range(min(climbs, len(starts.variances)))
            ]
            highest = min(maxima, key=lambda maximum: maximum.deviance)
            deviance = highest.deviance
            best = highest.parameters
            found["iterations"] = highest.iterations
            found["converged"] = highest.converged
            found["zero"] = best.variances[0, 0] == 0
        found["variance"] = self._models(best)[0].error[0] * fit.unit[0] ** 2
        found["llf"] = fit.llf(deviance)[0]
        return best

    def user_drift(self, best: Parameters) -> Floats:
        moving = self.groups >= 0
        drift = np.zeros(len(moving))
        drift[moving] = best.variances[0, 1 + self.groups[moving]] * (self.fit.unit / self.sizes[moving]) ** 2
        return drift

    def user_persistence(self, best: Parameters) -> Floats:
        """1 for a coefficient that does not revert."""
        persistence = np.ones(len(self.states))
        persistence[self.roles.deviation & self.states] = best.persistence[0]
        return np.where(self.roles.deviation & (self.user_drift(best) == 0), _IDLE_PERSISTENCE, persistence)

    def errors(self, best: Parameters) -> Floats:
        """The standardised one-step errors; NaN where y cannot be predicted yet."""
        work = workspace_for(len(self.data), self.data.shape[1] - 1)
        work.errors[:] = self._whitened(best)[0][0]
        work.precisions[:] = np.isfinite(self.data[:, -1])
        errors = np.empty(len(self.data))
        standardised_errors(work, errors)
        return errors

    def _models(self, parameters: Parameters) -> tuple[Models, TransitionFactors]:
        variances, persistence = parameters
        roles = self.roles.select(self.states)
        groups = self.groups[self.states]
        total = variances.sum(axis=1)
        drift = variances[:, 1 + groups] * (groups >= 0)
        # The likelihood is the same for any variance of an unknown start. This one lets the error's be zero.
        start = np.outer(total, np.ones(len(groups)))
        start[:, roles.deviation] = drift[:, roles.deviation] / (1 - persistence**2)
        error = variances[:, 0] + ERROR_FLOOR * total

        models = Models(*map(np.ascontiguousarray, (error, start, drift)))
        return models, self._transition(persistence)

    def _transition(self, persistence: Floats) -> TransitionFactors:
        """A factor that adds the slope to its level, and one that shrinks each deviation."""
        roles = self.roles.select(self.states)
        sizes = self.sizes[self.states]
        count = len(persistence)
        identity = np.eye(len(sizes))
        v = np.vstack([identity[roles.slope], identity[roles.deviation]])
        u = np.vstack([identity[roles.level & roles.slope.any()], identity[roles.deviation]])
        growth = u[: roles.slope.sum()] @ sizes / sizes[roles.slope]
        gains = np.column_stack([np.tile(growth, (count, 1)), persistence - 1])
        parts = gains[:, :, None] * u, np.tile(v, (count, 1, 1)), np.zeros(gains.shape)
        return TransitionFactors(*map(np.ascontiguousarray, parts))

    def _whitened(self, parameters: Parameters) -> tuple[Floats, Floats]:
        count = len(parameters.variances)
        white = np.zeros((count, *self.data.shape))
        logs = np.zeros(count)
        whiten(self.x, np.ascontiguousarray(self.data), *self._models(parameters), white, logs)
        return white, logs

    def _deviances(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """log|Ω| + log|ZᵀΩ⁻¹Z|, and the sum of squares of the GLS residuals."""
        white, logs = self._whitened(parameters)
        squares = np.diagonal(np.linalg.qr(white, mode="r"), axis1=1, axis2=2) ** 2
        return logs + np.log(squares[:, :-1]).sum(axis=1), squares[:, -1]

    def _orders(self) -> Floats:
        """For each group, the power of a bandwidth that gives its drift over the error variance."""
        return np.where(np.isin(np.arange(self.groups.max() + 1), self.groups[self.roles.slope]), 4.0, 2.0)

    def _starts(self) -> Parameters:
        """Slow, moderate and fast drift in all groups, and drift in each alone. The likeliest come first."""
        orders = self._orders()
        periods = len(self.data)
        together = np.array([[3 / periods], [0.2], [2.0]]) ** orders / max(len(orders), 1)
        ratios = np.vstack([together, np.diag(0.4**orders)])
        ratios = np.unique(np.column_stack([np.ones(len(ratios)), ratios]), axis=0)
        deviations = np.count_nonzero(self.roles.deviation & self.states)
        persistences = _FIRST_PERSISTENCES if deviations else _FIRST_PERSISTENCES[:1]
        persistence = np.outer(np.repeat(persistences, len(ratios)), np.ones(deviations))
        ratios = np.tile(ratios, (len(persistences), 1))

        logs, squares = self._deviances(Parameters(ratios, persistence))
        freedom = self.fit.freedom[0]
        order = np.argsort(logs + freedom * np.log(squares), kind="stable")
        return Parameters((ratios * squares[:, None] / freedom)[order], persistence[order])

    def _climb(self, start: Parameters) -> _Maximum:
        """The maximum that L-BFGS reaches from one model.

        A variance is searched as log(1 + variance / unit), where the unit is about the least that the data
        could tell from zero. So the scale is logarithmic for large variances, and zero is reached exactly.
        """
        periods = len(self.data)
        count = start.variances.shape[1]
        units = start.variances.sum() * np.r_[periods**-0.5, (3 / periods) ** self._orders()]
        origin = np.r_[np.log1p(start.variances[0] / units), logit(start.persistence[0])]
        reverting = len(origin) - count
        lower = np.r_[np.zeros(count), np.full(reverting, -_FARTHEST_ODDS)]
        upper = np.r_[origin[:count].max() + np.full(count, 30.0), np.full(reverting, _FARTHEST_ODDS)]

        def parameters_at(points: Floats) -> Parameters:
            variances = units * np.expm1(points[:, :count])
            variances[~variances.any(axis=1), 0] = ERROR_FLOOR * units[0]
            return Parameters(variances, expit(points[:, count:]))

        def objective(point: Floats) -> tuple[float, Floats]:
            steps = _DIFFERENCE * np.eye(len(point))
            above = point + steps
            below = np.maximum(point - steps, lower)
            values = np.add(*self._deviances(parameters_at(np.vstack([point, above, below]))))
            at_above, at_below = values[1:].reshape(2, -1)
            return values[0], (at_above - at_below) / (above - below).diagonal()

        options = {"ftol": 1e-13, "gtol": 1e-5, "maxiter": 300}
        bounds = np.column_stack([lower, upper])
        found = minimize(objective, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        projected_gradient = found.x - (found.x - found.jac).clip(lower, upper)
        converged = bool(abs(projected_gradient).max() < _CONVERGED * max(periods / 100, 1) ** 0.5)
        return _Maximum(float(found.fun), parameters_at(found.x[None]), found.nit, converged)
