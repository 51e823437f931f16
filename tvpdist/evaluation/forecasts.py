"""What a back-test keeps of each forecaster."""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.methods.forecast.tails import Tails


class Together(NamedTuple):
    """For each period, the errors e of all series that are scored, and the covariance V given to them."""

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
    #: None if the forecaster takes the series for independent, and NaN where it was not asked.
    together: Together | None = None

    def usable(self) -> Flags:
        return np.isfinite(self.errors) & np.isfinite(self.deviations) & (self.deviations > 0)

    def jointly(self, scored: Flags) -> Together:
        """`together`, or what independence makes of the values that are `scored`."""
        if self.together is not None:
            return self.together
        errors = np.where(scored, self.errors, 0.0)
        variances = np.where(scored, self.deviations, 1.0) ** 2
        of_total = (variances * scored).sum(axis=1)
        return Together(
            scored.sum(axis=1).astype(float),
            np.log(variances).sum(axis=1),
            (errors**2 / variances).sum(axis=1),
            errors.sum(axis=1) / np.sqrt(np.where(of_total > 0, of_total, np.nan)),
        )


#: One forecaster at the horizons 1, 2, and so on. Row r of each is the forecast that was made before period
#: first + r, so the horizon h has h - 1 rows fewer than the first.
Horizons = list[Forecasts]


def by_horizon(errors: Floats, deviations: Floats, together: Floats | None = None) -> Horizons:
    """From arrays (origins, horizon, G), and (origins, horizon, 4) with the fields of `Together`."""
    found = []
    for step in range(errors.shape[1]):
        rows = slice(len(errors) - step)
        joint = None if together is None else Together(*together[rows, step].T)
        found.append(Forecasts(errors[rows, step], deviations[rows, step], together=joint))
    return found
