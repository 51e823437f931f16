"""What a model's components make of its state equation: their transition, and the drift of what they add."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.common import Common, CommonCovariance
from tvpdist.noise.forms import by_equation
from tvpdist.noise.names import Names
from tvpdist.noise.placing import drift_in_order
from tvpdist.noise.record import NoiseRecord
from tvpdist.noise.starts import rearranged_blocks, rearranged_matrix
from tvpdist.noise.state_equation import StateEquation
from tvpdist.panel.components import SEASONAL, mean_name, season_name
from tvpdist.panel.layout import Layout, listed


def state_equation(record: NoiseRecord, layout: Layout) -> StateEquation:
    """The noise's drift and forgetting, with the transition of the layout's components."""
    equation = StateEquation(layout.offsets, *_drift(record, layout), record.forgetting or 1.0)
    if record.common_drift is not None:
        equation = replace(equation, common_drift=_common_drift(record.common_drift, record.names, layout))
    components = layout.components
    if record.persistence is not None and not components.reverting:
        raise InputError(
            "the noise has a persistence, but no coefficient of the model reverts; "
            "name those that do in model.with_components(reverting=...)"
        )
    if not components.has_transition:
        return equation
    if equation.forgetting < 1.0:
        raise InputError("forgetting cannot be combined with a trend or mean reversion; give a drift instead")
    return replace(equation, transition=transition(layout, _persistence(record, equation, layout)))


def transition(layout: Layout, persistence: Floats) -> Floats:
    """The blocks of F: [[1, 1], [0, 1]] for (level, slope), and [[φ, 1 - φ], [0, 1]] for (β, its mean)."""
    places = layout.places
    within = layout.within
    blocks = np.zeros((len(within), layout.widths.max()))
    blocks[np.arange(len(within)), within] = 1.0
    blocks[places.levels, within[places.slopes]] = 1.0
    blocks[places.reverting, within[places.reverting]] = persistence
    blocks[places.reverting, within[places.means]] = 1.0 - persistence
    return blocks


def _persistence(record: NoiseRecord, equation: StateEquation, layout: Layout) -> Floats:
    reverting = layout.places.reverting
    if not len(reverting):
        return np.empty(0)
    if record.persistence is not None:
        return record.persistence.placed(layout)
    common = equation.common_drift
    if equation.drift_blocks[reverting].any() or (common is not None and common[reverting].any()):
        raise InputError(
            f"the model has {listed(layout.components.reverting)} revert to a mean, so the noise needs a "
            "persistence, as in Noise(sigma, drift, persistence=0.9)"
        )
    # Without steps a coefficient stays at its mean, whatever φ is.
    return np.full(len(reverting), 0.5)


def _common_drift(common: Common, names: Names, layout: Layout) -> Floats | None:
    """Its root. As in the drift, one number leaves the means constant, and a season may be named as one."""
    if not layout.components or not isinstance(common, CommonCovariance):
        return common.placed(names, layout, "common_drift")
    variances: dict[Any, float] = {}
    if common.covariance.ndim == 0:
        means = set(map(mean_name, layout.components.reverting))
        variances = {name: float(common.covariance) for name in layout.columns.levels[1] if name not in means}
    elif common.covariance.ndim == 1 and common.regressors is not None:
        for name, variance in zip(common.regressors, common.covariance, strict=True):
            variances |= dict.fromkeys(layout.components.waves_named(name) or [name], variance)
    if variances:
        common = CommonCovariance(np.array(list(variances.values())), tuple(variances))
    return common.placed(names, layout, "common_drift")


def _drift(record: NoiseRecord, layout: Layout) -> tuple[Floats, Floats | None]:
    """As `by_equation`. A mean that the noise does not name is constant, and a season may be named as one."""
    if not layout.components:
        return by_equation(drift_in_order(record, layout), layout, "drift")
    given = {name for names in set(record.names.designs or ()) for name in names}
    spellings = {names: _as_named(names, layout, given, record) for names in set(layout.regressors)}
    designs = {names: tuple(dict.fromkeys(filter(_is_named, own))) for names, own in spellings.items()}
    named = Layout(layout.equations, [designs[names] for names in layout.regressors])
    blocks, full = by_equation(drift_in_order(record, named), named, "drift")

    within = {
        names: [designs[names].index(name) if _is_named(name) else -1 for name in own]
        for names, own in spellings.items()
    }
    places = np.concatenate([within[names] for names in layout.regressors])
    sources = np.where(places < 0, -1, places + np.repeat(named.offsets[:-1], layout.widths))
    variances = np.where(sources < 0, 0.0, blocks[sources, places])
    # The waves that share a name have its variance, and take their steps independently.
    namesakes = np.bincount(sources + 1)[sources + 1]
    sources[namesakes > 1] = -1
    each = np.arange(len(sources))
    blocks = rearranged_blocks(blocks, sources, named.offsets, layout.offsets)
    blocks[each, layout.within] = variances
    if full is not None:
        full = rearranged_matrix(full, sources)
        full[each, each] = variances
    return blocks, full


def _as_named(names: tuple[Any, ...], layout: Layout, given: set[Any], record: NoiseRecord) -> list[Any]:
    """The name under which the noise has each of an equation's coefficients; None if it leaves one out."""
    components = layout.components
    spellings: dict[Any, Any] = {}
    for wave in components.waves:
        candidates = (wave.name, season_name(wave.period), SEASONAL)
        spellings[wave.name] = next((name for name in candidates if name in given), wave.name)
    # Numbers without names have a place for every coefficient, unless one stands for several.
    one_number = not isinstance(record.drift, list) and record.drift.ndim == 0
    one_for_several = one_number or record.drift_by_equation
    by_position = all(isinstance(name, int) for name in given) and not one_for_several
    for name in map(mean_name, components.reverting):
        if name not in given and not by_position:
            spellings[name] = None
    return [spellings.get(name, name) for name in names]


def _is_named(name: Any) -> bool:
    return name is not None
