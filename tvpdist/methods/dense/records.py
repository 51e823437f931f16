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
    return Paths(
        np.empty((periods, coefficients * estimates)),
        np.empty((periods, coefficients * (estimates and se))),
        np.empty((periods, equations * estimates)),
        np.empty((periods, equations * errors)),
        np.empty((periods, equations * errors)),
        np.zeros(periods * errors),
    )


def part_of(paths: Paths, periods: slice) -> Paths:
    return Paths(*(path[periods] for path in paths))


def errors_only(paths: Paths) -> Paths:
    nothing = np.empty((len(paths.params), 0))
    return Paths(nothing, nothing, nothing, *paths[3:])


@inlined
def state_at(history: History, t: int, block: System) -> SqrtState:
    whole = SqrtState(history.R[t], history.z[t], history.L[t])
    return rows_of(whole, block.offsets[0], block.offsets[-1])


@routine()
def record_errors(innovations: np.ndarray, first: int, last: int, t: int, paths: Paths) -> None:
    """A period's prediction errors and likelihood, from the notes of its merge."""
    for i in range(first, last):
        innovation = innovations[i - first]
        scale = math.nan if innovation.blank or innovation.cosine == 0.0 else 1.0 / innovation.cosine
        paths.errors[t, i], paths.errors_se[t, i] = innovation.z * scale, innovation.norm * scale
        paths.llf_obs[t] += innovation.llf
