"""A source over Dask, Zarr or lazily opened xarray arrays, of which only the block asked for is read."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import Layout
from tvpdist.panel.sources import Equations


@dataclass(frozen=True)
class LazyColumns:
    """An array with time first; of its second axis, only the positions `chosen`, if given."""

    array: Any
    chosen: Ints | None = None

    def select(self, positions: Equations) -> "LazyColumns":
        if len(self.array.shape) == 1:
            return self
        chosen = (np.arange(self.array.shape[1]) if self.chosen is None else self.chosen)[positions]
        if isinstance(self.array, np.ndarray):
            return LazyColumns(self.array[:, chosen])
        if is_instance(self.array, "dask.array", "Array"):
            import dask

            # Culled, so that a worker is sent only the tasks, and any embedded data, that it needs.
            part = self.array[:, _as_slice(chosen)]
            return LazyColumns(part if _futures(part) else dask.optimize(part)[0])
        return LazyColumns(self.array, chosen)

    def block(self, periods: slice, positions: Equations | None = None) -> Any:
        """The block as an ndarray or, from Dask, as an array that is yet to be computed."""
        if self.chosen is not None:
            positions = self.chosen if positions is None else self.chosen[positions]
        if positions is None or len(self.array.shape) == 1:
            return self.array[periods]
        indexer = self.array.oindex if is_instance(self.array, "zarr", "Array") else self.array
        return indexer[periods, _as_slice(positions)]


@dataclass(frozen=True)
class Sliced:
    """y, and x as one array (T, k) that all share, one array (T, G, k), or one array per equation."""

    y: LazyColumns
    x: LazyColumns | Sequence[LazyColumns]
    lazy = True

    def read(self, layout: Layout, periods: slice, equations: Equations) -> tuple[Floats, Floats]:
        if isinstance(self.x, LazyColumns):
            parts = [self.x.block(periods, equations if len(self.x.array.shape) == 3 else None)]
        else:
            parts = [self.x[i].block(periods) for i in np.arange(len(self.x))[equations]]
        y, *parts = (
            np.asarray(part, np.float64).reshape(periods.stop - periods.start, -1)
            for part in _computed([self.y.block(periods, equations), *parts])
        )
        if isinstance(self.x, LazyColumns) and len(self.x.array.shape) < 3:
            return y, np.tile(parts[0], (1, y.shape[1]))
        return y, np.concatenate(parts, axis=1)

    def select(self, layout: Layout, equations: Equations) -> "Sliced":
        x = self.x
        if not isinstance(x, LazyColumns):
            x = [x[i] for i in np.arange(len(x))[equations]]
        elif len(x.array.shape) == 3:
            x = x.select(equations)
        return replace(self, y=self.y.select(equations), x=x)


def _as_slice(positions: Equations) -> Equations:
    if isinstance(positions, slice) or (np.diff(positions) != 1).any():
        return positions
    return slice(int(positions[0]), int(positions[-1]) + 1)


def _futures(arrays: Any) -> list[Any]:
    return sys.modules["distributed"].futures_of(arrays) if "distributed" in sys.modules else []


def _computed(blocks: list[Any]) -> Sequence[Any]:
    """Dask blocks are computed here, by whoever reads them, unless they rest on a cluster's futures."""
    delayed = [block for block in blocks if is_instance(block, "dask.array", "Array")]
    if not delayed:
        return blocks
    import dask

    scheduler = "synchronous"
    if futures := _futures(delayed):
        scheduler = getattr(futures[0], "client", None) or sys.modules["distributed"].get_client()
    results = iter(dask.compute(*delayed, scheduler=scheduler))
    return [next(results) if is_instance(block, "dask.array", "Array") else block for block in blocks]
