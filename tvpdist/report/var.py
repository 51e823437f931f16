"""What a VAR's reports read from its run: the coefficients of the lags, and the errors' covariance."""

from typing import TYPE_CHECKING

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.noise.factors import dense_sigma
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import var_columns

if TYPE_CHECKING:
    from tvpdist.run.finished import Run


def lag_columns(panel: Panel) -> Ints:
    """(G, G · lags): where each equation's coefficients of the lags are among all K."""
    if not panel.lags:
        raise InputError(
            "responses, decompositions and connectedness need a VAR; build it with TVPSUR.from_var"
        )
    layout = panel.layout
    return np.arange(layout.offsets[-1]).reshape(len(layout.equations), -1)[:, var_columns(layout).lags]


def error_covariance(run: "Run", position: int) -> Floats:
    noise = run.model.noise
    period = run.job.first + position
    sigma = dense_sigma(noise.sigma_at(period))
    scale = noise.expected_scale(period)
    return sigma if scale is None else sigma * np.outer(scale, scale)
