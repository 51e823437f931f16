"""Panels with and without the regressors of their components, which are made as they are read."""

from dataclasses import dataclass, replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.components import Components
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Equations, Source


def with_added(panel: Panel, components: Components, first_row: int = 0) -> Panel:
    """A panel of own regressors, with those of the components. It begins at `first_row` of its sample."""
    if not components:
        return panel
    waves = components.wave_values(panel.time, first_row + np.arange(len(panel), dtype=float))
    return replace(
        panel, layout=panel.layout.with_components(components), source=WithAdded(panel.source, waves)
    )


def without_added(panel: Panel) -> Panel:
    """The panel with each equation's own regressors alone."""
    if not panel.layout.components:
        return panel
    source = panel.source
    inner = source.inner if isinstance(source, WithAdded) else WithoutAdded(source, panel.layout)
    return replace(panel, layout=panel.layout.own, source=inner)


def design_with_added(
    layout: Layout, x: Floats, waves: Floats, equations: slice | Ints = slice(None)
) -> Floats:
    """Rows of these equations' own regressors, with the `waves`. Slopes and means have regressors of zero."""
    widths = layout.widths[equations]
    own_widths = layout.own.widths[equations]
    design = np.zeros((len(x), widths.sum()))
    design[:, own_columns(widths, own_widths)] = x
    starts = np.cumsum(widths) - widths
    slopes = 1 if layout.components.levels else 0
    first_waves = starts + own_widths + slopes
    design[:, first_waves[:, None] + np.arange(waves.shape[1])] = waves[:, None, :]
    return design


def own_columns(widths: Ints, own_widths: Ints) -> Ints:
    """Where the equations' own regressors are among all of theirs."""
    added = widths - own_widths
    return np.arange(own_widths.sum()) + np.repeat(np.cumsum(added) - added, own_widths)


@dataclass(frozen=True)
class WithAdded:
    """A source of own regressors, and the waves (T, n) that all equations have."""

    inner: Source
    waves: Floats

    @property
    def lazy(self) -> bool:
        return self.inner.lazy

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        y, x = self.inner.read(layout.own, periods, equations)
        return y, design_with_added(layout, x, self.waves[periods], equations)

    def select(self, layout: Layout, equations: Equations) -> "WithAdded":
        return WithAdded(self.inner.select(layout.own, equations), self.waves)


@dataclass(frozen=True)
class WithoutAdded:
    """The own regressors of a source that has the layout `whole`."""

    inner: Source
    whole: Layout

    @property
    def lazy(self) -> bool:
        return self.inner.lazy

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        y, x = self.inner.read(self.whole, periods, equations)
        return y, x[:, own_columns(self.whole.widths[equations], layout.widths[equations])]

    def select(self, layout: Layout, equations: Equations) -> "WithoutAdded":
        return WithoutAdded(self.inner.select(self.whole, equations), self.whole.select(equations))
