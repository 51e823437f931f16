"""The shape of a forecast's errors: normal, or Student's t with the same covariance.

The t is multivariate, with one χ² behind all series and steps. So any sum of the errors is a t with the same
degrees of freedom, and the intervals of totals agree with the draws.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri, stdtrit

from tvpdist.arrays import Floats


class Tails(NamedTuple):
    #: Above 2, or None for the normal distribution.
    degrees_of_freedom: float | None = None

    def critical_value(self, alpha: float) -> float:
        """The number of standard deviations on each side of a 1 - alpha interval."""
        freedom = self.degrees_of_freedom
        if freedom is None:
            return float(-ndtri(alpha / 2))
        return float(-stdtrit(freedom, alpha / 2) * np.sqrt((freedom - 2) / freedom))

    def log_density(self, log_determinant: Any, distance: Any, count: int = 1) -> Any:
        """Of `count` errors e with covariance V, from log |V| and eᵀV⁻¹e."""
        freedom = self.degrees_of_freedom
        if freedom is None:
            return -0.5 * (count * np.log(2 * np.pi) + log_determinant + distance)
        power = (freedom + count) / 2
        constant = gammaln(power) - gammaln(freedom / 2) - count / 2 * np.log((freedom - 2) * np.pi)
        return constant - log_determinant / 2 - power * np.log1p(distance / (freedom - 2))

    def multipliers(self, draws: int, rng: np.random.Generator) -> Floats:
        """What turns each normal draw into one of this shape."""
        freedom = self.degrees_of_freedom
        return np.ones(draws) if freedom is None else np.sqrt((freedom - 2) / rng.chisquare(freedom, draws))
