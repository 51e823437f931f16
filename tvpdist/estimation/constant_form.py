"""A model with components as a plain regression, if none of its random walks moves: the drift test's null.

A constant slope is a regressor that counts the periods. The reverting coefficients' distances from their
means join the errors, and a Kalman filter of those distances makes the errors independent again.
"""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.protocol import Model
from tvpdist.noise.factors import error_variances
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel


def constant_form(model: Model) -> Panel:
    """Each equation on its own, with errors of one variance."""
    layout = model.panel.layout
    places = layout.places
    y, x = model.panel.read()
    x[:, places.slopes] = x[:, places.levels] * np.arange(len(y))[:, None]
    scale = np.ones(y.shape) if model.noise.scale is None else model.noise.scale
    y /= scale
    x /= np.repeat(scale, layout.widths, axis=1)
    for names in set(layout.regressors):
        reverting = np.array(
            [names.index(name) for name in layout.components.reverting if name in names], int
        )
        equations = np.flatnonzero([regressors == names for regressors in layout.regressors])
        if len(reverting):
            columns = layout.offsets[equations, None] + np.arange(len(names))
            table = np.concatenate([x[:, columns], y[:, equations, None]], axis=2)
            _whiten(table, model, equations, reverting)
            x[:, columns] = table[:, :, :-1]
            y[:, equations] = table[:, :, -1]
    return Panel.from_flat(Layout(layout.equations, layout.regressors), model.panel.time, y, x)


def _whiten(table: Floats, model: Model, equations: np.ndarray, reverting: np.ndarray) -> None:
    """Replace each column of `table` (T, equations, k + 1) by its standardised innovations."""
    equation = model.state_equation
    assert equation.transition is not None
    rows = equation.offsets[equations, None] + reverting
    persistence = equation.transition[rows, reverting][:, :, None]
    drift = equation.drift_blocks[rows[:, :, None], reverting]
    if equation.common_drift is not None:
        drift = drift + equation.common_drift[rows] @ equation.common_drift[rows].mT
    error_variance = error_variances(model.noise.sigma)[equations, None, None]
    products = persistence * persistence.mT
    P = drift / (1.0 - products)
    means = np.zeros((*rows.shape, table.shape[2]))
    for values in table[:, :, None, :]:
        seen = ~np.isnan(values[:, :, -1:])
        design = np.where(seen, values[:, :, reverting], 0.0)
        variance = design @ P @ design.mT + error_variance
        deviation = np.sqrt(np.where(variance > 0, variance, 1.0))
        values[:] = (values - design @ means) / deviation
        gain = P @ design.mT / deviation
        means = persistence * (means + gain * np.where(seen, values, 0.0))
        P = products * (P - gain @ gain.mT) + drift
