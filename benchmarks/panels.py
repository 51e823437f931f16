"""Real panels of sales and output, from ../shared/data. Munnell's comes with the package linearmodels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common, contests


class RealPanel(NamedTuple):
    name: str
    y: np.ndarray  # (T, G)
    x: np.ndarray  # (T, G, k), without the intercept
    #: The number of periods at the end that are scored.
    scored: int

    @property
    def design(self) -> np.ndarray:
        return np.dstack([np.ones(self.y.shape), self.x])

    def model(self, periods: int | None = None) -> Any:
        """Of the first `periods`."""
        return tvpdist.TVPSUR(self.y[:periods], self.design[:periods])


def _from_long(name: str, table: pd.DataFrame, scored: int) -> RealPanel:
    """The table's columns are the entity, a whole number for the time, y, and the regressors."""
    entity, time, y, *regressors = table.columns
    wide = table.pivot(index=time, columns=entity)
    wide = wide.reindex(range(wide.index.min(), wide.index.max() + 1))
    x = np.dstack([wide[regressor] for regressor in regressors])
    return RealPanel(name, wide[y].to_numpy(), x, scored)


def munnell() -> RealPanel | None:
    table = contests.munnell_table()
    return None if table is None else _from_long("Munnell", table[["STATE", "YR", "GSP", "PC", "EMP"]], 5)


def cigarettes() -> RealPanel:
    table = pd.read_csv(common.SHARED_DATA / "cigarettes.csv")
    real = table[["price", "ndi", "pimin"]].div(table.cpi, axis=0)
    return _from_long("cigarettes", table[["state", "year"]].join(np.log(table[["sales"]].join(real))), 10)


def cheese() -> RealPanel:
    table = pd.read_csv(common.SHARED_DATA / "cheese.csv")
    table = table[table.groupby("RETAILER").week.transform("size") == 61]
    logs = np.log(table[["VOLUME", "PRICE"]])
    return _from_long("cheese", table[["RETAILER", "week"]].join(logs).join(table.DISP), 21)


def juice(brand: int = 1) -> RealPanel:
    table = pd.read_csv(common.SHARED_DATA / "orange_juice.csv")
    table = table[(table.brand == brand) & table.store.isin(np.unique(table.store)[::2])]
    table = table.assign(price=np.log(table.price))
    return _from_long("juice", table[["store", "week", "logmove", "price", "deal", "feat"]], 41)


def short_panels() -> Iterator[RealPanel]:
    for read in (munnell, cigarettes, cheese, juice):
        if (panel := read()) is not None:
            yield panel
