"""Maximum likelihood over sigma and the drift together, by L-BFGS with the analytic gradient.

Each covariance is searched as B Θ Θᵀ Bᵀ, where B whitens the trace in its derivative. Then the deviance
has a curvature near 2 in every entry of Θ, and a variance of zero is an ordinary point.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.likelihood import JointLikelihood
from tvpdist.estimation.standard import ERROR_FLOOR, Belief, Standard

# In whitened units, where the data can just tell a variance of 1 from zero.
_NUDGE, _ZERO = 0.1, 1e-6
_ITERATIONS = (40, 150, 400, 1000, 1000)
_CONVERGED = 2e-3
#: One-step errors that are dependent to this degree show a likelihood without a maximum.
_DEGENERATE = 1e-6


class Maximum(NamedTuple):
    """In the user's units."""

    sigma: Floats
    drift: list[Floats]
    llf: float
    iterations: int
    converged: bool
    zero_sigma: Flags
    unbounded: bool


class _Component:
    """One covariance in the search: "full", "diagonal" or "scalar"."""

    def __init__(self, kind: str, value: Floats, trace: Floats, visible: Flags) -> None:
        self.kind = kind
        sizes = trace.diagonal() * visible
        if kind == "scalar":
            sizes = sizes.sum() * visible
        sizes = np.sqrt(sizes.clip(0))
        inverse = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        if kind == "full":
            values, vectors = np.linalg.eigh(trace * np.outer(inverse, inverse))
            vectors, values = vectors[:, values > 1e-11], np.sqrt(values[values > 1e-11])
            self.basis, whiten = inverse[:, None] * vectors / values, sizes[:, None] * vectors * values
            values, vectors = np.linalg.eigh(whiten.T @ value @ whiten)
            self.basis = self.basis @ vectors
            self.start = np.diag(np.sqrt(values.clip(0) + _NUDGE)).ravel()
        else:
            self.basis, whitened = np.diag(inverse), value.diagonal() * sizes**2
            self.start = np.sqrt((whitened.max(keepdims=True) if kind == "scalar" else whitened) + _NUDGE)
            self.start *= sizes.any() if kind == "scalar" else sizes > 0

    def root(self, theta: Floats) -> Floats:
        if self.kind == "full":
            return self.basis @ theta.reshape((self.basis.shape[1],) * 2)
        return self.basis * theta

    def gradient(self, by_root: Floats) -> Floats:
        product = self.basis.T @ by_root
        if self.kind == "full":
            return product.ravel()
        return product.diagonal() if self.kind == "diagonal" else product.trace()[None]

    def value(self, theta: Floats) -> Floats:
        """The covariance, with what has converged to zero made exactly zero."""
        if self.kind != "full":
            root = self.root(theta * (theta**2 > _ZERO))
        else:
            vectors, lengths, _ = np.linalg.svd(theta.reshape((self.basis.shape[1],) * 2))
            root = self.basis @ (vectors * lengths * (lengths**2 > _ZERO))
        return root @ root.T


class _Search:
    """Sigma is in standard units, and drift i is of the coefficients of steps[i]."""

    def __init__(self, likelihood: JointLikelihood, steps: list[Floats], floor: Floats) -> None:
        self.likelihood, self.steps, self.floor = likelihood, steps, np.diag(floor)
        offsets = likelihood.sample.offsets
        self.places = [np.s_[low:high, : high - low] for low, high in zip(offsets, offsets[1:], strict=False)]
        self.blocks = np.zeros_like(likelihood.by_drift.trace)
        self.components: list[_Component] = []
        self.cuts: list[slice] = []

    def deviance(self, values: Sequence[Floats]) -> float:
        for place, steps, drift in zip(self.places, self.steps, values[1:], strict=True):
            self.blocks[place] = steps @ drift @ steps.T
        return self.likelihood.deviance(values[0] + self.floor, self.blocks)

    def _by_values(self, by_sigma: Floats, by_drift: Floats) -> list[Floats]:
        return [
            by_sigma,
            *(s.T @ by_drift[place] @ s for place, s in zip(self.places, self.steps, strict=True)),
        ]

    def rebase(self, values: Sequence[Floats], kind: str) -> Floats:
        """Choose the parameters to suit the values last evaluated, and return those values in them."""
        traces = self._by_values(self.likelihood.by_sigma.trace, self.likelihood.by_drift.trace)
        self.components = [_Component("full", values[0], traces[0], np.ones(len(traces[0]), bool))]
        for value, trace, steps, own in zip(
            values[1:], traces[1:], self.steps, traces[0].diagonal(), strict=True
        ):
            lengths = (steps**2).sum(axis=0)
            visible = lengths > 0 if kind == "scalar" else trace.diagonal() > 1e-8 * own * lengths
            self.components.append(_Component(kind, value, trace, visible))
        ends = np.cumsum([0] + [len(component.start) for component in self.components])
        self.cuts = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        return np.concatenate([component.start for component in self.components])

    def objective(self, theta: Floats) -> tuple[float, Floats]:
        roots = [part.root(theta[cut]) for part, cut in zip(self.components, self.cuts, strict=True)]
        value = self.deviance([root @ root.T for root in roots])
        if value == np.inf:
            return 1e30, np.zeros_like(theta)
        slopes = self._by_values(
            np.subtract(*self.likelihood.by_sigma), np.subtract(*self.likelihood.by_drift)
        )
        parts = zip(self.components, slopes, roots, strict=True)
        return value, np.concatenate([part.gradient(2 * slope @ root) for part, slope, root in parts])

    def values(self, theta: Floats) -> list[Floats]:
        return [part.value(theta[cut]) for part, cut in zip(self.components, self.cuts, strict=True)]


def maximise_jointly(
    regressions: Sequence[Standard],
    drifting: Sequence[Flags],
    kind: str,
    sigma: Floats,
    drift: Sequence[Floats],
    belief: Belief | None,
    on_iteration: Callable[[], None] = lambda: None,
) -> Maximum:
    """Climb from `sigma` and `drift`, which are in the user's units. `kind` is the drift's."""
    units = np.concatenate([one.unit for one in regressions])
    steps = [one.root[0] * moves / one.unit for one, moves in zip(regressions, drifting, strict=True)]
    values = [sigma / np.outer(units, units), *drift]
    spread = values[0].diagonal() + [np.sum(s @ q * s) for s, q in zip(steps, drift, strict=True)]
    likelihood = JointLikelihood(regressions, belief, spread)
    search = _Search(likelihood, steps, ERROR_FLOOR * spread)
    lowest, iterations, converged = search.deviance(values), 0, False
    for most in _ITERATIONS if lowest < np.inf else ():
        found = optimize.minimize(
            search.objective,
            search.rebase(values, kind),
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: on_iteration(),
            options={"maxiter": most, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-6},
        )
        iterations, trial = iterations + found.nit, search.values(found.x)
        value = search.deviance(trial)
        # A start that is already a maximum is kept, should the nudge off zero lead to a lower one.
        converged = found.nit < most and abs(found.jac).max() < _CONVERGED
        if value <= lowest + 1e-7:
            values, lowest = trial, value
        else:
            search.deviance(values)
        if converged or likelihood.least_share < _DEGENERATE:
            break
    return Maximum(
        sigma=(values[0] + search.floor) * np.outer(units, units),
        drift=values[1:],
        llf=likelihood.llf(lowest),
        iterations=iterations,
        converged=bool(converged),
        zero_sigma=values[0].diagonal() < 2 * search.floor.diagonal(),
        unbounded=likelihood.least_share < _DEGENERATE,
    )
