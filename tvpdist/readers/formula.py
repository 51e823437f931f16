"""Panels from formulas. A formula is Python code, so it only ever comes from a Python caller.

Its variables are read as those of any model are. Each entity's rows are then evaluated on their own, in
order of time, so that no transform mixes entities.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError, warn
from tvpdist.panel.layout import Label, Layout, as_label, listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Flat
from tvpdist.readers.names import folded
from tvpdist.readers.own_lags import PLACEHOLDER
from tvpdist.readers.query import Query
from tvpdist.readers.reading import Log, Reading
from tvpdist.readers.roles import assign, refuse_absent
from tvpdist.readers.tabular import opened, panel_of
from tvpdist.readers.terms import Parsed, Terms, callers, learnt, parsed
from tvpdist.readers.variables import Variables


@dataclass(frozen=True, eq=False)
class _Equation:
    """A formula on one entity's rows. Its left side may make several equations."""

    #: None if the equations are named by their y.
    name: Label | None
    entity: Label | None
    formula: Parsed
    y: Terms
    x: Terms
    #: The variables, by the position of their period.
    rows: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Formulas:
    """A model's formulas, with the transforms that they learnt and the rows that their lags need."""

    equations: Sequence[_Equation]
    variables: Variables
    #: All entities of the first table, modelled or not.
    entities: Sequence[Label]
    periods: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Formulas stay in this process: a pickle, for a worker or a file, holds None."""
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> "Formulas":
        return self

    def reads(self, names: Iterable[Any]) -> bool:
        """Whether these columns hold every variable that later regressors need."""
        needed = set(map(folded, self._side("right"))) - set(map(folded, self._side("left")))
        return needed <= set(map(folded, names))

    def has_responses(self, names: Iterable[Any]) -> bool:
        return set(map(folded, self._side("left"))) <= set(map(folded, names))

    def warn_of_transformed_y(self, names: Sequence[Any]) -> None:
        """Warn of a y whose name is both an equation's and that of the variable which it transforms."""
        for equation in self.equations:
            made = equation.y.values.columns[0]
            if equation.name != made and any(name in equation.formula.left for name in names):
                warn(f"y is taken to be {made!r} already; to have it transformed, give the whole table")
                return

    def read(self, data: Any, query: Query, reading: Reading, log: Log, responses: bool) -> Panel:
        """The variables in later tables."""
        left = self._side("left")
        query = replace(
            query,
            ys=left,
            xs=[name for name in self.variables.names if name not in left],
            equations=self.entities,
            responses=responses,
        )
        tables, query = opened(data, query, reading, log)
        parts = assign(tables, replace(query, ys=left if responses else [], xs=[]), log)
        if responses:
            refuse_absent(left, tables)
        refuse_absent(query.xs, tables)
        return panel_of(parts, self.variables.marked(parts, query), reading, log)

    def blank(self, count: int) -> Panel:
        """Later periods of whose variables nothing is known."""
        layout = Layout(self.entities, [("const", *self.variables.names)] * len(self.entities))
        x = np.full((count, layout.offsets[-1]), np.nan)
        return Panel(layout, pd.RangeIndex(count), Flat(np.ones((count, len(self.entities))), x))

    def applied(
        self, variables: Panel, layout: Layout, responses: bool = True, hidden: Sequence[Label] = ()
    ) -> Panel:
        """The model's y and x in the periods after the last, from the variables in them but the `hidden`."""
        tables = self.variables.tables(variables, self.periods)
        equations = []
        for equation in self.equations:
            new = tables[self.entities[0] if equation.entity is None else equation.entity]
            if len(new):
                for name in hidden:
                    new[name] = PLACEHOLDER
                rows = pd.concat([equation.rows, new])
                typed = self.variables.typed
                y = equation.y.continued(rows, typed) if responses else equation.y
                equation = replace(equation, y=y, x=equation.x.continued(rows, typed), rows=rows)
            equations.append(equation)
        grown = replace(self, equations=equations, periods=self.periods + len(variables))
        return grown.panel(variables.time, layout)

    def skipping(self, count: int) -> "Formulas":
        """After periods whose regressors were given, not their variables."""
        return replace(self, periods=self.periods + count)

    def head(self, periods: int) -> "Formulas":
        """As they were after their first periods, with all that the transforms have learnt."""

        def early(terms: Terms) -> Terms:
            return replace(terms, values=terms.values[terms.values.index < periods])

        equations = [
            replace(
                equation,
                y=early(equation.y),
                x=early(equation.x),
                rows=equation.rows[equation.rows.index < periods],
            )
            for equation in self.equations
        ]
        return replace(self, equations=equations, periods=periods)

    def panel(self, time: pd.Index, layout: Layout) -> Panel:
        """The last periods, which have these times."""
        periods = range(self.periods - len(time), self.periods)
        ys = []
        xs = []
        for equation in self.equations:
            ys.append(equation.y.values.reindex(periods).to_numpy())
            xs += [equation.x.values.reindex(periods).to_numpy()] * ys[-1].shape[1]
        return replace(Panel.from_flat(layout, time, np.hstack(ys), np.hstack(xs)), formulas=self)

    def _side(self, side: str) -> list[Label]:
        used = {name for equation in self.equations for name in getattr(equation.formula, side)}
        return [name for name in self.variables.names if name in used]


def formula_panel(
    formula: Any, data: Any, query: Query, reading: Reading, log: Log, scope: Mapping[str, Any]
) -> tuple[Panel, Query]:
    """`scope` holds the caller's names, of which the formulas may use functions and constants."""
    given = {as_label(name): text for name, text in formula.items()} if isinstance(formula, Mapping) else None
    if given is not None and not given:
        raise InputError("the dict of formulas is empty")
    texts: Mapping[Any, Any] = {None: formula} if given is None else formula
    formulas = {None if given is None else as_label(name): parsed(text) for name, text in texts.items()}
    left = list(dict.fromkeys(name for each in formulas.values() for name in each.left))
    right = list(dict.fromkeys(name for each in formulas.values() for name in each.right if name not in left))
    tables, query = opened(data, replace(query, ys=[*left], xs=[*right]), reading, log)

    plain = list(dict.fromkeys(name for each in formulas.values() for name in each.columns))
    refuse_absent(plain, tables)
    context = callers(formulas.values(), scope)
    exact = {str(name) for table in tables for name in table.columns.names}
    names: list[Label] = [
        name
        for name in left + right
        if name in exact
        or ((name in plain or name not in context) and any(t.columns.find(name) is not None for t in tables))
    ]
    query = replace(query, ys=[name for name in names if name in left], xs=[])
    if not query.ys:
        raise InputError(f"the left side of {next(iter(texts.values()))!r} names no column of the data")
    parts = assign(tables, query, log)
    variables = Variables.of(names, parts, reading)
    read = panel_of(parts, variables.marked(parts, query), reading, log)
    # The caller's data would be taken by position, whatever the order of the rows.
    context = {name: value for name, value in context.items() if _size(value) < len(read)}

    rows = variables.tables(read, 0)
    entities = read.layout.equations
    long = query.entity is not None
    unknown = [name for name in given or () if name not in rows]
    if long and unknown:
        raise InputError(f"there is a formula for {listed(unknown)}, but the entities are {listed(entities)}")
    equations = []
    labels = []
    regressors = []
    # A dict names its equations. One formula serves every entity, or in a wide table names them by its y.
    unnamed = entities if long else [None]
    for name in given or unnamed:
        chosen = formulas[name if given else None]
        table = rows[name if long and name is not None else entities[0]]
        y, x = learnt(chosen, table, variables.typed, context, name)
        if name is not None and y.values.shape[1] != 1:
            raise InputError(
                f"the formula of {name!r} must have one numeric y, got {listed(y.values.columns)}"
            )
        equations.append(_Equation(name, name if long else None, chosen, y, x, table))
        labels += list(y.values.columns) if name is None else [name]
        regressors += [tuple(x.values.columns)] * y.values.shape[1]
    panel = Formulas(equations, variables, entities, len(read)).panel(read.time, Layout(labels, regressors))
    return replace(panel, rows=read.rows), query


def _size(value: Any) -> int:
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return len(value) if is_sequence else 0
