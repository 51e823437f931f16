"""Coefficients about which the data say nothing."""

import warnings
from typing import Any

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.panel.layout import named

_ROWS_AT_ONCE = 256


def never_identified(run: Any) -> Ints:
    """The columns of `params` that are NaN throughout, for a run or a stored run."""
    params = run.paths["params"]
    lost = np.isnan(params[-1])
    # Only a window forgets: otherwise what was ever identified still is in the last period.
    if run.job.kind == "rolling":
        for start in range(0, params.shape[0], _ROWS_AT_ONCE):
            if lost.any():
                lost &= np.isnan(params[start : start + _ROWS_AT_ONCE]).all(axis=0)
    return lost.nonzero()[0]


def warn_unidentified(run: Any, stacklevel: int = 2) -> None:
    columns = never_identified(run)
    if len(columns):
        warnings.warn(
            f"{len(columns):,} coefficient{' is' if len(columns) == 1 else 's are'} not identified, so NaN "
            f"({named(run.panel.layout, columns)}). Such regressors are collinear, always zero or too "
            "seldom observed; leave one out, or give a prior.",
            stacklevel=stacklevel,
        )
