"""Later data with rows for periods that the sample has already: the same again, or restated."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.panel.layout import Layout, as_label
from tvpdist.panel.panel import BLOCK_VALUES, Panel
from tvpdist.panel.sources import Rearranged
from tvpdist.panel.timeline import is_ordered_kind, time_text
from tvpdist.panel.var import var_columns

OPTION = "restate=True (--restate)"


def in_sample(times: pd.Index, time: pd.Index) -> Flags:
    """Which of the `times` do not come after the sample's `time`."""
    return np.asarray(times <= time[-1] if is_ordered_kind(time) else times.isin(time))


def rows_of(panel: Panel, rows: Ints, times: pd.Index) -> Panel:
    """These rows of the panel, which have these times."""
    absent = None if panel.absent is None else panel.absent[rows]
    return replace(panel, time=times, source=Rearranged(panel.source, rows), rows=None, absent=absent)


@dataclass(frozen=True)
class Overlap:
    """The `given` rows, in order of time, beside the `sample`. They may have further series."""

    sample: Panel
    given: Panel

    def first_change(self) -> tuple[int, str] | None:
        """The first period of the sample that the rows would change, and how, in words."""
        time = self.sample.time
        periods = time.get_indexer(self.given.time)
        # The rows before the first whose time the sample lacks.
        found = int(np.argmax(np.append(periods, -1) < 0))
        height = max(BLOCK_VALUES // int(self.given.layout.offsets[-1]), 1)
        for rows in _stretches(periods[:found], height):
            start = int(periods[rows.start])
            held = self._held(slice(start, start + rows.stop - rows.start))
            change = _first_difference(self.given.layout, time[start:], held, self._overlaid(held, rows))
            if change is not None:
                row, how = change
                return start + row, how
        if found == len(periods):
            return None
        moment = self.given.time[found]
        return int(time.searchsorted(moment)), f"there was no period {time_text(moment)}"

    def restated(self, first: int) -> tuple[pd.Index, Floats, Floats]:
        """The times, y and x from the sample's period `first` on, with the given values in place."""
        layout = self.given.layout
        held_time = self.sample.time[first:]
        inserted = self.given.time[~self.given.time.isin(self.sample.time)]
        time = held_time.union(inserted) if len(inserted) else held_time
        widths = len(layout.equations), int(layout.offsets[-1])
        what = f"restating the last {len(time):,} periods"
        require(4 * 8 * len(time) * sum(widths), None, what, "fit the corrected data again")
        y, x = (np.full((len(time), width), np.nan) for width in widths)
        places = time.get_indexer(held_time)
        y[places], x[places] = self._held(slice(first, None))
        places = time.get_indexer(self.given.time)
        rows = slice(int((places < 0).sum()), None)
        places = places[rows]
        y[places], x[places] = self._overlaid((y[places], x[places]), rows)
        return time.rename(held_time.name), y, x

    def _held(self, periods: slice) -> tuple[Floats, Floats]:
        """The sample's y and x, laid out as the given ones are: a VAR's lags are no input."""
        layout = self.given.layout
        if self.sample.lags:
            y = self.sample.read_raw(periods)[0]
            x = self.sample.read_raw(periods, slice(0, 1))[1][:, var_columns(self.sample.layout).exogenous]
            return y, np.tile(x if x.size else np.ones((len(y), 1)), y.shape[1])
        return self.sample.widened(layout).read_raw(periods)

    def _overlaid(self, held: tuple[Floats, Floats], rows: slice) -> tuple[Floats, Floats]:
        """What the given rows make of the held ones. A series that they leave out keeps its values."""
        y, x = self.given.read_raw(rows)
        if self.given.absent is None:
            return y, x
        absent = self.given.absent[rows]
        unsaid = np.repeat(absent, self.given.layout.widths, axis=1) & np.isnan(x)
        return np.where(absent, held[0], y), np.where(unsaid, held[1], x)


def _stretches(periods: Ints, longest: int) -> list[slice]:
    """The rows whose periods are consecutive, `longest` at a time."""
    breaks = np.flatnonzero(np.diff(periods) != 1) + 1
    cuts = sorted({*breaks.tolist(), *range(0, len(periods), longest), len(periods)})
    return [slice(start, stop) for start, stop in zip(cuts, cuts[1:], strict=False)]


def _first_difference(
    layout: Layout, time: pd.Index, held: tuple[Floats, Floats], given: tuple[Floats, Floats]
) -> tuple[int, str] | None:
    """The first row that differs, and how. A regressor may be missing where y is."""
    held_y, held_x = held
    y, x = given
    other_y = (held_y != y) & ~(np.isnan(held_y) & np.isnan(y))
    observed = np.repeat(~np.isnan(y), layout.widths, axis=1)
    other_x = (abs(held_x - x) > 0) | (observed & (np.isnan(held_x) != np.isnan(x)))
    changed = other_y.any(axis=1) | other_x.any(axis=1)
    if not changed.any():
        return None
    row = int(changed.argmax())
    if other_y[row].any():
        column = int(other_y[row].argmax())
        what = f"y of equation {layout.equations[column]!r}"
        values = held_y[row, column], y[row, column]
    else:
        column = int(other_x[row].argmax())
        equation, regressor = map(as_label, layout.columns[column])
        what = f"{regressor!r} of equation {equation!r}"
        values = held_x[row, column], x[row, column]
    was, now = ("missing" if np.isnan(value) else repr(float(value)) for value in values)
    return row, f"{what} at {time_text(time[row])} was {was} and is now {now}"


def refusal(how: str, time: pd.Index) -> InputError:
    return InputError(
        f"the new data differ from the sample, which runs to {time_text(time[-1])}: {how}; "
        f"{OPTION} replaces what is there"
    )
