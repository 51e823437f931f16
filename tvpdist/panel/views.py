"""A panel's numbers where they lie, for jobs that would spend most of their time on copying them."""

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.panel import Panel
from tvpdist.panel.sources import Flat, Shared


def can_be_viewed(panel: Panel) -> bool:
    return isinstance(panel.source, Flat | Shared)


def viewed(panel: Panel, periods: slice) -> tuple[Floats, Floats, Ints]:
    """y, x and each equation's first column of x. They are read if they cannot be viewed.

    They must not be changed. As in `Panel.read_raw`, y keeps its value where only a regressor is missing.
    """
    source = panel.source
    first_columns = panel.layout.offsets[:-1]
    if not isinstance(source, Flat | Shared):
        return *panel.read_raw(periods), first_columns
    if isinstance(source, Shared):
        first_columns = np.zeros_like(first_columns)
    within = slice(*periods.indices(len(panel)))
    return source.y[within], source.x[within], first_columns
