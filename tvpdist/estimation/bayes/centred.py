"""Regressions freed of units and origins: y and each regressor are centred, given an intercept, and scaled.

Unlike the orthonormal form of `estimation.standard`, this keeps each coefficient's identity, so that
coefficients of one name can be compared across equations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.errors import InputError
from tvpdist.estimation.bayes.robust import fenced, sticky
from tvpdist.estimation.kernels.records import Regressions
from tvpdist.estimation.roles import Roles, user_covariance, user_rows, with_deviations
from tvpdist.estimation.standard import batches_of
from tvpdist.estimation.terms import Terms
from tvpdist.noise.outliers import SeriesKind
from tvpdist.panel.layout import Layout, as_label

#: A column that varies by less than this share of its size is constant.
_CONSTANT = 1e-12
#: Beyond this many deviations from zero, rounding spoils the covariances of the user's coefficients.
_FARTHEST = 1e7
#: Fewer observations than this give no usable deviations, so typical ones stand in.
_FEWEST_OBSERVATIONS = 4


class Units(NamedTuple):
    """z = (x - centre) / size for K regressors, and likewise for G responses."""

    centre: Floats
    size: Floats


@dataclass(frozen=True)
class Batch:
    """The n regressions of one width."""

    equations: Ints
    columns: Ints  # (n, k)
    data: Regressions
    #: (n, k, k): z = x · basis, so the user's coefficients are basis · b, but for y's own units.
    basis: Floats
    #: (n, k, k): how independent steps of drift move the user's coefficients.
    user_steps: Floats
    #: The same for those of z; (n, 0, 0) for the identity.
    steps: Floats


class Centred:
    """Some equations of a panel, in standard units."""

    def __init__(
        self, layout: Layout, y: Floats, x: Floats, scale: Floats | None, robust: bool = False
    ) -> None:
        """If `robust`, far values have little say in the units, and the series' kinds are told apart."""
        self.layout = layout
        self.periods = len(y)
        self.owners = np.repeat(np.arange(len(layout.widths)), layout.widths)
        self.seen = ~np.isnan(y)
        self.observed = self.seen.sum(axis=0)
        self.short = self.observed < _FEWEST_OBSERVATIONS
        self.roles = roles = Roles.of(layout)
        x = with_deviations(x, layout)
        self._y = y
        self._x = x
        #: These keep their origin, so that centring leaves their drift and transition as they are.
        self.uncentred = roles.slope | roles.deviation | (roles.season >= 0)
        present = self.seen[:, self.owners]
        mean, deviation = _moments(fenced(x, present) if robust else x, present)
        #: (K,): which coefficients are intercepts.
        self.intercept = self._intercepts(x, mean, deviation)
        mean[self.intercept & ~present.any(axis=0)] = 1.0
        #: (G,): only an equation with an intercept can be centred.
        self.centring = np.add.reduceat(self.intercept, layout.offsets[:-1]) > 0
        self.x_units = _units(mean, deviation, self.centring[self.owners] & ~self.intercept & ~self.uncentred)
        self.x_units.size[self.intercept] = mean[self.intercept]
        # A season's waves have one size, and the trend's slope that of the regressor t.
        self.x_units.size[roles.season >= 0] = np.sqrt(0.5)
        self.x_units.size[roles.slope] = abs(mean[roles.level]) * max(self.periods, 4) / np.sqrt(12)
        y_mean, y_deviation = _moments(fenced(y, self.seen) if robust else y, self.seen)
        self.y_units = _units(y_mean, y_deviation, self.centring)

        self.kinds = np.full(len(self.observed), SeriesKind.ORDINARY)
        if robust:
            self.kinds[sticky(y)] = SeriesKind.STICKY
            self.kinds[self.y_units.size == 0] = SeriesKind.CONSTANT
            self.kinds[self.short] = SeriesKind.ABSENT
        #: Whether the sample can show a coefficient at all.
        self.visible: Flags = (self.x_units.size != 0) & (self.observed > 0)[self.owners]
        #: (G,): the typical square of a known scale.
        self.scaling = np.ones(len(self.observed))
        #: (G, T): each period's square of it, relative to that.
        self.known = np.ones(y.T.shape)
        if scale is not None:
            self.scaling = np.exp(2 * np.log(scale).mean(axis=0))
            self.known = np.ascontiguousarray((scale**2 / self.scaling).T)
        self.batches: list[Batch] = []

    def _intercepts(self, x: Floats, mean: Floats, deviation: Floats) -> Flags:
        """Each equation's first column that is constant and not zero.

        One or two observations cannot tell a constant from a regressor, so there it must be 1.
        """
        constant = (deviation == 0) & (mean != 0)
        ones = (np.isnan(x) | (x == 1)).all(axis=0)
        candidates = np.where(self.observed[self.owners] < 3, ones, constant)
        return _first_of_each(candidates & ~self.uncentred, self.layout)

    def standardise(self, x_typical: Units, y_typical: Units, drifting: Flags) -> None:
        """Form the batches. Where an equation's own data give no unit, it takes the typical one."""
        x_units = self.x_units
        y_units = self.y_units
        borrowing = (self.short[self.owners] | (x_units.size == 0)) & ~self.intercept
        x_units.size[borrowing] = x_typical.size[borrowing]
        flat = (y_units.size == 0) & (y_units.centre != 0)
        y_units.size[:] = np.where(self.short | (y_units.size == 0), y_typical.size, y_units.size)
        y_units.size[flat & ~self.short] = abs(y_units.centre[flat & ~self.short])
        unseen = (self.observed == 0) & self.centring
        y_units.centre[unseen] = y_typical.centre[unseen]
        unseen = unseen[self.owners] & ~self.intercept & ~self.uncentred
        x_units.centre[unseen] = x_typical.centre[unseen]

        distant = self.visible & (abs(x_units.centre) > _FARTHEST * abs(x_units.size))
        if distant.any():
            equation, name = self.layout.columns[distant.argmax()]
            raise InputError(
                f"regressor {as_label(name)!r} of equation {as_label(equation)!r} varies by less than "
                f"{1 / _FARTHEST:g} of its mean, too little to tell it from the intercept; subtract its mean"
            )
        y = (self._y - y_units.centre) / y_units.size
        z = np.where(self.seen[:, self.owners], (self._x - x_units.centre) / x_units.size, 0.0)
        z[:, ~self.visible] = 0.0
        for equations, columns in batches_of(self.layout):
            arrays = y.T[equations], z.T[columns].mT, self.known[equations]
            data = Regressions(*map(np.ascontiguousarray, arrays))
            self.batches.append(Batch(equations, columns, data, *self._bases(columns, drifting)))
        del self._y, self._x

    def _bases(self, columns: Ints, drifting: Flags) -> tuple[Floats, Floats, Floats]:
        """The `basis`, `user_steps` and `steps` of a batch.

        A slope drifts about its regressor's mean, unless that would move an intercept that is held.
        """
        centre, size = (part[columns] for part in self.x_units)
        intercept = self.intercept[columns]
        identity = np.eye(columns.shape[1])
        basis = (identity - (intercept / size)[:, :, None] * centre[:, None, :]) / size[:, None, :]
        held = (intercept & ~drifting[columns]).sum(axis=1)[:, None, None] > 0
        if not held.any():
            return basis, basis, np.empty((len(columns), 0, 0))
        length = np.hypot(centre, size)[:, None, :]
        sheared = (identity * size[:, None, :] + intercept[:, :, None] * centre[:, None, :]) / length
        return basis, np.where(held, identity / length, basis), np.where(held, sheared, identity)

    @property
    def coefficient_units(self) -> Units:
        """Of the slopes in the user's units, and of the intercept as y's level at the regressors' means."""
        centre, size = (part[self.owners] for part in self.y_units)
        return Units(centre * self.intercept, size / np.where(self.intercept, 1.0, self.x_units.size))

    def user_mean(self, mean: Floats) -> Floats:
        """The user's K coefficients, from those in standard units."""
        centre, size = (part[self.owners] for part in self.y_units)
        result = np.empty(len(mean))
        for batch in self.batches:
            result[batch.columns] = np.einsum("nij,nj->ni", batch.basis, mean[batch.columns])
        return user_rows(size * result + centre * self.intercept / self.x_units.size, self.layout)

    def terms(self, start: Floats, steps: Floats, visible_steps: Floats, pooled: Flags) -> Terms:
        """From the variances of the start and of the steps in standard units."""
        terms = Terms(*np.zeros((len(Terms._fields), len(start))))
        y_size = self.y_units.size[self.owners]
        for batch in self.batches:
            columns = batch.columns
            intercept = self.intercept[batch.columns]
            for basis, standard, variance, pivot in (
                (batch.basis, start, terms.start_variance, terms.start_pivot),
                (batch.user_steps, steps, terms.step_variance, terms.step_pivot),
                (batch.user_steps, visible_steps, terms.visible_step, terms.step_pivot),
            ):
                diagonal = basis.diagonal(axis1=1, axis2=2)
                variance[columns] = standard[columns] * (diagonal * y_size[columns]) ** 2
                pivot[columns] = np.einsum("ni,nij->nj", intercept, basis) / diagonal * ~intercept
            place = np.where(intercept.any(axis=1), intercept.argmax(axis=1), -1)
            terms.intercept_place[columns] = place[:, None]
        terms.unit[:] = abs(y_size / self.x_units.size)
        terms.pooled[:] = pooled
        return terms

    def user_blocks(self, variances: Floats, of_steps: bool = False) -> Floats:
        """The (K, kmax) covariance of the user's coefficients, from independent ones in standard units."""
        blocks = np.zeros((len(variances), self.layout.widths.max()))
        deviations = np.sqrt(variances) * self.y_units.size[self.owners]
        for batch in self.batches:
            root = (batch.user_steps if of_steps else batch.basis) * deviations[batch.columns][:, None, :]
            blocks[batch.columns, : root.shape[1]] = root @ root.mT
        return user_covariance(blocks, self.layout)


def _moments(values: Floats, present: Flags) -> tuple[Floats, Floats]:
    count = present.sum(axis=0).clip(1)
    mean = values.sum(axis=0, where=present) / count
    deviation = np.sqrt(((values - mean) ** 2).sum(axis=0, where=present) / count)
    return mean, deviation * (deviation > _CONSTANT * abs(mean))


def _units(mean: Floats, deviation: Floats, centring: Flags) -> Units:
    return Units(mean * centring, np.where(centring, deviation, np.hypot(mean, deviation)))


def _first_of_each(flags: Flags, layout: Layout) -> Flags:
    before: Ints = np.cumsum(flags) - flags
    return flags & (before == np.repeat(before[layout.offsets[:-1]], layout.widths))
