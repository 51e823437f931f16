"""Coefficients about which the data say nothing."""

import warnings
from itertools import groupby
from typing import Any

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.panel.layout import Layout, listed

_EQUATIONS_NAMED = 5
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


def named(layout: Layout, columns: Ints, most: int = _EQUATIONS_NAMED) -> str:
    """Coefficients by equation, for a message."""
    owners = np.searchsorted(layout.offsets, columns, side="right") - 1
    parts: list[str] = []
    for owner, group in groupby(zip(owners, columns, strict=True), key=lambda pair: pair[0]):
        if len(parts) == most:
            return "; ".join([*parts, f"and {len(np.unique(owners)) - most:,} more equations"])
        names = [layout.regressors[owner][column - layout.offsets[owner]] for _, column in group]
        parts.append(f"equation {layout.equations[owner]!r}: {listed(names)}")
    return "; ".join(parts)


def warn_unidentified(run: Any, stacklevel: int = 2) -> None:
    columns = never_identified(run)
    if len(columns):
        warnings.warn(
            f"{len(columns):,} coefficient{' is' if len(columns) == 1 else 's are'} not identified, so NaN "
            f"({named(run.panel.layout, columns)}). Such regressors are collinear, always zero or too "
            "seldom observed; leave one out, or give a prior.",
            stacklevel=stacklevel,
        )
