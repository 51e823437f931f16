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
        noise = self.model.noise
        prior = self.model.prior
        offsets = self.model.panel.layout.offsets
        rng = np.random.default_rng(self.seed)
        start_root = sparse.csr_array((offsets[-1], 0)) if prior is None else prior.root(offsets)
        drift_root = noise.state_equation.shocks()
        error_root = _error_root(noise.sigma)
        for t in range(len(self.model.panel)):
            if noise.sigma_path is not None or noise.specific_weights is not None:
                error_root = _error_root(noise.weighted_sigma(t))
            step_root = start_root if t == 0 else drift_root
            step = step_root @ rng.standard_normal((step_root.shape[1], self.draws))
            errors = error_root @ rng.standard_normal((error_root.shape[1], self.draws))
            yield step, errors


def observed(model: Model) -> tuple[Floats, Floats]:
    """y and x over the errors' scale, with zeros in x where an observation is missing."""
    y, x = model.panel.read()
    widths = model.panel.layout.widths
    if model.noise.scale is not None:
        y /= model.noise.scale
        x /= np.repeat(model.noise.scale, widths, axis=1)
    x[np.repeat(np.isnan(y), widths, axis=1)] = 0.0
    return y, x


def normal_draws(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """(K, draws), from a covariance that may be singular. A coefficient with NaN there has NaN."""
    known = np.flatnonzero(~np.isnan(covariance.diagonal()))
    drawn = np.full((len(covariance), draws), np.nan)
    if len(known):
        root = upper_roots(covariance[np.ix_(known, known)][None])[0]
        drawn[known] = root @ rng.standard_normal((len(known), draws))
    return drawn


def _error_root(sigma: Floats | FactorCovariance) -> Any:
    """C with C Cᵀ = Σ. It is sparse unless Σ is a full matrix."""
    if isinstance(sigma, FactorCovariance):
        return sparse.hstack([_error_root(sigma.specific), sparse.csr_array(sigma.loadings)], format="csr")
    if sigma.ndim == 1:
        return sparse.diags_array(np.sqrt(sigma), format="csr")
    return upper_roots(sigma[None])[0]
