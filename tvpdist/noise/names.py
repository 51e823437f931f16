"""Matching a noise's names to a model's. A part that has no names is taken in the model's order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.noise.factors import FactorCovariance
from tvpdist.noise.forms import Blocks
from tvpdist.panel.layout import Layout, as_label, listed, repeated

if TYPE_CHECKING:
    from tvpdist.noise.given import Noise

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
        parts = {part: _labels(labels, "equations") for part, labels in (equations or {}).items()}
        designs = self.designs
        if regressors is not None:
            nested = isinstance(regressors, list) and regressors and isinstance(regressors[0], list)
            designs = tuple(
                _labels(names, "regressors") for names in (regressors if nested else [regressors])
            )
        return Names(parts | dict(self.parts), designs)


def _labels(names: Any, what: str) -> Labels:
    if not isinstance(names, list | pd.Index) or not len(names):
        raise InputError(f"'{what}' must be a list of names; got {names!r:.60}")
    labels = tuple(map(as_label, names))
    if twice := repeated(labels):
        raise InputError(f"the noise names {listed(twice)} more than once among its {what}")
    return labels


def labelled(sigma: Any, drift: Any, scale: Any) -> tuple[Any, Any, Any, Names]:
    """Take the names off pandas objects and dicts."""
    parts, designs = {}, None
    if isinstance(sigma, FactorCovariance) and sigma._equations is not None:
        parts["sigma"] = _labels(sigma._equations, "equations")
    if isinstance(sigma, Mapping):
        sigma = pd.Series(dict(sigma))
    if isinstance(sigma, pd.DataFrame):
        sigma = _square(sigma)
    if isinstance(sigma, pd.DataFrame | pd.Series):
        parts["sigma"] = _labels(sigma.index, "equations")
    if isinstance(drift, Mapping):
        parts["drift"], drift = _labels(list(drift), "equations"), list(drift.values())
    if isinstance(drift, list | tuple) and drift and all(isinstance(block, pd.DataFrame) for block in drift):
        drift = [_square(block) for block in drift]
        designs = tuple(_labels(block.index, "regressors") for block in drift)
    elif isinstance(drift, pd.DataFrame | pd.Series) and drift.index.nlevels == 2:
        grouped: dict[Any, list[Any]] = {}
        for equation, regressor in drift.index:
            grouped.setdefault(equation, []).append(regressor)
        drift = drift.loc[[(equation, name) for equation, names in grouped.items() for name in names]]
        drift = _square(drift) if isinstance(drift, pd.DataFrame) else drift
        parts["drift"] = _labels(list(grouped), "equations")
        designs = tuple(_labels(names, "regressors") for names in grouped.values())
    if isinstance(scale, pd.DataFrame):
        parts["scale"] = _labels(scale.columns, "equations")
    return sigma, drift, scale, Names(parts, designs)


def _square(table: pd.DataFrame) -> pd.DataFrame:
    same = table.index.is_unique and table.columns.is_unique and set(table.index) == set(table.columns)
    return table[table.index] if same else table


def in_model_order(noise: "Noise", layout: Layout) -> tuple[Floats | FactorCovariance, Blocks, Floats | None]:
    """Sigma, drift and scale for the model's equations, which may be fewer than the noise names."""
    sigma, drift, scale, names = noise._sigma, noise._drift, noise._scale, noise._names
    if not names.parts and names.designs is None:
        return sigma, drift, scale
    order = _matched(names.parts.get("sigma"), layout.equations, "equation", sigma.shape[0])
    if order is not None:
        if isinstance(sigma, FactorCovariance):
            sigma = FactorCovariance(sigma.loadings[order], sigma.specific[order])
        else:
            sigma = sigma[order] if sigma.ndim == 1 else sigma[np.ix_(order, order)]
    if scale is not None and scale.ndim == 2:
        order = _matched(names.parts.get("scale"), layout.equations, "equation", scale.shape[1])
        scale = scale if order is None else scale[:, order]
    if isinstance(drift, list) or drift.ndim:
        drift = blocks_in_order(drift, names, layout, noise._by_equation)
    return sigma, drift, scale


def blocks_in_order(drift: Blocks, names: Names, layout: Layout, by_equation: bool = False) -> Blocks:
    """A drift, or anything laid out like one, for the model's equations and regressors."""
    equations = names.parts.get("drift", layout.equations)
    in_blocks = by_equation or isinstance(drift, list) or drift.ndim == 3
    count = len(drift) if in_blocks and "drift" in names.parts else len(equations)
    order = _matched(equations, layout.equations, "equation", count)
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
    inner: dict[tuple[Labels, Labels], Ints] = {}
    for label, place, wanted in zip(layout.equations, places, layout.regressors, strict=True):
        if (pair := (designs[place], wanted)) not in inner:
            found = _matched(*pair, f"regressor of equation {label!r} called", len(pair[0]))
            inner[pair] = np.arange(len(pair[0])) if found is None else found
    picks = [
        (place, inner[designs[place], own]) for place, own in zip(places, layout.regressors, strict=True)
    ]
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


def _designs_of(
    equations: Labels, places: Sequence[int], layout: Layout, in_blocks: bool
) -> tuple[Labels, ...]:
    """Without names for them, an equation's regressors are taken to be the model's."""
    known = dict(zip(places, layout.regressors, strict=True))
    if len(known) < len(equations) and not in_blocks and len(set(layout.regressors)) > 1:
        raise InputError("the noise has equations that the model lacks, so it must name its regressors too")
    return tuple(known.get(i, layout.regressors[0]) for i in range(len(equations)))


def _matched(given: Labels | None, wanted: Labels, what: str, size: int) -> Ints | None:
    """Where each wanted name is among those given; None to go by position."""
    if given is None or given == wanted:
        return None
    if len(given) != size:
        raise InputError(f"the noise names {len(given)} equations, but has numbers for {size}")
    places = {str(name): place for place, name in enumerate(given)}
    absent = [name for name in wanted if str(name) not in places]
    if _numbered(given) and (_numbered(wanted) or absent):
        return None
    if not absent:
        return np.array([places[str(name)] for name in wanted])
    if _numbered(wanted):
        return None
    raise InputError(
        f"the noise has no {what} {listed(absent)}; it names {listed(given)}. "
        "To go by position, leave the names out: Noise(noise.sigma, noise.drift)"
    )


def _numbered(names: Labels) -> bool:
    """Whether these are the stand-ins that unlabelled data get, such as 0, 1, 2 or x0, x1, x2."""
    prefix = str(names[0])[:-1]
    return prefix in ("", "x", "y") and all(str(name) == f"{prefix}{i}" for i, name in enumerate(names))
