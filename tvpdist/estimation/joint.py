"""Maximum likelihood over sigma and the drift together, by L-BFGS with the analytic gradient."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.kernels.search import FREEDOM
from tvpdist.estimation.likelihood import JointLikelihood
from tvpdist.estimation.parameters import Parameters, reciprocal
from tvpdist.estimation.standard import ERROR_FLOOR, Belief, Standard

# The parameters are chosen anew after each run of iterations.
_ITERATIONS = (80, 150, 400, 1000, 1000)
# Bounds on the gradient.
_CONVERGED, _EXACT = 2e-3, 3e-6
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
    def __init__(
        self, regressions: Sequence[Standard], drifting: Flags, kind: str, tick: Callable[[], None]
    ) -> None:
        widths = np.array([one.z.shape[2] for one in regressions])
        self.kind, self.tick, self.iterations = kind, tick, 0
        #: Which rows of a padded stack are coefficients.
        self.real = np.arange(widths.max()) < widths[:, None]
        #: How a step of the user's coefficients moves those of z.
        self.steps = np.zeros(self.real.shape + self.real.shape[1:])
        for steps, one, moves in zip(
            self.steps, regressions, np.split(drifting, widths.cumsum()), strict=False
        ):
            steps[: len(moves), : len(moves)] = one.root[0] * moves / one.unit
        self.lengths = (self.steps**2).sum(axis=1)

    def padded(self, rows: Floats) -> Floats:
        stack = np.zeros_like(self.steps)
        stack[self.real] = rows
        return stack

    def deviance(self, likelihood: JointLikelihood, sigma: Floats, drift: Floats) -> float:
        return likelihood.deviance(sigma + likelihood.floor, (self.steps @ drift @ self.steps.mT)[self.real])

    def _by_drift(self, rows: Floats) -> Floats:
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
            best = (
                found if found.deviance <= best.deviance + 1e-7 else best._replace(converged=found.converged)
            )
            if (
                best.converged
                or likelihood.least_share < _DEGENERATE
                or (rival and rival.deviance < best.deviance)
            ):
                break
        return best._replace(unbounded=likelihood.least_share < _DEGENERATE)

    def _run(self, likelihood: JointLikelihood, start: _Point, most: int, rival: _Point | None) -> _Point:
        if self.deviance(likelihood, start.sigma, start.drift) == np.inf:
            return _Point(start.sigma, start.drift)
        of_errors, of_drift = likelihood.by_sigma.trace, self._by_drift(likelihood.by_drift.trace)
        # The trace of a drift that the data cannot show, such as that of a one-period dummy, is rounding.
        rounding = 1e-8 * of_errors.diagonal()[:, None] * self.lengths
        traces = of_drift.diagonal(axis1=1, axis2=2)
        visible = self.lengths > 0 if self.kind == "scalar" else traces > rounding
        errors = Parameters("full", start.sigma[None], of_errors[None], np.ones((1, len(of_errors)), bool))
        drifts, cut = Parameters(self.kind, start.drift, of_drift, visible), len(errors.start)

        def objective(theta: Floats) -> tuple[float, Floats]:
            (root,), roots = errors.roots(theta[:cut]), drifts.roots(theta[cut:])
            value = self.deviance(likelihood, root @ root.T, roots @ roots.mT)
            if value == np.inf:
                return 1e30, np.zeros_like(theta)
            by_root = np.subtract(*likelihood.by_sigma) @ root
            by_roots = self._by_drift(np.subtract(*likelihood.by_drift)) @ roots
            return value, 2 * np.concatenate([errors.gradient(by_root), drifts.gradient(by_roots)])

        def watch(intermediate_result: optimize.OptimizeResult) -> None:
            self.tick()
            if rival and intermediate_result.fun > rival.deviance:
                own = (drifts.roots(intermediate_result.x[cut:]) ** 2).sum(axis=2) * traces
                known = rival.drift.diagonal(axis1=1, axis2=2) * traces
                if (abs(own - known) < _NEAR * (known + FREEDOM)).all():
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
        (sigma,), drift = errors.values(found.x[:cut]), drifts.values(found.x[cut:])
        converged = bool(found.nit < most and abs(found.jac).max() < _CONVERGED)
        return _Point(sigma, drift, self.deviance(likelihood, sigma, drift), converged)


def maximise_jointly(
    regressions: Sequence[Standard],
    drifting: Flags,
    kind: str,
    sigma: Floats,
    drift: Floats,
    belief: Belief | None,
    tick: Callable[[], None] = lambda: None,
) -> Maximum:
    """Climb from `sigma` and `drift`, given as in a `Maximum`. `kind` is the drift's."""
    units, search = (
        np.concatenate([one.unit for one in regressions]),
        _Search(regressions, drifting, kind, tick),
    )
    best = _Point(sigma / np.outer(units, units), search.padded(drift))
    spread = best.sigma.diagonal() + (search.steps @ best.drift * search.steps).sum(axis=(1, 2))
    likelihood = JointLikelihood(regressions, belief, spread)
    factors, periods = np.sqrt(spread / best.sigma.diagonal()), len(likelihood.y)
    others = [
        _Point(best.sigma * np.outer(factors, factors), search.even_drift(speed * spread))
        for speed in (0.03, 10 / periods**2)
        if len(drifting) <= _MOST_FOR_RESTARTS
    ]
    best = search.climb(
        likelihood, best._replace(deviance=search.deviance(likelihood, best.sigma, best.drift))
    )
    for start in () if best.unbounded else others:
        found = search.climb(likelihood, start, best)
        if found.converged and not found.unbounded and found.deviance < best.deviance - 1e-6:
            best = found
    return Maximum(
        sigma=(best.sigma + likelihood.floor) * np.outer(units, units),
        drift=best.drift[search.real],
        llf=likelihood.llf(best.deviance),
        iterations=search.iterations,
        converged=best.converged,
        zero_sigma=best.sigma.diagonal() < 2 * ERROR_FLOOR * spread,
        unbounded=best.unbounded,
    )
