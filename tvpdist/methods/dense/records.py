"""What the loops over time write down: results and states."""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.methods.dense.state import SqrtState, System, rows_of


class Paths(NamedTuple):
    """Results by period, in the order of `store.sink.PATHS`."""

    params: Floats
    bse: Floats
    fitted: Floats
    errors: Floats
    errors_se: Floats
    llf_obs: Floats


class History(NamedTuple):
    """A state for each period."""

    R: Floats
    z: Floats
    L: Floats


def paths_for(
    periods: int, equations: int, coefficients: int, estimates: bool, se: bool, errors: bool
) -> Paths:
    """Room for the results of some periods. A path that is not wanted has no columns."""
    return Paths(
        params=np.empty((periods, coefficients if estimates else 0)),
        bse=np.empty((periods, coefficients if estimates and se else 0)),
        fitted=np.empty((periods, equations if estimates else 0)),
        errors=np.empty((periods, equations if errors else 0)),
        errors_se=np.empty((periods, equations if errors else 0)),
        llf_obs=np.zeros(periods if errors else 0),
    )


def part_of(paths: Paths, periods: slice) -> Paths:
    return Paths(*(path[periods] for path in paths))


def errors_only(paths: Paths) -> Paths:
    """The same prediction errors and likelihood, with no room for estimates."""
    nothing = np.empty((len(paths.params), 0))
    return Paths(nothing, nothing, nothing, paths.errors, paths.errors_se, paths.llf_obs)


@inlined
def state_at(history: History, t: int, block: System) -> SqrtState:
    """A view of one block's state in period t."""
    whole = SqrtState(history.R[t], history.z[t], history.L[t])
    return rows_of(whole, block.offsets[0], block.offsets[-1])


@routine()
def record_errors(innovations: np.ndarray, first: int, last: int, t: int, paths: Paths) -> None:
    """Write the prediction errors and the likelihood of the equations first:last, from period t's merge.

    The local QR has multiplied each error, and its noise, by the row's cosine. A value that is missing, or
    that went into an empty row of R, has no prediction.
    """
    for i in range(first, last):
        innovation = innovations[i - first]
        scale = math.nan if innovation.blank or innovation.cosine == 0.0 else 1.0 / innovation.cosine
        paths.errors[t, i] = innovation.z * scale
        paths.errors_se[t, i] = innovation.norm * scale
        paths.llf_obs[t] += innovation.llf
