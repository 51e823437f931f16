"""One period's errors, judged together."""

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.forecasts import Together
from tvpdist.methods.forecast.joint import Prediction


def judged_together(prediction: Prediction, errors: Floats, votes: Flags) -> Floats:
    """(h, 4): for each step of a forecast with these errors (h, G), the fields of `Together`."""
    prediction = prediction.remembered()
    found = np.full((len(errors), len(Together._fields)), np.nan)
    for step, own in enumerate(errors):
        series = np.flatnonzero(votes & np.isfinite(own) & (prediction.variance[step] > 0))
        if len(series):
            covariance = prediction.covariance_of(step, series)
            log_determinant, distance = covariance.log_determinant_and_distance(own[series])
            deviation = np.sqrt(covariance.of_total())
            total = own[series].sum() / deviation if deviation > 0 else np.nan
            found[step] = len(series), log_determinant, distance, total
    return found
