"""Taking the names off the tables and dicts in which a noise or a prior is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.factors import FactorCovariance
from tvpdist.noise.matrices import numbers
from tvpdist.noise.names import Labels, Names, distinct_labels
from tvpdist.panel.align import is_default, positions, stand_ins
from tvpdist.panel.frames import as_pandas
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import INTERCEPTS


def labelled(sigma: Any, drift: Any, scale: Any, mean: bool = False) -> tuple[Any, Any, Any, Names]:
    """Take the names off tables and dicts. With `mean`, `drift` is a number for each coefficient."""
    parts = {}
    if isinstance(sigma, FactorCovariance) and sigma._equations is not None:
        parts["sigma"] = distinct_labels(sigma._equations, "equations")
    sigma = pd.Series(dict(sigma)) if isinstance(sigma, Mapping) else _as_table(sigma)
    if isinstance(sigma, pd.DataFrame):
        sigma = _square(sigma)
    if isinstance(sigma, pd.DataFrame | pd.Series):
        parts["sigma"] = distinct_labels(sigma.index, "equations")
    drift, equations, designs = _coefficients(_as_table(drift), mean)
    if equations is not None:
        parts["drift"] = equations
    if isinstance(scale, pd.DataFrame):
        parts["scale"] = distinct_labels(scale.columns, "equations")
    return sigma, drift, scale, Names(parts, designs)


def _as_table(value: Any) -> Any:
    if isinstance(value, Mapping) and value and all(map(np.isscalar, value.values())):
        return pd.Series(dict(value))
    if is_instance(value, "xarray", "DataArray") and value.ndim in (1, 2):
        return value.to_pandas()
    return as_pandas(value)


def _square(table: pd.DataFrame) -> pd.DataFrame:
    """A covariance with its columns in the order of its rows. Names on one side hold for both."""
    if table.shape[0] == table.shape[1] and is_default(table.index) != is_default(table.columns):
        names = table.columns if is_default(table.index) else table.index
        if set(table.index) != set(table.columns):
            return table.set_axis(names).set_axis(names, axis=1)
    return table[table.index] if _is_square(table) else table


def _is_square(table: pd.DataFrame) -> bool:
    return table.index.is_unique and table.columns.is_unique and set(table.index) == set(table.columns)


def _coefficients(value: Any, mean: bool) -> tuple[Any, Labels | None, tuple[Labels, ...] | None]:
    """The numbers, their equations and their regressors.

    One design without equations is a single axis of names, which only a model can tell the meaning of.
    """
    if isinstance(value, pd.DataFrame):
        value = value if mean else _square(value)
        if mean or not (_is_square(value) or value.index.equals(value.columns)):
            value = _stacked(value)
    if isinstance(value, pd.DataFrame | pd.Series) and value.index.nlevels == 2:
        if list(value.index.names) == ["regressor", "equation"]:
            value = value.swaplevel()
            value = value.swaplevel(axis=1) if isinstance(value, pd.DataFrame) else value
        grouped: dict[Any, list[Any]] = {}
        for equation, regressor in value.index:
            grouped.setdefault(equation, []).append(regressor)
        designs = tuple(distinct_labels(names, "regressors") for names in grouped.values())
        value = value.loc[[(equation, name) for equation, names in grouped.items() for name in names]]
        value = _square(value) if isinstance(value, pd.DataFrame) else value
        return value, distinct_labels(list(grouped), "equations"), designs
    if isinstance(value, pd.DataFrame | pd.Series):
        named = value.index.is_unique and len(value) and not is_default(value.index)
        return value, None, (distinct_labels(value.index, "regressors"),) if named else None
    equations = distinct_labels(list(value), "equations") if isinstance(value, Mapping) else None
    if equations is None and not isinstance(value, list | tuple):
        return value, None, None
    blocks = [_as_table(block) for block in (value if equations is None else value.values())]
    if equations is None and not any(isinstance(block, pd.DataFrame | pd.Series) for block in blocks):
        return value, None, None
    blocks = [_square(block) if isinstance(block, pd.DataFrame) else block for block in blocks]
    arrays = [np.atleast_1d(numbers(block, "each equation's part")) for block in blocks]
    designs = tuple(
        distinct_labels(
            block.index if isinstance(block, pd.DataFrame | pd.Series) else pd.RangeIndex(len(array)),
            "regressors",
        )
        for block, array in zip(blocks, arrays, strict=True)
    )
    if mean:
        return np.concatenate([array.ravel() for array in arrays]), equations, designs
    return [np.diag(array) if array.ndim == 1 else array for array in arrays], equations, designs


def _stacked(table: pd.DataFrame) -> Any:
    """A number for each coefficient, from one row, one column, or a table of equations by regressors."""
    if 1 in table.shape:
        return table.iloc[0] if len(table) == 1 else table.iloc[:, 0]
    if (
        table.index.nlevels > 1
        or table.columns.nlevels > 1
        or (is_default(table.index) and is_default(table.columns))
    ):
        return table
    if table.index.name == "regressor" or any(name in table.index for name in INTERCEPTS):
        table = table.T
    return table.stack().dropna()


def _for_every_equation(ratios: Any, count: int) -> bool:
    """Whether ratios are one number, or a Series by regressor."""
    if not isinstance(ratios, pd.Series):
        return not isinstance(ratios, list | tuple | Mapping) and np.ndim(ratios) == 0
    intercept = any(name in ratios.index for name in INTERCEPTS)
    return intercept or (len(ratios) != count and not is_default(ratios.index))


def ratios_by_equation(ratios: Any, names: Names, count: int) -> tuple[list[Floats], Names]:
    """The ratios of `Noise.relative`, in the order of sigma if both are named, and all the names."""
    ratios, own = _as_table(ratios), names.parts.get("sigma")
    if isinstance(ratios, pd.Series) and ratios.index.nlevels == 2:
        ratios = {name: part.droplevel(0) for name, part in ratios.groupby(level=0, sort=False)}
    elif isinstance(ratios, pd.DataFrame) and _is_square(ratios):
        ratios = [ratios] * count
    elif isinstance(ratios, pd.DataFrame):
        ratios = {name: row.dropna() for name, row in ratios.iterrows()}
    elif _for_every_equation(ratios, count):
        ratios = [ratios] * count
    given = (
        distinct_labels(list(ratios.keys()), "equations") if isinstance(ratios, Mapping | pd.Series) else None
    )
    blocks = [_as_table(block) for block in (ratios.values() if isinstance(ratios, Mapping) else ratios)]
    if len(blocks) != count:
        raise InputError(f"expected one ratio for each of {count} equations; got {len(blocks)}")
    if own is not None and (order := positions(given, own, "ratios")) is not None:
        blocks = [blocks[at] for at in order]
    designs = None
    if any(isinstance(block, pd.DataFrame | pd.Series) for block in blocks):
        blocks, _, designs = _coefficients(blocks, False)
    equations = given if own is None or (given is not None and stand_ins(own)) else own
    parts = {**names.parts, **({} if equations is None else {"drift": equations})}
    return [numbers(block, "ratios") for block in blocks], Names(parts, designs)
