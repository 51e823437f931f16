"""The start of a model with components: a prior for its own coefficients, and that of reverting ones."""

from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.noise.prior import Prior
from tvpdist.noise.state_equation import StateEquation, block_diagonal
from tvpdist.panel.panel import Panel

#: The share of a stationary variance that its root may leave out.
_ROUNDING = 1e-14
#: The regressors' sizes are judged from so many periods, in each of three places.
_PERIODS_READ = 4


def with_stationary_start(prior: Prior | None, equation: StateEquation, panel: Panel) -> Prior | None:
    """Add that each reverting coefficient's distance from its mean starts with its stationary variance.

    A prior that speaks of a mean is complete as it is.
    """
    layout = panel.layout
    if not layout.components.reverting:
        return prior
    places = layout.places
    prior = prior or Prior.blank(layout.offsets)
    if prior.diffuse is None or not prior.diffuse[places.means].any():
        return prior
    lacking = prior.diffuse[places.means]
    reverting = places.reverting[lacking]
    means = places.means[lacking]
    free = prior.diffuse[reverting]

    # A coefficient with a prior hands it on to its mean, which is that coefficient less the distance.
    sources = np.where(prior.diffuse, -1, np.arange(len(prior.mean)))
    sources[means[~free]] = reverting[~free]
    started = rearranged(prior, sources, layout.offsets, layout.offsets)
    rows = np.where(free, reverting, means)
    sources[:] = -1
    sources[rows] = reverting
    distances = rearranged(_stationary(equation, reverting), sources, layout.offsets, layout.offsets)
    started = _summed(started, distances, layout.offsets)
    if not free.any():
        return started

    # One without a prior gets the row β - mean, and its mean stays diffuse.
    design = started.rows(layout.offsets)
    design[reverting[free], layout.within[means[free]]] = -1.0
    return _weighted(replace(started, design=design), _sizes(panel), layout.offsets)


def rearranged(prior: Prior, sources: Ints, old_offsets: Ints, offsets: Ints) -> Prior:
    """The prior in which coefficient j is the old one sources[j], of the same equation; -1 is diffuse."""
    assert prior.design is None
    known = sources >= 0
    if prior.diffuse is not None:
        known &= ~prior.diffuse[sources]
    return Prior(
        prior.mean[sources] * known,
        rearranged_blocks(prior.blocks, sources, old_offsets, offsets),
        None if prior.full is None else rearranged_matrix(prior.full, sources),
        None if prior.common is None else prior.common[sources] * known[:, None],
        None if known.all() else ~known,
    )


def rearranged_blocks(blocks: Floats, sources: Ints, old_offsets: Ints, offsets: Ints) -> Floats:
    """As `rearranged_matrix`, for the diagonal blocks."""
    widths = np.diff(offsets)
    columns = np.arange(widths.max())
    partners = _by_column(sources, offsets)
    present = (sources >= 0)[:, None] & (partners >= 0) & (columns < np.repeat(widths, widths)[:, None])
    old_columns = np.where(present, partners - np.repeat(old_offsets[:-1], widths)[:, None], 0)
    return np.where(present, blocks[sources[:, None], old_columns], 0.0)


def rearranged_matrix(matrix: Floats, sources: Ints) -> Floats:
    """The covariance of the old coefficients at `sources`, and zero where those are -1."""
    present = sources >= 0
    return np.asarray(matrix[np.ix_(sources, sources)] * np.outer(present, present))


def _stationary(equation: StateEquation, reverting: Ints) -> Prior:
    """Cov(d_i, d_j) = Cov(η_i, η_j) / (1 - φ_i φ_j) for the distances, in the reverting coefficients' places.

    The means are taken to be constant.
    """
    assert equation.transition is not None
    widths = np.diff(equation.offsets)
    starts = np.repeat(equation.offsets[:-1], widths)
    persistence = np.zeros(len(starts))
    persistence[reverting] = equation.transition[reverting, reverting - starts[reverting]]
    partners = _by_column(persistence, equation.offsets)
    blocks = equation.drift_blocks / (1.0 - persistence[:, None] * partners)
    full = equation.drift_full
    if full is not None:
        full = full / (1.0 - np.outer(persistence, persistence))
    common = None
    if equation.common_drift is not None:
        steps = equation.common_drift[reverting]
        steps = steps[:, steps.any(axis=0)]
        columns = steps[:, :, None] * _lasting_root(persistence[reverting])[:, None, :]
        if columns.size:
            common = np.zeros((len(starts), columns[0].size))
            common[reverting] = columns.reshape(len(reverting), -1)
    return Prior(np.zeros(len(starts)), blocks, full, common)


def _lasting_root(persistence: Floats) -> Floats:
    """A root of the matrix 1 / (1 - φ_i φ_j), whose rank is low, by Cholesky's method with pivoting."""
    whole = 1.0 / (1.0 - persistence**2)
    left = whole.copy()
    root = np.empty((len(whole), 0))
    while (left > _ROUNDING * whole).any():
        pivot = int(np.argmax(left / whole))
        column = (1.0 / (1.0 - persistence * persistence[pivot]) - root @ root[pivot]) / np.sqrt(left[pivot])
        root = np.column_stack([root, column])
        left -= column**2
        left[pivot] = 0.0
    return root


def _summed(one: Prior, other: Prior, offsets: Ints) -> Prior:
    """Of the sum of two independent vectors. A coefficient stays diffuse only if both say nothing of it."""
    parts = one, other
    full = None
    if one.full is not None or other.full is not None:
        full = _whole(one, offsets) + _whole(other, offsets)
    commons = [part.common for part in parts if part.common is not None]
    diffuse = None if one.diffuse is None or other.diffuse is None else one.diffuse & other.diffuse
    return Prior(
        one.mean + other.mean,
        one.blocks + other.blocks,
        full,
        np.hstack(commons) if commons else None,
        diffuse if diffuse is not None and diffuse.any() else None,
    )


def _whole(prior: Prior, offsets: Ints) -> Floats:
    """The covariance without its common part, (K, K)."""
    return block_diagonal(prior.blocks, offsets).toarray() if prior.full is None else prior.full


def _sizes(panel: Panel) -> Floats:
    """About how large each regressor is; 1 for one that is not seen."""
    firsts = {0, len(panel) // 2, max(len(panel) - _PERIODS_READ, 0)}
    sizes = np.zeros(panel.layout.offsets[-1])
    for first in firsts:
        x = panel.read_raw(slice(first, first + _PERIODS_READ))[1]
        sizes = np.fmax(sizes, np.fmax.reduce(np.abs(x)))
    return np.where(sizes > 0, sizes, 1.0)


def _weighted(prior: Prior, weights: Floats, offsets: Ints) -> Prior:
    """The same prior with its rows multiplied by `weights`.

    The local QR weighs rows as they come. Beside the data's, a heavy row β - mean would hide the rank that
    they add, and a light one would cost digits.
    """
    assert prior.design is not None
    partners = _by_column(weights, offsets)
    return Prior(
        weights * prior.mean,
        weights[:, None] * prior.blocks * partners,
        None if prior.full is None else prior.full * np.outer(weights, weights),
        None if prior.common is None else weights[:, None] * prior.common,
        prior.diffuse,
        weights[:, None] * prior.design,
    )


def _by_column(values: np.ndarray, offsets: Ints) -> np.ndarray:
    """Laid out like diagonal blocks, the value of each entry's column. Those beyond a block mean nothing."""
    widths = np.diff(offsets)
    return values.take(np.repeat(offsets[:-1], widths)[:, None] + np.arange(widths.max()), mode="clip")
