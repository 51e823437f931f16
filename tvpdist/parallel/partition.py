"""Cutting regressions or periods into consecutive parts. Cuts are where the parts begin, and then the end."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.panel import Panel


def even_cuts(count: int, most: float, threads: int = 0, parts: int | None = None) -> tuple[int, ...]:
    """Equal parts of at most `most` items, as many for each thread, unless `parts` fixes their number."""
    if parts is None:
        parts = -(-max(count, 1) // max(int(most), 1))
        parts += -parts % max(threads, 1)
    return (*range(0, count, -(-max(count, 1) // parts)), count)


def weighted_cuts(weights: Floats, parts: int, first: float = 1.0) -> Ints:
    """Up to `parts` parts of equal weight, but for the first, which has `first` times the others'."""
    if parts >= len(weights):
        return np.arange(len(weights) + 1)
    totals, marks = np.append(0, np.cumsum(weights)), np.append(0, first + np.arange(parts))
    cuts = np.searchsorted(totals, marks * (totals[-1] / marks[-1]) * (1 - 1e-12))
    # No part may be empty.
    spare = np.minimum(np.maximum.accumulate(cuts - np.arange(parts + 1)), len(weights) - parts)
    return spare + np.arange(parts + 1)


def spans(cuts: Sequence[int]) -> list[slice]:
    return [slice(first, last) for first, last in pairwise(cuts)]


def footprint(panel: Panel) -> int:
    """The bytes of one regression's data and results in a partition, with their passing copies."""
    return 8 * len(panel) * (5 * int(panel.layout.widths.max()) + 7)
