"""The merge of two striped states: the workers' local QRs, the coordinator's coupled RQ, and its return.

The B rows go to the coordinator in batches of whole stripes, the lowest batch first. To a batch, the B
rows of higher stripes are just more rows to be reflected, and to have v_B substituted into. Columns
whose part of v_B stays free are `spare`: later batches absorb them, and L takes what is left. The
diagonal blocks of L fill in, and only the last batch makes them triangles again.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.engines.panels import Panels
from tvpdist.engines.stripe_tasks import NO_FLOOR, Reflectors, Sized, copied, factorise
from tvpdist.kernels.coupled import find_free, move_columns, solve_pivots, substitute
from tvpdist.kernels.householder import absorb, reflect, scratch_for
from tvpdist.kernels.operations import Evidence
from tvpdist.kernels.rows import NOTE, merge_rows

PANEL_WIDTH = 96


class Rows(NamedTuple):
    """target = (old noise) v + (new noise) v_new + spare v_spare, for a stripe's A rows or its B rows."""

    #: The stripe's first row of the state, and its first B row.
    low: int
    new_low: int
    target: Floats
    old: Floats  # from the stripe's first column of L on
    new: Floats  # from its first B row's column, up to those of the batches that are done
    spare: Floats


@dataclass(frozen=True)
class Merging(Sized):
    """A stripe in the middle of a merge. What others need of it is dropped at the first verdict."""

    design: Floats
    a: Rows
    share: "Share | None" = None
    #: Of the drift that came before, if that was part of the same task.
    reflectors: Reflectors | None = None


@dataclass(frozen=True)
class Share(Sized):
    """What the coordinator needs of a stripe: its panels' diagonal blocks, and its B rows."""

    #: Each panel's rows in its own columns of L, and in those of its own B rows.
    blocks: list[tuple[Floats, Floats]]
    b: Rows
    notes: np.ndarray


@dataclass(frozen=True)
class Verdict(Sized):
    """The coordinator's answer for a batch of B rows that begins at row `first`."""

    first: int
    panels: Panels
    #: The batch's columns whose part of v_B stays free, and the reflectors that took them from its rows.
    free: Ints
    folding: Reflectors
    solution: Floats


@dataclass(frozen=True)
class Arrival(Sized):
    """A stripe of the state to merge in. Called on the other's stripe, it does the local QRs in place."""

    new: Evidence
    offsets: Ints
    new_offsets: Ints

    def __call__(self, stripe: Evidence, reflectors: Reflectors | None = None) -> Merging:
        new, offsets, new_offsets = self.new, self.offsets, self.new_offsets
        (design, target, factor), pivots = stripe, np.array(new.factor, order="C")
        (rows, width), (count, new_width), regressors = factor.shape, pivots.shape, design.shape[1]
        below, coupling, notes = np.empty((count, width)), np.empty((rows, new_width)), np.zeros(count, NOTE)
        merge_rows(
            design, target, factor, offsets, new.design, new.target, new_offsets,
            pivots, below, coupling, notes, np.empty((count, 2 * regressors)), np.empty(6 * regressors),
        )  # fmt: skip
        # Panels end with whole regressions, as evenly as they allow.
        even = np.linspace(offsets[0], offsets[-1], max(1, round(rows / PANEL_WIDTH)) + 1)
        ends = np.unique(np.searchsorted(offsets, even))
        lows = int(offsets[0]), int(new_offsets[0])
        panels = zip(_slices(offsets[ends] - lows[0]), _slices(new_offsets[ends] - lows[1]), strict=True)
        blocks = [(factor[own, own].copy(), coupling[own, new_own].copy()) for own, new_own in panels]
        a = Rows(*lows, target, factor, coupling, np.empty((rows, 0)))
        b = Rows(*lows, notes["target"].copy(), below, pivots, np.empty((count, 0)))
        return Merging(design, a, Share(blocks, b, notes), reflectors)


def local_qr(stripe: Evidence, arrival: Arrival) -> Merging:
    return arrival(copied(stripe))


def share_of(source: Merging | Share) -> Share:
    share = source.share if isinstance(source, Merging) else source
    assert share is not None
    return share


def coupled_rq(
    shares: list[Share], lower: list[Floats], blank: Flags | None, singular: bool
) -> tuple[Verdict, list[Floats], np.ndarray, int]:
    """Factorise a batch, given the shares of its stripes and the `lower` stripes' diagonal blocks.

    Also returns the diagonal blocks that the next batch has below it, the B rows' notes with their
    likelihood terms, and a row that is contradicted or -1.
    """
    batch = [share.b for share in shares]
    places = _slices(np.cumsum([0, *(len(rows.target) for rows in batch)]))
    low, first, count, width = batch[0].low, batch[0].new_low, places[-1].stop, batch[0].old.shape[1]
    pivots, scratch = np.zeros((count, count)), scratch_for(width + count + batch[0].spare.shape[1])
    for rows, own in zip(batch, places, strict=True):
        pivots[own, own.start :] = rows.new

    # The staircase: a panel meets only the B rows of its own and earlier regressions.
    blocks = [pair for share in shares for pair in share.blocks] + [(block, block[:, :0]) for block in lower]
    widths, own_rows = zip(*(own_coupling.shape for _, own_coupling in blocks), strict=True)
    panels = Panels.empty(np.cumsum([low, *widths]), np.cumsum(own_rows), repaired=first == 0)
    diagonals = []
    for (left, right, clearing, repair), (block, own_coupling) in zip(panels, blocks, strict=True):
        met = len(clearing.tau)
        for rows, own in zip(batch, places, strict=True):
            if own.start < met:
                clearing.vectors[own] = rows.old[: met - own.start, left - rows.low : right - rows.low]
        absorb(pivots[:met, :met], clearing.vectors, *clearing, NO_FLOOR, scratch)
        diagonal, coupling = block.copy(), np.zeros((len(block), met))
        coupling[:, met - own_coupling.shape[1] :] = own_coupling
        reflect(*clearing, coupling, diagonal, -1, scratch)
        if repair is None:
            diagonals.append(diagonal)
        else:
            absorb(diagonal, diagonal, *repair.reflectors, NO_FLOOR, scratch)
            repair.triangle[:] = diagonal

    notes = np.concatenate([share.notes for share in shares])
    if blank is not None:
        notes["blank"] = blank[first : first + count]
    floor, solution, free = np.empty(count), np.empty(count), np.empty(count, np.int64)
    free = free[: find_free(pivots, notes, singular, floor, free)]
    spare = _with_free(np.concatenate([rows.spare for rows in batch]), pivots, free)
    folding = factorise(pivots, spare, scratch, floor)
    # Lower batches have been substituted into the targets; the notes keep the prediction errors.
    errors, notes["target"] = notes["target"].copy(), np.concatenate([rows.target for rows in batch])
    broken = solve_pivots(pivots, notes, floor, solution)
    notes["target"] = errors
    return Verdict(first, panels, free, folding, solution), diagonals, notes, broken


def take_verdict(stripe: Merging, verdict: Verdict) -> Merging | Evidence:
    """Apply a batch to the stripe. After the last batch the merge is done, unless columns are spare."""
    a = _reflected(stripe.a, verdict, triangle=True)[0]
    if verdict.first == 0 and not a.spare.shape[1]:
        return Evidence(stripe.design, a.target, a.old)
    return Merging(stripe.design, a)


def amend_share(source: Merging | Share, verdict: Verdict) -> Share:
    """Apply a batch to the B rows of a higher stripe."""
    share = share_of(source)
    (b, coupling), notes = _reflected(share.b, verdict, triangle=False), share.notes.copy()
    notes["magnitude"] += abs(coupling) @ abs(verdict.solution)
    return Share(share.blocks, b, notes)


def _reflected(rows: Rows, verdict: Verdict, triangle: bool) -> tuple[Rows, Floats]:
    """The rows after a batch, and their columns of it. A rows form a triangle; B rows lie above it all."""
    old, target, count = rows.old.copy(), rows.target.copy(), len(verdict.solution)
    kept = min(max(verdict.first - rows.new_low, 0), rows.new.shape[1])
    coupling = np.zeros((len(target), count))
    coupling[:, count - (rows.new.shape[1] - kept) :] = rows.new[:, kept:]
    scratch = scratch_for(old.shape[1] + verdict.folding.vectors.shape[1])
    for low, high, clearing, repair in verdict.panels:
        left, right = low - rows.low, high - rows.low
        if left < 0:
            continue
        met = right if triangle else len(old)
        reflect(*clearing, coupling[:met, : len(clearing.tau)], old[:met, left:right], -1, scratch)
        if repair is not None:
            reflect(*repair.reflectors, old[:left, left:right], old[:left, left:right], 0, scratch)
            if left < len(old):
                old[left:right, left:right] = repair.triangle
    spare = _with_free(rows.spare, coupling, verdict.free)
    if spare.shape[1]:
        reflect(*verdict.folding, coupling, spare, -1, scratch)
    substitute(coupling, verdict.solution, target)
    return rows._replace(target=target, old=old, new=rows.new[:, :kept].copy(), spare=spare), coupling


def with_spare(stripe: Merging) -> tuple[Evidence, Floats]:
    return copied(Evidence(stripe.design, stripe.a.target, stripe.a.old)), stripe.a.spare.copy()


def _with_free(spare: Floats, source: Floats, free: Ints) -> Floats:
    """The spare columns, and beside them the `free` ones, which are taken out of `source`."""
    columns = np.empty((len(spare), spare.shape[1] + len(free)))
    columns[:, : spare.shape[1]] = spare
    move_columns(source, free, columns[:, spare.shape[1] :])
    return columns


def _slices(bounds: Ints) -> list[slice]:
    return [slice(low, high) for low, high in pairwise(bounds.tolist())]
