"""Series that join a filter. Until then they are independent of the others, so their rows join its state."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from tvpdist.errors import InputError
from tvpdist.methods.dense.checkpoint import DenseCheckpoint
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.state_at import restored, state_at, whole_problem
from tvpdist.methods.dense.system import Arrangement, sigma_matrix
from tvpdist.methods.dense.whole import save_whole
from tvpdist.methods.protocol import Job, Model, Posterior
from tvpdist.noise import Covariances, Prior
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.store.sink import Checkpoint, InMemoryRef, MemoryArrayStore

_FINAL = "final"


def wider_posterior(
    posterior: Posterior, known: int, layout: Layout, noise: Covariances, prior: Prior | None, periods: int
) -> Posterior:
    """The posterior of the first `known` equations after so many periods, with the others of `layout`."""
    rows = _unobserved_rows(known, layout, noise, prior, periods)
    if isinstance(posterior, DensePosterior):
        return _wider_dense(posterior, rows, _wider_arrangement(posterior.arrangement, layout, noise))
    from tvpdist.methods.factor.posterior import FactorPosterior

    assert isinstance(posterior, FactorPosterior)
    state = posterior.state
    partition = int(layout.offsets[known]), int(layout.offsets[-1])
    refs = state.refs | {partition: _shared_rows(rows, layout, state.rank)}
    return replace(posterior, layout=layout, state=replace(state, refs=refs, handles={}))


def wider_checkpoint(checkpoint: Checkpoint, known: int, model: Model, periods: int) -> Checkpoint | None:
    """The end of a filter on the model's first equations and periods, for all its equations.

    None if it kept no state, or one that this process cannot hold.
    """
    if _FINAL not in checkpoint.bundles:
        return None
    layout = model.panel.layout
    rows = _unobserved_rows(known, layout, model.noise, model.prior, periods)
    dense = DenseCheckpoint.read(checkpoint)
    if dense is None:  # it is the factor route's
        final = checkpoint.position["states"][_FINAL]
        final = final | {"rows": [*final["rows"], layout.offsets[[known, -1]].tolist()]}
        refs = [*checkpoint.bundles[_FINAL], _shared_rows(rows, layout, final["rank"])]
        return Checkpoint({**checkpoint.position, "states": {_FINAL: final}}, {_FINAL: refs})
    narrow = model.select(slice(0, known))
    try:
        # Blocks that could have been kept apart, and were not, belong to a run in stripes.
        striped = not dense.separate and len(whole_problem(narrow, 2).arrangement.blocks) > 2
        arrangement = whole_problem(model, 3, separate=not striped).arrangement
        last = restored(narrow, dense.separate, dense.forward[periods])
        wider = _wider_dense(last, rows, arrangement)
    except InputError:
        return None
    saved = save_whole(wider.state, arrangement, MemoryArrayStore())
    separate = len(arrangement.blocks) > 2
    return DenseCheckpoint(separate, periods, {periods: saved}, covariance=dense.covariance).written(periods)


def _unobserved_rows(
    known: int, layout: Layout, noise: Covariances, prior: Prior | None, periods: int
) -> SqrtState:
    """The newcomers' rows after periods in which they were not observed, each regression a block."""
    equations = slice(known, len(layout.equations))
    newcomers = layout.select(equations)
    columns = layout.columns_of(equations)
    widest = int(newcomers.widths.max())
    steps = noise.state_equation.select(equations, columns, widest)
    alone = Covariances(np.ones(len(newcomers.equations)), replace(steps, drift_full=None, common_drift=None))
    start = None if prior is None else replace(prior.select(columns, widest), full=None, common=None)
    model = Model(Panel.unobserved(newcomers, periods), alone, start)
    return state_at(model, Job("filter", arithmetic="orthogonal"), periods - 1).state


def _shared_rows(rows: SqrtState, layout: Layout, rank: int) -> InMemoryRef:
    """As a partition of the factor route's state, with nothing in its shared columns."""
    from tvpdist.methods.factor.state import SharedState

    state = SharedState.blank(len(rows.z), int(layout.widths.max()), rank)
    state.R[:, : rows.R.shape[1]] = rows.R
    state.z[:] = rows.z
    state.L[:, : rows.L.shape[1]] = rows.L
    return InMemoryRef(state.bundle())


def _wider_arrangement(old: Arrangement, layout: Layout, noise: Covariances) -> Arrangement:
    """One block if Σ ties newcomers to other equations; otherwise each is a further block."""
    known = len(old.widths)
    count = len(layout.equations)
    sigma = sigma_matrix(noise)
    was_one_block = len(old.blocks) == 2
    if was_one_block or (sigma.ndim == 2 and np.tril(sigma, -1)[known:].any()):
        return Arrangement(layout.offsets, None, np.array([0, count]))
    order = None if old.order is None else np.append(old.order, np.arange(known, count))
    return Arrangement(layout.offsets, order, np.append(old.blocks, np.arange(known, count) + 1))


def _wider_dense(old: DensePosterior, rows: SqrtState, arrangement: Arrangement) -> DensePosterior:
    """Each of the new blocks is made of whole old ones. Their order is kept, so L stays triangular."""
    state = empty_state(*arrangement.shape)
    size = len(old.state.z)
    # Where each of the user's coefficients lies in the new state.
    places = np.argsort(arrangement.coefficients(np.arange(arrangement.shape[0])))
    offsets = arrangement.user_offsets[len(old.arrangement.widths) :] - size
    newcomers = Arrangement(offsets, None, np.arange(len(offsets)))
    for part, arranged, first in ((old.state, old.arrangement, 0), (rows, newcomers, size)):
        moved = places[first + arranged.coefficients(np.arange(len(part.z)))]
        state.R[moved, : part.R.shape[1]] = part.R
        state.z[moved] = part.z
        bounds = arranged.offsets[arranged.blocks].tolist()
        for low, high in pairwise(bounds):
            block = moved[low:high]
            state.L[np.ix_(block, arrangement.diagonal[block])] = part.L[low:high, : high - low]
    return DensePosterior(arrangement, state)
