"""Choosing how much to believe of the errors' correlations, by their density in periods that were left out.

Within the sample, less shrinkage and more factors always look better. Each end of the sample is held out in
one piece, so that correlations which change over time count against themselves too.
"""

import numpy as np
from scipy.special import logsumexp

from tvpdist.arrays import Floats
from tvpdist.estimation.correlations import blended, moment_path
from tvpdist.estimation.shrinkage import sample_correlations

_SHARES = np.array([0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0])
_DECAYS, _WEIGHTS = (0.9, 0.95, 0.98, 0.99, 0.995), (0.2, 0.4, 0.6, 0.8, 0.95)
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
        scores += _shrunk_scores(sample_correlations(errors[training]), _unit(errors)[held])
    share = float(_SHARES[::-1][np.argmax(scores[::-1])])
    return _shrunk(sample_correlations(errors), share), share


def dynamics(errors: Floats, share: float, decay: float | None) -> tuple[float, float]:
    """The decay of moving correlations, unless it is given, and their weight. (1, 0) keeps them constant."""
    decays = np.array(_DECAYS if decay is None else [decay])
    constant, scores = 0.0, np.zeros((len(decays), len(_WEIGHTS)))
    for training, held in splits(errors):
        target = _shrunk(sample_correlations(errors[training]), share)
        values = _unit(errors)[held]
        constant += _density(np.broadcast_to(target, (len(values), *target.shape)), values)
        for i, candidate in enumerate(decays):
            moments = moment_path(target, errors[: held.stop], candidate)[:-1][held]
            scores[i] += [_density(blended(target, moments, weight), values) for weight in _WEIGHTS]
    # Constant correlations have half of the prior.
    if decay is None and logsumexp(scores) - np.log(scores.size) <= constant + 1e-9:
        return 1.0, 0.0
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return float(decays[row]), _WEIGHTS[column]


def _unit(errors: Floats) -> Floats:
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
    gaps, weights = np.isnan(held), np.ones(len(held))
    lacking = gaps.sum(axis=1)
    weights[lacking >= held.shape[1] - 1] = 0.0
    ragged = np.flatnonzero((lacking > 0) & (weights > 0))
    stride = min(
        int(np.sum(lacking[ragged] ** 2.0 * len(matrix) + 1e5) / _GAP_OPERATIONS) + 1, len(ragged) // 20 + 1
    )
    weights[ragged] = stride * (np.arange(len(ragged)) % stride == 0)
    gaps, held, weights = gaps[weights > 0], np.nan_to_num(held[weights > 0]), weights[weights > 0]
    values, vectors = np.linalg.eigh(matrix)
    spectra, turned = np.outer(1 - _SHARES, values.clip(0)) + _SHARES[:, None], held @ vectors
    deviance = np.log(spectra).sum(axis=1) + turned**2 @ (1 / spectra).T
    for t in np.flatnonzero(gaps.any(axis=1)):
        rows = vectors[gaps[t]] / spectra[:, None, :]
        corners, pulls = rows @ vectors[gaps[t]].T, rows @ turned[t, :, None]
        deviance[t] += np.linalg.slogdet(corners)[1] - (pulls * np.linalg.solve(corners, pulls)).sum(
            axis=(1, 2)
        )
    return -0.5 * weights @ deviance


def _density(matrix: Floats, values: Floats) -> float:
    """Σ log N(values[t]; 0, matrix[t]) over the values seen, but for a constant."""
    seen = np.isfinite(values)
    matrices = np.where(seen[:, :, None] & seen[:, None, :], matrix, np.eye(values.shape[1]))
    filled = np.nan_to_num(values)[:, :, None]
    return -0.5 * float(
        np.linalg.slogdet(matrices)[1].sum() + (filled * np.linalg.solve(matrices, filled)).sum()
    )
