"""Coefficients about which the data say nothing, or too little for double precision."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.errors import warn
from tvpdist.panel.layout import named

if TYPE_CHECKING:
    from tvpdist.run.finished import Run

_ROWS_AT_ONCE = 256
#: A term x β has lost half its digits if its standard error is so many times that of the forecast.
_CANCELLED = 1e8
_PERIODS_SAMPLED = 32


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


def warn_unidentified(run: Any) -> None:
    columns = never_identified(run)
    if len(columns):
        warn(
            f"{len(columns):,} coefficient{' is' if len(columns) == 1 else 's are'} not identified, so NaN "
            f"({named(run.panel.layout, columns)}). Such regressors are collinear, always zero or too "
            "seldom observed; leave one out, or give a prior.",
            UserWarning,
        )


def warn_of_collinearity(run: "Run") -> None:
    """Forgetting stops short of rounding error, and so caps the standard errors of collinear regressors.

    That lasts for many periods, so a sample of them shows it. Of what is on disk only the last is read.
    """
    if run.noise.forgetting is None or not run.job.se:
        return
    last = len(run.panel) - 1
    on_disk = run.panel.lazy or not isinstance(run.paths["bse"], np.ndarray)
    layout = run.panel.layout
    cancelled = np.zeros(layout.offsets[-1], bool)
    every = 1 + last // _PERIODS_SAMPLED
    sampled = [last] if on_disk else range(last, -1, -every)
    for t in sampled:
        period = slice(t, t + 1)
        _, x = run.panel.read(period)
        terms = np.abs(x[0]) * run.read("bse", period)[0]
        cancelled |= terms > _CANCELLED * np.repeat(run.read("errors_se", period)[0], layout.widths)
    if cancelled.any():
        warn(
            f"some regressors are collinear to eight digits or more in the periods that forgetting keeps "
            f"({named(layout, cancelled.nonzero()[0])}). Their estimates have lost digits there, and their "
            "huge standard errors may be too small. Leave one out, or use their difference in its place.",
            UserWarning,
        )
