"""The persistence φ of coefficients that revert: as users give it, and in a model's order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.labelling import labelled
from tvpdist.noise.matrices import numbers
from tvpdist.noise.names import Names, blocks_in_order
from tvpdist.panel.layout import INTERCEPTS, Layout, counted, listed


@dataclass(frozen=True, eq=False)
class Persistence:
    """One number, or one for each reverting coefficient. `names` label them as they would a drift."""

    values: Floats
    names: Names

    @classmethod
    def read(cls, given: Any) -> "Persistence":
        """From a number, an array, a dict or a table, or from what `to_document` gave."""
        if isinstance(given, Mapping) and "values" in given and not np.isscalar(given["values"]):
            names = Names().completed(given.get("equations"), given.get("regressors"))
            given = given["values"]
        else:
            _, given, _, names = labelled(None, given, None, mean=True)
        if isinstance(given, list | tuple) and given:
            given = np.concatenate([numbers(part, "persistence").ravel() for part in given])
        values = numbers(given, "persistence")
        outside = values[~((values >= 0) & (values < 1))]
        if len(outside):
            raise InputError(
                f"persistence must be at least 0 and below 1; got {outside[0]:g}. "
                "A coefficient with a persistence of 1 is a random walk: leave it out of reverting="
            )
        return cls(values.ravel() if values.ndim else values, names)

    @classmethod
    def of(cls, values: Floats, layout: Layout) -> "Persistence":
        """From φ for each reverting coefficient of the layout, in its order."""
        reverting = _reverting_layout(layout)
        return cls(np.array(values), Names({"drift": reverting.equations}, reverting.regressors))

    def to_document(self) -> Any:
        if self.names == Names():
            return self.values if self.values.ndim else float(self.values)
        equations = self.names.parts.get("drift")
        document = {
            "values": self.values,
            "equations": equations and list(equations),
            "regressors": self.names.regressors,
        }
        return {key: value for key, value in document.items() if value is not None}

    def shown(self) -> float | Floats | pd.Series:
        equations = self.names.parts.get("drift")
        designs = self.names.designs
        if designs is None:
            return self.values if self.values.ndim else float(self.values)
        if equations is None:
            index = pd.Index([name for names in designs for name in names])
        else:
            index = Layout(equations, designs * len(equations) if len(designs) == 1 else designs).columns
        return pd.Series(self.values, index, name="persistence", copy=True)

    def placed(self, layout: Layout) -> Floats:
        """φ for each reverting coefficient of the layout, in its order."""
        reverting = _reverting_layout(layout)
        count = int(reverting.offsets[-1])
        values = self.values
        if self.names != Names():
            self._require_known(reverting)
            try:
                values = np.asarray(blocks_in_order(values, self.names, reverting))
            except InputError as error:
                message = str(error).replace("the noise", "persistence").partition(". To go by")[0]
                raise InputError(message) from None
        if values.size == 1:
            return np.full(count, values.ravel()[0])
        if len(values) == count:
            return values
        equations = len(reverting.widths)
        one_design = len(set(reverting.regressors)) == 1
        # With as many values as equations, they might be meant by equation instead.
        if one_design and len(values) == reverting.widths[0] and len(values) != equations:
            return np.tile(values, equations)
        wanted = counted(count, "reverting coefficient")
        raise InputError(f"persistence must be one number, or one for each of {wanted}; got {len(values)}")

    def _require_known(self, reverting: Layout) -> None:
        """A drift with quite other names would be taken by position."""
        given = [name for names in self.names.designs or () for name in names]
        wanted = reverting.columns.levels[1]
        known = set(map(str, [*wanted, *reverting.equations, *INTERCEPTS]))
        if "drift" not in self.names.parts and known.isdisjoint(map(str, given)):
            raise InputError(f"persistence names {listed(given)}, but those that revert are {listed(wanted)}")


def _reverting_layout(layout: Layout) -> Layout:
    """The reverting coefficients alone, in the equations that have any."""
    wanted = layout.components.reverting
    designs = {names: tuple(name for name in wanted if name in names) for names in set(layout.regressors)}
    kept = [i for i, names in enumerate(layout.regressors) if designs[names]]
    return Layout([layout.equations[i] for i in kept], [designs[layout.regressors[i]] for i in kept])
