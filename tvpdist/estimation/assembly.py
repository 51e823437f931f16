"""From the regressions' fits to a noise: sigma with the errors' correlations, and the drift."""

from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation import held_out
from tvpdist.estimation.partitions import Fits
from tvpdist.estimation.shrinkage import shrunk_correlations
from tvpdist.estimation.standard import square_blocks
from tvpdist.noise import FactorCovariance, NoiseRecord
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.names import Names
from tvpdist.noise.persistence import Persistence
from tvpdist.noise.record import read_sigma
from tvpdist.panel.layout import Layout


class Estimate(NamedTuple):
    """What an estimator returns."""

    noise: NoiseRecord
    fits: Fits
    #: Fields of the `Estimation` record.
    details: dict[str, Any]


def noise_from(sigma: Floats | FactorCovariance, fits: Fits, layout: Layout) -> NoiseRecord:
    drift = read_blocks(square_blocks(fits.drift, layout), "drift")
    persistence = None
    if layout.components.reverting:
        persistence = Persistence.of(fits.persistence[layout.places.reverting], layout)
    return NoiseRecord(read_sigma(sigma), drift, Names.of(layout), persistence=persistence)


def correlated_sigma(
    fits: Fits, kind: str, factors: int | None, validated: bool
) -> tuple[Any, dict[str, Any]]:
    """Sigma with each regression's own variance and the errors' correlations, and what to record of it.

    If `validated`, periods that are held out decide on the shrinkage or the number of factors.
    """
    variances = fits.equations["variance"]
    deviations = np.sqrt(variances)
    if kind == "diagonal":
        return variances, {}
    if kind == "factor":
        from tvpdist.estimation.factors import factor_correlations, held_out_factors

        if validated and factors is None:
            splits = held_out.splits(fits.errors)
            if splits:
                factors = held_out_factors(fits.errors, *splits[0])
        loadings, specific, _ = factor_correlations(fits.errors, factors)
        sigma = FactorCovariance(loadings * deviations[:, None], specific * variances)
        return sigma, {"factors": loadings.shape[1]}
    if validated:
        correlations, share = held_out.correlations(fits.errors)
    else:
        correlations, share = shrunk_correlations(fits.errors)
    details = {"shrinkage": share} if kind == "shrinkage" else {}
    return correlations * np.outer(deviations, deviations), details
