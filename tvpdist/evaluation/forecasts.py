"""What a back-test keeps of each forecaster."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.forecast.tails import Tails


class JointErrors(NamedTuple):
    """For each period, the errors e of all series that are scored, and the covariance V given to them."""

    #: How many series are scored.
    series: Floats
    log_determinant: Floats
    #: eᵀV⁻¹e
    distance: Floats
    #: The error of the total, over its standard deviation.
    total: Floats


class Forecasts(NamedTuple):
    """At one horizon: the errors (n, G), and the standard deviations that they were given beforehand."""

    errors: Floats
    deviations: Floats
    tails: Tails = Tails()
    #: None if the forecaster takes the series for independent, and NaN where they were not scored jointly.
    joint: JointErrors | None = None

    def usable(self) -> Flags:
        return np.isfinite(self.errors) & np.isfinite(self.deviations) & (self.deviations > 0)

    def jointly(self, scored: Flags) -> JointErrors:
        """`joint`, or what independence makes of the values that are `scored`."""
        if self.joint is not None:
            return self.joint
        errors = np.where(scored, self.errors, 0.0)
        variances = np.where(scored, self.deviations, 1.0) ** 2
        total_variance = (variances * scored).sum(axis=1)
        return JointErrors(
            series=scored.sum(axis=1).astype(float),
            log_determinant=np.log(variances).sum(axis=1),
            distance=(errors**2 / variances).sum(axis=1),
            total=errors.sum(axis=1) / np.sqrt(np.where(total_variance > 0, total_variance, np.nan)),
        )


#: One forecaster at the horizons 1, 2, and so on. Row r of each is the forecast that was made before period
#: first + r, so the horizon h has h - 1 rows fewer than the first.
Horizons = list[Forecasts]


def by_horizon(errors: Floats, deviations: Floats, joint: Floats | None = None) -> Horizons:
    """From arrays (origins, horizon, G), and (origins, horizon, 4) with the fields of `JointErrors`."""
    found = []
    for step in range(errors.shape[1]):
        rows = slice(len(errors) - step)
        at_step = None if joint is None else JointErrors(*joint[rows, step].T)
        found.append(Forecasts(errors[rows, step], deviations[rows, step], joint=at_step))
    return found
