"""Giving a model a trend, seasons and mean reversion: the arguments of `with_components`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from tvpdist.errors import InputError
from tvpdist.noise import Noise, Prior, record_of
from tvpdist.noise.starts import rearranged
from tvpdist.panel.added import own_columns, with_added, without_added
from tvpdist.panel.clock import Clock
from tvpdist.panel.components import Components, Wave
from tvpdist.panel.layout import INTERCEPTS, Label, Layout, as_label, listed
from tvpdist.panel.panel import Panel


def with_components(
    panel: Panel, prior: Prior | None, trend: bool, seasonal: Any, reverting: Any
) -> tuple[Panel, Prior | None]:
    """These components join any that the panel has. The prior says nothing of added coefficients."""
    own = without_added(panel)
    before = panel.layout.components
    levels = _intercepts(own) if trend else before.levels
    names = tuple(dict.fromkeys([*before.reverting, *_reverting(reverting, own)]))
    if both := set(levels) & set(names):
        raise InputError(
            f"{listed(both)} cannot both grow by a slope and revert to a constant; leave out one of the two"
        )
    seasons = dict(before.seasons) | _seasons(seasonal)
    components = Components(levels, (), names, Clock.of(panel.time) if seasons else Clock())
    components = _with_seasons(own, components, seasons)
    if components and panel.lags:
        raise InputError("a VAR takes no components; give trends or seasonal terms as columns in x=")
    _refuse_taken_names(own.layout, components)
    wide = with_added(own, components)
    if prior is None:
        return wide, None
    sources = np.full(wide.layout.offsets[-1], -1)
    own_widths = own.layout.widths
    sources[own_columns(wide.layout.widths, own_widths)] = own_columns(panel.layout.widths, own_widths)
    return wide, rearranged(prior, sources, panel.layout.offsets, wide.layout.offsets)


def open_seasons(before: tuple[float, ...], seasonal: Any) -> tuple[float, ...]:
    """The periods whose harmonics are still open, once `seasonal` has been added."""
    seasons = dict.fromkeys(before) | _seasons(seasonal)
    return tuple(period for period, harmonics in seasons.items() if harmonics is None)


def harmonics_of(noise: Noise, periods: Iterable[float]) -> dict[float, int]:
    """The harmonics for which a noise names drifts, in those of the seasons that it knows."""
    names = {name for design in set(record_of(noise).names.designs or ()) for name in design}
    return {
        period: harmonic
        for period in periods
        for harmonic in range(1, min(int(period // 2), len(names)) + 1)
        if Wave("cos", harmonic, period).name in names
    }


def harmonics_before(panel: Panel, periods: tuple[float, ...], first: int) -> dict[float, int]:
    """The harmonics of these seasons as the rows before `first` choose them, so that none sees later data."""
    if not periods or not first:
        return {}
    earlier, _ = with_components(panel.head(first), prior=None, trend=False, seasonal=periods, reverting=())
    return dict(earlier.layout.components.seasons)


def _with_seasons(panel: Panel, components: Components, seasons: Mapping[float, int | None]) -> Components:
    """Harmonics that are not given are chosen, for the shortest season first."""
    found = {period: harmonics for period, harmonics in seasons.items() if harmonics is not None}
    for period in sorted(seasons.keys() - found.keys()):
        from tvpdist.estimation.harmonics import chosen_harmonics

        found[period] = chosen_harmonics(panel, replace(components, seasons=tuple(found.items())), period)
    return replace(components, seasons=tuple((period, found[period]) for period in seasons))


def _seasons(seasonal: Any) -> dict[float, int | None]:
    """Each period, with its harmonics if they are given."""
    if seasonal is None or seasonal is False:
        return {}
    pairs = seasonal.items() if isinstance(seasonal, Mapping) else ((one, None) for one in _each(seasonal))
    seasons: dict[float, int | None] = {}
    for period, harmonics in pairs:
        if isinstance(period, bool) or not isinstance(period, Real) or not 2 <= float(period) < math.inf:
            raise InputError(
                f"a seasonal period must be a number of at least 2, such as 12 or 52.18; got {period!r}"
            )
        most = int(float(period) // 2)
        whole = isinstance(harmonics, Integral) and not isinstance(harmonics, bool)
        if harmonics is not None and not (whole and 1 <= harmonics <= most):
            raise InputError(
                f"a seasonal period of {float(period):g} has from 1 to {most} harmonics; got {harmonics!r}"
            )
        seasons[float(period)] = None if harmonics is None else int(harmonics)
    return seasons


def _reverting(reverting: Any, panel: Panel) -> list[Label]:
    known = panel.layout.columns.levels[1].tolist()
    found = []
    for name in map(as_label, () if reverting is None else _each(reverting)):
        if name in INTERCEPTS and name not in known:
            intercepts = [other for other in INTERCEPTS if other in known] or _columns_of_ones(panel)
            name = next(iter(intercepts), name)
        if name not in known:
            raise InputError(f"reverting names {name!r}, which is no regressor; there are {listed(known)}")
        found.append(name)
    return found


def _intercepts(panel: Panel) -> tuple[Label, ...]:
    """Each equation's intercept is known by its name, or else by being 1 throughout."""
    layout = panel.layout
    levels: list[Label] = [
        name for name in INTERCEPTS if any(name in names for names in set(layout.regressors))
    ]
    if any(set(levels).isdisjoint(names) for names in set(layout.regressors)):
        levels += [name for name in _columns_of_ones(panel) if name not in levels]
    for equation, names in zip(layout.equations, layout.regressors, strict=True):
        if set(levels).isdisjoint(names):
            raise InputError(
                f"a trend makes the intercept grow, but equation {equation!r} has no intercept; "
                "give it one, with intercept=True or as a column of ones named 'const'"
            )
    return tuple(levels)


def _columns_of_ones(panel: Panel) -> list[Label]:
    """The regressors that are 1, or missing, in every equation that has them."""
    layout = panel.layout
    varies = np.zeros(layout.offsets[-1], bool)
    for periods, equations in panel.blocks():
        x = panel.read_raw(periods, equations)[1]
        varies[layout.columns_of(equations)] |= ((x != 1.0) & ~np.isnan(x)).any(axis=0)
    names = [name for own in layout.regressors for name in own]
    others = {name for name, found in zip(names, varies, strict=True) if found}
    return [name for name in dict.fromkeys(names) if name not in others]


def _refuse_taken_names(layout: Layout, components: Components) -> None:
    for names in set(layout.regressors):
        if taken := [name for name in components.added(names) if name in names]:
            raise InputError(f"the components add {listed(taken)}, but a regressor has that name; rename it")


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
