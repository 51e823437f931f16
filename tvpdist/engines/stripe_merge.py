"""The merge of two striped states: the workers' local QRs, the coordinator's coupled RQ, and its return.

The B rows go to the coordinator in batches of whole stripes, the lowest batch first. To a batch, the B
rows of higher stripes are just more rows to be reflected, and to have v_B substituted into. Columns
whose part of v_B stays free are `spare`: later batches absorb them, and L takes what is left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.engines.stripe_tasks import Reflectors, Sized, copied, factorise
from tvpdist.kernels.coupled import find_free, move_columns, solve_pivots, substitute
from tvpdist.kernels.householder import reflect, scratch_for
from tvpdist.kernels.operations import Evidence
from tvpdist.kernels.rows import NOTE, merge_rows

PANEL_WIDTH = 64


class Rows(NamedTuple):
    """target = (old noise) v + (new noise) v_new + spare v_spare, for a stripe's A rows or its B rows."""

    target: Floats
    old: Floats  # from the stripe's first column of L on
    new: Floats  # from its first B row's column, up to those of the batches that are done
    spare: Floats


@dataclass(frozen=True)
class Merging(Sized):
    """A stripe in the middle of a merge. Its B rows are gone once their batch is done."""

    design: Floats
    #: The stripe's first row of the state, and its first B row.
    low: int
    new_low: int
    #: The rows at which its panels begin and end, and the B rows at which they do.
    panels: Ints
    new_panels: Ints
    a: Rows
    b: Rows | None
    notes: np.ndarray


@dataclass(frozen=True)
class Share(Sized):
    """What the coordinator needs of a stripe: its panels' diagonal blocks, and its B rows if in the batch."""

    diagonals: list[Floats]
    couplings: list[Floats]
    b: Rows | None
    notes: np.ndarray


class Panel(NamedTuple):
    low: int
    clearing: Reflectors  # take the panel's columns out of the B rows
    repair: Reflectors  # make its diagonal block a triangle again
    diagonal: Floats


@dataclass(frozen=True)
class Verdict(Sized):
    """The coordinator's answer for the B rows first:last, with the reflectors of some panels."""

    first: int
    last: int
    panels: list[Panel]


@dataclass(frozen=True)
class Solution(Sized):
    free: Ints
    folding: Reflectors
    values: Floats


def local_qr(stripe: Evidence, new: Evidence, offsets: Ints, new_offsets: Ints) -> Merging:
    (design, target, factor), pivots = copied(stripe), np.array(new.factor, order="C")
    (rows, width), (count, new_width), regressors = factor.shape, pivots.shape, design.shape[1]
    below, coupling, notes = np.empty((count, width)), np.empty((rows, new_width)), np.zeros(count, NOTE)
    merge_rows(
        design, target, factor, offsets, new.design, new.target, new_offsets,
        pivots, below, coupling, notes, np.empty((count, 2 * regressors)), np.empty(6 * regressors),
    )  # fmt: skip
    # Panels end with whole regressions, as evenly as they allow.
    even = np.linspace(offsets[0], offsets[-1], max(1, round(rows / PANEL_WIDTH)) + 1)
    ends = np.unique(np.searchsorted(offsets, even))
    a = Rows(target, factor, coupling, np.empty((rows, 0)))
    b = Rows(notes["target"].copy(), below, pivots, np.empty((count, 0)))
    lows = int(offsets[0]), int(new_offsets[0])
    return Merging(design, *lows, offsets[ends] - lows[0], new_offsets[ends] - lows[1], a, b, notes)


def share(stripe: Merging) -> Share:
    rows, news = _slices(stripe.panels), _slices(stripe.new_panels)
    diagonals = [stripe.a.old[own, own].copy() for own in rows]
    couplings = [stripe.a.new[own, new].copy() for own, new in zip(rows, news, strict=True)]
    return Share(diagonals, couplings, stripe.b, stripe.notes)


class Batch:
    """The coupled RQ of a batch of B rows, given the shares of its stripes and of all below them."""

    def __init__(self, shares: list[Share], low: int, first: int) -> None:
        self.shares, self.low, self.first = shares, low, first
        self.rows = [share.b for share in shares if share.b is not None]
        self.bounds = np.cumsum([0, *(len(rows.target) for rows in self.rows)])
        self.count = int(self.bounds[-1])
        self.pivots = np.zeros((self.count, self.count))
        for rows, own in zip(self.rows, _slices(self.bounds), strict=True):
            self.pivots[own, own.start :] = rows.new
        self.scratch = scratch_for(self.rows[0].old.shape[1] + self.count + self.rows[0].spare.shape[1])
        self._end = low + self.rows[0].old.shape[1]
        self._met = 0

    def clear(self, stripes: range) -> Verdict:
        """Go on down the staircase: a panel meets only the B rows of its own and earlier regressions."""
        panels = []
        for share in (self.shares[n] for n in stripes):
            for diagonal, own_coupling in zip(share.diagonals, share.couplings, strict=True):
                width, earlier = len(diagonal), self._met
                self._met = met = earlier + own_coupling.shape[1]
                vectors, left = np.empty((met, width)), self.low - self._end
                for rows, own in zip(self.rows, _slices(self.bounds), strict=True):
                    if own.start < met:
                        vectors[own] = rows.old[: met - own.start, left : left + width or None]
                clearing = factorise(self.pivots[:met, :met], vectors, self.scratch)
                diagonal, coupling = diagonal.copy(), np.zeros((width, met))
                coupling[:, earlier:] = own_coupling
                reflect(*clearing, coupling, diagonal, -1, self.scratch)
                panels.append(
                    Panel(self.low, clearing, factorise(diagonal, diagonal, self.scratch), diagonal)
                )
                self.low += width
        return Verdict(self.first, self.first + self.count, panels)

    def solve(self, blank: np.ndarray | None, singular: bool) -> tuple[Solution, np.ndarray, int]:
        """Returns v_B, the rows' notes with their likelihood terms, and a row that is contradicted or -1."""
        notes = np.concatenate([share.notes for share in self.shares[: len(self.rows)]])
        if blank is not None:
            notes["blank"] = blank[self.first : self.first + self.count]
        floor, values, free = np.empty(self.count), np.empty(self.count), np.empty(self.count, np.int64)
        free = free[: find_free(self.pivots, notes, singular, floor, free)]
        columns = _with_free(np.concatenate([rows.spare for rows in self.rows]), self.pivots, free)
        folding = factorise(self.pivots, columns, self.scratch, floor)
        errors, notes["target"] = notes["target"].copy(), np.concatenate([rows.target for rows in self.rows])
        broken = solve_pivots(self.pivots, notes, floor, values)
        notes["target"] = errors
        return Solution(free, folding, values), notes, broken


class Clearing(NamedTuple):
    """A stripe's rows while a batch is applied, each set with its columns of that batch."""

    stripe: Merging
    parts: list[tuple[Rows, Floats]]


def clear(stripe: Merging | Clearing, verdict: Verdict, solution: Solution | None) -> Merging | Clearing:
    """Apply the coordinator's reflectors; and with the batch's last verdict, its solution."""
    if isinstance(stripe, Merging):
        stays = stripe.b is not None and stripe.new_low < verdict.first
        sets = [stripe.a, stripe.b] if stays and stripe.b is not None else [stripe.a]
        parts = [_detached(rows, stripe.new_low, verdict) for rows in sets]
        nothing = np.empty((0, 0))
        stripe = _with_rows(stripe, [Rows(nothing, nothing, nothing, nothing)], stripe.notes)
    else:
        stripe, parts = stripe.stripe, [(r._replace(old=r.old.copy()), c.copy()) for r, c in stripe.parts]
    spare = 0 if solution is None else solution.folding.vectors.shape[1]
    scratch = scratch_for(max([spare, *(len(panel.diagonal) for panel in verdict.panels)]))
    for low, clearing, repair, diagonal in verdict.panels:
        left, right = low - stripe.low, low - stripe.low + len(diagonal)
        if left < 0:
            continue
        for number, (rows, coupling) in enumerate(parts):
            # The A rows form a triangle, which ends with the panel's own; the B rows are all above it.
            met, above = (right, left) if number == 0 else (len(coupling), len(coupling))
            reflect(*clearing, coupling[:met, : len(clearing.tau)], rows.old[:met, left:right], -1, scratch)
            reflect(*repair, rows.old[:above, left:right], rows.old[:above, left:right], 0, scratch)
            if above < len(coupling):
                rows.old[left:right, left:right] = diagonal
    if solution is None:
        return Clearing(stripe, parts)
    settled, notes = [], stripe.notes.copy()
    for rows, coupling in parts:
        target, columns = rows.target.copy(), _with_free(rows.spare, coupling, solution.free)
        reflect(*solution.folding, coupling, columns, -1, scratch)
        substitute(coupling, solution.values, target)
        settled.append(rows._replace(target=target, spare=columns))
    if len(parts) > 1:
        notes["magnitude"] += abs(parts[1][1]) @ abs(solution.values)
    return _with_rows(stripe, settled, notes)


def merged(stripe: Merging) -> Evidence:
    return Evidence(stripe.design, stripe.a.target, stripe.a.old)


def with_spare(stripe: Merging) -> tuple[Evidence, Floats]:
    return copied(merged(stripe)), stripe.a.spare.copy()


def _detached(rows: Rows, new_low: int, verdict: Verdict) -> tuple[Rows, Floats]:
    """A copy of the rows without the batch's columns, and those columns."""
    kept = min(max(verdict.first - new_low, 0), rows.new.shape[1])
    columns = np.zeros((len(rows.target), verdict.last - verdict.first))
    columns[:, columns.shape[1] - (rows.new.shape[1] - kept) :] = rows.new[:, kept:]
    return Rows(rows.target, rows.old.copy(), rows.new[:, :kept].copy(), rows.spare), columns


def _with_rows(stripe: Merging, sets: list[Rows], notes: np.ndarray) -> Merging:
    b = sets[1] if len(sets) > 1 else None
    return Merging(
        stripe.design, stripe.low, stripe.new_low, stripe.panels, stripe.new_panels, sets[0], b, notes
    )


def _with_free(spare: Floats, source: Floats, free: Ints) -> Floats:
    """The spare columns, and beside them the `free` ones, which are taken out of `source`."""
    columns = np.empty((len(spare), spare.shape[1] + len(free)))
    columns[:, : spare.shape[1]] = spare
    move_columns(source, free, columns[:, spare.shape[1] :])
    return columns


def _slices(bounds: Ints) -> list[slice]:
    return [slice(low, high) for low, high in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True)]
