"""Where the rows of a state are: with the workers that made them, in a store, or both."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.parallel.pools import Handle, Pool
from tvpdist.store.sink import ArrayRef, ArrayStore, Bundle, InMemoryRef

#: The first coefficient of a partition, and the first after it.
Rows = tuple[int, int]


def take(bundle: Bundle, rows: slice | Ints) -> Bundle:
    return {name: values[rows] if len(values) else values for name, values in bundle.items()}


def stacked(bundles: Sequence[Bundle]) -> Bundle:
    """The bundles' rows, one below another."""
    if len(bundles) == 1:
        return bundles[0]
    return {name: np.concatenate([bundle[name] for bundle in bundles]) for name in bundles[0]}


def _save(bundle: Bundle, array_store: ArrayStore) -> ArrayRef:
    return array_store.put(bundle)


@dataclass(frozen=True)
class StoredRows:
    """Some rows of a saved state, which may have been cut otherwise."""

    parts: Sequence[tuple[ArrayRef, slice]]

    def load(self) -> Bundle:
        return stacked([take(ref.load(), rows) for ref, rows in self.parts])


@dataclass
class PartitionedState:
    """A state, by partitions. The `refs` to a store or the `handles` on workers cover all rows so far."""

    rank: int
    refs: dict[Rows, ArrayRef] = field(default_factory=dict)
    #: With the number of the stripe that holds each.
    handles: dict[Rows, tuple[int, Handle]] = field(default_factory=dict)

    @classmethod
    def restored(cls, record: dict[str, Any], refs: Iterable[ArrayRef]) -> "PartitionedState":
        rows = [(low, high) for low, high in record["rows"]]
        return cls(record["rank"], dict(zip(rows, refs, strict=True)))

    def recorded(self) -> tuple[dict[str, Any], list[ArrayRef]]:
        """Its entries in a checkpoint's position and bundles."""
        partitions = sorted(self.refs)
        record = {"rank": self.rank, "rows": [list(rows) for rows in partitions]}
        return record, [self.refs[rows] for rows in partitions]

    def in_memory(self) -> "PartitionedState":
        return PartitionedState(self.rank, {rows: InMemoryRef(ref.load()) for rows, ref in self.refs.items()})

    @property
    def saved(self) -> bool:
        return self.handles.keys() <= self.refs.keys()

    def save(self, pool: Pool, array_store: ArrayStore) -> None:
        unsaved = {rows: held for rows, held in self.handles.items() if rows not in self.refs}
        tasks = [pool.submit(stripe, _save, handle, array_store) for stripe, handle in unsaved.values()]
        self.refs.update(zip(unsaved, pool.gather(tasks), strict=True))

    def stored(self, rows: slice) -> StoredRows:
        """These rows of the saved state, for a task to load."""
        parts: list[tuple[ArrayRef, slice]] = []
        for (low, high), ref in sorted(self.refs.items()):
            if high <= rows.start or rows.stop <= low:
                continue
            overlap = slice(max(rows.start - low, 0), min(rows.stop, high) - low)
            if isinstance(ref, InMemoryRef):
                # Cut here, or the whole bundle would travel with the task.
                parts.append((InMemoryRef(take(ref.load(), overlap)), slice(None)))
            else:
                parts.append((ref, overlap))
        return StoredRows(parts)

    def fetch(self, rows: Ints, pool: Pool | None) -> Bundle:
        """These rows, which ascend, in this process."""
        wanted: dict[Rows, Ints] = {}
        for low, high in sorted(self.handles or self.refs):
            within = rows[(low <= rows) & (rows < high)] - low
            if len(within):
                wanted[low, high] = within
        if not self.handles or pool is None:
            return stacked(
                [take(self.refs[partition].load(), within) for partition, within in wanted.items()]
            )
        tasks = []
        for partition, within in wanted.items():
            stripe, handle = self.handles[partition]
            tasks.append(pool.submit(stripe, take, handle, within))
        return stacked(pool.gather(tasks))
