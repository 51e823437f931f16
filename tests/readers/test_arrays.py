"""Every shape of y and x gives the same flat arrays (hard cases 7, 12 and 18)."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from tests.readers.common import assert_holds
from tvpdist import InputError
from tvpdist.panel.layout import Layout
from tvpdist.panel.var import var_history
from tvpdist.readers.build import from_arrays, from_var

T, G, k = 12, 4, 3
RANDOM = np.random.default_rng(0)
Y, X = RANDOM.normal(size=(T, G)), RANDOM.normal(size=(T, G, k))
FLAT = X.reshape(T, -1)
YEARS = pd.Index(range(1990, 1990 + T), name="year")
NAMES = list("dcba")


def frames():
    x = {name: pd.DataFrame(X[:, i], YEARS, list("uvw"), copy=True) for i, name in enumerate(NAMES)}
    return pd.DataFrame(Y, YEARS, NAMES, copy=True), x


def labelled_arrays():
    coords = {"time": YEARS.to_numpy(), "equation": NAMES, "regressor": list("uvw")}
    x = xr.DataArray(X, coords, list(coords), "x")
    return x.isel(regressor=0, drop=True).copy(data=Y).rename("y"), x.isel(equation=[2, 0, 3, 1])


def reopened(folder):
    for array in labelled_arrays():
        array.to_dataset().to_zarr(folder / array.name, consolidated=False, zarr_format=2)
        yield xr.open_zarr(folder / array.name, consolidated=False, chunks=None)[array.name]


def in_zarr(folder, name, values):
    return zarr.create_array(folder / name, data=values, chunks=(5, 3, 2)[: values.ndim])


SHAPES = {
    "cube": lambda _: (Y, X),
    "list": lambda _: (Y, list(X.swapaxes(0, 1))),
    "nested lists": lambda _: (Y.tolist(), X.swapaxes(0, 1).tolist()),
    "cube as lists": lambda _: (Y.tolist(), X.tolist()),
    "dict": lambda _: (Y, frames()[1]),
    "dict in another order": lambda _: (frames()[0], dict(sorted(frames()[1].items()))),
    "two levels of columns": lambda _: (frames()[0], pd.concat(frames()[1], axis=1)),
    "newest first": lambda _: (frames()[0][::-1], X[::-1]),
    "only y newest first": lambda _: (frames()[0][::-1], frames()[1]),
    "xarray": lambda _: labelled_arrays(),
    "xarray, time last": lambda _: [array.transpose() for array in labelled_arrays()],
    "xarray dataset": lambda _: (labelled_arrays()[0], labelled_arrays()[1].to_dataset("regressor")),
    "lazy xarray on dask": lambda _: [array.chunk(time=5)[::-1] for array in labelled_arrays()],
    "lazy xarray on disk": lambda folder: list(reopened(folder)),
    "lazy dask": lambda _: (da.from_array(Y, (5, 3)), da.from_array(X, (4, 2, 3))),
    "lazy dask frame": lambda _: (dd.from_pandas(frames()[0], npartitions=3), frames()[1]),
    "lazy zarr": lambda folder: (in_zarr(folder, "y", Y), in_zarr(folder, "x", X)),
    "lazy zarr list": lambda folder: (Y, [in_zarr(folder, f"x{i}", X[:, i]) for i in range(G)]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_reads_and_selects_alike(shape, tmp_path):
    panel = from_arrays(*SHAPES[shape](tmp_path))
    assert panel.lazy == shape.startswith("lazy")
    assert_holds(panel, Y, FLAT)
    part = pickle.loads(pickle.dumps(panel.select(np.array([3, 0, 2])).select(slice(0, 2))))
    y, x = part.read(slice(3, 8))
    assert_array_equal(y, Y[3:8, [3, 0]])
    assert_array_equal(x, X[3:8, [3, 0]].reshape(5, -1))
    assert y.flags.c_contiguous and x.flags.c_contiguous


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, np.ndarray.tolist])
def test_one_x_is_shared_by_all(wrap):
    panel = from_arrays(Y, wrap(X[:, 0]))
    assert_holds(panel, Y, np.tile(X[:, 0], G))
    assert_holds(panel.select(slice(1, 3)), Y[:, 1:3], np.tile(X[:, 0], 2))


def test_different_widths_and_names():
    y, x = frames()
    x["c"] = x["c"]["v"]
    layout = from_arrays(y, x).layout
    assert layout.offsets.tolist() == [0, 3, 4, 7, 10]
    assert layout.columns[2:5].tolist() == [("d", "w"), ("c", "v"), ("b", "u")]
    assert Layout.from_json(layout.to_json()) == layout


@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool, object])
def test_one_period_and_one_equation_of_any_real_type(dtype):
    assert_holds(from_arrays(np.ones(1, dtype), np.array([[1, 0]], dtype)), [[1.0]], [[1.0, 0.0]])


def test_masked_and_nullable_values_are_missing():
    x = pd.Series([1, None, 3], dtype="Int64")
    assert_holds(from_arrays(np.ma.masked_equal([9, 1, 2], 9), x), [[np.nan], [1], [2]], [[1], [np.nan], [3]])


def test_the_panel_shares_no_memory_with_its_caller():
    y, x = Y.copy(), X.copy()
    panel = from_arrays(y, x)
    for array in (y, x, *panel.read()):
        array[:] = 0
    assert_holds(panel, Y, FLAT)


def test_a_missing_regressor_loses_that_observation_alone():
    y, x = Y.copy(), X.copy()
    x[2, 1, 2] = x[5, 0, 0] = y[5, 0] = y[7, 3] = np.nan
    panel = from_arrays(y, x)
    assert np.argwhere(np.isnan(panel.read()[0])).tolist() == [[2, 1], [5, 0], [7, 3]]
    assert panel.counts() == (T * G - 3, 3, 1)


def test_infinity_is_refused_with_equation_column_and_date():
    y, x = frames()
    x["b"].loc[1994, "v"] = -np.inf
    with pytest.raises(InputError, match="equation 'b': regressor 'v' is infinite at 1994"):
        from_arrays(y, x)
    y.loc[1991, "a"] = np.inf
    with pytest.raises(InputError, match="equation 'a': y is infinite at 1991"):
        from_arrays(y, da.from_array(X)).read(equations=np.array([3, 1]))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_an_absent_year_is_an_unobserved_period(wrap):
    panel = from_arrays(frames()[0].drop(1995), wrap(np.delete(X, 5, axis=0)))
    assert panel.time.equals(YEARS) and "1995" in panel.notes[0]
    assert_array_equal(panel.read()[0], np.where(np.arange(T)[:, None] == 5, np.nan, Y))


def test_without_blanks_where_periods_and_equations_cross():
    panel = from_arrays(Y, X)
    assert np.argwhere(np.isnan(panel.without([1], [2]).read()[0])).tolist() == [[1, 2]]
    assert panel.without(equations=[0]).without(periods=[3]).counts().missing == T + G - 1


def test_dask_data_are_computed_a_block_at_a_time():
    computed = []

    def block(block_id=None):
        computed.append(block_id)
        return np.ones((10, 2))

    y = da.map_blocks(block, chunks=((10,) * 5, (2,) * 3), meta=np.empty((0, 0)))
    part = from_arrays(y, np.ones(50)).select(slice(2, 4))
    assert not computed
    assert part.read(slice(20, 30))[0].sum() == 20
    assert computed == [(2, 1)]


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (frames()[0], frames()[1]["a"].set_axis(YEARS + 1), "at row 0, y has 1990 where x has 1991"),
        (frames()[0], frames()[1]["a"][:-1], "y has 2001 where x has no more rows"),
        (frames()[0].rename(index={1993: 1992}), X, "more than one row for 1992"),
        (frames()[0], dict(zip("abcz", X.swapaxes(0, 1), strict=True)), "lacks equation 'd' and has 'z'"),
        (frames()[0].assign(a="text"), X, "column 'a' of y"),
        (frames()[0].stack(), np.ones(T * G), "time alone"),
        (Y, X[:-1], "y has 12 periods, but x has 11"),
        (Y, X[:, :3], "y has 4 equations, but x has regressors for 3"),
        (Y, [X[:, 0]] * 3, "y has 4 equations, but x has regressors for 3"),
        (Y, X[:, :, :0], "no regressors"),
        (Y, None, "x must be an array"),
        (Y + 1j, X, "real numbers"),
        (X, X, r"\(T, G\) or \(T,\)"),
        (Y[:0], X[:0], "at least 1"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(y, x, message):
    with pytest.raises(InputError, match=message):
        from_arrays(y, x)


def test_a_var_has_the_design_of_statsmodels():
    from statsmodels.tsa.api import VAR

    panel = from_var(frames()[0].iloc[:, :2], lags=2)
    fitted = VAR(pd.DataFrame(Y[:, :2], columns=NAMES[:2])).fit(2)
    assert list(panel.layout.regressors[1]) == fitted.exog_names
    assert panel.time.equals(YEARS[2:])
    assert_holds(panel, Y[2:, :2], np.tile(fitted.endog_lagged, 2))
    assert_array_equal(var_history(panel), Y[-2:, :2])


def test_a_var_does_not_lag_across_an_absent_year():
    observed = ~np.isnan(from_var(frames()[0].drop(1995), lags=1).read()[0][:, 0])
    assert YEARS[1:][~observed].tolist() == [1995, 1996]


@pytest.mark.parametrize("lags", [0, 1.5, T])
def test_impossible_lags_are_refused(lags):
    with pytest.raises(InputError, match="lags"):
        from_var(Y, lags)
