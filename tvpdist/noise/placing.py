"""Putting a noise in the order of a model's equations and periods."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.factors import FactorCovariance, error_variances
from tvpdist.noise.forms import Blocks
from tvpdist.noise.given import Noise, noise_of, record_of
from tvpdist.noise.names import blocks_in_order, matched, require_size
from tvpdist.noise.record import NoiseRecord, read_scale
from tvpdist.noise.scales import on_panel, scale_columns
from tvpdist.panel.align import positions
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel


def sigma_in_order(record: NoiseRecord, layout: Layout) -> Floats | FactorCovariance:
    """Sigma for the model's equations, which may be fewer than the noise names."""
    sigma = record.sigma
    order = matched(record.names.parts.get("sigma"), layout.equations, "equation", sigma.shape[0])
    if order is None:
        return sigma
    if isinstance(sigma, FactorCovariance):
        return FactorCovariance(sigma.loadings[order], sigma.specific[order])
    return sigma[order] if sigma.ndim == 1 else sigma[np.ix_(order, order)]


def kinds_in_order(record: NoiseRecord, layout: Layout) -> Floats | None:
    kinds = record.series_kinds
    if kinds is None or record.outliers is None:
        return None
    if len(kinds) != record.sigma.shape[0]:
        raise InputError(f"series_kinds must have {record.sigma.shape[0]} entries; got {len(kinds)}")
    order = matched(record.names.parts.get("sigma"), layout.equations, "equation", len(kinds))
    return kinds if order is None else kinds[order]


def drift_in_order(record: NoiseRecord, layout: Layout) -> Blocks:
    record = _with_ratios_placed(record, layout)
    drift = record.drift
    named = record.names.parts or record.names.designs is not None
    if named and (isinstance(drift, list) or drift.ndim):
        drift = blocks_in_order(drift, record.names, layout, record.drift_by_equation)
    if record.drift_by_equation and len(drift) == len(layout.widths):
        return np.repeat(drift, layout.widths)
    return drift


def scale_in_order(record: NoiseRecord, layout: Layout) -> Floats | None:
    scale = record.scale
    given = record.names.parts.get("scale")
    if scale is None or scale.ndim == 1 or given is None or given == layout.equations:
        return scale
    require_size(given, scale.shape[1])
    return scale[:, scale_columns(given, layout.equations)]


def on_periods(noise: Noise, panel: Panel) -> Noise:
    """The noise with the rows of its scale in the order of the panel's periods."""
    record = _with_ratios_placed(record_of(noise), panel.layout)
    if record.scale is not None:
        scale = on_panel(scale_in_order(record, panel.layout), record.scale_times, panel)
        if record.scale_times is not None:
            record = _with_ordered_scale(record, scale, panel.layout)
    return noise if record is record_of(noise) else noise_of(record)


def extended(noise: Noise, scale: Any, periods: int, layout: Layout | None = None) -> Noise:
    """`noise` for its sample and `periods` more, whose errors have this `scale`, in the order of `layout`."""
    if noise.scale is None and scale is None:
        return noise
    if noise.scale is None:
        raise InputError("the run's noise has no scale, so the new periods cannot have one")
    if scale is None:
        raise InputError(f"the run's noise has a scale; give scale= for the {periods} new periods too")
    record = record_of(noise)
    if layout is not None and "scale" in record.names.parts:
        record = _with_ordered_scale(record, scale_in_order(record, layout), layout)
    assert record.scale is not None
    count = noise.sigma.shape[0] if layout is None else len(layout.equations)
    later = read_scale(np.full(periods, scale) if np.isscalar(scale) else scale)
    count = record.scale.shape[1] if record.scale.ndim == 2 else count
    if later.shape not in ((periods,), (periods, count)):
        raise InputError(f"scale must have shape {(periods, count)} or {(periods,)}; got shape {later.shape}")
    parts = [record.scale, later]
    if record.scale.ndim != later.ndim:
        parts = [np.broadcast_to(part.reshape(len(part), -1), (len(part), count)) for part in parts]
    return noise_of(record.with_scale(np.concatenate(parts)))


def _with_ratios_placed(record: NoiseRecord, layout: Layout) -> NoiseRecord:
    """Named ratios beside an unnamed sigma each take the variance at their equation's place in the model."""
    if record.ratios is None or "drift" not in record.names.parts:
        return record
    variances = error_variances(record.sigma)
    if len(variances) != len(record.ratios):
        raise InputError(
            f"expected one ratio for each of {len(variances)} equations; got {len(record.ratios)}"
        )
    order = positions(record.names.parts["drift"], layout.equations, "ratios")
    if order is not None and len(order) == len(variances):
        variances = variances[np.argsort(order)]
    return record.with_ratios(variances, record.ratios)


def _with_ordered_scale(record: NoiseRecord, scale: Any, layout: Layout) -> NoiseRecord:
    """The record with a `scale` whose columns are the equations of `layout`."""
    names = record.names
    if "scale" in names.parts:
        names = replace(names, parts={**names.parts, "scale": layout.equations})
    return replace(record.with_scale(scale), names=names)
