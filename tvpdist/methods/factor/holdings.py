"""Where the rows of a state are: with the workers that made them, in a store, or both."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.parallel.pools import Handle, Pool
from tvpdist.store.sink import ArrayRef, ArrayStore, Bundle, InMemoryRef

#: The first coefficient of a piece of a state, and the first after it.
Rows = tuple[int, int]


def take(bundle: Bundle, rows: slice | Ints) -> Bundle:
    return {name: values[rows] if len(values) else values for name, values in bundle.items()}


def stacked(bundles: Sequence[Bundle]) -> Bundle:
    return (
        bundles[0] if len(bundles) == 1 else {n: np.concatenate([b[n] for b in bundles]) for n in bundles[0]}
    )


def _save(bundle: Bundle, array_store: ArrayStore) -> ArrayRef:
    return array_store.put(bundle)


@dataclass(frozen=True)
class StoredRows:
    """Some rows of a saved state, which may have been cut otherwise."""

    parts: Sequence[tuple[ArrayRef, slice]]

    def load(self) -> Bundle:
        return stacked([take(ref.load(), rows) for ref, rows in self.parts])


@dataclass
class Holding:
    """A state in pieces. Either the handles or the refs cover all the rows that have been computed."""

    rank: int
    refs: dict[Rows, ArrayRef] = field(default_factory=dict)
    #: With the number of the stripe that holds each.
    handles: dict[Rows, tuple[int, Handle]] = field(default_factory=dict)

    @classmethod
    def restored(cls, record: dict[str, Any], refs: Iterable[ArrayRef]) -> "Holding":
        return cls(
            record["rank"], {(low, high): ref for (low, high), ref in zip(record["rows"], refs, strict=True)}
        )

    def recorded(self) -> tuple[dict[str, Any], list[ArrayRef]]:
        """Its entries in a checkpoint's position and bundles."""
        rows = sorted(self.refs)
        return {"rank": self.rank, "rows": list(map(list, rows))}, [self.refs[piece] for piece in rows]

    def in_memory(self) -> "Holding":
        return Holding(self.rank, {rows: InMemoryRef(ref.load()) for rows, ref in self.refs.items()})

    @property
    def saved(self) -> bool:
        return self.handles.keys() <= self.refs.keys()

    def save(self, pool: Pool, array_store: ArrayStore) -> None:
        unsaved = {rows: held for rows, held in self.handles.items() if rows not in self.refs}
        tasks = [pool.submit(stripe, _save, handle, array_store) for stripe, handle in unsaved.values()]
        self.refs.update(zip(unsaved, pool.gather(tasks), strict=True))

    def stored(self, rows: slice) -> StoredRows:
        parts = []
        for (low, high), ref in sorted(self.refs.items()):
            if low < rows.stop and rows.start < high:
                own = slice(max(rows.start - low, 0), min(rows.stop, high) - low)
                # A bundle in memory would travel whole.
                in_memory = isinstance(ref, InMemoryRef)
                parts.append((InMemoryRef(take(ref.load(), own)), slice(None)) if in_memory else (ref, own))
        return StoredRows(parts)

    def fetch(self, rows: Ints, pool: Pool | None) -> Bundle:
        """These rows, which ascend, in this process."""
        pieces = sorted(self.handles or self.refs)
        wanted = {(low, high): rows[(low <= rows) & (rows < high)] - low for low, high in pieces}
        wanted = {piece: own for piece, own in wanted.items() if len(own)}
        if not self.handles or pool is None:
            return stacked([take(self.refs[piece].load(), own) for piece, own in wanted.items()])
        held = [(*self.handles[piece], own) for piece, own in wanted.items()]
        return stacked(pool.gather([pool.submit(stripe, take, handle, own) for stripe, handle, own in held]))
