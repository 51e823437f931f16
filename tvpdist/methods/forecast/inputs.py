"""What a forecast starts from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.methods.protocol import Posterior
from tvpdist.noise import Covariances
from tvpdist.panel.layout import Layout


class UnknownRegressors(NamedTuple):
    """Regressors that the equations share, and of which only the means and covariances are known."""

    #: (h, m, m): a root of each step's covariance. The steps are independent.
    roots: Floats
    #: (K,): which of the m regressors each coefficient multiplies, or -1.
    places: Ints

    def deviations(self, step: int) -> Floats:
        """(c, K): what each of c independent standard shocks adds to that step's regressors."""
        root = self.roots[step]
        shocks = root[:, root.any(axis=0)].T
        return shocks[:, self.places] * (self.places >= 0)


@dataclass(frozen=True, eq=False)
class ForecastInputs:
    """What is known of the coefficients now, and of the h periods that are to be forecast."""

    layout: Layout
    posterior: Posterior
    noise: Covariances
    #: How many periods ahead each step lies, rising.
    ahead: Ints
    #: (h, G) multipliers of the errors' standard deviations.
    scale: Floats | None = None
    unknown: UnknownRegressors | None = None

    def by_equation(self, values: np.ndarray) -> np.ndarray:
        """An array with K rows as (G, kmax, ...), with zeros beyond each equation's own coefficients."""
        if self._filled.all():
            return values.reshape(*self._filled.shape, *values.shape[1:])
        padded = np.zeros((*self._filled.shape, *values.shape[1:]), values.dtype)
        padded[self._filled] = values
        return padded

    def flat(self, padded: Floats) -> Floats:
        """The reverse of `by_equation`."""
        return padded[self._filled]

    @cached_property
    def _filled(self) -> Flags:
        widths = self.layout.widths
        return np.arange(widths.max()) < widths[:, None]
