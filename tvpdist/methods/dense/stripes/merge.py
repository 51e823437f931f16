"""The merge of two striped states: the workers' local QRs, the coordinator's coupled RQ, and its return.

The B rows go to the coordinator in batches of whole stripes, the lowest batch first. To a batch, the B
rows of higher stripes are just more rows to be reflected, and to have v_B substituted into. Columns
whose part of v_B stays free are `spare`: later batches absorb them, and L takes what is left. The
diagonal blocks of L fill in, and only the last batch makes them triangles again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.linalg.householder import reflect, rq_update, scratch_for
from tvpdist.methods.dense.coupled import find_free, move_columns, solve_pivots, substitute
from tvpdist.methods.dense.rows import INNOVATION, merge_rows
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.dense.stripes.panels import Panels
from tvpdist.methods.dense.stripes.tasks import NO_FLOOR, Reflectors, Sized, copied, factorise
from tvpdist.parallel.partition import spans

PANEL_WIDTH = 96


class Rows(NamedTuple):
    """A stripe's A rows or its B rows, whose z has the noise  old v + new v_new + spare v_spare.

    (old, new) is (L, L12) for the A rows, and (L21, L22) for the B rows.
    """

    #: The stripe's first row of the state, and its first B row.
    low: int
    new_low: int
    z: Floats
    old: Floats  # from the stripe's first column of L on
    new: Floats  # from its first B row's column, up to those of the batches that are done
    spare: Floats


@dataclass(frozen=True)
class Merging(Sized):
    """A stripe in the middle of a merge. What others need of it is dropped with the first reflectors."""

    R: Floats
    a: Rows
    panel_input: "PanelInput | None" = None
    #: Of the drift that came before, if that was part of the same task.
    reflectors: Reflectors | None = None


@dataclass(frozen=True)
class PanelInput(Sized):
    """What the coordinator needs of a stripe: its panels' diagonal blocks, and its B rows."""

    #: Each panel's rows in its own columns of L, and in those of its own B rows.
    blocks: list[tuple[Floats, Floats]]
    b: Rows
    innovations: np.ndarray


@dataclass(frozen=True)
class PanelReflectors(Sized):
    """The coordinator's answer for a batch of B rows that begins at row `first`."""

    first: int
    panels: Panels
    #: The batch's columns whose part of v_B stays free, and the reflectors that took them from its rows.
    free: Ints
    folding: Reflectors
    v_B: Floats


@dataclass(frozen=True)
class Incoming(Sized):
    """A stripe of the state to merge in. Called on the other's stripe, it does the local QRs in place."""

    new: SqrtState
    offsets: Ints
    new_offsets: Ints

    def __call__(self, stripe: SqrtState, reflectors: Reflectors | None = None) -> Merging:
        new = self.new
        offsets = self.offsets
        new_offsets = self.new_offsets
        R, z, L = stripe
        L22 = np.array(new.L, order="C")
        rows, width = L.shape
        count, new_width = L22.shape
        regressors = R.shape[1]
        L21 = np.empty((count, width))
        L12 = np.empty((rows, new_width))
        innovations = np.zeros(count, INNOVATION)
        merge_rows(
            R, z, L, offsets, new.R, new.z, new_offsets,
            L22, L21, L12, innovations, np.empty((count, 2 * regressors)), scratch_for(rows, regressors),
        )  # fmt: skip
        # Panels end with whole regressions, as evenly as they allow.
        even = np.linspace(offsets[0], offsets[-1], max(1, round(rows / PANEL_WIDTH)) + 1)
        ends = np.unique(np.searchsorted(offsets, even))
        low = int(offsets[0])
        new_low = int(new_offsets[0])
        panels = zip(_spans(offsets[ends] - low), _spans(new_offsets[ends] - new_low), strict=True)
        blocks = [(L[A_rows, A_rows].copy(), L12[A_rows, B_rows].copy()) for A_rows, B_rows in panels]
        a = Rows(low, new_low, z, L, L12, np.empty((rows, 0)))
        b = Rows(low, new_low, innovations["z"].copy(), L21, L22, np.empty((count, 0)))
        return Merging(R, a, PanelInput(blocks, b, innovations), reflectors)


def local_qr(stripe: SqrtState, incoming: Incoming) -> Merging:
    return incoming(copied(stripe))


def input_of(source: Merging | PanelInput) -> PanelInput:
    panel_input = source.panel_input if isinstance(source, Merging) else source
    assert panel_input is not None
    return panel_input


def coupled_rq(
    inputs: list[PanelInput], lower: list[Floats], blank: Flags | None, singular: bool
) -> tuple[PanelReflectors, list[Floats], np.ndarray, int]:
    """Factorise a batch, given the shares of its stripes and the `lower` stripes' diagonal blocks.

    Also returns the diagonal blocks that the next batch has below it, the B rows' innovations with their
    likelihood terms, and a row that is contradicted or -1.
    """
    batch = [panel_input.b for panel_input in inputs]
    places = _spans(np.cumsum([0, *(len(rows.z) for rows in batch)]))
    low = batch[0].low
    first = batch[0].new_low
    count = places[-1].stop
    width = batch[0].old.shape[1]
    L22 = np.zeros((count, count))
    scratch = scratch_for(width + count + batch[0].spare.shape[1])
    for rows, place in zip(batch, places, strict=True):
        L22[place, place.start :] = rows.new

    # The staircase: a panel meets only the B rows of its own and earlier regressions.
    blocks = [pair for panel_input in inputs for pair in panel_input.blocks]
    blocks += [(block, block[:, :0]) for block in lower]
    widths = [len(block) for block, _ in blocks]
    B_rows = [block_L12.shape[1] for _, block_L12 in blocks]
    panels = Panels.empty(np.cumsum([low, *widths]), np.cumsum(B_rows), repaired=first == 0)
    diagonals = []
    for (left, right, clearing, repair), (block, block_L12) in zip(panels, blocks, strict=True):
        met = len(clearing.tau)
        for rows, place in zip(batch, places, strict=True):
            if place.start < met:
                clearing.vectors[place] = rows.old[: met - place.start, left - rows.low : right - rows.low]
        rq_update(L22[:met, :met], clearing.vectors, *clearing, NO_FLOOR, scratch)
        diagonal = block.copy()
        L12 = np.zeros((len(block), met))
        L12[:, met - block_L12.shape[1] :] = block_L12
        reflect(*clearing, L12, diagonal, -1, scratch)
        if repair is None:
            diagonals.append(diagonal)
        else:
            rq_update(diagonal, diagonal, *repair.reflectors, NO_FLOOR, scratch)
            repair.triangle[:] = diagonal

    innovations = np.concatenate([panel_input.innovations for panel_input in inputs])
    if blank is not None:
        innovations["blank"] = blank[first : first + count]
    floor = np.empty(count)
    v_B = np.empty(count)
    free = np.empty(count, np.int64)
    free = free[: find_free(L22, innovations, singular, floor, free)]
    spare = _with_free(np.concatenate([rows.spare for rows in batch]), L22, free)
    folding = factorise(L22, spare, scratch, floor)
    # Lower batches have been substituted into the rows' z. The innovations keep the prediction errors.
    errors = innovations["z"].copy()
    innovations["z"] = np.concatenate([rows.z for rows in batch])
    broken = solve_pivots(L22, innovations, floor, v_B)
    innovations["z"] = errors
    return PanelReflectors(first, panels, free, folding, v_B), diagonals, innovations, broken


def apply_reflectors(stripe: Merging, reflected: PanelReflectors) -> Merging | SqrtState:
    """Apply a batch to the stripe. After the last batch the merge is done, unless columns are spare."""
    a, _ = _reflected(stripe.a, reflected, triangle=True)
    if reflected.first == 0 and not a.spare.shape[1]:
        return SqrtState(stripe.R, a.z, a.old)
    return Merging(stripe.R, a)


def update_input(source: Merging | PanelInput, reflected: PanelReflectors) -> PanelInput:
    """Apply a batch to the B rows of a higher stripe."""
    panel_input = input_of(source)
    b, L12 = _reflected(panel_input.b, reflected, triangle=False)
    innovations = panel_input.innovations.copy()
    innovations["magnitude"] += abs(L12) @ abs(reflected.v_B)
    return PanelInput(panel_input.blocks, b, innovations)


def _reflected(rows: Rows, reflected: PanelReflectors, triangle: bool) -> tuple[Rows, Floats]:
    """The rows after a batch, and their columns of it. A rows form a triangle; B rows lie above it all."""
    old = rows.old.copy()
    z = rows.z.copy()
    count = len(reflected.v_B)
    kept = min(max(reflected.first - rows.new_low, 0), rows.new.shape[1])
    L12 = np.zeros((len(z), count))
    L12[:, count - (rows.new.shape[1] - kept) :] = rows.new[:, kept:]
    scratch = scratch_for(old.shape[1] + reflected.folding.vectors.shape[1])
    for low, high, clearing, repair in reflected.panels:
        left = low - rows.low
        right = high - rows.low
        if left < 0:
            continue
        met = right if triangle else len(old)
        reflect(*clearing, L12[:met, : len(clearing.tau)], old[:met, left:right], -1, scratch)
        if repair is not None:
            reflect(*repair.reflectors, old[:left, left:right], old[:left, left:right], 0, scratch)
            if left < len(old):
                old[left:right, left:right] = repair.triangle
    spare = _with_free(rows.spare, L12, reflected.free)
    if spare.shape[1]:
        reflect(*reflected.folding, L12, spare, -1, scratch)
    substitute(L12, reflected.v_B, z)
    return rows._replace(z=z, old=old, new=rows.new[:, :kept].copy(), spare=spare), L12


def with_spare(stripe: Merging) -> tuple[SqrtState, Floats]:
    """The merged stripe and the columns that its L has yet to absorb, for `tasks.add_noise`."""
    return copied(SqrtState(stripe.R, stripe.a.z, stripe.a.old)), stripe.a.spare.copy()


def _with_free(spare: Floats, source: Floats, free: Ints) -> Floats:
    """The spare columns, and beside them the `free` ones, which are taken out of `source`."""
    columns = np.empty((len(spare), spare.shape[1] + len(free)))
    columns[:, : spare.shape[1]] = spare
    move_columns(source, free, columns[:, spare.shape[1] :])
    return columns


def _spans(bounds: Ints) -> list[slice]:
    return spans(bounds.tolist())
