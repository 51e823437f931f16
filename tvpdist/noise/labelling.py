"""Taking the names off the tables and dicts in which a noise or a prior is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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


class _Unlabelled(NamedTuple):
    """Numbers for the coefficients, and the names that came with them."""

    numbers: Any
    equations: Labels | None = None
    #: The regressors of each equation. One design without equations is a single axis of names, and only a
    #: model can tell whether those are of regressors or of equations.
    designs: tuple[Labels, ...] | None = None


def _coefficients(value: Any, mean: bool) -> _Unlabelled:
    if isinstance(value, pd.DataFrame):
        value = value if mean else _square(value)
        if mean or not (_is_square(value) or value.index.equals(value.columns)):
            value = _stacked(value)
    if _is_table(value) and value.index.nlevels == 2:
        return _by_equation_and_regressor(value)
    if _is_table(value):
        if value.index.is_unique and len(value) and not is_default(value.index):
            return _Unlabelled(value, designs=(distinct_labels(value.index, "regressors"),))
        return _Unlabelled(value)
    if isinstance(value, Mapping):
        equations = distinct_labels(list(value), "equations")
        return _by_parts(list(map(_as_table, value.values())), equations, mean)
    if isinstance(value, list | tuple):
        parts = list(map(_as_table, value))
        if any(map(_is_table, parts)):
            return _by_parts(parts, None, mean)
    return _Unlabelled(value)


def _is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series)


def _by_equation_and_regressor(table: Any) -> _Unlabelled:
    """From a table with two levels of names. Each equation's coefficients are brought together."""
    is_matrix = isinstance(table, pd.DataFrame)
    if list(table.index.names) == ["regressor", "equation"]:
        table = table.swaplevel()
        if is_matrix:
            table = table.swaplevel(axis=1)
    grouped: dict[Any, list[Any]] = {}
    for equation, regressor in table.index:
        grouped.setdefault(equation, []).append(regressor)
    designs = tuple(distinct_labels(names, "regressors") for names in grouped.values())
    table = table.loc[[(equation, name) for equation, names in grouped.items() for name in names]]
    if is_matrix:
        table = _square(table)
    return _Unlabelled(table, distinct_labels(list(grouped), "equations"), designs)


def _by_parts(parts: list[Any], equations: Labels | None, mean: bool) -> _Unlabelled:
    """From one part for each equation. Regressors without names are numbered."""
    parts = [_square(part) if isinstance(part, pd.DataFrame) else part for part in parts]
    arrays = [np.atleast_1d(numbers(part, "each equation's part")) for part in parts]
    designs = []
    for part, array in zip(parts, arrays, strict=True):
        names = part.index if _is_table(part) else pd.RangeIndex(len(array))
        designs.append(distinct_labels(names, "regressors"))
    if mean:
        return _Unlabelled(np.concatenate([array.ravel() for array in arrays]), equations, tuple(designs))
    blocks = [np.diag(array) if array.ndim == 1 else array for array in arrays]
    return _Unlabelled(blocks, equations, tuple(designs))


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


def _ratio_of_each(ratios: Any, count: int) -> Any:
    """A list, a dict or a Series with an entry for each equation."""
    if isinstance(ratios, pd.Series) and ratios.index.nlevels == 2:
        return {name: part.droplevel(0) for name, part in ratios.groupby(level=0, sort=False)}
    if isinstance(ratios, pd.DataFrame) and not _is_square(ratios):
        return {name: row.dropna() for name, row in ratios.iterrows()}
    if isinstance(ratios, pd.DataFrame) or _for_every_equation(ratios, count):
        return [ratios] * count
    return ratios


def ratios_by_equation(ratios: Any, names: Names, count: int) -> tuple[list[Floats], Names]:
    """The ratios of `Noise.relative`, in the order of sigma if both are named, and all the names."""
    ratios = _ratio_of_each(_as_table(ratios), count)
    sigma_names = names.parts.get("sigma")
    ratio_names = None
    if isinstance(ratios, Mapping | pd.Series):
        ratio_names = distinct_labels(list(ratios.keys()), "equations")
    blocks = [_as_table(block) for block in (ratios.values() if isinstance(ratios, Mapping) else ratios)]
    if len(blocks) != count:
        raise InputError(f"expected one ratio for each of {count} equations; got {len(blocks)}")
    order = None if sigma_names is None else positions(ratio_names, sigma_names, "ratios")
    if order is not None:
        blocks = [blocks[at] for at in order]
    designs = None
    if any(map(_is_table, blocks)):
        blocks, _, designs = _coefficients(blocks, mean=False)

    equations = sigma_names
    if sigma_names is None or (ratio_names is not None and stand_ins(sigma_names)):
        equations = ratio_names
    parts = dict(names.parts)
    if equations is not None:
        parts["drift"] = equations
    return [numbers(block, "ratios") for block in blocks], Names(parts, designs)
