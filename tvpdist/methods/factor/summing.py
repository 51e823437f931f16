"""The variances of sums over regressions, from what each partition delivers for them.

A partition delivers an array (periods, sums, columns). Column 0 is the variance that its regressions' own
noise adds. The others are responses to independent unit errors that all partitions share, so they are added
up over the partitions before they are squared.
"""

from collections.abc import Mapping

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.store.sink import Checkpoint, ResultSink, WrittenColumns

#: The name under which they are delivered.
SUMS = "sums"


class SummingSink(ResultSink):
    """Keeps no paths. All partitions deliver one step's periods before any delivers another's."""

    def __init__(self, periods: int, sums: int) -> None:
        super().__init__({})
        self._variances = np.full((periods, sums), np.nan)
        self._first = 0
        self._total: Floats | None = None

    def latest(self) -> Checkpoint | None:
        """A job asks when it begins, also again after the loss of a worker. A step's total is then void."""
        self._total = None
        return super().latest()

    def write(self, periods: slice, values: Mapping[str, Floats]) -> None:
        """The likelihood is not wanted."""

    def accept(self, written: WrittenColumns) -> None:
        for _, first, _, block in written.blocks:
            if self._total is None or first != self._first:
                self._close()
                self._first = first
                self._total = np.zeros_like(block)
            self._total += block

    def variances(self) -> Floats:
        self._close()
        return self._variances

    def _close(self) -> None:
        if self._total is not None:
            periods = slice(self._first, self._first + len(self._total))
            self._variances[periods] = self._total[:, :, 0] + np.square(self._total[:, :, 1:]).sum(axis=2)
