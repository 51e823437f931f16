"""Which of a formula's regressors are made from earlier values of y.

A formula is code, and a lag has many spellings. So each is found by experiment: the formula is evaluated on
made-up later rows, and then again with other values of a variable from its left side.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.added import own_columns
from tvpdist.panel.layout import Label, Layout, counted, named
from tvpdist.panel.var import var_lags

if TYPE_CHECKING:
    from tvpdist.readers.formula import Formulas
    from tvpdist.readers.terms import Terms, Typing

#: Stands for a later value of y. Logarithms, roots and logits all take it.
PLACEHOLDER = 0.5
#: Beyond any threshold that a formula may compare a variable with.
_HUGE = 1e15


class OwnLags(NamedTuple):
    """For each of the K regressors, how it depends on earlier values of y."""

    #: The variables whose later values no forecast may read.
    variables: list[Label]
    #: The periods that a value of those takes to reach the regressor, or 0 if it never does.
    lags: Ints
    #: The equation whose y the regressor is, so many periods before; -1 if it is some other function.
    equations: Ints

    @classmethod
    def of_var(cls, layout: Layout) -> "OwnLags":
        places = var_lags(layout)
        earlier, equations = np.divmod(places, len(layout.equations))
        return cls([], earlier + 1, np.where(places >= 0, equations, -1))

    def places(self, count: int) -> Ints:
        """Each regressor's place among lag 1 of all `count` series, then lag 2, and so on; or -1."""
        return np.where(self.equations >= 0, (self.lags - 1) * count + self.equations, -1)

    def with_added(self, layout: Layout) -> "OwnLags":
        """For a layout whose components add regressors to those of the formulas."""
        own = own_columns(layout.widths, layout.own.widths)
        lags = np.zeros(layout.offsets[-1], np.int64)
        equations = np.full(layout.offsets[-1], -1)
        lags[own] = self.lags
        equations[own] = self.equations
        return OwnLags(self.variables, lags, equations)

    def reach(self, steps: int) -> bool:
        """Whether a forecast of so many steps needs a y of its own periods."""
        return bool(((self.lags > 0) & (self.lags < steps)).any())

    def hidden(self, layout: Layout, x: Floats) -> Floats:
        """The regressors of the next periods, with NaN for those that need a y of these periods."""
        self.require_plain(layout, len(x))
        unknown = (self.lags > 0) & (self.lags <= np.arange(len(x))[:, None])
        return np.where(unknown, np.nan, x)

    def require_plain(self, layout: Layout, steps: int) -> None:
        """Refuse a forecast of so many steps if it needs any other function of y than its lags."""
        opaque = np.flatnonzero((self.lags > 0) & (self.lags < steps) & (self.equations < 0))
        if len(opaque):
            known = counted(int(self.lags[opaque].min()), "step")
            raise InputError(
                f"only {known} can be forecast: some regressors depend on earlier values of y, but are not "
                f"plain lags that can be iterated ({named(layout, opaque)})"
            )


def own_lags(formulas: "Formulas") -> OwnLags | None:
    """None if no regressor depends on an earlier y."""
    candidates = _on_both_sides(formulas)
    if not candidates:
        return None
    typed = formulas.variables.typed
    # Equations that share a formula share its lags, so the one with the most rows stands for all.
    by_length = sorted(formulas.equations, key=lambda equation: len(equation.rows))
    typical = {id(equation.formula): equation for equation in by_length}
    probes = {key: _Probe(equation.rows, candidates, typed) for key, equation in typical.items()}
    delays = {}
    for name in candidates:
        delays[name] = {key: probes[key].delays(equation.x, name) for key, equation in typical.items()}
    # A variable that is a regressor in its own period is one that the user supplies.
    variables = [name for name in candidates if all(found.min() > 0 for found in delays[name].values())]
    if not variables:
        return None
    # A formula makes as many of the model's equations as its left side has columns.
    sizes = [equation.y.values.shape[1] for equation in formulas.equations]
    firsts = np.cumsum([0, *sizes])
    lags: list[int] = []
    equations: list[int] = []
    for position, equation in enumerate(formulas.equations):
        key = id(equation.formula)
        least = pd.concat([delays[name][key] for name in variables], axis=1).min(axis=1)
        # An entity's formula reads only that entity's rows.
        peers = range(len(formulas.equations)) if equation.entity is None else [position]
        responses = [typical[id(formulas.equations[peer].formula)].y for peer in peers]
        found = probes[key].sources(typical[key].x, responses, least)
        names = equation.x.values.columns
        lag = least.reindex(names, fill_value=np.inf).replace(np.inf, 0).astype(int).tolist()
        source = [found[name] + firsts[peers[0]] if name in found else -1 for name in names]
        lags += lag * sizes[position]
        equations += source * sizes[position]
    return OwnLags(variables, np.array(lags), np.array(equations)) if any(lags) else None


def _on_both_sides(formulas: "Formulas") -> list[Label]:
    """In `I(ret - rf) ~ lag(rf)` the forecast is of `ret`, so `rf` is no such variable."""
    right = {name for equation in formulas.equations for name in equation.formula.right}
    numeric = [name for name in formulas.variables.names if name not in formulas.variables.levels]
    found: set[Label] = set()
    for equation in formulas.equations:
        left = set(numeric).intersection(equation.formula.left)
        several = equation.y.values.shape[1] > 1
        if several or left <= right:
            found |= left & right
    return [name for name in numeric if name in found]


class _Probe:
    """An entity's rows twice over. In the second half the variables in question have made-up values."""

    def __init__(self, rows: pd.DataFrame, names: Sequence[Label], typed: "Typing") -> None:
        filled = rows.ffill().bfill()
        self.half = len(rows)
        self.typed = typed
        self.rows = pd.concat([filled, filled], ignore_index=True)
        self.rng = np.random.default_rng(0)
        self.evaluated: dict[int, pd.DataFrame] = {}
        for name in names:
            self.rows.loc[self.half :, name] = self.rng.uniform(0.1, 0.9, self.half)

    def delays(self, terms: "Terms", name: Label) -> pd.Series:
        """For each column of the terms, the periods until a change in this variable shows; or infinity."""
        before = self._values(terms)
        changed = np.zeros(before.shape, bool)
        for values in self._other_values():
            rows = self.rows.copy()
            rows.loc[self.half :, name] = values
            changed |= ((self._later_half(terms, rows) - before).abs() > 0).to_numpy()
        return pd.Series(np.where(changed.any(axis=0), changed.argmax(axis=0), np.inf), before.columns)

    def sources(self, terms: "Terms", responses: Sequence["Terms"], lags: pd.Series) -> dict[Label, int]:
        """The columns of the terms that are lags of a response, each with the position of that."""
        x = self._values(terms)
        y = np.hstack([self._values(response) for response in responses])
        found = {}
        for name in lags.index[np.isfinite(lags)]:
            lag = int(lags[name])
            gaps = abs(x[name].to_numpy()[lag:, None] / y[:-lag] - 1)
            matches = np.isfinite(gaps).any(axis=0) & ~(gaps > 1e-9).any(axis=0)
            if matches.any():
                found[name] = int(matches.argmax())
        return found

    def _other_values(self) -> Iterator[Floats | float]:
        yield self.rng.uniform(0.1, 0.9, self.half)
        yield _HUGE
        yield -_HUGE

    def _values(self, terms: "Terms") -> pd.DataFrame:
        if id(terms) not in self.evaluated:
            self.evaluated[id(terms)] = self._later_half(terms, self.rows)
        return self.evaluated[id(terms)]

    def _later_half(self, terms: "Terms", rows: pd.DataFrame) -> pd.DataFrame:
        """NaN where the terms cannot take the made-up values."""
        try:
            with warnings.catch_warnings(action="ignore"):
                values = terms.on(rows, self.typed)
        except InputError:
            values = terms.values[:0]
        return values.reindex(rows.index[self.half :])
