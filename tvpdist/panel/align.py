"""Whatever carries names or dates is aligned by them here, or refused with the first mismatch.

Only what has no labels, or has just the numbers that stand in for none, is taken by position.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints
from tvpdist.errors import InputError, warn
from tvpdist.panel.layout import counted, listed, repeated
from tvpdist.panel.periods import are_counters
from tvpdist.panel.timeline import Timeline, comparable, is_ordered_kind, next_times, time_text, timeline


class GivenRows(NamedTuple):
    """The rows of the data in the order in which they were given: their labels, and their periods."""

    labels: pd.Index | None
    #: Negative for a row that is no period of the model, as a VAR's first rows are.
    periods: Ints


def positions(
    given: Sequence[Any] | None,
    wanted: Sequence[Any],
    what: str,
    lacks: Callable[[str], str] | None = None,
) -> Ints | None:
    """Where each wanted name is among those given; None to go by position.

    The names must be the same equations. With `lacks`, which words the refusal of some absent names, they
    may be anything, and more may be given.
    """
    if given is None or tuple(given) == tuple(wanted) or (stand_ins(given) and stand_ins(wanted)):
        return None
    places = {str(name): place for place, name in enumerate(given)}
    absent = [name for name in wanted if str(name) not in places]
    if absent and (stand_ins(given) or stand_ins(wanted)):
        return None
    if twice := repeated(given):
        raise InputError(f"{what} has {listed(twice)} more than once")
    if lacks is None:
        known = set(map(str, wanted))
        faults = [f"lacks equation {listed(absent)}"] if absent else []
        if unknown := [name for name in given if str(name) not in known]:
            faults.append(f"has {listed(unknown)}, not among the equations {listed(wanted)}")
        if faults:
            raise InputError(f"{what} {' and '.join(faults)}")
    elif absent:
        raise InputError(f"{what} {lacks(listed(absent))}")
    return np.array([places[str(name)] for name in wanted], np.int64)


def stand_ins(names: Sequence[Any]) -> bool:
    """Whether these are the names that unlabelled data get, such as 0, 1, 2 or x0, x1, x2."""
    prefix = str(names[0])[:-1] if len(names) else ""
    return prefix in ("", "x", "y") and all(str(name) == f"{prefix}{i}" for i, name in enumerate(names))


def is_default(index: pd.Index) -> bool:
    """Whether this is the index that pandas gives to rows without labels."""
    return index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def same_rows(given: pd.Index, wanted: pd.Index, what: str, leader: str) -> Ints:
    """The row of `what` for each row of `leader`, which must have the same distinct times."""
    own = _spelled_like(given, wanted)
    rows = np.array([-1]) if own is None else own.get_indexer(wanted)
    if len(given) == len(wanted) and (rows >= 0).all():
        return rows
    ours, theirs = (
        times.sort_values() if is_ordered_kind(times) else times
        for times in (wanted, given if own is None else own)
    )
    pairs = enumerate(zip(ours, theirs, strict=False))
    row = 0 if own is None else next((i for i, (a, b) in pairs if a != b), min(len(ours), len(theirs)))
    first, second = (
        time_text(times[row]) if row < len(times) else "no more rows" for times in (ours, theirs)
    )
    raise InputError(
        f"{leader} and {what} are not indexed by the same times: at row {row}, {leader} has {first} "
        f"where {what} has {second}; align them first, with NaN for what is not observed"
    )


def rows_by_label(given: pd.Index, time: pd.Index, rows: GivenRows | None) -> Ints | None:
    """For each period, the row that has the label of the data's own row, or -1; None unless all have one."""
    if rows is None or rows.labels is None or not (given.is_unique and rows.labels.is_unique):
        return None
    if given.dtype.kind != rows.labels.dtype.kind or (time.name is not None and given.name == time.name):
        return None
    kept = rows.periods >= 0
    found = given.get_indexer(rows.labels[kept])
    result = np.full(len(time), -1, np.int64)
    result[rows.periods[kept]] = found
    return result if (found >= 0).all() else None


def rows_by_time(given: pd.Index, time: pd.Index, what: str) -> Ints | None:
    """For each period, the row of `what` with its time, or -1; None where only positions can be meant."""
    if is_default(time) or (are_counters(given) and is_default(given) and len(given) == len(time)):
        return None
    if are_counters(given) != are_counters(time):
        return None
    try:
        found = comparable(given, time).get_indexer(time)
    except InputError as error:
        raise InputError(f"{what} is not indexed by the model's times: {error}") from None
    return None if are_counters(given) and (found < 0).any() and len(given) == len(time) else found


def names_times(labels: pd.Index, past: pd.Index) -> bool:
    """Whether the labels of later rows can be times of the kind that the `past` has."""
    if is_default(labels) or is_ordered_kind(labels) != is_ordered_kind(past):
        return False
    if are_counters(labels) == are_counters(past):
        return True
    if labels.dtype.kind not in "iuf" or past.dtype.kind not in "iuf":
        return False
    # Counters look like years while they pass 2000.
    return past.dtype.kind == "f" or past[-1] < labels.max() <= past[-1] + len(labels) + 100


def horizons(labels: pd.Index | None, count: int, past: pd.Index, gaps: str | None) -> Timeline:
    """The periods after the `past` to which a forecast's rows, in order of their labels, belong.

    Rows with no later dates, such as past values taken as a scenario, are the next periods. If only some
    have later dates, the others are left out: their place is -1.
    """
    places = np.arange(count)
    if labels is not None and not is_ordered_kind(past):
        return Timeline(labels, places)
    if labels is not None and names_times(labels, past):
        later = np.asarray(comparable(labels, past) > past[-1])
        if later.any():
            line = timeline(labels[later], gaps, after=past)
            places[~later], places[later] = -1, line.places
            if not later.all():
                warn(
                    f"x has {counted(int((~later).sum()), 'row')} in the sample, which runs to "
                    f"{time_text(past[-1])}; only the later rows are forecast"
                )
            return Timeline(line.time, places)
    return Timeline(next_times(past, count), places)


def _spelled_like(given: pd.Index, wanted: pd.Index) -> pd.Index | None:
    try:
        return comparable(given, wanted)
    except InputError:
        return None
