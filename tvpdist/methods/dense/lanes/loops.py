"""The filter, the smoother and windows, composed of `steps` as the dense method's are of its operations.

Time is the outer loop and the groups the inner one, so that the panel and the paths are gone through in
the order in which they lie in memory. `llf`, (periods, groups), receives each group's log-likelihood.
"""

from tvpdist.arrays import Floats
from tvpdist.linalg._jit.compiled import inlined, routine
from tvpdist.linalg._jit.vectors import lane_sum, vectors
from tvpdist.methods.dense.lanes.periods import (
    Batch,
    Data,
    check,
    observe,
    prefetch_period,
    read_period,
    record_estimates,
    record_innovation,
)
from tvpdist.methods.dense.lanes.steps import Work, copy_state, drift, inflate, merge_states, pack, unpack
from tvpdist.methods.dense.records import Paths


@inlined
def _advance(state: Floats, batch: Batch, group: int, work: Work) -> None:
    """The time update of one group's `state`."""
    k = len(state)
    if batch.growth != 1.0:
        inflate(vectors(state), batch.growth, k)
    drift(
        vectors(state),
        vectors(batch.roots[group]),
        batch.spans,
        k,
        state.shape[1],
        work,
        vectors(batch.flags[group]),
    )


@inlined
def _merge(merged: Floats, kept: Floats, other: Floats, batch: Batch, group: int, work: Work) -> None:
    """merged = merge(kept, other), where `kept` is packed."""
    k, width = merged.shape[:2]
    unpack(vectors(merged), vectors(kept), k, width)
    merge_states(vectors(merged), vectors(other), k, width, work, vectors(batch.flags[group]))


@routine()
def filter_lanes(
    data: Data, batch: Batch, opening: bool, paths: Paths, llf: Floats, history: Floats, work: Work
) -> None:
    """Take batch.states through the periods.

    If `history` has periods, it keeps the states for the smoother, and `paths` gets no estimates.
    """
    for t in range(len(data.y)):
        for group in range(len(batch.counts)):
            state = batch.states[group]
            if t > 0 or not opening:
                _advance(state, batch, group, work)
            read_period(data, t, batch, group)
            observe(state, batch, group, work)
            llf[t, group] = record_innovation(paths, t, batch, group, work)
            if len(history):
                prefetch_period(data, paths, t + 2, batch, group, False)
                check(state, batch, group, work)
                pack(vectors(history[t, group]), vectors(state), len(state), state.shape[1])
            else:
                record_estimates(paths, t, state, t + 1, batch, group, work)


@routine()
def sum_moments(data: Data, batch: Batch, moments: Floats, work: Work) -> None:
    """The filter, for what each period says of a common start. Given γ, an innovation is v + Vᵀγ.

    moments[t], (m, 1 + m), gains the sums of V v / F, and the lower triangle of those of V Vᵀ / F.
    """
    k = batch.states.shape[1]
    row = vectors(work.row)
    for t in range(len(data.y)):
        for group in range(len(batch.counts)):
            state = batch.states[group]
            if t > 0:
                _advance(state, batch, group, work)
            read_period(data, t, batch, group)
            observe(state, batch, group, work)
            check(state, batch, group, work)
            for i in range(moments.shape[1]):
                weighted = row[k + 1 + i] * vectors(work.innovation)[1]
                for j in range(i + 2):
                    moments[t, i, j] += lane_sum(weighted * row[k + j])


@routine()
def smooth_lanes(
    data: Data, batch: Batch, paths: Paths, history: Floats, backward: Floats, work: Work
) -> None:
    """merge(forward_t, drift(backward_t+1)) from the last period to the first. `backward` begins blank."""
    for t in range(len(data.y) - 1, -1, -1):
        for group in range(len(batch.counts)):
            later = backward[group]
            prefetch_period(data, paths, t - 2, batch, group, True)
            read_period(data, t, batch, group)
            _merge(work.merged, history[t, group], later, batch, group, work)
            record_estimates(paths, t, work.merged, len(data.y), batch, group, work)
            observe(later, batch, group, work)
            _advance(later, batch, group, work)


@inlined
def _set_pivot(data: Data, pivot: int, batch: Batch, history: Floats, windows: Floats, work: Work) -> None:
    """history[n] = the start and the n periods before the pivot; `windows` = the longest of them."""
    k = batch.states.shape[1]
    for n in range(min(len(history), pivot + 1)):
        for group in range(len(batch.counts)):
            state = windows[group]
            if n == 0:
                copy_state(vectors(state), vectors(batch.states[group]), k)
            else:
                read_period(data, pivot - n, batch, group)
                observe(state, batch, group, work)
            pack(vectors(history[n, group]), vectors(state), k, k + 1)


@routine()
def roll_lanes(
    data: Data, batch: Batch, paths: Paths, llf: Floats, history: Floats, states: Floats, work: Work
) -> None:
    """Windows of len(history) - 1 periods with constant coefficients, for the data's last len(llf) periods.

    A window is the merge of its periods before a pivot with those from the pivot on, so nothing is ever
    subtracted. `states` has room for two states of each group.
    """
    window = len(history) - 1
    first = len(data.y) - len(llf)
    windows = states[0]
    since_pivot = states[1]
    for pivot in range(first, len(data.y), window):
        _set_pivot(data, pivot, batch, history, windows, work)
        since_pivot[:] = 0.0
        for t in range(pivot, min(pivot + window, len(data.y))):
            before_pivot = pivot - max(t + 1 - window, 0)
            for group in range(len(batch.counts)):
                state = windows[group]
                read_period(data, t, batch, group)
                observe(state, batch, group, work)
                check(state, batch, group, work)
                llf[t - first, group] = record_innovation(paths, t - first, batch, group, work)
                observe(since_pivot[group], batch, group, work)
                _merge(state, history[before_pivot, group], since_pivot[group], batch, group, work)
                record_estimates(paths, t - first, state, 0, batch, group, work)


@routine()
def refilter_lanes(
    data: Data, batch: Batch, paths: Paths, llf: Floats, window: int, state: Floats, work: Work
) -> None:
    """Windows with drift, for the data's last len(llf) periods. Each is filtered from its start."""
    first = len(data.y) - len(llf)
    k = len(state)
    for group in range(len(batch.counts)):
        copy_state(vectors(state), vectors(batch.states[group]), k)
        for t in range(max(first - 1, 0), len(data.y)):
            if t >= first:
                if t > 0:
                    _advance(state, batch, group, work)
                read_period(data, t, batch, group)
                observe(state, batch, group, work)
                check(state, batch, group, work)
                llf[t - first, group] = record_innovation(paths, t - first, batch, group, work)
            start = max(t + 1 - window, 0)
            if start > 0 or t < first:
                copy_state(vectors(state), vectors(batch.states[group]), k)
                for within in range(start, t + 1):
                    if within > start:
                        _advance(state, batch, group, work)
                    read_period(data, within, batch, group)
                    observe(state, batch, group, work)
            if t >= first:
                record_estimates(paths, t - first, state, 0, batch, group, work)
