"""A panel: named y and x over time, read in blocks from wherever they live."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.align import GivenRows
from tvpdist.panel.layout import Label, Layout, as_label
from tvpdist.panel.sources import Blanked, Chained, Equations, Flat, Source, Widened
from tvpdist.panel.timeline import joined, time_text

Positions = Sequence[int] | Ints

ALL = slice(None)
BLOCK_VALUES = 4_000_000
"""How many numbers a pass over a whole panel holds at once."""


class Counts(NamedTuple):
    """Of the T·G observations. `missing` includes `missing_x`, where y is there but a regressor is not."""

    observed: int
    missing: int
    missing_x: int


@dataclass(frozen=True, eq=False)
class Panel:
    layout: Layout
    time: pd.Index
    source: Source
    lags: int = 0
    recipe: dict[str, Any] = field(default_factory=dict)
    """JSON: how a table became this panel, so that later tables can be read the same way."""
    notes: tuple[str, ...] = ()
    """What reading skipped or assumed, in sentences for the user."""
    rows: GivenRows | None = None
    """The rows as they were given, by which a scale is placed. Neither this nor `formulas` is stored."""
    formulas: Any = None
    """The `Formulas` that made y and x, to make those of later periods."""
    absent: Flags | None = None
    """Of later data, (T, G): where they do not mention a series, not even as missing. It is not stored."""
    joined: Ints | None = None
    """If series have joined since the sample began, (G,): the period in which each did, or 0."""

    @classmethod
    def from_flat(
        cls,
        layout: Layout,
        time: pd.Index,
        y: Floats,
        x: Floats,
        lags: int = 0,
        recipe: dict[str, Any] | None = None,
    ) -> "Panel":
        """A panel in memory, which keeps y (T, G) and x (T, K) without copying them."""
        y = np.ascontiguousarray(y, np.float64)
        x = np.ascontiguousarray(x, np.float64)
        expected = (len(time), len(layout.equations)), (len(time), int(layout.offsets[-1]))
        if (y.shape, x.shape) != expected:
            raise InputError(f"expected y and x of shapes {expected}, got {(y.shape, x.shape)}")
        return cls(layout, time, Flat(y, x), lags, recipe or {}).checked()

    @classmethod
    def unobserved(cls, layout: Layout, periods: int) -> "Panel":
        y = np.full((periods, len(layout.equations)), np.nan)
        return cls(layout, pd.RangeIndex(periods), Flat(y, np.full((periods, layout.offsets[-1]), np.nan)))

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<Panel of {len(self):,} periods and {len(self.layout.equations):,} equations>"

    @property
    def lazy(self) -> bool:
        return self.source.lazy

    def checked(self) -> "Panel":
        """This panel, once any infinite value in memory has been refused. Lazy data are checked as read."""
        if not self.lazy:
            self.counts()
        return self

    def read(self, periods: slice = ALL, equations: slice | Ints = ALL) -> tuple[Floats, Floats]:
        """y (n, G) and x (n, K), both fresh. y is NaN where it or any of its regressors is missing."""
        y, x = self.read_raw(periods, equations)
        if np.isnan(x).any():
            y[self._lacks_regressor(x, equations)] = np.nan
        return y, x

    def read_raw(self, periods: slice = ALL, equations: slice | Ints = ALL) -> tuple[Floats, Floats]:
        """As `read`, but y keeps its value where only a regressor is missing. This is what a store keeps."""
        start, stop, step = periods.indices(len(self.time))
        if step != 1:
            raise ValueError("periods are read in consecutive blocks")
        equations = self._positions(equations)
        widths = self.layout.widths[equations]
        if stop <= start or not len(widths):
            rows = max(stop - start, 0)
            return np.empty((rows, len(widths))), np.empty((rows, widths.sum()))
        y, x = map(_fresh, self.source.read(self.layout, slice(start, stop), equations))
        if np.isinf(y).any() or np.isinf(x).any():
            refuse_infinite(self.layout.select(equations), self.time[start:stop], y, x)
        return y, x

    def blocks(self) -> Iterator[tuple[slice, slice]]:
        """(periods, equations) of blocks of bounded size that cover the panel."""
        count = len(self.layout.equations)
        widest = int(self.layout.widths.max()) + 1
        across = min(count, max(1, BLOCK_VALUES // (widest * max(min(len(self), 256), 1))))
        down = max(1, BLOCK_VALUES // (widest * across))
        for start in range(0, len(self), down):
            for first in range(0, count, across):
                yield slice(start, min(start + down, len(self))), slice(first, min(first + across, count))

    def counts(self) -> Counts:
        return self._counts

    def select(self, equations: slice | Ints) -> "Panel":
        """These equations alone. If the panel is lazy, nothing is read until the result is."""
        equations = self._positions(equations)
        return Panel(self.layout.select(equations), self.time, self.source.select(self.layout, equations))

    def head(self, periods: int) -> "Panel":
        """The first periods alone. Nothing is copied."""
        return replace(self, time=self.time[:periods])

    def widened(self, layout: Layout) -> "Panel":
        """With the further equations of `layout`, of which nothing is observed."""
        if len(layout.equations) == len(self.layout.equations):
            return self
        return replace(self, layout=layout, source=Widened(self.source, self.layout), joined=None)

    def extended(self, later: "Panel") -> "Panel":
        """This panel and then `later`, as `following` builds it."""
        if later.layout != self.layout:
            raise InputError("the new periods have other equations or regressors than the model")
        source: Source
        if isinstance(self.source, Flat | Widened) and not self.lazy and not later.lazy:
            y, x = self.read_raw()
            later_y, later_x = later.read_raw()
            source = Flat(np.concatenate([y, later_y]), np.concatenate([x, later_x]))
        else:
            earlier = [(self.source, len(self))]
            if isinstance(self.source, Chained):
                earlier = self.source.head(len(self))
            source = Chained([*earlier, (later.source, len(later))])
        return replace(
            self, time=joined(self.time, later.time), source=source, rows=None, formulas=later.formulas
        )

    def without(self, periods: Positions | None = None, equations: Positions | None = None) -> "Panel":
        """The same panel with nothing observed where these periods and equations cross. None means all."""
        rows = np.zeros(len(self), bool)
        columns = np.zeros(len(self.layout.equations), bool)
        rows[ALL if periods is None else np.asarray(periods, np.int64)] = True
        columns[ALL if equations is None else np.asarray(equations, np.int64)] = True
        recipe = self.recipe
        if self.lags and rows[-1]:
            # A dropped value still serves as a lag, but no row holds those of the last period as lags yet.
            values = [None if np.isnan(value) else value for value in self.last_values().tolist()]
            recipe = recipe | {"last_values": {"periods": len(self), "y": values}}
        return replace(self, source=Blanked(self.source, rows, columns), recipe=recipe)

    def last_values(self) -> Floats:
        """y (G,) in the last period. A VAR's include those that `without` has dropped."""
        values = self.read_raw(slice(-1, None))[0][0]
        kept = self.recipe.get("last_values")
        if kept is None or kept["periods"] != len(self):
            return values
        return np.where(np.isnan(values), np.array(kept["y"], float), values)

    @cached_property
    def _counts(self) -> Counts:
        observed = missing_x = 0
        for periods, equations in self.blocks():
            y, x = self.read_raw(periods, equations)
            present = ~np.isnan(y)
            lost = int((present & self._lacks_regressor(x, equations)).sum())
            observed += int(present.sum()) - lost
            missing_x += lost
        return Counts(observed, len(self) * len(self.layout.equations) - observed, missing_x)

    def _lacks_regressor(self, x: Floats, equations: slice | Ints) -> np.ndarray:
        widths = self.layout.widths[equations]
        return np.logical_or.reduceat(np.isnan(x), np.cumsum(widths) - widths, axis=1)

    def _positions(self, equations: slice | Ints) -> Equations:
        count = len(self.layout.equations)
        if not isinstance(equations, slice):
            positions = np.asarray(equations, np.int64)
            within = len(positions) > 0 and positions[0] >= 0 and positions[-1] < count
            if within and (np.diff(positions) == 1).all():
                return slice(int(positions[0]), int(positions[-1]) + 1)
            return np.arange(count)[positions]
        start, stop, step = equations.indices(count)
        return slice(start, max(start, stop)) if step == 1 else np.arange(start, stop, step)


def _fresh(values: Floats) -> Floats:
    """An array that the caller may overwrite; a view may be of the panel's own, or the user's, numbers."""
    return np.array(values, np.float64, order="C", copy=None if values.flags.owndata else True)


def refuse_infinite(
    layout: Layout, time: pd.Index, y: Floats, x: Floats, name: Label | None = None
) -> NoReturn:
    """Name the first infinite value. `name` is that of y's column, if it has one."""
    period = int(np.argmax(np.isinf(y).any(axis=1) | np.isinf(x).any(axis=1)))
    if np.isinf(y[period]).any():
        equation = layout.equations[int(np.argmax(np.isinf(y[period])))]
        column = "y" if name is None else f"y ({name!r})"
    else:
        equation, regressor = layout.columns[int(np.argmax(np.isinf(x[period])))]
        column = f"regressor {as_label(regressor)!r}"
    raise InputError(
        f"equation {as_label(equation)!r}: {column} is infinite at {time_text(time[period])}; "
        "correct it, or make it NaN to count it as missing"
    )
