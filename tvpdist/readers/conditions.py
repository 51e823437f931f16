"""What a user tells a forecast besides its regressors: future values of y, and the weights of a total."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.align import horizons, is_default, names_times, stand_ins
from tvpdist.panel.frames import as_pandas, indexed_by_dates
from tvpdist.panel.layout import Label, Layout, listed, repeated
from tvpdist.panel.timeline import comparable, is_ordered_kind, time_text
from tvpdist.readers.new_tables import has_column, key_names
from tvpdist.readers.past import Past
from tvpdist.readers.query import Query, are_tables, several
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.shapes import time_index


class Conditions(NamedTuple):
    """Future values of y."""

    #: (n, G), NaN where free.
    values: Floats
    #: None if the rows are the forecast's first steps.
    times: pd.Index | None

    def steps(self, past: Past) -> int:
        """How far ahead the last of them lies."""
        if self.times is None or not is_ordered_kind(past.time):
            return len(self.values)
        return len(horizons(self.times.sort_values(), len(self.times), past.time, past.gaps).time)

    def at(self, time: pd.Index, forecast: Floats, layout: Layout) -> Floats:
        """(h, G), for a forecast of these periods with these means."""
        if self.times is None:
            rows = np.arange(len(self.values))
            if len(rows) > len(time):
                raise InputError(f"given has {len(rows):,} rows, but the forecast has {len(time):,} steps")
        else:
            rows = time.get_indexer(comparable(self.times, time))
        stray = (rows < 0) & ~np.isnan(self.values).all(axis=1)
        if stray.any():
            assert self.times is not None
            raise InputError(
                f"given has a value at {time_text(self.times[stray.argmax()])}, but the forecast runs from "
                f"{time_text(time[0])} to {time_text(time[-1])}"
            )
        values = np.full((len(time), self.values.shape[1]), np.nan)
        values[rows[rows >= 0]] = self.values[rows >= 0]
        lacking = np.argwhere(np.isnan(forecast) & ~np.isnan(values))
        if len(lacking):
            step, series = lacking[0]
            raise InputError(
                f"given has a value of {layout.equations[series]!r} at {time_text(time[step])}, of which "
                "there is no forecast, since a regressor is missing or a coefficient is not identified"
            )
        return values


def read_conditions(past: Past, given: Any) -> Conditions:
    """From an array, a dict or a table of some series, or a table or file like the model's own."""
    equations = past.layout.equations
    table = _as_table(past, given)
    if table is None:
        values = _floats(given, "given")
        if values.ndim == 1:
            values = values[:, None] if len(equations) == 1 else values[None]
        if values.ndim != 2 or values.shape[1] != len(equations):
            raise InputError(
                f"given must have a row for each step and a column for each of the {len(equations):,} "
                f"series, with NaN where one is free; got shape {values.shape}"
            )
        return Conditions(values, None)
    values = np.full((len(table), len(equations)), np.nan)
    values[:, series_named(table.columns.tolist(), equations, "given")] = _floats(table, "given")
    if is_default(table.index):
        return Conditions(values, None)
    times = time_index(table.index, "given")
    return Conditions(values, times if names_times(times, past.time) else None)


def read_weights(weights: Any, equations: Sequence[Label]) -> Floats:
    """(G,): in the order of the equations or by their names, where those left out have no weight."""
    if weights is None:
        return np.ones(len(equations))
    if isinstance(weights, Mapping):
        weights = pd.Series(weights)
    values = _floats(weights, "weights")
    if np.isnan(values).any():
        raise InputError("weights must be finite; give 0 to a series that is not in the total")
    if isinstance(weights, pd.Series):
        placed = np.zeros(len(equations))
        placed[series_named(weights.index.tolist(), equations, "weights")] = values
        return placed
    if values.shape not in ((), (len(equations),)):
        raise InputError(
            f"weights must be one number for each of the {len(equations):,} series; got shape {values.shape}"
        )
    return values * np.ones(len(equations))


def series_named(names: Sequence[Any], equations: Sequence[Label], what: str) -> Ints:
    """The positions of some equations. The numbers that stand in for no names are all of them, in order."""
    if twice := repeated(names):
        raise InputError(f"{what} has {listed(twice)} more than once")
    places = {str(name): place for place, name in enumerate(equations)}
    unknown = [name for name in names if str(name) not in places]
    if unknown and len(names) == len(equations) and stand_ins(names):
        return np.arange(len(names))
    if unknown:
        raise InputError(f"{what} has {listed(unknown)}, not among the series {listed(equations)}")
    return np.array([places[str(name)] for name in names], np.int64)


def _as_table(past: Past, given: Any) -> pd.DataFrame | None:
    """With a column for each series that is given; None for an array."""
    equations = past.layout.equations
    if isinstance(given, Mapping):
        given = pd.DataFrame({name: pd.Series(path) for name, path in given.items()})
    given = as_pandas(given)
    if isinstance(given, pd.Series):
        by_series = set(map(str, given.index)) <= set(map(str, equations)) and given.name not in equations
        if by_series:
            return given.to_frame(0 if given.name is None else given.name).T
        return given.to_frame(equations[0] if len(equations) == 1 else given.name)
    if not isinstance(given, pd.DataFrame):
        return _read(past, given) if are_tables(given) else None
    keyed = any(has_column(given, name) for name in key_names(past))
    return _read(past, given) if keyed else indexed_by_dates(given)


def _read(past: Past, data: Any) -> pd.DataFrame:
    """A table with the model's own columns of time and entity. Any regressors are left out."""
    from tvpdist.readers.tabular import opened, read_panel

    recipe = past.recipe
    reading = Reading.of(Reading.carried(recipe.get("reading", {}), {}) | {"gaps": "ignore"})
    log = Log(earlier=recipe.get("proved", {}))
    query = Query(recipe.get("time"), after=past.time, where=False)
    tables, _ = opened(data, query, reading, log)
    columns = tables[0].columns
    entity = recipe.get("entity")
    if entity is not None and all(columns.find(name) is not None for name in several(entity)):
        if not recipe.get("y"):
            raise InputError("given must have a column for each series, since a formula made the model's y")
        query = Query(query.time, entity, recipe["y"], after=past.time, where=False)
    panel = read_panel(data, query, reading, log)[0]
    table = pd.DataFrame(panel.read_raw()[0], panel.time, list(panel.layout.equations))
    regressors = set(past.inputs.regressors[0]).difference(past.layout.equations)
    return table.drop(columns=list(regressors), errors="ignore")


def _floats(values: Any, what: str) -> Floats:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(float, na_value=np.nan)
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers; got {values!r:.60}") from None
    if np.isinf(array).any():
        raise InputError(f"{what} must be finite; got infinity")
    return array
