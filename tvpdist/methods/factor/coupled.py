"""The one step that couples the regressions: estimating the factor scores f.

Given f, the regressions' standardised innovations v = Z f + (white noise) are independent. So all that
they say about f is in the *moments* (v, Z)ᵀ(v, Z), which add up over regressions and periods. Scores are
ordered by period and triangles are packed by columns, so a shorter sample's moments are a prefix.
"""

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, rq

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.methods.factor import maps as factor_maps
from tvpdist.methods.factor.buffers import Buffers
from tvpdist.methods.factor.near_exact import Pinned
from tvpdist.methods.factor.schedule import Leg, orders, packed_size


class Moments:
    """The sums over regressions for a round, as views of one vector.

    For each leg `triangles` has the moments of its periods up to `first`, then those of each later
    period. `local` has the likelihood terms that do not involve the data, for the later periods.
    """

    def __init__(self, legs: list[Leg], factors: int, values: Floats | None = None) -> None:
        self.legs, self.factors = legs, factors
        sizes = [packed_size(order) for order in orders(legs, factors)]
        steps = [leg.stop - leg.first for leg in legs]
        self.values = np.zeros(sum(sizes) + sum(steps)) if values is None else values
        views = iter(np.split(self.values, np.cumsum(sizes + steps)[:-1]))
        self.triangles = [[next(views) for _ in leg.ends] for leg in legs]
        self.local = [next(views) for _ in legs]


class Scores(NamedTuple):
    """f ~ N(mean, A⁻¹) given the data, where A = I + ZᵀZ = UᵀU."""

    mean: Floats
    #: U, or its inverse, packed.
    triangle: Floats
    inverted: bool
    #: The part of the log-likelihood that involves the data or A.
    llf: float

    def unpacked(self) -> Floats:
        return lapack.dtpttr(len(self.mean), self.triangle)[0]

    def whiten(self, responses: Floats, buffers: Buffers) -> Floats:
        """Overwrite responses to the scores with responses to independent unit errors: responses U⁻¹."""
        if not responses.size:
            return responses
        apply = blas.dtrmm if self.inverted else blas.dtrsm
        lower = buffers.take("square", len(self.mean), len(self.mean))
        factor_maps.unpack(np.require(self.triangle, requirements="W"), lower)
        return apply(1.0, lower.T, responses.T, trans_a=1, overwrite_b=1).T

    def discount(self, maps: Floats, loadings: Floats) -> Floats:
        """The values of the maps once the estimated common errors are taken out of y."""
        by_factor = self.mean.reshape(-1, max(loadings.shape[1], 1)).T[: loadings.shape[1]]
        values = np.empty(maps.shape[:2])
        factor_maps.discount(maps, loadings, np.array(by_factor, order="C"), values)
        return values

    def root(self) -> Floats:
        """U⁻¹."""
        return self.unpacked() if self.inverted else lapack.dtrtri(self.unpacked(), overwrite_c=1)[0]


def solve(
    moments: Moments, regressions: int, pins: Callable[[Leg], Iterable[Pinned]] | None = None
) -> list[list[Scores]]:
    """The scores at each end of each leg, from the moments and from the tight regressions' `pins`."""
    solved = []
    for leg, triangles in zip(moments.legs, moments.triangles, strict=True):
        total, along = np.zeros_like(triangles[-1]), []
        priors = repeat(None) if pins is None else pins(leg)
        for order, triangle, prior in zip(orders([leg], moments.factors), triangles, priors, strict=False):
            total[: len(triangle)] += triangle
            bordered = lapack.dtpttr(order, total[: len(triangle)])[0]
            if prior is None or order == 1:
                # Multiplying by a triangle is enough faster than solving with it to repay inverting it.
                along.append(_scores(bordered, inverted=regressions > order))
            else:
                along.append(_pinned_scores(bordered, prior))
        solved.append(along)
    return solved


def _scores(bordered: Floats, inverted: bool) -> Scores:
    squares, cross, information = bordered[0, 0], bordered[0, 1:], np.asfortranarray(bordered[1:, 1:])
    if not len(cross):
        return Scores(np.empty(0), np.empty(0), True, -0.5 * squares)
    information[np.diag_indices_from(information)] += 1.0
    root, failed = lapack.dpotrf(information, overwrite_a=1, clean=0)
    if failed or not np.isfinite(root[-1, -1] + squares):
        raise InputError(
            "the likelihood overflows: the data are too large for the noise that was given; "
            "check the units of y, x, sigma and drift"
        )
    white = blas.dtrsv(root, cross, trans=1)
    llf = -0.5 * (squares - np.square(white).sum()) - np.log(root.diagonal()).sum()
    mean = blas.dtrsv(root, white)
    if inverted:
        root = lapack.dtrtri(root, overwrite_c=1)[0]
    return Scores(mean, lapack.dtrttp(root)[0], inverted, llf)


def _pinned_scores(bordered: Floats, prior: Pinned) -> Scores:
    """Solve for u in f = mean + root u, whose rows are (v - Z mean, Z root)."""
    change = np.eye(len(bordered), order="F")
    change[1:, 0], change[1:, 1:] = -prior.mean, prior.root
    free = _scores(blas.dgemm(1.0, change, blas.dsymm(1.0, bordered, change), trans_a=1), inverted=True)
    root = rq(blas.dtrmm(1.0, free.unpacked(), prior.root, side=1), mode="r", check_finite=False)
    mean = prior.mean + blas.dgemv(1.0, prior.root, free.mean)
    return Scores(mean, lapack.dtrttp(root)[0], True, prior.llf + free.llf)


def llf_obs(moments: Moments, solved: list[list[Scores]]) -> Floats:
    """The log density of each of the round's rows, given the periods before it in its leg."""
    steps = zip(moments.local, solved, strict=True)
    return np.concatenate([local + np.diff([scores.llf for scores in along]) for local, along in steps])
