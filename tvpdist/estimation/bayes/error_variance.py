"""Error variances, whose logarithms are taken to be normal across equations.

Where the equations have different units that spread is wide, and each keeps its own variance. Pooling
matters where series are short: one with no observation to spare gets the variance of the rest.
"""

import numpy as np
from scipy.special import digamma, zeta

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.bayes.start import FEWEST_EQUATIONS, Sites, widened

#: What is believed of log(σ² / Var y) beforehand: its mean and variance.
_SHARE = (-1.5, 9.0)
#: The logarithm's posterior variance is cut here, since its mean would rest on the prior's tail alone.
_LARGEST_VARIANCE = 1.0


def unbiased(logs: Floats, freedom: Floats) -> Sites:
    """log σ² and its sampling variance, from the logarithms of mean squares."""
    half = freedom / 2
    return Sites(logs - digamma(half) + np.log(half), zeta(2, half))


def population(found: Sites, usable: Flags) -> Floats:
    """The mean, and the variance net of sampling error, to which its own standard error is added."""
    count = int(usable.sum())
    if count < FEWEST_EQUATIONS:
        return np.array([0.0, np.inf])
    values = found.value[usable]
    noise = found.variance[usable]
    weights = 1 / (noise + values.var())
    mean = np.average(values, weights=weights)
    total = weights.sum()
    net = np.average((values - mean) ** 2 - noise, weights=weights**2)
    return np.array([mean, max(net, 0.0) + 1 / np.sqrt(np.sum(weights**2) * 2) + 1 / total])


def posterior(found: Sites, common: Floats, units: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of each log σ². `common` is from `population`, and `units` are log Var y."""
    count = len(units)
    mean = np.full(count, common[0])
    from_others = Sites(mean, widened(found, mean, np.full(count, common[1])))
    from_y = Sites(units + _SHARE[0], np.full(count, _SHARE[1]))
    # Three normal sources of information, weighted by their precisions.
    values, variances = np.array([found, from_others, from_y]).swapaxes(0, 1)
    variance = 1 / (1 / variances).sum(axis=0)
    return variance * (values / variances).sum(axis=0), np.minimum(variance, _LARGEST_VARIANCE)
