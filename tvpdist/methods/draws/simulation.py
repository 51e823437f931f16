"""Simulated coefficients and errors, a period at a time. The last axis of every array runs over draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tvpdist.arrays import Floats
from tvpdist.linalg.roots import upper_roots
from tvpdist.methods.protocol import Model
from tvpdist.noise import FactorCovariance


@dataclass(frozen=True)
class Simulation:
    """Every pass over it gives the same numbers."""

    model: Model
    draws: int
    seed: int

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        """Each period's step η, and its errors before any scale. The first step is from the prior mean."""
        noise, prior, offsets = self.model.noise, self.model.prior, self.model.panel.layout.offsets
        rng = np.random.default_rng(self.seed)
        start = sparse.csr_array((offsets[-1], 0)) if prior is None else prior.root(offsets)
        drift = noise.state_equation.shocks()
        errors = _error_root(noise.sigma)
        for t in range(len(self.model.panel)):
            if noise.sigma_path is not None or noise.specific_weights is not None:
                errors = _error_root(noise.weighted_sigma(t))
            step = drift if t else start
            yield (
                step @ rng.standard_normal((step.shape[1], self.draws)),
                errors @ rng.standard_normal((errors.shape[1], self.draws)),
            )


def observed(model: Model) -> tuple[Floats, Floats]:
    """y and x over the errors' scale, with zeros in x where an observation is missing."""
    (y, x), widths = model.panel.read(), model.panel.layout.widths
    if model.noise.scale is not None:
        y /= model.noise.scale
        x /= np.repeat(model.noise.scale, widths, axis=1)
    x[np.repeat(np.isnan(y), widths, axis=1)] = 0.0
    return y, x


def normal_draws(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """(K, draws), from a covariance that may be singular. A coefficient with NaN there has NaN."""
    known, drawn = np.flatnonzero(~np.isnan(covariance.diagonal())), np.full((len(covariance), draws), np.nan)
    if len(known):
        spread = upper_roots(covariance[np.ix_(known, known)][None])[0]
        drawn[known] = spread @ rng.standard_normal((len(known), draws))
    return drawn


def _error_root(sigma: Floats | FactorCovariance) -> Any:
    if isinstance(sigma, FactorCovariance):
        return sparse.hstack([_error_root(sigma.specific), sparse.csr_array(sigma.loadings)], format="csr")
    return (
        sparse.diags_array(np.sqrt(sigma), format="csr") if sigma.ndim == 1 else upper_roots(sigma[None])[0]
    )
