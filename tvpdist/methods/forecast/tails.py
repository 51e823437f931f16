"""The shape of a forecast's errors: normal, or Student's t with the same covariance.

The t is multivariate, with one χ² behind all series and steps. So any sum of the errors is a t with the same
degrees of freedom, and the intervals of totals agree with the draws.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri, stdtrit

from tvpdist.arrays import Floats


class Tails(NamedTuple):
    #: Above 2, and infinite for the normal distribution. A back-test has one for each period.
    degrees_of_freedom: Any = np.inf

    def critical_value(self, alpha: float) -> Any:
        """The number of standard deviations on each side of a 1 - alpha interval."""
        normal, freedom = self._split()
        student = stdtrit(freedom, alpha / 2) * np.sqrt((freedom - 2) / freedom)
        return -np.where(normal, ndtri(alpha / 2), student)

    def log_density(self, log_determinant: Any, distance: Any, count: Any = 1) -> Floats:
        """Of `count` errors e with covariance V, from log |V| and eᵀV⁻¹e."""
        normal, freedom = self._split()
        gaussian = -(count * np.log(2 * np.pi) + distance) / 2
        power = (freedom + count) / 2
        constant = gammaln(power) - gammaln(freedom / 2) - count / 2 * np.log((freedom - 2) * np.pi)
        student = constant - power * np.log1p(distance / (freedom - 2))
        return np.where(normal, gaussian, student) - log_determinant / 2

    def multipliers(self, draws: int, rng: np.random.Generator) -> Floats:
        """What turns each normal draw into one of this shape."""
        normal, freedom = self._split()
        return np.ones(draws) if normal else np.sqrt((freedom - 2) / rng.chisquare(freedom, draws))

    def _split(self) -> tuple[Any, Any]:
        """Whether the shape is normal, and degrees of freedom for which the t's formulas are finite."""
        normal = np.isinf(self.degrees_of_freedom)
        return normal, np.where(normal, 3.0, self.degrees_of_freedom)
