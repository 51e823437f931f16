"""Regressions freed of their units: orthonormal regressors, and least-squares residuals of unit variance.

The diffuse likelihood changes only by a constant, so a search here finds the same maximum in any units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.parallel.partition import even_cuts, spans

# A remainder below this share of its column is rounding error.
_RANK_TOLERANCE = 1e-11
#: Residuals below this share of y are rounding error: the regressors fit exactly.
EXACT_FIT = 1e-13
#: The error variance of an exact fit, relative to the square of y's largest value.
EXACT_VARIANCE = 1e-16
#: An error variance of zero would make the data exact constraints, and later data could break them.
#: It is given as this share of the one-step variance.
ERROR_FLOOR = 1e-8
#: Observations beyond the rank that a regression needs before its drift is estimated.
LEAST_FREEDOM = 3
_PARTITION_VALUES = 1_000_000


class DensePrior(NamedTuple):
    """A prior with its whole covariance matrix, in the user's units."""

    mean: Floats
    cov: Floats


@dataclass(frozen=True)
class StandardForm:
    """n regressions of one width. Their data are unit · (y + z · fit), and their regressors z · root."""

    y: Floats  # (n, T), NaN where missing
    z: Floats  # (n, T, k): orthogonal columns of mean square 1, or 0 where a regressor adds nothing
    root: Floats  # (n, k, k), upper triangular
    fit: Floats  # (n, k)
    unit: Floats  # (n,)
    observed: Ints
    rank: Ints
    exact: Flags  # whether constant coefficients fit without error

    def __getitem__(self, chosen: slice | Ints) -> "StandardForm":
        return StandardForm(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def freedom(self) -> Ints:
        return self.observed - self.rank

    @property
    def exact_deviance(self) -> Floats:
        """The deviance of a fit without error or drift, whose variance is taken to be `EXACT_VARIANCE`."""
        return self.freedom * np.log(EXACT_VARIANCE) + self.rank * np.log(self.observed.clip(1))

    def llf(self, deviance: Floats | float, diffuse: bool = True) -> Floats:
        """The log-likelihood in the user's units, from the deviance in these."""
        pivots = self.root.diagonal(axis1=1, axis2=2)
        logs = np.log(np.where(pivots > 0, pivots / self.unit[:, None], 1.0)).sum(axis=1)
        llf = -0.5 * (deviance + self.observed * np.log(2 * np.pi * self.unit**2))
        # log|XᵀΩ⁻¹X| depends on the regressors' units. With a prior there is no such term.
        return llf - logs if diffuse else llf


def partitions(panel: Panel, least: int = 1) -> list[slice]:
    """Ranges of equations whose data are small enough to hold at once; at `least` so many, if possible."""
    count = len(panel.layout.widths)
    values = max(len(panel), 1) * (int(panel.layout.widths.max()) + 1)
    return spans(even_cuts(count, min(_PARTITION_VALUES // values, count // max(least, 1))))


def read_scaled(panel: Panel, scale: Floats | None) -> tuple[Floats, Floats]:
    """The data, divided by the errors' scale, so that their covariance is the same in every period."""
    y, x = panel.read()
    if scale is None:
        return y, x
    return y / scale, x / np.repeat(scale, panel.layout.widths, axis=1)


def batches_of(layout: Layout) -> list[tuple[Ints, Ints]]:
    """The batches: for each width, its n equations and their (n, k) columns."""
    groups = [np.flatnonzero(layout.widths == k) for k in np.unique(layout.widths)]
    return [(group, layout.offsets[group, None] + np.arange(layout.widths[group[0]])) for group in groups]


def square_blocks(rows: Floats, layout: Layout) -> Floats | list[Floats]:
    """Views of each equation's square block."""
    if (layout.widths == rows.shape[1]).all():
        return rows.reshape(-1, rows.shape[1], rows.shape[1])
    return [block[:, : len(block)] for block in np.split(rows, layout.offsets[1:-1])]


def standard_batches(y: Floats, x: Floats, layout: Layout) -> Iterator[tuple[Ints, Ints, StandardForm]]:
    """For each width in flat data: its equations, their (n, k) columns, and their standard form."""
    for equations, columns in batches_of(layout):
        yield equations, columns, standardised(y.T[equations], x.T[columns])


def standardised(y: Floats, x: Floats) -> StandardForm:
    """From y (n, T) and x (n, k, T), by a QR factorisation of [x y]: Gram-Schmidt, done twice."""
    count, k, _ = x.shape
    seen = ~np.isnan(y)
    observed = seen.sum(axis=1)
    columns = np.where(seen[:, None], np.concatenate([x, y[:, None]], axis=1), 0.0)
    peaks = abs(columns).max(axis=2, initial=0.0)
    peaks[peaks == 0] = 1.0
    columns /= peaks[:, :, None]
    norms = np.linalg.norm(columns, axis=2)
    root = np.zeros((count, k + 1, k + 1))
    for j in range(k + 1):
        column = columns[:, j]
        earlier = columns[:, :j]
        for _ in range(2):
            weights = np.einsum("njt,nt->nj", earlier, column)
            column -= np.einsum("nj,njt->nt", weights, earlier)
            root[:, :j, j] += weights
        length = np.linalg.norm(column, axis=1)
        kept = length > (_RANK_TOLERANCE if j < k else EXACT_FIT) * norms[:, j]
        root[:, j, j] = length * kept
        column *= (kept / np.where(kept, length, 1.0))[:, None]
    size = np.sqrt(np.maximum(observed, 1))
    root *= peaks[:, None, :] / size[:, None, None]
    columns *= size[:, None, None]
    exact = root[:, k, k] == 0
    unit = np.where(exact, peaks[:, k], root[:, k, k])
    return StandardForm(
        y=np.where(seen, columns[:, k], np.nan),
        z=np.ascontiguousarray(columns[:, :k].mT),
        root=root[:, :k, :k],
        fit=root[:, :k, k] / unit[:, None],
        unit=unit,
        observed=observed,
        rank=np.count_nonzero(root.diagonal(axis1=1, axis2=2)[:, :k], axis=1),
        exact=exact,
    )
