"""A test of whether a regression's coefficients drift at all.

No drift is a boundary of the parameters, where the likelihood ratio is not chi-squared. This is the
score test instead (Nyblom's): the size of the running sums of z_t e_t, for orthonormal regressors z and
least-squares residuals e. A running sum is a series of cosines whose weights fall as 1/j; the statistic
keeps the slowest, which carry nearly all its variance. With normal errors it is a ratio of quadratic
forms, whose null distribution for the regressors at hand is known at any sample size.

That distribution takes the error variance for constant, and so mistakes its changes for drift. The robust
p-value holds the residuals' sizes fixed and lets only their signs be random, as a wild bootstrap would.
"""

import numpy as np
from scipy.special import chdtrc, ndtr

from tvpdist.arrays import Floats, Ints
from tvpdist.estimation.standard import LEAST_FREEDOM, StandardForm, partitions, read_scaled, standard_batches
from tvpdist.panel.panel import ALL, Panel

_COSINES = 12
# A residual of leverage one is zero, and so is its direction.
_LEAST_REMAINDER = 1e-8
_LEAST_SKEWNESS = 0.01


def drift_test(panel: Panel, equations: slice | Ints = ALL, scale: Floats | None = None) -> Floats:
    """Three rows: each chosen equation's statistic, p-value and robust p-value; NaN if too short or exact.

    `scale` is the errors' known scale, (T, G) for the whole panel.
    """
    positions = np.arange(len(panel.layout.equations))[equations]
    results = np.full((3, len(positions)), np.nan)
    if not len(positions):
        return results
    chosen = panel.select(positions)
    for part in partitions(chosen, _COSINES * len(partitions(chosen)) // 2):
        partition = chosen.select(part)
        y, x = read_scaled(partition, None if scale is None else scale[:, positions[part]])
        for places, _, data in standard_batches(y, x, partition.layout):
            usable = np.flatnonzero((data.freedom >= LEAST_FREEDOM) & (data.rank > 0) & ~data.exact)
            if len(usable):
                results[:, part.start + places[usable]] = _test(data[usable])
    return results


def _test(data: StandardForm) -> tuple[Floats, Floats, Floats]:
    """The statistic, its p-value and its robust p-value."""
    directions = _directions(data)
    residuals = np.nan_to_num(data.y)
    # The residuals have mean square 1, so this is |directionsᵀ e|² / (eᵀe / n).
    statistic = ((residuals[:, None, :] @ directions) ** 2).sum(axis=(1, 2))
    leverages = (data.z**2).sum(axis=2) / data.observed[:, None]
    sizes = residuals / np.sqrt(np.maximum(1 - leverages, _LEAST_REMAINDER))
    robust = _chance_under_random_signs(statistic, directions * sizes[:, :, None])
    return statistic, _chance_under_normal_errors(statistic, directions, data), robust


def _directions(data: StandardForm) -> Floats:
    """(n, T, k · cosines): each regressor times each weighted cosine, less what the regressors explain.

    The cosines run from a series' first value to its last.
    """
    count, periods, _ = data.z.shape
    seen = ~np.isnan(data.y)
    observed = data.observed[:, None, None]
    first = seen.argmax(axis=1)
    length = periods - seen[:, ::-1].argmax(axis=1) - first
    orders = np.arange(1, _COSINES + 1)
    angles = np.pi * ((np.arange(periods) - first[:, None] + 0.5) / length[:, None])[:, :, None] * orders
    waves = np.sqrt(2) * np.cos(angles) / (np.pi * orders) * (orders < length[:, None, None])
    directions = (data.z[:, :, :, None] * waves[:, :, None, :]).reshape(count, periods, -1)
    directions -= data.z @ (data.z.mT @ directions) / observed
    directions /= np.sqrt(observed)
    return directions


def _chance_under_normal_errors(statistic: Floats, directions: Floats, data: StandardForm) -> Floats:
    """P(|directionsᵀ e|² - statistic · eᵀe / n > 0). That is a weighted sum of chi-squared variables."""
    count, periods, size = directions.shape
    gram = directions.mT @ directions if size < periods else directions @ directions.mT
    weights = np.linalg.eigvalsh(gram)[:, ::-1]
    # The residuals fill `freedom` dimensions; beyond the eigenvalues, each has weight zero.
    counts = (np.arange(weights.shape[1]) < data.freedom[:, None]).astype(float)
    weights = np.column_stack([weights * counts, np.zeros(count)]) - (statistic / data.observed)[:, None]
    counts = np.column_stack([counts, data.freedom - counts.sum(axis=1)])
    return _chance_positive(weights * (counts > 0), counts)


def _chance_under_random_signs(statistic: Floats, rows: Floats) -> Floats:
    """P(|rowsᵀ s|² > statistic) for random signs s, by the chi-squared with the same three cumulants.

    With B = rows rowsᵀ, and B₀ that without its diagonal, they are tr B, 2 tr B₀² and 8 tr B₀³.
    """
    if rows.shape[1] <= rows.shape[2]:
        gram = rows @ rows.mT
        diagonal_of_square = (gram**2).sum(axis=2)
    else:
        gram = rows.mT @ rows
        diagonal_of_square = (rows @ gram * rows).sum(axis=2)
    diagonal = (rows**2).sum(axis=2)  # of B
    second = 2 * (diagonal_of_square - diagonal**2).sum(axis=1).clip(1e-100)
    of_diagonal = (2 * diagonal**3 - 3 * diagonal * diagonal_of_square).sum(axis=1)
    third = 8 * ((gram @ gram * gram).sum(axis=(1, 2)) + of_diagonal)
    freedom = 8 / np.maximum(third / second**1.5, _LEAST_SKEWNESS) ** 2
    chi_squared = freedom + (statistic - diagonal.sum(axis=1)) * np.sqrt(2 * freedom / second)
    return chdtrc(freedom, chi_squared.clip(0))


def _chance_positive(weights: Floats, counts: Floats) -> Floats:
    """P(Σ weights · χ²(counts) > 0) for each row, by the Lugannani-Rice saddlepoint formula."""
    weights = weights / abs(weights).max(axis=1, keepdims=True).clip(1e-300)
    low = 0.5 / weights.min(axis=1).clip(max=-1e-12)
    high = 0.5 / weights.max(axis=1).clip(1e-12)
    # Bisection for the zero of the cumulant generating function's derivative.
    for _ in range(80):
        saddlepoint = (low + high) / 2
        ratios = weights / (1 - 2 * saddlepoint[:, None] * weights)
        rising = (counts * ratios).sum(axis=1) > 0
        low = np.where(rising, low, saddlepoint)
        high = np.where(rising, saddlepoint, high)
    w = np.sign(saddlepoint) * np.sqrt(
        (counts * np.log1p(-2 * saddlepoint[:, None] * weights)).sum(axis=1).clip(0)
    )
    curvature = 2 * (counts * ratios**2).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        at_mean = -8 * (counts * ratios**3).sum(axis=1) / (6 * curvature**1.5)
        correction = np.where(abs(w) < 1e-3, at_mean, 1 / (saddlepoint * np.sqrt(curvature)) - 1 / w)
    return np.clip(ndtr(-w) + np.exp(-(w**2) / 2) / np.sqrt(2 * np.pi) * correction, 0.0, 1.0)
