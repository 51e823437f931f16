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
from tvpdist.estimation.standard import LEAST_FREEDOM, Standard, by_width, partitions, read_scaled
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
        piece = chosen.select(part)
        y, x = read_scaled(piece, None if scale is None else scale[:, positions[part]])
        for places, _, data in by_width(y, x, piece.layout):
            usable = np.flatnonzero((data.freedom >= LEAST_FREEDOM) & (data.rank > 0) & ~data.exact)
            if len(usable):
                results[:, part.start + places[usable]] = _test(data[usable])
    return results


def _test(data: Standard) -> tuple[Floats, Floats, Floats]:
    count, periods, _ = data.z.shape
    seen, observed = ~np.isnan(data.y), data.observed[:, None, None]
    first, span = seen.argmax(axis=1), periods - seen[:, ::-1].argmax(axis=1) - seen.argmax(axis=1)
    orders = np.arange(1, _COSINES + 1)
    angles = np.pi * ((np.arange(periods) - first[:, None] + 0.5) / span[:, None])[:, :, None] * orders
    waves = np.sqrt(2) * np.cos(angles) / (np.pi * orders) * (orders < span[:, None, None])
    directions = (data.z[:, :, :, None] * waves[:, :, None, :]).reshape(count, periods, -1)
    directions -= data.z @ (data.z.mT @ directions) / observed
    directions /= np.sqrt(observed)
    # The residuals have mean square 1, so this is |directionsᵀ e|² / (eᵀe / n).
    statistic = ((np.nan_to_num(data.y)[:, None, :] @ directions) ** 2).sum(axis=(1, 2))
    gram = directions.mT @ directions if directions.shape[2] < periods else directions @ directions.mT
    weights = np.linalg.eigvalsh(gram)[:, ::-1]
    # The residuals fill `freedom` dimensions; beyond the eigenvalues, each has weight zero.
    counts = (np.arange(weights.shape[1]) < data.freedom[:, None]).astype(float)
    weights = np.column_stack([weights * counts, np.zeros(count)]) - (statistic / data.observed)[:, None]
    counts = np.column_stack([counts, data.freedom - counts.sum(axis=1)])
    leverages = (data.z**2).sum(axis=2) / data.observed[:, None]
    sizes = np.nan_to_num(data.y) / np.sqrt(np.maximum(1 - leverages, _LEAST_REMAINDER))
    robust = _chance_under_random_signs(statistic, directions * sizes[:, :, None])
    return statistic, _chance_positive(weights * (counts > 0), counts), robust


def _chance_under_random_signs(statistic: Floats, rows: Floats) -> Floats:
    """P(|rowsᵀ s|² > statistic) for random signs s, by the chi-squared with the same three cumulants.

    With B = rows rowsᵀ, and B₀ that without its diagonal, they are tr B, 2 tr B₀² and 8 tr B₀³.
    """
    if rows.shape[1] <= rows.shape[2]:
        gram = rows @ rows.mT
        reach = (gram**2).sum(axis=2)
    else:
        gram = rows.mT @ rows
        reach = (rows @ gram * rows).sum(axis=2)
    diagonal = (rows**2).sum(axis=2)  # of B, as `reach` is that of B²
    second = 2 * (reach - diagonal**2).sum(axis=1).clip(1e-100)
    third = 8 * ((gram @ gram * gram).sum(axis=(1, 2)) + (2 * diagonal**3 - 3 * diagonal * reach).sum(axis=1))
    freedom = 8 / np.maximum(third / second**1.5, _LEAST_SKEWNESS) ** 2
    return chdtrc(
        freedom, (freedom + (statistic - diagonal.sum(axis=1)) * np.sqrt(2 * freedom / second)).clip(0)
    )


def _chance_positive(weights: Floats, counts: Floats) -> Floats:
    """P(Σ weights · χ²(counts) > 0) for each row, by the Lugannani-Rice saddlepoint formula."""
    weights = weights / abs(weights).max(axis=1, keepdims=True).clip(1e-300)
    low, high = 0.5 / weights.min(axis=1).clip(max=-1e-12), 0.5 / weights.max(axis=1).clip(1e-12)
    for _ in range(80):
        point = (low + high) / 2
        ratios = weights / (1 - 2 * point[:, None] * weights)
        rising = (counts * ratios).sum(axis=1) > 0
        low, high = np.where(rising, low, point), np.where(rising, point, high)
    w = np.sign(point) * np.sqrt((counts * np.log1p(-2 * point[:, None] * weights)).sum(axis=1).clip(0))
    curvature = 2 * (counts * ratios**2).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        at_mean = -8 * (counts * ratios**3).sum(axis=1) / (6 * curvature**1.5)
        correction = np.where(abs(w) < 1e-3, at_mean, 1 / (point * np.sqrt(curvature)) - 1 / w)
    return np.clip(ndtr(-w) + np.exp(-(w**2) / 2) / np.sqrt(2 * np.pi) * correction, 0.0, 1.0)
