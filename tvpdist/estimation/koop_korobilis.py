"""Koop and Korobilis's filter, which studies of connectedness use.

The errors' covariance is a weighted mean of the products of the filter's own one-step errors,

    Σ[t] = decay · Σ[t-1] + (1 - decay) · e[t] e[t]ᵀ,

and Σ[t] serves in the update of period t itself. So it describes a period, and is no basis for a forecast
of it or a likelihood. That is why no `Noise` offers it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.correlations import moment_path
from tvpdist.methods.choice import posterior_at
from tvpdist.methods.protocol import Job, Model, Posterior
from tvpdist.noise import Covariances
from tvpdist.parallel.executor import Resources


def filtered(model: Model, sigma: Floats, decay: float) -> Iterator[tuple[Floats, Floats]]:
    """The coefficients (K,) and Σ of each period. Σ starts from `sigma`, and the model's own is not used."""
    panel = model.panel
    equation = model.state_equation
    posterior = _at_start(model, sigma)
    for period in range(len(panel)):
        y, x = panel.read(slice(period, period + 1))
        step = equation.advanced(min(period, 1))
        errors = y - posterior.project(step.carried_back(np.nan_to_num(x)))[0]
        sigma = moment_path(sigma, errors, decay)[-1]
        posterior = posterior.updated(Covariances(sigma, step), y[0], x[0])
        yield posterior.estimates()[0], sigma


def _at_start(model: Model, sigma: Floats) -> Posterior:
    """What is known before any data. A Σ that is said to move keeps all the equations in one block."""
    noise = Covariances(sigma, model.state_equation, sigma_path=sigma[None])
    unobserved = replace(model, panel=model.panel.head(1).without(), noise=noise)
    return posterior_at(unobserved, Job("filter"), 0, Resources())
