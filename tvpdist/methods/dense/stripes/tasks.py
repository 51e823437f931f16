"""What a worker does to one stripe: some whole regressions, with their rows of L from the diagonal on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.householder import assisted, reflect, rq_update, scratch_for
from tvpdist.methods.dense.engine import Saved
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.packing import pack, unpack
from tvpdist.methods.dense.rows import drift_columns, estimate
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.system import Start, starting_state
from tvpdist.methods.time_step import TimeStep, after_drift, before_drift, step_of_stripe
from tvpdist.store.sink import ArrayRef, ArrayStore

NO_FLOOR = np.empty(0)


class Sized:
    """Lets Dask and zict see the bytes in a dataclass, so that they know when to spill."""

    def __sizeof__(self) -> int:
        return _bytes_in(list(vars(self).values()))


def _bytes_in(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else value.__sizeof__()


class Reflectors(NamedTuple):
    vectors: Floats
    tau: Floats
    spans: Ints


def factorise(triangle: Floats, columns: Floats, scratch: Floats, floor: Floats = NO_FLOOR) -> Reflectors:
    """triangle = RQ of (triangle, columns). The reflectors' vectors take the place of the columns."""
    reflectors = Reflectors(columns, np.empty(len(triangle)), np.empty((len(triangle), 2), np.int64))
    rq_update(triangle, columns, *reflectors, floor, scratch)
    return reflectors


def copied(stripe: SqrtState) -> SqrtState:
    return SqrtState(*(np.array(array, order="C") for array in stripe))


@dataclass(frozen=True)
class Drift(Sized):
    """A stripe's share of the drift's root. It makes the stripe's rows of (⊕R_i) C_Q."""

    offsets: Ints
    root: Floats
    spans: Ints
    #: Of C_Q, from the first that this stripe meets.
    columns: int

    def __call__(self, stripe: SqrtState) -> tuple[SqrtState, Floats]:
        columns = np.empty((len(stripe.z), self.columns))
        drift_columns(stripe.R, self.offsets, self.root, self.spans, columns)
        return copied(stripe), columns


@dataclass(frozen=True)
class Given(Sized):
    """A stripe's rows of some more columns of noise."""

    columns: Floats

    def __call__(self, stripe: SqrtState) -> tuple[SqrtState, Floats]:
        return resumed((stripe, self.columns))


def resumed(unfinished: tuple[SqrtState, Floats]) -> tuple[SqrtState, Floats]:
    """A copy of what an earlier `add_noise` left, for the next to go on with."""
    stripe, columns = unfinished
    return copied(stripe), columns.copy()


def add_noise(
    begin: Callable[[Any], tuple[SqrtState, Floats]],
    source: Any,
    beyond: int,
    finish: Callable[[SqrtState, Reflectors], Any] | None,
    *lower: Reflectors,
) -> Any:
    """Part of the RQ of (L, E), of which `begin(source)` gives this stripe's rows.

    Apply the reflectors of `lower` stripes, the lowest first; `beyond` columns of L are done with.
    The last task then factorises the stripe's own rows, and gives it and its reflectors to `finish`.
    """
    stripe, columns = begin(source)
    rows, width = stripe.L.shape
    count = columns.shape[1]
    scratch = scratch_for(count)
    end = width - beyond
    with assisted(scratch, rows):
        for reflectors in lower:
            height, reach = reflectors.vectors.shape
            reflect(*reflectors, stripe.L[:, end - height : end], columns[:, count - reach :], -1, scratch)
            end -= height
        if finish is None:
            return stripe, columns
        made = factorise(stripe.L[:, :rows], columns, scratch)
    return finish(stripe, made)


def paired(stripe: SqrtState, reflectors: Reflectors) -> tuple[SqrtState, Reflectors]:
    return stripe, reflectors


def each(task: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
    """Do a task for `count` stripes, whose arguments follow one another."""
    width = len(arguments) // count
    return [task(*arguments[first : first + width]) for first in range(0, len(arguments), width)]


def start(prior: Start | None, offsets: Ints, shape: tuple[int, int, int]) -> SqrtState:
    return starting_state(prior, offsets, offsets[:-1] - offsets[0], shape)


def before_drifting(stripe: SqrtState, offsets: Ints, step: TimeStep) -> SqrtState:
    R = stripe.R.copy()
    z = stripe.z.copy()
    # Only a transition changes L, so it is not copied otherwise.
    moves_L = len(step.transition) > 0
    L = np.array(stripe.L, order="C") if moves_L else np.empty((0, 0))
    before_drift(R, z, L, offsets.copy(), step_of_stripe(step))
    return SqrtState(R, z, L if moves_L else stripe.L)


def after_drifting(stripe: SqrtState, offsets: Ints, step: TimeStep) -> SqrtState:
    R = stripe.R.copy()
    after_drift(R, offsets.copy(), step_of_stripe(step))
    return stripe._replace(R=R)


def estimates(stripe: SqrtState, offsets: Ints, x: Floats, se: bool) -> tuple[Floats, Floats, Floats]:
    """(params, bse, fitted)"""
    rows, regressors = stripe.R.shape
    width = stripe.L.shape[1]
    params = np.empty(rows)
    bse = np.empty(rows if se else 0)
    fitted = np.empty(len(offsets) - 1)
    estimate(*stripe, offsets, x, params, bse, fitted, scratch_for(width, regressors))
    return params, bse, fitted


def save(stripe: SqrtState, array_store: ArrayStore) -> ArrayRef:
    return array_store.put(pack(stripe, *_skyline(stripe)))


def load(low: int, shape: tuple[int, int, int], saved: Saved) -> SqrtState:
    stripe = empty_state(*shape)
    unpack(stripe, low, *_skyline(stripe), saved.rows, saved.refs)
    return stripe


def _skyline(stripe: SqrtState) -> tuple[Ints, Ints]:
    """The columns at which each row of L begins and ends."""
    rows, width = stripe.L.shape
    return np.arange(rows), np.full(rows, width)
