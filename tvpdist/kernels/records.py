"""What the loops over time write down: results, states and gains."""

import math
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.kernels.blas import assign, assign_matrix, row
from tvpdist.kernels.compiled import inlined, routine
from tvpdist.kernels.states import Evidence, System, Workspace, rows_of


class Paths(NamedTuple):
    params: Floats
    bse: Floats
    fitted: Floats
    errors: Floats
    errors_se: Floats
    llf_obs: Floats


class History(NamedTuple):
    """A state for each period."""

    design: Floats
    target: Floats
    factor: Floats


class Gains(NamedTuple):
    """For each period, the linear map that took the target on: all that smoothed means need."""

    turns: Floats
    coupling: Floats
    pivots: Floats
    solution: Floats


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


@inlined
def state_at(history: History, t: int, block: System) -> Evidence:
    whole = Evidence(history.design[t], history.target[t], history.factor[t])
    return rows_of(whole, block.offsets[0], block.offsets[-1])


@routine()
def record_errors(notes: np.ndarray, first: int, last: int, t: int, paths: Paths) -> None:
    """A period's prediction errors and likelihood, from the notes of its merge."""
    for i in range(first, last):
        note = notes[i - first]
        scale = math.nan if note.blank or note.cosine == 0.0 else 1.0 / note.cosine
        paths.errors[t, i], paths.errors_se[t, i] = note.target * scale, note.norm * scale
        paths.llf_obs[t] += note.llf


@inlined
def record_turns(block: System, t: int, gains: Gains, work: Workspace) -> None:
    """The parts of a period's gain that are not in the factor."""
    first, last = block.blocks[0], block.blocks[1]
    assign_matrix(gains.turns[t][first:last], work.turns)
    assign(row(gains.solution, t, first, last), work.solution)
