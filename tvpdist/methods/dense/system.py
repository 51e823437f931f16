"""A model as the kernels take it: equations sorted into separate blocks, covariances as roots."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg.roots import block_roots, upper_roots, widened_root
from tvpdist.memory import require
from tvpdist.methods.dense.operations import empty_state
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.time_step import time_step
from tvpdist.noise.state_equation import block_diagonal

if TYPE_CHECKING:
    from tvpdist.noise import Covariances, Prior


@dataclass(frozen=True)
class Arrangement:
    """The kernels' order of equations: blocks by their first equation, and within them as given."""

    user_offsets: Ints
    #: The user's number of each equation; None if the orders agree.
    order: Ints | None
    #: Block b has the equations blocks[b]:blocks[b + 1].
    blocks: Ints

    @cached_property
    def widths(self) -> Ints:
        return self.equations(self.user_offsets[1:] - self.user_offsets[:-1])

    @cached_property
    def offsets(self) -> Ints:
        return np.array(self.user_offsets) if self.order is None else np.append(0, np.cumsum(self.widths))

    @cached_property
    def coefficient_order(self) -> Ints | None:
        """The user's number of each coefficient; None if the orders agree."""
        if self.order is None:
            return None
        shifts = self.user_offsets[self.order] - self.offsets[:-1]
        return np.arange(self.offsets[-1]) + np.repeat(shifts, self.widths)

    @cached_property
    def block_sizes(self) -> Ints:
        """Each block's number of coefficients."""
        return self.offsets[self.blocks[1:]] - self.offsets[self.blocks[:-1]]

    @cached_property
    def within(self) -> Ints:
        """Each coefficient's position in its regression: the column of R's diagonal."""
        return _within(self.offsets)

    @cached_property
    def diagonal(self) -> Ints:
        """Each coefficient's position in its block: the column of L's diagonal."""
        return _within(self.offsets[self.blocks])

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """A state's rows, K, and the columns of its R and of its L."""
        return int(self.offsets[-1]), int(self.widths.max()), int(self.block_sizes.max())

    @cached_property
    def block_equations(self) -> int:
        """The most equations in a block."""
        return int((self.blocks[1:] - self.blocks[:-1]).max())

    def equations(self, values: np.ndarray) -> np.ndarray:
        """Put the last axis, which runs over equations, in the kernels' order."""
        return values if self.order is None else values.take(self.order, axis=-1)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The same for an axis that runs over coefficients."""
        return values if self.coefficient_order is None else values.take(self.coefficient_order, axis=-1)

    def equations_back(self, values: Floats) -> Floats:
        """The reverse of `equations`."""
        return _unsorted(values, self.order)

    def coefficients_back(self, values: Floats) -> Floats:
        """The reverse of `coefficients`."""
        return _unsorted(values, self.coefficient_order)


def _unsorted(values: Floats, order: Ints | None) -> Floats:
    if order is None:
        return values
    restored = np.empty_like(values)
    restored[..., order] = values
    return restored


def arrange(offsets: Ints, noise: "Covariances", prior: "Prior | None", separate: bool = True) -> Arrangement:
    """Find the blocks of equations that neither Σ, the drift nor the prior ties together."""
    count = len(offsets) - 1
    common = noise.state_equation.common_drift is not None or (prior is not None and prior.common is not None)
    if not separate or common or count == 1 or noise.sigma_path is not None or _first_ties_all(noise):
        return Arrangement(offsets, None, np.array([0, count]))
    sigma = sigma_matrix(noise)
    ties = [sigma != 0] if sigma.ndim == 2 else []
    for full in (noise.state_equation.drift_full, None if prior is None else prior.full):
        if full is not None:
            by_rows = np.logical_or.reduceat(full != 0, offsets[:-1], axis=0)
            ties.append(np.logical_or.reduceat(by_rows, offsets[:-1], axis=1))
    if not ties:
        return Arrangement(offsets, None, np.arange(count + 1))
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(np.logical_or.reduce(ties), directed=False)[1]
    _, first_equations = np.unique(labels, return_index=True)
    leaders = first_equations[labels]  # for each equation, the first one of its block
    order = np.argsort(leaders, kind="stable")
    blocks = np.append(np.flatnonzero(np.diff(leaders[order], prepend=-1)), count)
    return Arrangement(offsets, None if (np.diff(order) > 0).all() else order, blocks)


def _first_ties_all(noise: "Covariances") -> bool:
    """Whether the first equation's error is correlated with every other, which spares the search."""
    sigma = noise.sigma
    if isinstance(sigma, np.ndarray):
        return sigma.ndim == 2 and bool(sigma[0].all())
    return bool((sigma.loadings @ sigma.loadings[0]).all())


def sigma_matrix(noise: "Covariances") -> Floats:
    """Σ, or its diagonal if it was given so."""
    sigma = noise.sigma
    if isinstance(sigma, np.ndarray):
        return sigma
    if not sigma.loadings.any():
        return np.asarray(sigma.specific)
    count = len(sigma.specific)
    require(
        32 * count**2,
        None,
        f"sigma as a {count:,} × {count:,} matrix",
        "only the factor route can do without",
    )
    matrix = sigma.loadings @ sigma.loadings.T
    matrix[np.diag_indices_from(matrix)] += sigma.specific
    return matrix


def build_system(arrangement: Arrangement, noise: "Covariances") -> System:
    """The roots C of Σ and C_Q of the drift, block by block in the kernels' order."""
    blocks = arrangement.blocks
    count = len(arrangement.widths)
    sigma = sigma_matrix(noise)
    diagonal = (np.arange(count), _within(blocks))
    if sigma.ndim == 2 and len(blocks) > count:  # no equations are tied together
        sigma = sigma.diagonal()
    if sigma.ndim == 2:
        sigma_root = _roots_by_block(sigma, arrangement.order, blocks)
    else:
        sigma_root = np.zeros((count, arrangement.block_equations))
        sigma_root[diagonal] = np.sqrt(arrangement.equations(sigma))
    singular = not sigma_root[diagonal].all()
    equation = noise.state_equation
    root, spans = _coefficient_root(
        arrangement, equation.drift_blocks, equation.drift_full, equation.common_drift
    )
    root, spans = _without_zero_columns(root, spans, arrangement.offsets)
    return System(
        offsets=arrangement.offsets,
        equations=np.arange(count + 1),
        blocks=blocks,
        sigma_root=sigma_root,
        drift_root=root,
        drift_spans=spans,
        singular=singular,
        step=time_step(equation, arrangement.coefficient_order),
        sigma_roots=np.empty((0, 0, 0)),
    )


def reversed_system(system: System) -> System:
    """For the filter on reversed time, as `StateEquation.reversed`."""
    step = system.step
    if not len(step.transition):
        return system
    return system._replace(step=step._replace(backward=not step.backward))


def with_sigmas(system: System, sigmas: Floats | None) -> System:
    """The system for some periods, given the Σ of each if it moves."""
    if sigmas is None:
        return system
    roots = np.ascontiguousarray(upper_roots(sigmas))
    return system._replace(sigma_roots=roots, singular=not roots.diagonal(axis1=1, axis2=2).all())


class Start(NamedTuple):
    """A prior as a state: each regression's rows of L are left-aligned in `root`."""

    R: Floats
    z: Floats
    root: Floats

    def rows(self, low: int, high: int) -> "Start":
        return Start(self.R[low:high], self.z[low:high], self.root[low:high])


def build_start(arrangement: Arrangement, prior: "Prior | None") -> Start | None:
    if prior is None:
        return None
    root = _coefficient_root(arrangement, prior.blocks, prior.full, prior.common)[0]
    R = arrangement.coefficients(prior.rows(arrangement.user_offsets).T).T
    weights = np.ones(len(R))
    if prior.design is None:
        # Rows of unit noise, so that R takes on each coefficient's units.
        deviations = np.sqrt(np.einsum("ij,ij->i", root, root))
        weights /= np.where(deviations > 0, deviations, 1.0)
    return Start(
        R * weights[:, None], weights * arrangement.coefficients(prior.mean), root * weights[:, None]
    )


def starting_state(
    start: Start | None, offsets: Ints, columns: Ints, shape: tuple[int, int, int]
) -> SqrtState:
    """The rows of the regressions at `offsets`, whose own columns of L begin at `columns`."""
    state = empty_state(*shape)
    if start is not None:
        state.R[:] = start.R
        state.z[:] = start.z
        rows, within = np.nonzero(start.root)
        shifts = np.repeat(columns, offsets[1:] - offsets[:-1])
        state.L[rows, shifts[rows] + within] = start.root[rows, within]
    return state


def _within(offsets: Ints) -> Ints:
    """Each row's position in its own group."""
    if len(offsets) == 2:
        return np.arange(offsets[1])
    return np.arange(offsets[-1]) - offsets[:-1].repeat(offsets[1:] - offsets[:-1])


def _roots_by_block(matrix: Floats, order: Ints | None, bounds: Ints) -> Floats:
    """The roots of a block-diagonal matrix, each left-aligned in its rows."""
    if len(bounds) == 2:
        return np.ascontiguousarray(upper_roots(matrix[None])[0])
    order = np.arange(len(matrix)) if order is None else order
    blocks = np.zeros((len(matrix), np.diff(bounds).max()))
    for low, high in zip(bounds[:-1], bounds[1:], strict=True):
        blocks[low:high, : high - low] = matrix[np.ix_(order[low:high], order[low:high])]
    return block_roots(blocks, bounds)


def _coefficient_root(
    arrangement: Arrangement, blocks: Floats, full: Floats | None, common: Floats | None
) -> tuple[Floats, Ints]:
    """The root of a K × K covariance: each regression's rows left-aligned, and the columns they span."""
    offsets = arrangement.offsets
    order = arrangement.coefficient_order
    spans = np.empty((len(offsets) - 1, 2), np.int64)
    spans[:, 0] = offsets[:-1]
    spans[:, 1] = offsets[1:]
    if full is None and common is None:
        return block_roots(blocks if order is None else blocks[order], offsets), spans
    bounds = offsets[arrangement.blocks]
    if full is None:
        size = len(blocks)
        require(
            32 * size**2, None, f"a dense root for {size:,} coefficients", "let sigma be diagonal or factors"
        )
        root = block_diagonal(block_roots(blocks, offsets), offsets).toarray()
    else:
        root = _roots_by_block(full, order, bounds)
    if common is not None:  # all equations are then one block, in the user's order
        root = widened_root(root, common)
    members = np.diff(arrangement.blocks)
    spans[:, 1] = np.repeat(bounds[1:], members)
    # The root is upper triangular, so a regression's rows begin at its own columns. Shift them to the left.
    for i, skipped in enumerate(offsets[:-1] - np.repeat(bounds[:-1], members)):
        rows = root[offsets[i] : offsets[i + 1]]
        rows[:] = np.roll(rows, -skipped, axis=1)
    return root, spans


def _without_zero_columns(root: Floats, spans: Ints, offsets: Ints) -> tuple[Floats, Ints]:
    """Drop the columns of C_Q whose pivots are zero, so that a constant coefficient costs no drift."""
    kept = root[np.arange(len(root)), _within(offsets)] != 0
    if kept.all():
        return root, spans
    before = np.append(0, np.cumsum(kept))
    firsts = np.repeat(offsets[:-1], np.diff(offsets))
    rows, within = np.nonzero(root)
    packed = np.zeros_like(root)
    packed[rows, before[firsts[rows] + within] - before[firsts[rows]]] = root[rows, within]
    return packed, before[spans]
