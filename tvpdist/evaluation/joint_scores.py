"""One period's errors, judged together."""

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.forecasts import JointErrors
from tvpdist.methods.forecast.joint import Prediction


def joint_errors(prediction: Prediction, errors: Floats, votes: Flags) -> Floats:
    """(h, 4): for each step of a forecast with these errors (h, G), the fields of `JointErrors`."""
    prediction = prediction.cached()
    found = np.full((len(errors), len(JointErrors._fields)), np.nan)
    for step in range(len(errors)):
        series = np.flatnonzero(votes & np.isfinite(errors[step]) & (prediction.variance[step] > 0))
        if not len(series):
            continue
        scored = errors[step, series]
        covariance = prediction.covariance_of(step, series)
        log_determinant, distance = covariance.log_determinant_and_distance(scored)
        total_deviation = np.sqrt(covariance.total_variance())
        total = scored.sum() / total_deviation if total_deviation > 0 else np.nan
        found[step] = len(series), log_determinant, distance, total
    return found
