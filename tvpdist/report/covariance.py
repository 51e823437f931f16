"""The covariance of the coefficients in one period, as a table."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.panel.layout import Layout
from tvpdist.report.labels import equations_in

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior


def labelled_covariance(
    layout: Layout, posterior: Callable[[], "Posterior"], equation: Any, memory: int | None
) -> pd.DataFrame:
    """`posterior` is called only once the request is known to be sound."""
    if equation is None:
        size = int(layout.offsets[-1])
        what = f"a {size:,} × {size:,} covariance"
        require(8 * size**2, memory, what, "ask for one regression's block with equation=")
        return pd.DataFrame(posterior().covariance(), layout.columns, layout.columns, copy=False)
    chosen = equations_in(layout, equation)
    if len(chosen) != 1:
        raise InputError(f"equation= takes one equation, got {len(chosen)}")
    names = pd.Index(layout.regressors[chosen[0]], name="regressor")
    return pd.DataFrame(posterior().covariance(int(chosen[0])), names, names)
