"""The state equation: how the coefficients move from one period to the next."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.roots import block_roots, upper_roots

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True, eq=False)
class StateEquation:
    """β[t+1] = F β[t] + η, where F = ⊕F_i and Cov(η) = Q + C Cᵀ. Or, with forgetting, P[t+1|t] = P[t|t] / λ.

    A block-diagonal matrix is held as (K, kmax): regression i's block is [offsets[i]:offsets[i + 1], :k_i],
    and the columns beyond it hold zeros.
    """

    #: Regression i has the coefficients offsets[i]:offsets[i + 1].
    offsets: Ints
    #: The diagonal blocks Q_i of Q.
    drift_blocks: Floats
    #: All of Q, (K, K), only if it couples equations.
    drift_full: Floats | None = None
    #: λ, or 1. Below 1 it takes the place of the drift, which is then zero.
    forgetting: float = 1.0
    #: C, (K, m): how each coefficient responds to m independent standard steps that the equations share.
    common_drift: Floats | None = None
    #: The blocks F_i, which are upper triangular; None for random walks.
    transition: Floats | None = None
    #: Whether a filter reads it from β[t+1] to β[t]. F stays as it is, because its inverse may not exist.
    backward: bool = False

    @property
    def growth(self) -> float:
        """What a period multiplies the coefficients' covariance by, before it adds the drift."""
        return 1.0 / self.forgetting

    @property
    def reversible(self) -> bool:
        """Whether there is a backward filter. The steps of forgetting depend on the forward one."""
        return self.forgetting == 1.0

    @property
    def coupled(self) -> bool:
        """Whether any step moves the coefficients of two equations."""
        return self.drift_full is not None or self.common_drift is not None

    @cached_property
    def drift_roots(self) -> Floats:
        """The upper triangular root of each Q_i."""
        return block_roots(self.drift_blocks, self.offsets)

    def marginal(self) -> "StateEquation":
        """The equation of each regression on its own, whose drift includes its part of the common one."""
        blocks = marginal_blocks(self.drift_blocks, self.common_drift, self.offsets)
        return replace(self, drift_blocks=blocks, drift_full=None, common_drift=None)

    def shocks(self) -> "Floats | sparse.csr_array":
        """A matrix that takes independent standard normals to η."""
        return covariance_root(self.drift_blocks, self.drift_full, self.common_drift, self.offsets)

    def drift_matrix(self) -> Floats:
        """Cov(η), (K, K)."""
        own = self.drift_full
        if own is None:
            own = block_diagonal(self.drift_blocks, self.offsets).toarray()
        return own if self.common_drift is None else own + self.common_drift @ self.common_drift.T

    def drift_variance(self, x: Floats) -> Floats:
        """For rows x (h, K), the variance (h, G) of each x_i η_i."""
        starts = self.offsets[:-1]
        product = x @ block_diagonal(self.drift_blocks, self.offsets)
        variance = np.add.reduceat(product * x, starts, axis=1)
        for column in () if self.common_drift is None else self.common_drift.T:
            variance += np.add.reduceat(x * column, starts, axis=1) ** 2
        return variance

    def moved(self, coefficients: Floats) -> Floats:
        """F β, for β with K rows."""
        return coefficients if self.transition is None else self._matrix @ coefficients

    def carried_back(self, x: Floats) -> Floats:
        """x F: for rows x (h, K) of the next period, those that predict the same from this period's β."""
        return x if self.transition is None else x @ self._matrix

    def select(self, equations: slice | Ints, columns: slice | Ints, widest: int) -> "StateEquation":
        """Of these equations, whose coefficients are `columns`. Their blocks keep `widest` columns."""
        widths = np.diff(self.offsets)[equations]
        return StateEquation(
            np.append(0, np.cumsum(widths)),
            self.drift_blocks[columns, :widest],
            None if self.drift_full is None else self.drift_full[columns][:, columns],
            self.forgetting,
            None if self.common_drift is None else self.common_drift[columns],
            None if self.transition is None else self.transition[columns, :widest],
            self.backward,
        )

    def advanced(self, periods: int) -> "StateEquation":
        """The equation that takes β[t] to β[t + periods]: Fʰ, with the drift Σ Fʲ Cov(η) Fʲᵀ over j < h."""
        if self.transition is None or periods == 0:
            return StateEquation(
                self.offsets,
                periods * self.drift_blocks,
                None if self.drift_full is None else periods * self.drift_full,
                self.forgetting**periods,
                None if self.common_drift is None else np.sqrt(periods) * self.common_drift,
            )
        if periods == 1:
            return self
        half = self.advanced(periods // 2)
        even = half._followed_by(half)
        return even._followed_by(self) if periods % 2 else even

    def _followed_by(self, later: "StateEquation") -> "StateEquation":
        """This step and then `later`, as one. Both have a transition, and drifts of the same form."""
        assert self.transition is not None
        earlier = self._drift_times(later._matrix)
        full = earlier.drift_full
        common = earlier.common_drift
        if full is not None and later.drift_full is not None:
            full = full + later.drift_full
        if common is not None and later.common_drift is not None:
            common = np.hstack([common, later.common_drift])
        blocks = earlier.drift_blocks + later.drift_blocks
        forgetting = self.forgetting * later.forgetting
        transition = later.moved(self.transition)
        return StateEquation(self.offsets, blocks, full, forgetting, common, transition, self.backward)

    def reversed(self) -> "StateEquation":
        """For the filter on reversed time. A random walk is its own reverse."""
        assert self.reversible
        return self if self.transition is None else replace(self, backward=not self.backward)

    @cached_property
    def _matrix(self) -> "sparse.csr_array":
        """F, (K, K)."""
        assert self.transition is not None
        return block_diagonal(self.transition, self.offsets)

    def _drift_times(self, matrix: "sparse.csr_array") -> "StateEquation":
        """With the steps `matrix` η, for a block-diagonal matrix."""
        halfway = block_diagonal(matrix @ self.drift_blocks, self.offsets)
        return replace(
            self,
            drift_blocks=diagonal_blocks(halfway @ matrix.T, self.offsets),
            drift_full=None if self.drift_full is None else matrix @ self.drift_full @ matrix.T,
            common_drift=None if self.common_drift is None else matrix @ self.common_drift,
        )


def covariance_root(
    blocks: Floats, full: Floats | None, common: Floats | None, offsets: Ints
) -> "Floats | sparse.csr_array":
    """S with S Sᵀ a covariance of the coefficients: sparse unless there is a `full` matrix."""
    from scipy import sparse

    if full is None:
        root = block_diagonal(block_roots(blocks, offsets), offsets)
    else:
        root = upper_roots(full[None])[0]
    root = root[:, np.flatnonzero(root.diagonal())]
    if common is None:
        return root
    if full is None:
        return sparse.hstack([root, sparse.csr_array(common)], format="csr")
    return np.hstack([root, common])


def marginal_blocks(blocks: Floats, common: Floats | None, offsets: Ints) -> Floats:
    """The diagonal blocks of ⊕ blocks + common commonᵀ."""
    if common is None:
        return blocks
    widths = np.diff(offsets)
    blocks = blocks.copy()
    for k in np.unique(widths).tolist():
        rows = offsets[:-1][widths == k, None] + np.arange(k)
        blocks[rows, :k] += common[rows] @ common[rows].mT
    return blocks


def block_diagonal(blocks: Floats, offsets: Ints) -> "sparse.csr_array":
    """The matrix whose diagonal blocks lie left-aligned in `blocks`."""
    from scipy import sparse

    rows, within = np.nonzero(blocks)
    columns = np.repeat(offsets[:-1], np.diff(offsets))[rows] + within
    return sparse.csr_array((blocks[rows, within], (rows, columns)), (len(blocks),) * 2)


def diagonal_blocks(matrix: "sparse.sparray", offsets: Ints) -> Floats:
    """The reverse of `block_diagonal`."""
    entries = matrix.tocoo()
    widths = np.diff(offsets)
    blocks = np.zeros((offsets[-1], widths.max()))
    blocks[entries.row, entries.col - np.repeat(offsets[:-1], widths)[entries.row]] = entries.data
    return blocks
