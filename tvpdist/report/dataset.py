"""A run as an xarray Dataset, with the names that its store uses."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray

from tvpdist.arrays import Floats
from tvpdist.report.labels import equation_index

if TYPE_CHECKING:
    from tvpdist.run.finished import Run


def to_dataset(run: "Run") -> xarray.Dataset:
    layout = run.panel.layout
    variables = {}
    for name, path in run.paths.items():
        across = "coefficient" if name in ("params", "bse") else "series"
        dimensions = ("time",) if path.ndim == 1 else ("time", across)
        variables[name] = (dimensions, _lazy(path) if run.store else path)
    if run.noise.outliers:
        variables["weights"] = (("time", "series"), _deferred(run, run.weights))
        variables["errors_se"] = (("time", "series"), _deferred(run, partial(run.read, "errors_se")))
    if run.origin is not None:
        variables["llf_obs"] = (("time",), run.origin.read("llf_obs", slice(run.job.first, None)))
    coordinates = _coordinates(run) | {"series": equation_index(layout).to_numpy()}
    window = {} if run.job.window is None else {"window": run.job.window}
    return xarray.Dataset(variables, coordinates, {"job": run.job.kind, **window})


def labelled_draws(run: "Run", drawn: Floats) -> xarray.DataArray:
    """`drawn` is (T, K, draws)."""
    coordinates = {"draw": np.arange(drawn.shape[2])} | _coordinates(run)
    return xarray.DataArray(drawn.transpose(2, 0, 1), coordinates, ("draw", "time", "coefficient"), "params")


def _coordinates(run: "Run") -> dict[str, Any]:
    columns = run.panel.layout.columns
    labels = {name: ("coefficient", columns.get_level_values(name).to_numpy()) for name in columns.names}
    return {"time": run.time.rename("time"), **labels}


def _lazy(path: Any) -> Any:
    import dask.array

    chunks = "auto" if isinstance(path, np.ndarray) else path.chunks
    return dask.array.from_array(path, chunks, name=False, meta=np.empty((0,) * path.ndim))


def _deferred(run: "Run", find: Callable[[], Floats]) -> Any:
    """A (T, G) path that needs the weights. A store holds none, and finding them reads all the data."""
    if run.store is None:
        return np.array(find())
    import dask.array

    shape = len(run.time), len(run.panel.layout.equations)
    return dask.array.from_delayed(dask.delayed(find, traverse=False)(), shape, np.float64)
