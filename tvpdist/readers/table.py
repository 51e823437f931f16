"""A table, whatever its format: named columns, a sample of rows, and the rows in batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tvpdist.errors import InputError, StoreError
from tvpdist.locations import Location
from tvpdist.readers.names import Columns, cell_text

BATCH_CELLS = 500_000
SAMPLE_ROWS = 50

Batches = Callable[[list[int], int | None, int | None], Iterator[pd.DataFrame]]
"""Given the columns to read, and which columns hold times and entities: frames with those columns, labelled
by position, whose index holds the numbers of the rows."""


@dataclass
class Table:
    name: str
    columns: Columns
    sample: pd.DataFrame
    """The first rows, with columns labelled by position."""
    batches: Batches
    unit: str = "row"
    separator: str | None = None
    untyped: bool = False
    """Whether every cell comes as text, whatever it stands for."""
    size: int = 0
    """Bytes of text, where that is known before reading."""
    index: int | None = None
    """The column that was a DataFrame's index, or that holds the times by construction."""
    labels: pd.Index | None = None
    """A DataFrame's index, by the numbers of the rows."""
    cells: Callable[[list[int]], Iterator[pd.DataFrame]] | None = None
    """As `batches`, but all rows below the header, where telling data from notes needs the times."""
    used: frozenset[int] = frozenset()
    """Columns that went into a key or a selection, and so are no variables."""
    levels: tuple[tuple[str, dict[int, str]], ...] = ()
    """If there are several header rows: the name of each, and what it calls the columns."""
    across: str = "column"
    """What a message calls a column."""
    anonymous: bool = False
    """Whether the last column holds values for which the table has no name."""

    def raw(self, columns: list[int]) -> Iterator[pd.DataFrame]:
        return self.batches(columns, None, None) if self.cells is None else self.cells(columns)


@contextmanager
def named_failures(path: Path | Location) -> Iterator[None]:
    """The readers of binary formats fail on a damaged file with errors of every kind."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except StoreError as error:
        raise InputError(str(error)) from None
    except Exception as error:
        raise InputError(f"{path} cannot be read: {error or type(error).__name__}") from error


def of_frames(
    name: str,
    top: pd.DataFrame,
    frames: Callable[[], Iterator[pd.DataFrame]],
    first: int = 0,
    indexed: bool = True,
) -> Table:
    """Frames like `top`, one after another. The levels of their index follow their columns, as columns."""
    levels = [
        level
        for level, label in enumerate(top.index.names if indexed else ())
        if label is None or label not in top.columns
    ]
    names = [*top.columns, *(top.index.names[level] for level in levels)]
    header = []
    if top.columns.nlevels > 1:
        # pandas names a column that was an index by its first level alone.
        full = {at: labels for at, labels in enumerate(top.columns) if "" not in labels}
        names[: top.shape[1]] = [own if at in full else own[0] for at, own in enumerate(top.columns)]
        header = [
            (str(level or ""), {at: cell_text(labels[row]) for at, labels in full.items()})
            for row, level in enumerate(top.columns.names)
        ]

    def flat(frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
        own = [column for column in columns if column < frame.shape[1]]
        result = frame.iloc[:, own].set_axis(own, axis=1).reset_index(drop=True)
        for column in set(columns).difference(own):
            values = frame.index.get_level_values(levels[column - frame.shape[1]])
            result = pd.concat([result, pd.Series(values, name=column)], axis=1)
        return result

    def batches(columns: list[int], time: int | None, entity: int | None) -> Iterator[pd.DataFrame]:
        row, step = first, max(BATCH_CELLS // len(columns), 500)
        for frame in frames():
            for start in range(0, len(frame), step):
                batch = flat(frame.iloc[start : start + step], columns)
                yield batch.set_axis(pd.RangeIndex(row, row + len(batch)))
                row += len(batch)

    sample = flat(top.head(SAMPLE_ROWS), list(range(len(names)))).sort_index(axis=1)
    index = len(names) - 1 if top.index.nlevels == 1 and levels else None
    return Table(name, Columns(names, name), sample, batches, index=index, levels=tuple(header))
