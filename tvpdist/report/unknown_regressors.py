"""Reading `x_cov`, the covariance of shared regressors whose future values are not known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.linalg.roots import upper_roots
from tvpdist.methods.forecast.inputs import UnknownRegressors
from tvpdist.noise.matrices import covariances, numbers
from tvpdist.panel.align import is_default
from tvpdist.panel.layout import INTERCEPTS, Label, Layout, listed, repeated
from tvpdist.readers.past import Past
from tvpdist.report.labels import regressors_in


def unknown_regressors(past: Past, x_cov: Any, x: Floats) -> UnknownRegressors:
    """From a matrix or variances, by name or in order; or from a matrix for each row of the means `x`."""
    steps = len(x)
    if not x.shape[1]:
        raise InputError("x_cov is for exogenous regressors, and this VAR has none")
    if isinstance(x_cov, Mapping):
        x_cov = pd.Series(x_cov)
    if isinstance(x_cov, pd.Series | pd.DataFrame) and not is_default(x_cov.index):
        names, matrices = _by_name(past.own.inputs, x_cov)
    else:
        matrices = _matrices(numbers(x_cov, "x_cov"), steps)
        names = _in_order(past.own.inputs, matrices.shape[1], starts_with_ones=bool((x[:, 0] == 1).all()))
    roots = upper_roots(covariances(matrices, lambda _: "x_cov"))
    places = pd.Index(names, dtype=object).get_indexer(past.layout.columns.get_level_values("regressor"))
    return UnknownRegressors(np.broadcast_to(roots, (steps, len(names), len(names))), places)


def _by_name(layout: Layout, x_cov: pd.Series | pd.DataFrame) -> tuple[list[Label], Floats]:
    if twice := repeated(x_cov.index.tolist()):
        raise InputError(f"x_cov has {listed(twice)} more than once")
    if isinstance(x_cov, pd.DataFrame):
        if x_cov.shape[1] != len(x_cov) or set(x_cov.columns) != set(x_cov.index):
            raise InputError("x_cov must have the same regressors as its rows and as its columns")
        x_cov = x_cov[x_cov.index]
    return regressors_in(layout, x_cov.index), _matrices(numbers(x_cov, "x_cov"), 1)


def _matrices(values: Floats, steps: int) -> Floats:
    """Variances, a matrix, or a matrix for each step, as an array (1 or h, m, m)."""
    matrices = values
    if matrices.ndim < 2:
        matrices = np.diag(matrices.ravel())
    if matrices.ndim == 2:
        matrices = matrices[None]
    square = matrices.ndim == 3 and matrices.shape[1] == matrices.shape[2] > 0
    if not square or len(matrices) not in (1, steps):
        raise InputError(
            f"x_cov must be a square matrix, variances, or a matrix for each of the {steps:,} steps; "
            f"got shape {values.shape}"
        )
    return matrices


def _in_order(layout: Layout, size: int, starts_with_ones: bool) -> list[Label]:
    """All the regressors, or all but the intercept, which without names is a first column of ones."""
    if len(set(layout.regressors)) > 1:
        raise InputError(
            "the equations have different regressors, so x_cov must be a DataFrame that names them"
        )
    every = list(layout.regressors[0])
    slopes = [name for name in every if name not in INTERCEPTS]
    if slopes == every and starts_with_ones:
        slopes = every[1:]
    if size not in (len(every), len(slopes)):
        raise InputError(
            f"x_cov is of {size} regressors, but the model has {listed(every)}; to give it for only some, "
            "use a DataFrame that names them"
        )
    return every if size == len(every) else slopes
