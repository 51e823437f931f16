"""What each coefficient is to the estimators, in a model with a trend, seasons or mean reversion.

They hold a reverting coefficient β as its constant mean and its *deviation* β - mean, which decays by the
persistence φ in each period. Both have β's regressor. The deviation takes β's place, and starts from its
stationary distribution.
"""

from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.panel.components import season_name
from tvpdist.panel.layout import Layout


class Roles(NamedTuple):
    """K entries each."""

    #: The trend's slope, and the intercept that grows by it.
    slope: Flags
    level: Flags
    deviation: Flags
    #: For a sine or cosine, the number of its season; else -1.
    season: Ints

    @classmethod
    def of(cls, layout: Layout) -> "Roles":
        size = int(layout.offsets[-1])
        slope, level, deviation = np.zeros((3, size), bool)
        roles = cls(slope, level, deviation, np.full(size, -1))
        if layout.components:
            places = layout.places
            roles.slope[places.slopes] = True
            roles.level[places.levels] = True
            roles.deviation[places.reverting] = True
            periods = [period for period, _ in layout.components.seasons]
            roles.season[places.waves] = [periods.index(wave.period) for wave in layout.components.waves]
        return roles

    def kinds(self, owners: Ints) -> Ints:
        """A number for each equation's own regressors, another for its slope, and one for each season."""
        kind = np.where(self.season >= 0, 2 + self.season, self.slope)
        return owners * (kind.max() + 1) + kind

    def select(self, columns: slice | Flags) -> "Roles":
        return Roles(self.slope[columns], self.level[columns], self.deviation[columns], self.season[columns])


def drift_groups(roles: Roles, offsets: Ints, scalar: bool) -> Ints:
    """A label for each coefficient, the same for those of one equation that drift with one variance.

    A season has one variance, and a slope its own. With a `scalar` drift the rest share one.
    """
    places = np.arange(offsets[-1])
    kinds = roles.kinds(np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)))
    return np.where(scalar | (roles.season >= 0), len(places) + kinds, places)


def shown_name(name: Any, layout: Layout) -> str:
    """A wave goes by the name of its season."""
    seasons = (season_name(wave.period) for wave in layout.components.waves if wave.name == name)
    return next(seasons, str(name))


def shown_names(layout: Layout, chosen: Flags) -> tuple[str, ...]:
    """The names of these coefficients, each once."""
    return tuple(dict.fromkeys(shown_name(name, layout) for name in layout.columns[chosen].unique(level=1)))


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
    reverting = layout.places.reverting
    means = layout.places.means
    owners = np.searchsorted(layout.offsets, reverting, side="right") - 1
    for place in range(layout.widths.max()):
        present = place < layout.widths[owners]
        rows = layout.offsets[owners[present]] + place
        blocks[rows, layout.within[reverting[present]]] += blocks[rows, layout.within[means[present]]]
    return blocks
