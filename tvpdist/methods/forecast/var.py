"""Forecasts of a vector autoregression, from the end of its history."""

from itertools import compress

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.methods.forecast.inputs import ForecastInputs
from tvpdist.methods.forecast.iterated import Iteration
from tvpdist.methods.forecast.joint import Prediction
from tvpdist.panel.layout import Layout, listed
from tvpdist.panel.var import var_columns, var_lags


def predict(
    inputs: ForecastInputs, history: Floats, exogenous: Floats, last_scale: Floats | None
) -> Prediction:
    """`exogenous` has a row for each step. The history begins with its last complete lags."""
    layout = inputs.layout
    count = len(layout.equations)
    columns = var_columns(layout)
    start = history[: columns.order, :count]
    edge = history[columns.order :]
    exogenous = np.concatenate([edge[:, count:], exogenous])
    _require_known(layout, start, exogenous)
    rows = np.ones((len(exogenous), layout.widths[0]))
    rows[:, columns.lags] = np.nan
    rows[:, columns.exogenous] = exogenous
    x = np.tile(rows, count)
    latest_first = start[::-1].ravel()
    iteration = Iteration(inputs, var_lags(layout), latest_first, x, edge[:, :count], last_scale, strict=True)
    return iteration.prediction()


def _require_known(layout: Layout, lags: Floats, exogenous: Floats) -> None:
    lacking = np.isnan(lags.sum(axis=0))
    if lacking.any():
        raise InputError(
            f"a VAR forecasts from {len(lags)} complete periods in a row, and there are none near the end of "
            f"the sample: {listed(compress(layout.equations, lacking))} is missing"
        )
    lacking = np.isnan(exogenous.sum(axis=0))
    if lacking.any():
        raise InputError(
            "a VAR's forecast needs the exogenous regressors of every period since its series were last "
            f"complete, but {listed(compress(var_columns(layout).exogenous_names, lacking))} is missing"
        )
