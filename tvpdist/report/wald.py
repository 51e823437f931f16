"""The Wald test of linear constraints on the coefficients of one period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.protocol import Posterior
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.constraints.reading import Request, read_constraints
from tvpdist.noise.state_equation import block_diagonal
from tvpdist.panel.layout import Layout, named
from tvpdist.run.finished import Run
from tvpdist.run.options import Settings

#: A combination whose standard error is below this share of its terms' is known exactly.
_EXACT = 1e-7


@dataclass(frozen=True, repr=False)
class WaldTest:
    """Under the null hypothesis the statistic is χ² with `df` degrees of freedom."""

    statistic: float
    #: The constraints that follow neither from the others nor from the model's own.
    df: int
    pvalue: float

    def __repr__(self) -> str:
        return f"<Wald test: χ²({self.df:,}) = {self.statistic:.4g}, p = {self.pvalue:.3g}>"


def wald_test(run: Run, stated: Any, position: int, settings: Settings) -> WaldTest:
    layout = run.panel.layout
    resources = settings.resources
    constraints = read_constraints(layout, [Request(layout, stated)])
    if constraints is None:
        raise InputError("there is nothing to test: the constraints hold whatever the coefficients are")
    what = f"testing {len(constraints):,} constraints at once"
    require(32 * len(constraints) ** 2, resources.memory, what, "test fewer")
    with resources.executor.checked(run.panel):
        return _tested(constraints, run.posterior(position, resources), layout)


def _tested(constraints: Constraints, posterior: Posterior, layout: Layout) -> WaldTest:
    """(R β - q)ᵀ (R P Rᵀ)⁺ (R β - q), from the roots of P."""
    R = constraints.matrix
    params, bse = posterior.estimates()
    involved = constraints.involved
    unknown = involved[np.isnan(params[involved])]
    if len(unknown):
        raise InputError(f"cannot test coefficients that are not identified: {named(layout, unknown, 3)}")

    # Each constraint is measured by the standard errors of its terms, so that units do not matter.
    sizes = abs(R) @ bse
    magnitudes = abs(R) @ abs(params) + abs(constraints.values)
    units = np.maximum(sizes, 1e-6 * magnitudes)
    units[units == 0.0] = 1.0
    gaps = (R @ params - constraints.values) / units
    R = sparse.diags_array(1.0 / units) @ R
    # P has a root of two parts: a block for each equation, and columns that all equations share.
    blocks, shared_root = posterior.root()
    specific = R @ block_diagonal(blocks, layout.offsets)
    shared = R @ shared_root
    variances, directions = np.linalg.eigh((specific @ specific.T).toarray() + shared @ shared.T)
    gaps = directions.T @ gaps
    free = variances > _EXACT**2 * max(variances[-1], 1.0)
    if abs(gaps[~free]).max(initial=0.0) > 1e3 * _EXACT:
        raise InputError(
            "the hypothesis contradicts what the model takes as known, through its constraints or a "
            "variance of zero; test it on a model without them"
        )
    if not free.any():
        raise InputError("the model imposes these constraints already; test them on the model without them")
    statistic = float((gaps[free] ** 2 / variances[free]).sum())
    df = int(free.sum())
    return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))
