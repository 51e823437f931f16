"""The four ways to state a covariance of the coefficients, and the one that algorithms take."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.matrices import check_variances, covariances, numbers

if TYPE_CHECKING:
    from tvpdist.panel.layout import Layout

#: A number, K variances, a (K, K) matrix, G blocks of one size, or a list of blocks of several sizes.
Blocks = Floats | list[Floats]


def read_blocks(value: Any, what: str) -> Blocks:
    try:
        array = numbers(value, what)
    except InputError:
        if not isinstance(value, list | tuple):
            raise
        blocks = [numbers(block, f"{what}[{i}]") for i, block in enumerate(value)]
        return [block.reshape(1, 1) if block.size == 1 else block for block in blocks]
    if array.ndim > 3:
        raise InputError(
            f"{what} must be a list of G matrices, K variances, one number or a (K, K) matrix; "
            f"got shape {array.shape}"
        )
    return array


def by_equation(given: Blocks, layout: "Layout", what: str) -> tuple[Floats, Floats | None]:
    """Each equation's block, left-aligned in a (K, kmax) array, and the (K, K) matrix if it couples them."""
    widths = np.asarray(layout.widths)
    offsets = layout.offsets
    size = int(offsets[-1])
    widest = int(widths.max())
    if isinstance(given, list) or given.ndim == 3:
        return _from_list(given, layout, what), None
    rows = np.arange(size)
    starts = np.repeat(offsets[:-1], widths)
    blocks = np.zeros((size, widest))
    if given.shape in ((), (size,)):
        check_variances(given.reshape(-1), lambda j: f"{what} of {layout.columns[j]}" if given.ndim else what)
        blocks[rows, rows - starts] = given
        return blocks, None
    if given.shape != (size, size):
        raise InputError(
            f"{what} must be a list of {len(widths)} matrices (one for each equation), {size} variances, "
            f"one number or a ({size}, {size}) matrix; got shape {given.shape}"
        )
    full = covariances(given[None], lambda _: what)[0]
    row, place = np.nonzero(np.arange(widest) < np.repeat(widths, widths)[:, None])
    blocks[row, place] = full[row, starts[row] + place]
    couples = np.count_nonzero(full) > np.count_nonzero(blocks)
    return blocks, full if couples else None


def _from_list(given: Blocks, layout: "Layout", what: str) -> Floats:
    widths = np.asarray(layout.widths)
    labels = layout.equations
    if len(given) != len(widths):
        raise InputError(f"{what} must have {len(widths)} matrices, one for each equation; got {len(given)}")
    if isinstance(given, np.ndarray) and (widths[:, None] == given.shape[1:]).all():
        stack = covariances(given, lambda i: f"{what} of equation {labels[i]}")
        return stack.reshape(-1, given.shape[1]).copy()
    for label, block, k in zip(labels, given, widths.tolist(), strict=True):
        if block.shape != (k, k):
            raise InputError(f"{what} of equation {label} must have shape {(k, k)}; got shape {block.shape}")
    blocks = np.zeros((layout.offsets[-1], widths.max()))
    for k in np.unique(widths):
        chosen = np.flatnonzero(widths == k)
        stack = np.array([given[i] for i in chosen])
        blocks[layout.offsets[chosen, None] + np.arange(k), :k] = covariances(
            stack,
            lambda i, chosen=chosen: f"{what} of equation {labels[chosen[i]]}",  # type: ignore[misc]
        )
    return blocks
