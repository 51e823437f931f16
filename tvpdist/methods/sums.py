"""Weighted sums of coefficients over equations, whose variances need the covariances between equations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Job, Model, Posterior


@dataclass(frozen=True, eq=False)
class Sums:
    """Coefficient j goes into the sum groups[j] with weight weights[j]. No sum has two of one equation."""

    weights: Floats
    groups: Ints
    count: int

    def select(self, columns: slice | Ints) -> "Sums":
        return Sums(self.weights[columns], self.groups[columns], self.count)

    def of(self, values: Floats) -> Floats:
        """The sums of `values`, which have a row for each coefficient. A row of no weight may be NaN."""
        used = np.flatnonzero(self.weights)
        shape = self.count, len(self.weights)
        summing = sparse.csr_array((self.weights[used], (self.groups[used], used)), shape)
        return summing @ values

    def of_variances(self, variances: Floats) -> Floats:
        """The sums' variances, if the coefficients in each are independent."""
        return Sums(self.weights**2, self.groups, self.count).of(variances)

    def variances_along(
        self, posteriors: "Iterable[tuple[int, Posterior]]", model: "Model", job: "Job", progress: Progress
    ) -> Floats:
        """The sums' variances in each of the model's periods, from the posteriors in any order."""
        variances = np.full((len(model.panel), self.count), np.nan)
        progress.stage("Averaging", len(variances) - job.first)
        for t, posterior in posteriors:
            blocks, shared = posterior.root()
            variances[t] = self.of_variances(np.square(blocks).sum(axis=1))
            variances[t] += np.square(self.of(shared)).sum(axis=1)
            progress.advance()
        return variances
