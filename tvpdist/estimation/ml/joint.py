"""Maximum likelihood over sigma and the drift together, by L-BFGS with the analytic gradient."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.kernels.search import FREEDOM
from tvpdist.estimation.ml.likelihood import JointLikelihood
from tvpdist.estimation.ml.parameters import Parameters, reciprocal
from tvpdist.estimation.standard import ERROR_FLOOR, DensePrior, StandardForm

# The parameters are chosen anew after each run of iterations.
_ITERATIONS = (80, 150, 400, 1000, 1000)
# Bounds on the gradient.
_CONVERGED = 2e-3
_EXACT = 3e-6
#: Drift variances that differ by this share belong to one maximum.
_NEAR = 0.4
#: Systems of up to this many coefficients are also searched from two other starts.
_MOST_FOR_RESTARTS = 150
#: One-step errors that are dependent to this degree show a likelihood without a maximum.
_DEGENERATE = 1e-6


class Maximum(NamedTuple):
    """In the user's units. `drift` is laid out as `StateEquation.drift_blocks`."""

    sigma: Floats
    drift: Floats
    llf: float
    iterations: int
    converged: bool
    zero_sigma: Flags
    unbounded: bool


class _Point(NamedTuple):
    sigma: Floats  # (G, G), in standard units
    drift: Floats  # (G, kmax, kmax), in the user's units, padded with zeros
    deviance: float = np.inf
    converged: bool = False
    unbounded: bool = False


class _Search:
    """The drifts of the regressions are held as a stack of square blocks, padded to one width."""

    def __init__(
        self,
        regressions: Sequence[StandardForm],
        drifting: Flags,
        kind: str,
        on_iteration: Callable[[], None],
    ) -> None:
        widths = np.array([one.z.shape[2] for one in regressions])
        self.kind = kind
        self.on_iteration = on_iteration
        self.iterations = 0
        #: Which rows of a padded stack are coefficients.
        self.is_coefficient = np.arange(widths.max()) < widths[:, None]
        #: How a step of the user's coefficients moves those of z.
        self.steps = np.zeros(self.is_coefficient.shape + self.is_coefficient.shape[1:])
        flags = np.split(drifting, widths.cumsum()[:-1])
        for steps, regression, drifts in zip(self.steps, regressions, flags, strict=True):
            k = len(drifts)
            steps[:k, :k] = regression.root[0] * drifts / regression.unit
        #: The squared length of each step.
        self.lengths = (self.steps**2).sum(axis=1)

    def padded(self, rows: Floats) -> Floats:
        stack = np.zeros_like(self.steps)
        stack[self.is_coefficient] = rows
        return stack

    def deviance(self, likelihood: JointLikelihood, sigma: Floats, drift: Floats) -> float:
        return likelihood.deviance(
            sigma + likelihood.floor, (self.steps @ drift @ self.steps.mT)[self.is_coefficient]
        )

    def _by_drift(self, rows: Floats) -> Floats:
        """A derivative by the drift of the user's coefficients, from that by the drift of z's."""
        return self.steps.mT @ self.padded(rows) @ self.steps

    def even_drift(self, totals: Floats) -> Floats:
        """A drift that adds about `totals` to the equations' one-step variances, in equal shares."""
        shares = self.lengths * self.lengths.shape[1]
        if self.kind == "scalar":
            shares = self.lengths.sum(axis=1, keepdims=True) * (self.lengths > 0)
        return (totals[:, None] * reciprocal(shares))[:, :, None] * np.eye(shares.shape[1])

    def climb(self, likelihood: JointLikelihood, start: _Point, rival: _Point | None = None) -> _Point:
        """Go from `start` to a maximum, unless that is plainly the `rival`, already found."""
        best = start
        for most in _ITERATIONS:
            found = self._run(likelihood, best, most, rival)
            # The nudge off zero may lead to a lower maximum; then the one in hand is kept.
            if found.deviance <= best.deviance + 1e-7:
                best = found
            else:
                best = best._replace(converged=found.converged)
            beaten = rival is not None and rival.deviance < best.deviance
            if best.converged or beaten or likelihood.least_share < _DEGENERATE:
                break
        return best._replace(unbounded=likelihood.least_share < _DEGENERATE)

    def _run(self, likelihood: JointLikelihood, start: _Point, most: int, rival: _Point | None) -> _Point:
        """At `most` so many iterations of L-BFGS, in parameters that suit the curvature at `start`."""
        if self.deviance(likelihood, start.sigma, start.drift) == np.inf:
            return _Point(start.sigma, start.drift)
        of_errors = likelihood.by_sigma.trace
        of_drift = self._by_drift(likelihood.by_drift.trace)
        # The trace of a drift that the data cannot show, such as that of a one-period dummy, is rounding.
        rounding = 1e-8 * of_errors.diagonal()[:, None] * self.lengths
        traces = of_drift.diagonal(axis1=1, axis2=2)
        visible = self.lengths > 0 if self.kind == "scalar" else traces > rounding
        errors = Parameters("full", start.sigma[None], of_errors[None], np.ones((1, len(of_errors)), bool))
        drifts = Parameters(self.kind, start.drift, of_drift, visible)
        cut = len(errors.start)

        def objective(theta: Floats) -> tuple[float, Floats]:
            sigma_root = errors.roots(theta[:cut])[0]
            drift_roots = drifts.roots(theta[cut:])
            value = self.deviance(likelihood, sigma_root @ sigma_root.T, drift_roots @ drift_roots.mT)
            if value == np.inf:
                return 1e30, np.zeros_like(theta)
            by_root = np.subtract(*likelihood.by_sigma) @ sigma_root
            by_roots = self._by_drift(np.subtract(*likelihood.by_drift)) @ drift_roots
            return value, 2 * np.concatenate([errors.gradient(by_root), drifts.gradient(by_roots)])

        def watch(intermediate_result: optimize.OptimizeResult) -> None:
            self.on_iteration()
            # Stop where the search is only coming up to the rival again.
            if rival is not None and intermediate_result.fun > rival.deviance:
                present = (drifts.roots(intermediate_result.x[cut:]) ** 2).sum(axis=2) * traces
                known = rival.drift.diagonal(axis1=1, axis2=2) * traces
                if (abs(present - known) < _NEAR * (known + FREEDOM)).all():
                    raise StopIteration

        found = optimize.minimize(
            objective,
            np.concatenate([errors.start, drifts.start]),
            jac=True,
            method="L-BFGS-B",
            callback=watch,
            options={"maxiter": most, "maxcor": 20, "ftol": 1e-15, "gtol": _EXACT},
        )
        self.iterations += found.nit
        sigma = errors.values(found.x[:cut])[0]
        drift = drifts.values(found.x[cut:])
        converged = bool(found.nit < most and abs(found.jac).max() < _CONVERGED)
        return _Point(sigma, drift, self.deviance(likelihood, sigma, drift), converged)


def maximise_jointly(
    regressions: Sequence[StandardForm],
    drifting: Flags,
    kind: str,
    sigma: Floats,
    drift: Floats,
    prior: DensePrior | None,
    on_iteration: Callable[[], None] = lambda: None,
) -> Maximum:
    """Climb from `sigma` and `drift`, given as in a `Maximum`. `kind` is the drift's."""
    units = np.concatenate([one.unit for one in regressions])
    search = _Search(regressions, drifting, kind, on_iteration)
    first = _Point(sigma / np.outer(units, units), search.padded(drift))
    one_step_variance = first.sigma.diagonal() + (search.steps @ first.drift * search.steps).sum(axis=(1, 2))
    likelihood = JointLikelihood(regressions, prior, one_step_variance)
    first = first._replace(deviance=search.deviance(likelihood, first.sigma, first.drift))
    best = search.climb(likelihood, first)

    if len(drifting) <= _MOST_FOR_RESTARTS and not best.unbounded:
        # In the other starts the errors have all of the one-step variance, and the drift is even.
        factors = np.sqrt(one_step_variance / first.sigma.diagonal())
        for speed in (0.03, 10 / len(likelihood.y) ** 2):
            start = _Point(
                first.sigma * np.outer(factors, factors), search.even_drift(speed * one_step_variance)
            )
            found = search.climb(likelihood, start, best)
            if found.converged and not found.unbounded and found.deviance < best.deviance - 1e-6:
                best = found
    return Maximum(
        sigma=(best.sigma + likelihood.floor) * np.outer(units, units),
        drift=best.drift[search.is_coefficient],
        llf=likelihood.llf(best.deviance),
        iterations=search.iterations,
        converged=best.converged,
        zero_sigma=best.sigma.diagonal() < 2 * ERROR_FLOOR * one_step_variance,
        unbounded=best.unbounded,
    )
