"""The names of a system's equations and regressors, and where each sits in the flat arrays."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain, groupby
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Ints
from tvpdist.errors import InputError
from tvpdist.panel.components import Components, Places

Label = str | int | float
#: The intercept of tables, and that of formulas.
INTERCEPTS = ("const", "Intercept")
_DEFINING = ("equations", "regressors", "components")


def as_label(name: Any) -> Label:
    """A name that survives JSON: text or a number, and the text of anything else."""
    if type(name) is str or type(name) is int:
        return name
    if isinstance(name, np.integer):
        return int(name)
    if isinstance(name, float | np.floating) and np.isfinite(name):
        return float(name)
    return str(name)


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Some names for a message."""
    names = list(names)
    shown = ", ".join(repr(as_label(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, thing: str) -> str:
    plural = "" if count == 1 else "s"
    return f"{count:,} {thing}{plural}"


def repeated(names: Sequence[Any]) -> list[Any]:
    if len(set(names)) == len(names):
        return []
    return [name for name, count in Counter(names).items() if count > 1]


class Layout:
    """Regression i is `equations[i]`; its `regressors[i]` are the columns offsets[i]:offsets[i + 1].

    The regressors include those that the `components` add.
    """

    components = Components()

    def __init__(
        self,
        equations: Iterable[Any],
        regressors: Iterable[Iterable[Any]],
        components: Components | None = None,
    ) -> None:
        self.components = components or Components()
        self.equations: tuple[Label, ...] = tuple(map(as_label, equations))
        given = [tuple(names) for names in regressors]
        # Equations with the same regressors share one tuple, in memory and in a pickle.
        kinds = {names: tuple(map(as_label, names)) for names in set(given)}
        self.regressors: tuple[tuple[Label, ...], ...] = tuple(kinds[names] for names in given)
        if not self.equations:
            raise InputError("there are no equations")
        if len(given) != len(self.equations):
            raise InputError(f"y has {len(self.equations)} equations, but x has regressors for {len(given)}")
        if twice := repeated(self.equations):
            raise InputError(f"equations need distinct names, but {listed(twice)} comes more than once")
        for names in kinds.values():
            if not names or repeated(names):
                fault = f"the regressor {listed(repeated(names))} twice" if names else "no regressors"
                raise InputError(f"equation {self.equations[self.regressors.index(names)]!r} has {fault}")
        self.widths: Ints = np.fromiter(map(len, given), np.int64, len(given))
        self.offsets: Ints = np.concatenate([np.zeros(1, np.int64), np.cumsum(self.widths)])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layout):
            return NotImplemented
        return all(getattr(self, name) == getattr(other, name) for name in _DEFINING)

    def __repr__(self) -> str:
        return f"<Layout of {len(self.equations):,} equations, {self.offsets[-1]:,} coefficients>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in (*_DEFINING, "widths", "offsets")}

    @cached_property
    def columns(self) -> pd.MultiIndex:
        """(equation, regressor) of each of the K coefficients."""
        codes: dict[Label, int] = {}
        inner = [codes.setdefault(name, len(codes)) for name in chain.from_iterable(self.regressors)]
        return pd.MultiIndex(
            levels=[pd.Index(self.equations), pd.Index(list(codes))],
            codes=[np.repeat(np.arange(len(self.equations)), self.widths), inner],
            names=["equation", "regressor"],
            verify_integrity=False,
        )

    @cached_property
    def within(self) -> Ints:
        """Each coefficient's position in its equation."""
        return np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], self.widths)

    @cached_property
    def places(self) -> Places:
        return self.components.places(self.regressors, self.offsets)

    @cached_property
    def own(self) -> "Layout":
        """Without the regressors that the components add."""
        if not self.components:
            return self
        designs = {names: self.components.own(names) for names in set(self.regressors)}
        return Layout(self.equations, [designs[names] for names in self.regressors])

    def with_components(self, components: Components) -> "Layout":
        """The equations' own regressors, and those that these components add."""
        own = self.own
        if not components:
            return own
        designs = {names: names + components.added(names) for names in set(own.regressors)}
        return Layout(self.equations, [designs[names] for names in own.regressors], components)

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {name: position for position, name in enumerate(self.equations)}

    def position(self, equation: Any) -> int:
        """Where the equation of this name is."""
        found = self._positions.get(as_label(equation))
        if found is None:
            raise InputError(f"there is no equation {equation!r}; there are {listed(self.equations)}")
        return found

    def columns_of(self, equations: slice | Ints) -> slice | Ints:
        """The flat columns of the equations at these positions, in their order."""
        if isinstance(equations, slice):
            start, stop, step = equations.indices(len(self.equations))
            if step == 1:
                return slice(int(self.offsets[start]), int(self.offsets[max(start, stop)]))
        widths = self.widths[equations]
        shifts = self.offsets[:-1][equations] - (np.cumsum(widths) - widths)
        return np.arange(widths.sum()) + np.repeat(shifts, widths)

    def select(self, equations: slice | Ints) -> "Layout":
        if isinstance(equations, slice):
            return Layout(self.equations[equations], self.regressors[equations], self.components)
        chosen = np.asarray(equations).tolist()
        return Layout(
            [self.equations[i] for i in chosen], [self.regressors[i] for i in chosen], self.components
        )

    def to_json(self) -> dict[str, Any]:
        """Each distinct list of regressors once, and for every equation which of them it has."""
        kinds: dict[tuple[Label, ...], int] = {}
        design = [kinds.setdefault(names, len(kinds)) for names in self.regressors]
        record: dict[str, Any] = {
            "equations": list(self.equations),
            "designs": list(map(list, kinds)),
            "design": design,
        }
        if self.components:
            record["components"] = self.components.to_json()
        return record

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Layout":
        designs = [tuple(names) for names in record["designs"]]
        components = Components.from_json(record.get("components"))
        return cls(record["equations"], [designs[kind] for kind in record["design"]], components)


def named(layout: Layout, columns: Ints, most: int = 5) -> str:
    """Coefficients by equation, for a message."""
    owners = np.searchsorted(layout.offsets, columns, side="right") - 1
    parts: list[str] = []
    for owner, group in groupby(zip(owners, columns, strict=True), key=lambda pair: pair[0]):
        if len(parts) == most:
            return "; ".join([*parts, f"and {len(np.unique(owners)) - most:,} more equations"])
        names = [layout.regressors[owner][column - layout.offsets[owner]] for _, column in group]
        parts.append(f"equation {layout.equations[owner]!r}: {listed(names)}")
    return "; ".join(parts)
