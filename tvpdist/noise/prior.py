"""What is known of the coefficients in the first period, as algorithms take it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.noise.state_equation import block_diagonal, covariance_root


@dataclass(frozen=True, eq=False)
class Prior:
    """β ~ N(mean, covariance), where the covariance is laid out like the drift's."""

    mean: Floats
    blocks: Floats
    full: Floats | None = None
    #: (K, m): the root of a part that the equations share, which adds to the covariance.
    common: Floats | None = None
    #: The coefficients of which it says nothing, if there are any. All their entries above are zero.
    diffuse: Flags | None = None
    #: Upper triangular blocks D, laid out like `blocks`, if it is D β that has this distribution, and not β.
    design: Floats | None = None

    @classmethod
    def blank(cls, offsets: Ints) -> "Prior":
        """The prior that says nothing."""
        size = int(offsets[-1])
        return cls(np.zeros(size), np.zeros((size, np.diff(offsets).max())), diffuse=np.ones(size, bool))

    def select(self, columns: slice | Ints, widest: int) -> "Prior":
        """Of these coefficients. Their blocks keep `widest` columns."""
        return Prior(
            self.mean[columns],
            self.blocks[columns, :widest],
            None if self.full is None else self.full[columns][:, columns],
            None if self.common is None else self.common[columns],
            None if self.diffuse is None else self.diffuse[columns],
            None if self.design is None else self.design[columns, :widest],
        )

    def rows(self, offsets: Ints) -> Floats:
        """The blocks of R in mean = R β + noise. A diffuse coefficient's row is empty."""
        if self.design is not None:
            return self.design.copy()
        each = np.arange(len(self.mean))
        R = np.zeros_like(self.blocks)
        R[each, each - np.repeat(offsets[:-1], np.diff(offsets))] = (
            1.0 if self.diffuse is None else ~self.diffuse
        )
        return R

    def root(self, offsets: Ints) -> Any:
        """S with S Sᵀ the covariance of β, were the diffuse coefficients known; see `covariance_root`."""
        root = covariance_root(self.blocks, self.full, self.common, offsets)
        return root if self.design is None else self.inverse(offsets) @ root

    def inverse(self, offsets: Ints) -> Any:
        """The sparse matrix that gives β from D β, in whose empty rows stand the diffuse coefficients."""
        blocks = self.rows(offsets)
        widths = np.diff(offsets)
        for k in np.unique(widths):
            columns = offsets[:-1][widths == k, None] + np.arange(k)
            empty = ~blocks[columns].any(axis=2, keepdims=True)
            blocks[columns, :k] = np.linalg.inv(blocks[columns, :k] + empty * np.eye(k))
        return block_diagonal(blocks, offsets)
