from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from tvpdist.readers.build import from_long

EXAMPLES = Path(__file__).parents[2] / "examples"


def grunfeld():
    return pd.read_csv(EXAMPLES / "grunfeld.csv")


def investment(data, **reading):
    return from_long(data, "firm", "year", "invest", ["value", "capital"], **reading)


def assert_holds(panel, y, x):
    got_y, got_x = panel.read_raw()
    assert_array_equal(got_y, y)
    assert_array_equal(got_x, x)


def assert_is_grunfeld(panel, table=None):
    """Against pandas' own pivot of the table."""
    table = grunfeld() if table is None else table
    firms = list(panel.layout.equations)
    assert sorted(firms) == sorted(table["firm"].unique())
    wide = table.assign(const=1.0).pivot(index="year", columns="firm")
    assert panel.time.tolist() == wide.index.tolist()
    x = np.column_stack([wide[name][firm] for firm in firms for name in ("const", "value", "capital")])
    assert_holds(panel, wide["invest"][firms], x)


def written(folder, text, name="data.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name
