"""What a dense state says of β, given the constraints.

With β = origin + basis α, the state z = R β + L v is a regression for the free coefficients α:
z - R origin = (R basis) α + L v. Merging its rows into a blank state of one regression solves it. So α may be
identified where the state alone leaves β open, and nothing needs a large variance.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.errors import InputError
from tvpdist.linalg.givens import RANK_TOLERANCE, estimable, solve_rows
from tvpdist.methods.dense.operations import empty_state, merge, workspace
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.rows import HALF_LOG_2PI
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.dense.system import Arrangement, build_system
from tvpdist.noise import Covariances, StateEquation
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.state_equation import block_diagonal
from tvpdist.panel.layout import Layout
from tvpdist.store.sink import Bundle


class _Solution(NamedTuple):
    #: Of the state of α. Its empty rows tell what is not identified.
    R: Floats
    #: Some β and a root of its covariance, which are right for every estimable combination.
    mean: Floats
    root: Floats
    #: The log of the density that the state gives to R β = q.
    log_density: float


class ConstrainedPosterior:
    """`unconstrained` has all equations in one block."""

    def __init__(self, unconstrained: DensePosterior, constraints: Constraints) -> None:
        self.unconstrained = unconstrained
        self.constraints = constraints
        self._offsets = unconstrained.arrangement.offsets

    @property
    def log_density(self) -> float:
        return self._solution.log_density

    def estimates(self) -> tuple[Floats, Floats]:
        params = np.where(self._known, self._solution.mean, np.nan)
        bse = np.where(self._known, np.linalg.norm(self._solution.root, axis=1), np.nan)
        return params, bse

    def covariance(self, equation: int | None = None) -> Floats:
        rows = slice(None) if equation is None else slice(*self._offsets[equation : equation + 2])
        root = self._solution.root[rows]
        covariance = root @ root.T
        unknown = ~self._known[rows]
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        solution = self._solution
        starts = self._offsets[:-1]
        mean = np.add.reduceat(x * solution.mean, starts, axis=1)
        variance = np.empty_like(mean)
        for step, row in enumerate(x):
            variance[step] = np.square(np.add.reduceat(row[:, None] * solution.root, starts)).sum(axis=1)
            if not self._identified:
                # x_i β_i as a combination of α.
                terms = row[:, None] * self.constraints.basis.toarray()
                sums = _without_rounding(np.add.reduceat(terms, starts), np.add.reduceat(abs(terms), starts))
                unknown = ~self._estimable(sums)
                mean[step, unknown] = variance[step, unknown] = np.nan
        return mean, variance

    def particular(self) -> tuple[Floats, Floats]:
        return self._solution.mean.copy(), self._solution.root @ self._solution.root.T

    def root(self) -> tuple[Floats, Floats]:
        return np.zeros_like(self.unconstrained.state.R), self._solution.root

    def updated(
        self, noise: Covariances, y: Floats, x: Floats, scale: Floats | None = None
    ) -> "ConstrainedPosterior":
        later = ConstrainedPosterior(self.unconstrained.updated(noise, y, x, scale), self.constraints)
        later.estimates()  # so that data which break the constraints are refused at once
        return later

    def bundles(self) -> list[Bundle]:
        """The constraints, and then the dense state's bundles."""
        return [self.constraints.arrays(), *self.unconstrained.bundles()]

    @classmethod
    def from_bundles(cls, layout: Layout, bundles: Sequence[Bundle]) -> "ConstrainedPosterior":
        constraints = Constraints.from_document({"size": layout.offsets[-1], "stated": (), **bundles[0]})
        return cls(DensePosterior.from_bundles(layout, bundles[1:]), constraints)

    @cached_property
    def _solution(self) -> _Solution:
        R, z, L = self.unconstrained.state
        basis = self.constraints.basis
        origin = self.constraints.origin
        size, free = basis.shape
        design = block_diagonal(R, self._offsets)
        columns = (design @ basis).toarray()
        # A regressor that the constraints cancel altogether must not pass for a small one.
        terms = np.linalg.norm((abs(design) @ abs(basis)).toarray(), axis=0)
        columns[:, np.linalg.norm(columns, axis=0) <= RANK_TOLERANCE * terms] = 0.0
        rows = SqrtState(np.ascontiguousarray(columns), z - design @ origin, np.ascontiguousarray(L))
        state = empty_state(free, free, free)
        work = workspace(free, size, free)
        if merge(state, _one_regression(free), rows, np.array([0, size]), work) >= 0:
            raise InputError(
                "the constraints contradict what is known exactly, through a singular sigma or a prior "
                "variance of zero; correct the constraints, or give sigma and the prior full rank"
            )
        solved = np.column_stack([state.z, state.L])
        solve_rows(state.R, solved)
        # The merge gives the density of z, which the pivots of R turn into one of β.
        pivots = design.diagonal()
        log_density = work.innovations["llf"].sum() + (np.log(pivots[pivots > 0]) + HALF_LOG_2PI).sum()
        mean = origin + basis @ solved[:, 0]
        root = basis @ solved[:, 1:]
        return _Solution(state.R, mean, root, float(log_density))

    @property
    def _identified(self) -> bool:
        return bool(self._solution.R.diagonal().all())

    @cached_property
    def _known(self) -> Flags:
        """Which coefficients are identified."""
        if self._identified:
            return np.ones(self.constraints.size, bool)
        return self._estimable(self.constraints.basis.toarray())

    def _estimable(self, rows: Floats) -> Flags:
        """Of each row's product with α."""
        R = self._solution.R
        scratch = np.empty(4 * len(R))
        return np.array([estimable(R, row, scratch) for row in np.ascontiguousarray(rows)], bool)


def _without_rounding(sums: Floats, terms: Floats) -> Floats:
    """The sums, with zeros where they are negligible beside the size of their `terms`."""
    return np.where(abs(sums) <= RANK_TOLERANCE * terms, 0.0, sums)


@lru_cache(maxsize=4)
def _one_regression(size: int) -> System:
    """Its error has no variance, which makes a merge allow for rows that are exact."""
    offsets = np.array([0, size])
    noise = Covariances(np.zeros(1), StateEquation(offsets, np.zeros((size, size))))
    return build_system(Arrangement(offsets, None, np.array([0, 1])), noise)
