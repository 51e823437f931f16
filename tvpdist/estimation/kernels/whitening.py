"""Ω^-½ times a regression's data, for several models that have a transition.

y = Z b + e, where b holds the unknown first coefficients, and e the errors and all that drift has added. Ω is
the covariance of e. A Kalman filter for e alone runs on y and on each column of Z, and its standardised
innovations are the whitened data. Least squares on those is GLS (de Jong's augmented filter).
"""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.transition import TransitionFactors, move_covariance, move_vector
from tvpdist.linalg._jit.compiled import kernel


class Models(NamedTuple):
    """c models of a state of k independent parts."""

    error: Floats  # (c,)
    start: Floats  # (c, k): variances
    drift: Floats  # (c, k)


@kernel
def whiten(
    x: Floats, data: Floats, models: Models, transition: TransitionFactors, white: Floats, logs: Floats
) -> None:
    """`x` (T, k) is the state's design, and `data` (T, d) is NaN in its last column where y is missing.

    `white`, (c, T, d), receives the innovations, and `logs` each log|Ω|. Both come in as zeros.
    """
    periods, k = x.shape
    columns = data.shape[1]
    cov = np.empty((k, k))
    means = np.empty((columns, k))
    gain = np.empty(k)
    for model in range(len(logs)):
        cov[:] = 0.0
        means[:] = 0.0
        for i in range(k):
            cov[i, i] = models.start[model, i]
        for t in range(periods):
            if not math.isnan(data[t, columns - 1]):
                explained = 0.0
                for i in range(k):
                    total = 0.0
                    for j in range(k):
                        total += cov[i, j] * x[t, j]
                    gain[i] = total
                    explained += total * x[t, i]
                variance = abs(explained) + models.error[model]
                logs[model] += math.log(variance)
                inverse_root = 1.0 / math.sqrt(variance)
                for i in range(k):
                    gain[i] *= inverse_root
                for column in range(columns):
                    innovation = data[t, column]
                    for i in range(k):
                        innovation -= means[column, i] * x[t, i]
                    innovation *= inverse_root
                    white[model, t, column] = innovation
                    for i in range(k):
                        means[column, i] += gain[i] * innovation
                for i in range(k):
                    for j in range(k):
                        cov[i, j] -= gain[i] * gain[j]
            for factor in range(transition.u.shape[1]):
                u = transition.u[model, factor]
                v = transition.v[model, factor]
                move_covariance(cov, u, v, k, gain)
                for column in range(columns):
                    move_vector(means[column], u, v, k, 0.0)
            for i in range(k):
                cov[i, i] += models.drift[model, i]
