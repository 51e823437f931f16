"""Choosing how many harmonics a season has.

Each series is regressed on its own regressors and the waves, with constant coefficients but a level that
drifts. The differences of its errors then have a tridiagonal covariance, so that GLS is cheap, and one QR
gives the fit of every number of harmonics. Schwarz's criterion is summed over the series.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from tvpdist.arrays import Floats
from tvpdist.panel.components import Components
from tvpdist.panel.panel import Panel

#: The most that are ever chosen: all of a year of weeks.
MOST_HARMONICS = 26
_SERIES_READ = 100
#: The level's drift, as a multiple of the errors' variance.
_DRIFT_RATIOS = (0.0, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)


def chosen_harmonics(panel: Panel, components: Components, period: float) -> int:
    """For one more season, beside those of `components`. The panel has its own regressors alone."""
    most = min(int(period // 2), MOST_HARMONICS)
    fullest = replace(components, seasons=(*components.seasons, (period, most)))
    values = fullest.wave_values(panel.time, np.arange(len(panel), dtype=float))
    harmonics = np.array([wave.harmonic * (wave.period == period) for wave in fullest.waves])
    order = np.argsort(harmonics, kind="stable")
    waves = values[:, order]
    counts = np.searchsorted(harmonics[order], np.arange(1, most + 1), side="right")
    trend = np.empty((len(panel), 0))
    if components.levels:
        trend = np.arange(len(panel), dtype=float)[:, None]

    count = len(panel.layout.equations)
    sample = panel.select(np.unique(np.linspace(0, count - 1, min(count, _SERIES_READ)).astype(np.int64)))
    y, x = sample.read()
    total = np.zeros(most)
    for i, regressors in enumerate(np.split(x, sample.layout.offsets[1:-1], axis=1)):
        criterion = _criterion(y[:, i], np.hstack([regressors, trend]), waves, counts)
        # A series that is too short for some numbers of harmonics has no say against them.
        if np.isfinite(criterion[0]):
            total += np.where(np.isfinite(criterion), criterion, criterion[np.isfinite(criterion)][-1])
    return int(np.argmin(total)) + 1


def _criterion(y: Floats, regressors: Floats, waves: Floats, counts: np.ndarray) -> Floats:
    """Schwarz's, for each of `counts` leading waves; infinite where they leave the series too few values."""
    seen = np.flatnonzero(~np.isnan(y))
    best = np.full(len(counts), np.inf)
    size = len(seen) - 1
    if size < 4:
        return best
    changes = np.diff(np.column_stack([regressors, waves, y])[seen], axis=0)
    basis = linalg.orth(changes[:, : regressors.shape[1]] / _lengths(changes[:, : regressors.shape[1]]))
    columns = basis.shape[1] + counts
    # Each coefficient needs half a value more to be judged by.
    usable = 1.5 * columns <= size
    if not usable.any() or not changes[:, -1].any():
        return best
    used_waves = changes[:, regressors.shape[1] : regressors.shape[1] + counts[usable][-1]]
    table = np.column_stack([basis, used_waves, changes[:, -1]])
    for ratio in _DRIFT_RATIOS:
        covariance = np.array([2.0 + ratio * np.diff(seen), np.full(size, -1.0)])
        root = linalg.cholesky_banded(covariance, lower=True)
        effects = linalg.qr(linalg.solve_banded((1, 0), root, table), mode="r")[0][:, -1]
        residual_squares = np.cumsum(effects[::-1] ** 2)[::-1]
        squares = np.maximum(residual_squares[columns[usable]], 1e-20 * residual_squares[0])
        deviance = size * np.log(squares) + 2 * np.log(root[0]).sum()
        best[usable] = np.minimum(best[usable], deviance + np.log(size) * columns[usable])
    return best


def _lengths(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
