"""A start that carries the constraints. The steps then keep them, and no method needs to know of them."""

from dataclasses import replace

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.noise.constraints.conditioning import conditioned
from tvpdist.noise.constraints.elimination import Constraints, eliminated
from tvpdist.noise.prior import Prior


def constrained_start(prior: Prior | None, constraints: Constraints, offsets: Ints) -> Prior | None:
    """None if no start can carry them: a state has no row that holds two regressions' coefficients."""
    prior = prior or Prior.blank(offsets)
    involved = constraints.involved
    diffuse = np.zeros(constraints.size, bool) if prior.diffuse is None else prior.diffuse
    if prior.design is None and not diffuse[involved].any():
        normal = conditioned(constraints, offsets, prior.mean, prior.blocks, prior.full, prior.common)
        return replace(prior, mean=normal.mean, blocks=normal.blocks, full=None, common=normal.common)
    equation = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    within = equation[constraints.dependent[constraints.rows]] == equation[constraints.columns]
    if not (within.all() and diffuse[involved].all()):
        return None

    # Each constraint becomes a row of the start that has no noise. Such rows must form a triangle.
    triangular = eliminated(constraints.each(), constraints.size, leftmost=True)
    pivots = triangular.dependent
    entries = triangular.matrix.tocoo()
    design = prior.rows(offsets)
    design[pivots[entries.row], entries.col - offsets[equation[entries.col]]] = entries.data
    diffuse = diffuse.copy()
    diffuse[pivots] = False
    return replace(prior, mean=prior.mean + triangular.origin, diffuse=diffuse, design=design)
