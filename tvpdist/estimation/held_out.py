"""Choosing how much to believe of the errors' correlations, by their density in periods that were left out.

Within the sample, less shrinkage and more factors always look better. Each end of the sample is held out as
one stretch, so that correlations which change over time count against themselves too.
"""

import numpy as np
from scipy.special import logsumexp

from tvpdist.arrays import Flags, Floats
from tvpdist.estimation.correlations import blended, moment_path
from tvpdist.estimation.shrinkage import sample_correlations

#: The candidates: shares of shrinkage, and the decays and weights of moving correlations.
_SHARES = np.array([0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0])
_DECAYS = (0.9, 0.95, 0.98, 0.99, 0.995)
_WEIGHTS = (0.2, 0.4, 0.6, 0.8, 0.95)
#: A period with gaps needs a factorisation of its own, so only this many operations go to them.
_GAP_OPERATIONS = 2e7
_FEWEST_PERIODS = 6


def splits(errors: Floats) -> list[tuple[slice, slice]]:
    """(training, held out) periods. Each third at an end holds about a third of the values."""
    total = np.isfinite(errors).sum(axis=1).cumsum()
    if np.count_nonzero(np.diff(total, prepend=0)) < _FEWEST_PERIODS:
        return []
    first, second = np.searchsorted(total, total[-1] * np.array([1, 2]) / 3).clip(1, len(errors) - 2) + 1
    return [(slice(0, second), slice(second, None)), (slice(first, None), slice(0, first))]


def correlations(errors: Floats) -> tuple[Floats, float]:
    """The correlations of errors (T, G) with gaps, shrunk towards zero, and the share of shrinkage."""
    scores = np.zeros(len(_SHARES))
    for training, held in splits(errors):
        scores += _shrunk_scores(sample_correlations(errors[training]), _normalised(errors)[held])
    # Of shares that score alike, the largest.
    share = float(_SHARES[::-1][np.argmax(scores[::-1])])
    return _shrunk(sample_correlations(errors), share), share


def dynamics(errors: Floats, share: float, decay: float | None) -> tuple[float, float]:
    """The decay of moving correlations, unless it is given, and their weight. (1, 0) keeps them constant."""
    decays = np.array(_DECAYS if decay is None else [decay])
    constant = 0.0
    scores = np.zeros((len(decays), len(_WEIGHTS)))
    for training, held in splits(errors):
        target = _shrunk(sample_correlations(errors[training]), share)
        values = _normalised(errors)[held]
        constant += _density(np.broadcast_to(target, (len(values), *target.shape)), values)
        for i, candidate in enumerate(decays):
            moments = moment_path(target, errors[: held.stop], candidate)[:-1][held]
            scores[i] += [_density(blended(target, moments, weight), values) for weight in _WEIGHTS]
    # Constant correlations have half of the prior.
    if decay is None and logsumexp(scores) - np.log(scores.size) <= constant + 1e-9:
        return 1.0, 0.0
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return float(decays[row]), _WEIGHTS[column]


def _normalised(errors: Floats) -> Floats:
    """Each column with a mean square of 1, so that the score is of the correlations alone."""
    squares = np.nansum(errors**2, axis=0) / np.isfinite(errors).sum(axis=0).clip(1)
    return errors / np.sqrt(np.where(squares > 0, squares, 1.0))


def _shrunk(matrix: Floats, share: float) -> Floats:
    return (1 - share) * matrix + share * np.eye(len(matrix))


def _shrunk_scores(matrix: Floats, held: Floats) -> Floats:
    """The log density of the `held` periods for each share, but for a constant.

    With K the inverse and m a period's gaps, filled with zeros, the rest has the log determinant
    log|R| + log|K_mm| and the quadratic form uᵀKu - (Ku)_mᵀ K_mm⁻¹ (Ku)_m.
    """
    weights = _period_weights(np.isnan(held))
    held = held[weights > 0]
    weights = weights[weights > 0]
    gaps = np.isnan(held)
    # Shrinkage leaves the eigenvectors as they are, so one decomposition serves all shares.
    values, vectors = np.linalg.eigh(matrix)
    spectra = np.outer(1 - _SHARES, values.clip(0)) + _SHARES[:, None]
    rotated = np.nan_to_num(held) @ vectors
    deviance = np.log(spectra).sum(axis=1) + rotated**2 @ (1 / spectra).T
    for t in np.flatnonzero(gaps.any(axis=1)):
        rows = vectors[gaps[t]] / spectra[:, None, :]
        K_mm = rows @ vectors[gaps[t]].T
        Ku_m = rows @ rotated[t, :, None]
        quadratic = (Ku_m * np.linalg.solve(K_mm, Ku_m)).sum(axis=(1, 2))
        deviance[t] += np.linalg.slogdet(K_mm)[1] - quadratic
    return -0.5 * weights @ deviance


def _period_weights(gaps: Flags) -> Floats:
    """How much each period counts. With fewer than two values, it says nothing of correlations.

    If the periods with gaps would cost too much, only every n-th of them is scored, and counts n times.
    """
    periods, count = gaps.shape
    lacking = gaps.sum(axis=1)
    weights = np.ones(periods)
    weights[lacking >= count - 1] = 0.0
    ragged = np.flatnonzero((lacking > 0) & (weights > 0))
    operations = np.sum(lacking[ragged] ** 2.0 * count + 1e5)
    spacing = min(int(operations / _GAP_OPERATIONS), len(ragged) // 20) + 1
    weights[ragged] = np.where(np.arange(len(ragged)) % spacing == 0, spacing, 0)
    return weights


def _density(matrix: Floats, values: Floats) -> float:
    """Σ log N(values[t]; 0, matrix[t]) over the values seen, but for a constant."""
    seen = np.isfinite(values)
    matrices = np.where(seen[:, :, None] & seen[:, None, :], matrix, np.eye(values.shape[1]))
    filled = np.nan_to_num(values)[:, :, None]
    quadratic = (filled * np.linalg.solve(matrices, filled)).sum()
    return -0.5 * float(np.linalg.slogdet(matrices)[1].sum() + quadratic)
