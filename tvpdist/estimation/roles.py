"""What each coefficient is to the estimators, in a model with a trend, seasons or mean reversion.

They hold a reverting coefficient β as its constant mean and its *deviation* β - mean, which decays by the
persistence φ in each period. Both have β's regressor. The deviation takes β's place, and starts from its
stationary distribution.
"""

from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.panel.layout import Layout


class Roles(NamedTuple):
    """K entries each."""

    #: The trend's slope, and the intercept that grows by it.
    slope: Flags
    level: Flags
    deviation: Flags
    mean: Flags
    #: For a sine or cosine, the number of its season; else -1.
    season: Ints

    @classmethod
    def of(cls, layout: Layout) -> "Roles":
        size = int(layout.offsets[-1])
        roles = cls(*np.zeros((4, size), bool), np.full(size, -1))  # type: ignore[call-arg, arg-type]
        if layout.components:
            places = layout.places
            roles.slope[places.slopes] = True
            roles.level[places.levels] = True
            roles.deviation[places.reverting] = True
            roles.mean[places.means] = True
            periods = [wave.period for wave in layout.components.waves]
            roles.season[places.waves] = np.unique(periods, return_inverse=True)[1]
        return roles

    def select(self, columns: slice | Ints) -> "Roles":
        return Roles(*(part[columns] for part in self))


def with_deviations(x: Floats, layout: Layout) -> Floats:
    """The design (T, K) of deviations and means, in place of that of the user's coefficients."""
    if layout.components.reverting:
        x[:, layout.places.means] = x[:, layout.places.reverting]
    return x


def user_rows(rows: Floats, layout: Layout) -> Floats:
    """From K rows of deviations and means to those of the user's coefficients: β = deviation + mean."""
    if not layout.components.reverting:
        return rows
    rows = rows.copy()
    rows[layout.places.reverting] += rows[layout.places.means]
    return rows


def user_covariance(blocks: Floats, layout: Layout) -> Floats:
    """The same for both sides of a covariance in blocks, (K, kmax)."""
    if not layout.components.reverting:
        return blocks
    blocks = user_rows(blocks, layout)
    reverting, means = layout.places.reverting, layout.places.means
    owners = np.searchsorted(layout.offsets, reverting, side="right") - 1
    for place in range(layout.widths.max()):
        present = place < layout.widths[owners]
        rows = layout.offsets[owners[present]] + place
        blocks[rows, layout.within[reverting[present]]] += blocks[rows, layout.within[means[present]]]
    return blocks
