"""Matching a noise's names to a model's. A part that has no names is taken in the model's order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError, warn
from tvpdist.noise.forms import Blocks
from tvpdist.panel.align import positions, stand_ins
from tvpdist.panel.layout import INTERCEPTS, Layout, as_label, listed, repeated

Labels = tuple[Any, ...]
_PARTS = ("sigma", "drift", "scale")


@dataclass(frozen=True)
class Names:
    #: The order of the equations in each of sigma, drift and scale that has one.
    parts: Mapping[str, Labels] = field(default_factory=dict)
    #: The regressors of each of the drift's equations, or one tuple for them all.
    designs: tuple[Labels, ...] | None = None

    @classmethod
    def of(cls, layout: Layout) -> "Names":
        return cls(dict.fromkeys(_PARTS, layout.equations), layout.regressors)

    @property
    def equations(self) -> Any:
        """For a file: one list if all the parts share it."""
        if len(self.parts) == len(_PARTS) and len(set(self.parts.values())) == 1:
            return list(self.parts["sigma"])
        return {part: list(labels) for part, labels in self.parts.items()} or None

    @property
    def regressors(self) -> Any:
        if self.designs is None:
            return None
        return list(self.designs[0]) if len(set(self.designs)) == 1 else list(map(list, self.designs))

    def completed(self, equations: Any, regressors: Any) -> "Names":
        """These names, with those that a file's keys add."""
        if equations is not None and not isinstance(equations, dict):
            equations = dict.fromkeys(_PARTS, equations)
        parts = {part: distinct_labels(labels, "equations") for part, labels in (equations or {}).items()}
        designs = self.designs
        if regressors is not None:
            nested = isinstance(regressors, list) and regressors and isinstance(regressors[0], list)
            designs = tuple(
                distinct_labels(names, "regressors") for names in (regressors if nested else [regressors])
            )
        return Names(parts | dict(self.parts), designs)


def distinct_labels(names: Any, what: str) -> Labels:
    if not isinstance(names, list | pd.Index) or not len(names):
        raise InputError(f"'{what}' must be a list of names; got {names!r:.60}")
    labels = tuple(map(as_label, names))
    if twice := repeated(labels):
        raise InputError(f"the noise names {listed(twice)} more than once among its {what}")
    return labels


def blocks_in_order(drift: Blocks, names: Names, layout: Layout, by_equation: bool = False) -> Blocks:
    """A drift, or anything laid out like one, for the model's equations and regressors."""
    named_by_equation = "drift" in names.parts
    if not named_by_equation and names.designs and len(names.designs) == 1 and isinstance(drift, np.ndarray):
        labels = names.designs[0]
        if drift.shape in ((len(labels),), (len(labels),) * 2):
            return _by_one_axis(drift, labels, layout)
    equations = names.parts.get("drift", layout.equations)
    in_blocks = by_equation or isinstance(drift, list) or drift.ndim == 3
    count = len(drift) if in_blocks and named_by_equation else len(equations)
    order = matched(equations, layout.equations, "equation", count)
    if order is None and (names.designs is None or names.designs == layout.regressors):
        return drift
    if order is None and len(equations) != len(layout.equations):
        return drift  # refused for its shape
    places = range(len(equations)) if order is None else order.tolist()
    if by_equation:
        return np.asarray(drift)[list(places)]
    designs = names.designs or _designs_of(equations, places, layout, in_blocks)
    designs = designs * len(equations) if len(designs) == 1 else designs
    if len(designs) != len(equations):
        raise InputError(f"the noise has {len(equations)} equations, but regressors for {len(designs)}")
    # For each of the model's equations: the noise's equation, and the places of the regressors in that.
    picks = []
    found: dict[tuple[Labels, Labels], Ints] = {}
    for label, place, wanted in zip(layout.equations, places, layout.regressors, strict=True):
        pair = designs[place], wanted
        if pair not in found:
            found[pair] = _regressors(*pair, label)
        picks.append((place, found[pair]))
    if in_blocks and len(drift) == len(designs):
        # A block of the wrong shape is passed on, to be refused with the shape expected.
        return [
            drift[i][pick[:, None], pick] if drift[i].shape == (len(designs[i]),) * 2 else drift[i]
            for i, pick in picks
        ]
    starts = np.cumsum([0, *map(len, designs)])
    if isinstance(drift, list) or drift.shape not in ((starts[-1],), (starts[-1], starts[-1])):
        raise InputError(
            f"the noise names {len(designs)} equations and {starts[-1]} coefficients, "
            f"but its drift has length {len(drift)}"
        )
    columns = np.concatenate([starts[i] + pick for i, pick in picks])
    return drift[columns] if drift.ndim == 1 else drift[np.ix_(columns, columns)]


def _by_one_axis(values: Floats, labels: Labels, layout: Layout) -> Blocks:
    """Numbers by regressor, which hold in every equation that has it, or else by equation."""
    given = set(map(str, labels))
    # Each design, with the first equation that has it.
    designs = dict(zip(layout.regressors[::-1], layout.equations[::-1], strict=True))
    regressors = {str(name) for names in designs for name in names}
    equations = set(map(str, layout.equations))
    could_be_regressors = layout.widths.max() > 1 and (values.ndim == 2 or given >= regressors)
    if given >= equations and not could_be_regressors:
        order = matched(labels, layout.equations, "equation", len(labels))
        order = np.repeat(np.arange(len(labels)) if order is None else order, layout.widths)
        return values[order] if values.ndim == 1 else values[np.ix_(order, order)]
    one_for_each = len(labels) == layout.offsets[-1]
    if one_for_each and given.isdisjoint([*regressors, *equations, *INTERCEPTS]):
        if not stand_ins(labels) and not all(map(stand_ins, designs)):
            warn(f"the names {listed(labels, 3)} are not the model's; the values were taken by position")
        return values
    picks = {names: _regressors(labels, names, equation) for names, equation in designs.items()}
    if one_for_each and any(len(pick) != len(names) for names, pick in picks.items()):
        return values  # the model's regressors have no names
    if values.ndim == 1:
        return np.concatenate([values[picks[names]] for names in layout.regressors])
    return [values[np.ix_(picks[names], picks[names])] for names in layout.regressors]


def _regressors(given: Labels, wanted: Labels, equation: Any) -> Ints:
    """Where an equation's regressors are among those given. The intercept has two names."""
    for ours, theirs in (INTERCEPTS, INTERCEPTS[::-1]):
        if ours in wanted and ours not in given and theirs not in wanted:
            given = tuple(ours if name == theirs else name for name in given)
    found = matched(given, wanted, f"regressor of equation {equation!r} called", len(given))
    return np.arange(len(given)) if found is None else found


def _designs_of(
    equations: Labels, places: Sequence[int], layout: Layout, in_blocks: bool
) -> tuple[Labels, ...]:
    """Without names for them, an equation's regressors are taken to be the model's."""
    known = dict(zip(places, layout.regressors, strict=True))
    if len(known) < len(equations) and not in_blocks and len(set(layout.regressors)) > 1:
        raise InputError("the noise has equations that the model lacks, so it must name its regressors too")
    return tuple(known.get(i, layout.regressors[0]) for i in range(len(equations)))


def matched(given: Labels | None, wanted: Labels, what: str, size: int) -> Ints | None:
    """Where each wanted name is among those given; None to go by position."""
    if given is None or given == wanted:
        return None
    require_size(given, size)
    return positions(
        given,
        wanted,
        "the noise",
        lambda absent: (
            f"has no {what} {absent}; it names {listed(given)}. "
            "To go by position, leave the names out: Noise(noise.sigma, noise.drift)"
        ),
    )


def require_size(equations: Labels, size: int) -> None:
    if len(equations) != size:
        raise InputError(f"the noise names {len(equations)} equations, but has numbers for {size}")
