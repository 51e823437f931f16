"""A series that joined a run has no results before it did, although the model can say something of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.panel import Panel
from tvpdist.store.sink import Checkpoint, ColumnWriter, ResultSink, WrittenColumns


def masked(sink: ResultSink, panel: Panel) -> ResultSink:
    """The sink through which a job on this panel writes."""
    if panel.joined is None:
        return sink
    return _MaskedSink(sink, _Mask(panel.joined, np.repeat(panel.joined, panel.layout.widths)))


@dataclass(frozen=True)
class _Mask:
    """The first period of each equation, and of each coefficient."""

    equations: Ints
    coefficients: Ints

    def applied(self, name: str, periods: slice, column: int, values: Floats) -> Floats:
        """To the values of a path in these periods, from this column on."""
        if values.ndim == 1:
            return values
        first = self.coefficients if name in ("params", "bse") else self.equations
        rows = (periods.start or 0) + np.arange(len(values))
        early = rows[:, None] < first[column : column + values.shape[1]]
        return np.where(early, np.nan, values) if early.any() else values


@dataclass(frozen=True)
class _MaskedWriter(ColumnWriter):
    writer: ColumnWriter
    mask: _Mask

    def write(self, values: Mapping[str, tuple[int, Floats]], periods: slice = slice(None)) -> WrittenColumns:
        shown = {
            name: (column, self.mask.applied(name, periods, column, block))
            for name, (column, block) in values.items()
        }
        return self.writer.write(shown, periods)


class _MaskedSink(ResultSink):
    def __init__(self, sink: ResultSink, mask: _Mask) -> None:
        self._sink = sink
        self._mask = mask
        self.paths = sink.paths
        self.array_store = sink.array_store
        self.checkpoint_every = sink.checkpoint_every

    def write(self, periods: slice, values: Mapping[str, Floats]) -> None:
        self._sink.write(
            periods, {name: self._mask.applied(name, periods, 0, rows) for name, rows in values.items()}
        )

    def column_writer(self) -> ColumnWriter:
        return _MaskedWriter(self._sink.column_writer(), self._mask)

    def accept(self, written: WrittenColumns) -> None:
        self._sink.accept(written)

    def latest(self) -> Checkpoint | None:
        return self._sink.latest()

    def due(self, periods: int) -> bool:
        return self._sink.due(periods)

    def commit(self, checkpoint: Checkpoint) -> None:
        self._sink.commit(checkpoint)
