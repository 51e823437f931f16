"""A VAR's impulse responses, with bands, and the variance decompositions that follow from them.

With the coefficients held as they were in one period, y has the moving-average form Σ_h Ψ_h ε[t-h]. The
responses are Ψ_h B, where column j of the impact matrix B is the errors that impulse j brings.
"""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError, warn
from tvpdist.memory import require
from tvpdist.panel.layout import listed, named
from tvpdist.panel.timeline import time_text
from tvpdist.report.explosive import largest_roots, warn_if_explosive
from tvpdist.report.labels import all_pairs, equation_index, unsorted_index
from tvpdist.report.var import error_covariance, lag_columns

if TYPE_CHECKING:
    from tvpdist.run.finished import Run

#: An error alone; a shock of one standard deviation; or one that moves its own series by one unit.
Impulse = Literal["unit", "cholesky", "generalized", "unit cholesky", "unit generalized"]


class Bands(NamedTuple):
    """What was asked of the bands."""

    alpha: float
    draws: int
    rng: np.random.Generator


def kind_of_impulse(orthogonalized: bool, generalized: bool, unit: bool = False) -> Impulse:
    if generalized:
        return "unit generalized" if unit else "generalized"
    if orthogonalized:
        return "unit cholesky" if unit else "cholesky"
    return "unit"


def responses(slopes: Floats, impact: Floats, steps: int) -> Floats:
    """Ψ_h B for h = 0 to `steps`, as (..., h, response, impulse). `slopes` is (..., G, G · lags)."""
    count, width = slopes.shape[-2:]
    lags = width // count
    # Latest first, so that the lags of each horizon lie together.
    stacked = np.zeros((*slopes.shape[:-2], (steps + lags) * count, count))
    stacked[..., steps * count : (steps + 1) * count, :] = impact
    for top in range((steps - 1) * count, -1, -count):
        stacked[..., top : top + count, :] = slopes @ stacked[..., top + count : top + count + width, :]
    return stacked.reshape(*slopes.shape[:-2], steps + lags, count, count)[..., steps::-1, :, :]


def impacts(sigma: Floats, impulse: Impulse) -> Floats:
    """B for each of the error covariances (..., G, G). A generalised impulse is Pesaran and Shin's."""
    if impulse == "unit":
        return np.eye(sigma.shape[-1])
    if impulse in ("unit cholesky", "unit generalized"):
        impact = impacts(sigma, "cholesky" if impulse == "unit cholesky" else "generalized")
        on_itself = impact.diagonal(axis1=-2, axis2=-1)[..., None, :]
        # An error with no variance predicts nothing of the others.
        return np.where(
            on_itself > 0, impact / np.where(on_itself > 0, on_itself, 1.0), np.eye(sigma.shape[-1])
        )
    if impulse == "generalized":
        deviations = np.sqrt(sigma.diagonal(axis1=-2, axis2=-1))
        return sigma / np.where(deviations > 0, deviations, 1.0)[..., None, :]
    try:
        return np.asarray(np.linalg.cholesky(sigma), np.float64)
    except np.linalg.LinAlgError:
        raise InputError(
            "sigma is singular, so Cholesky shocks are not defined; pass generalized=True, or for impulse "
            "responses orthogonalized=False"
        ) from None


def variance_shares(slopes: Floats, sigma: Floats, steps: int, impulse: Impulse) -> Floats:
    """Each impulse's share in each series' forecast error variance over horizons 0 to `steps` - 1."""
    paths = responses(slopes, impacts(sigma, impulse), steps - 1)
    squares = np.einsum("...hij,...hij->...ij", paths, paths)
    with np.errstate(invalid="ignore"):  # a series that never errs has no shares
        return squares / squares.sum(axis=-1, keepdims=True)


def impulse_responses(
    run: "Run", steps: int, positions: Ints, impulse: Impulse, bands: Bands | None
) -> pd.DataFrame:
    """Rows are (time, horizon). With bands, `attrs["explosive"]` counts the explosive draws by date."""
    slopes = np.stack([_slopes(run, position, "an impulse response") for position in positions])
    count = slopes.shape[1]
    draws = 0 if bands is None else bands.draws
    needed = 8 * (steps + 2 * run.panel.lags + 1) * count**2 * (2 * draws + 4 * len(positions))
    require(needed, run.resources.memory, "the impulse responses", "ask for fewer steps, draws or dates")
    warn_if_explosive(largest_roots(slopes), run.time[positions], run.noise, "responses")
    if impulse != "unit":
        warn_of_vanished_shocks(run)
    sigmas = np.stack([error_covariance(run, position) for position in positions])
    values = responses(slopes, impacts(sigmas, impulse), steps).mT
    names = equation_index(run.panel.layout)
    time = run.time[positions]
    levels = all_pairs(names, "impulse", "response")
    attrs: dict[str, object] = {}
    if bands is not None:
        bounds, explosive = _bounds(run, positions, sigmas, steps, impulse, bands)
        values = np.concatenate([values[..., None], bounds], axis=-1)
        sides = pd.Index(["estimate", "lower", "upper"] * count**2, name="bound")
        levels = [*(level.repeat(3) for level in levels), sides]
        attrs = {"draws": draws, "explosive": dict(zip(map(time_text, time), explosive, strict=True))}
    rows = pd.MultiIndex.from_product([time, range(steps + 1)], names=["time", "horizon"])
    table = pd.DataFrame(values.reshape(len(rows), -1), rows, unsorted_index(levels))
    table.attrs.update(attrs)
    return table


def variance_decomposition(run: "Run", steps: int, position: int, impulse: Impulse) -> pd.DataFrame:
    slopes = _slopes(run, position, "a variance decomposition")
    names = equation_index(run.panel.layout)
    warn_of_vanished_shocks(run)
    warn_if_explosive(largest_roots(slopes[None]), run.time[[position]], run.noise, "responses")
    shares = variance_shares(slopes, error_covariance(run, position), steps, impulse)
    return pd.DataFrame(shares, names.rename("response"), names.rename("impulse"))


def warn_of_vanished_shocks(run: "Run") -> None:
    if run.noise.estimation is not None and run.noise.estimation.zero_sigma:
        warn(
            f"the error variance of {listed(run.noise.estimation.zero_sigma)} was estimated as zero, "
            'and so is its shock; use estimator="bayes", or let fewer coefficients drift',
            UserWarning,
        )


def _slopes(run: "Run", position: int, purpose: str) -> Floats:
    columns = lag_columns(run.panel)
    slopes = run.read("params", slice(position, position + 1))[0][columns]
    lost = np.isnan(slopes)
    if lost.any():
        raise InputError(
            f"{purpose} at {time_text(run.time[position])} needs every coefficient of a lag, but some are "
            f"not identified ({named(run.panel.layout, columns[lost])})"
        )
    return slopes


def _bounds(
    run: "Run", positions: Ints, sigmas: Floats, steps: int, impulse: Impulse, bands: Bands
) -> tuple[Floats, list[int]]:
    """Quantiles over draws of the coefficients and of Σ, (date, h, impulse, response, 2). All draws count."""
    from tvpdist.run.draws import draws_at

    columns = lag_columns(run.panel)
    bounds = []
    explosive = []
    for sigma, drawn in zip(sigmas, draws_at(run, positions, bands.draws, bands.rng), strict=True):
        slopes = drawn[:, columns]
        paths = responses(slopes, impacts(_sigma_draws(run, sigma, bands), impulse), steps)
        quantiles = np.quantile(paths, [bands.alpha / 2, 1 - bands.alpha / 2], axis=0)
        bounds.append(quantiles.transpose(1, 3, 2, 0))
        explosive.append(int((largest_roots(slopes) > 1).sum()))
    if any(explosive):
        dates = zip(run.time[positions], explosive, strict=True)
        counts = ", ".join(f"{number:,} at {time_text(date)}" for date, number in dates if number)
        warn(
            f"some of the {bands.draws:,} draws are explosive ({counts}); the bands include them",
            UserWarning,
        )
    return np.stack(bounds), explosive


def _sigma_draws(run: "Run", sigma: Floats, bands: Bands) -> Floats:
    """A given Σ is known. An estimated one is as uncertain as a sample's of its effective length.

    Variances are scaled inverse χ², and correlations are those of a Wishart matrix.
    """
    from scipy.stats import wishart

    from tvpdist.linalg.roots import upper_roots

    if run.noise.estimation is None:
        return sigma
    count = len(sigma)
    rng = bands.rng
    variance_periods, correlation_periods = _effective_periods(run)
    variances = sigma.diagonal() * variance_periods / rng.chisquare(variance_periods, (bands.draws, count))
    drawn = np.broadcast_to(sigma, (bands.draws, count, count))
    if np.count_nonzero(sigma) > count:
        root = upper_roots(sigma[None])[0]
        standard = wishart.rvs(max(correlation_periods, count + 1), np.eye(count), bands.draws, rng)
        drawn = root @ standard.reshape(drawn.shape) @ root.T
    diagonals = drawn.diagonal(axis1=1, axis2=2)
    factors = np.sqrt(variances / np.where(diagonals > 0, diagonals, 1.0))
    return drawn * factors[:, :, None] * factors[:, None, :]


def _effective_periods(run: "Run") -> tuple[float, float]:
    """The numbers of periods that the variances rest on, and the correlations."""
    record = run.noise.estimation
    assert record is not None
    whole = max((record.nobs - record.diffuse) / len(run.panel.layout.equations), 3.0)

    def periods(decay: float | None) -> float:
        """Weights that decay by λ are worth (1 + λ) / (1 - λ) periods."""
        return whole if decay is None else min((1 + decay) / (1 - decay), whole)

    return max(periods(record.volatility), 3.0), periods(record.correlation_decay)
