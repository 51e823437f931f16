"""The likelihood of a whole system in standard form, with its derivatives by sigma and the drift."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.joint import Derivative, backward
from tvpdist.estimation.standard import ERROR_FLOOR, DensePrior, StandardForm
from tvpdist.methods.dense.covariance.augmented import AugmentedFilter, fit_start
from tvpdist.methods.dense.covariance.basis import plain_basis
from tvpdist.methods.dense.covariance.state import gains_for, whole_vectors
from tvpdist.methods.dense.records import paths_for


class JointLikelihood:
    """`regressions` are standard forms of one regression each. Drifts are of the coefficients of z.

    The regressors are orthonormal and the unknown start is kept out of P, so the covariance form runs without
    its monitor: the search must also pass through a sigma that is nearly singular.
    """

    def __init__(
        self, regressions: Sequence[StandardForm], prior: DensePrior | None, one_step_variance: Floats
    ) -> None:
        """`one_step_variance` is a rough one for each equation. It sets the scale of the first P."""
        #: What the search adds to sigma.
        self.floor = np.diag(ERROR_FLOOR * one_step_variance)
        self.regressions = regressions
        self.diffuse = prior is None
        widths = [one.z.shape[2] for one in regressions]
        self.y = y = np.ascontiguousarray(np.column_stack([one.y[0] for one in regressions]))
        self.z = z = np.ascontiguousarray(np.hstack([one.z[0] for one in regressions]))
        self.basis = plain_basis(np.cumsum([0, *widths]))
        periods, count = y.shape
        size = z.shape[1]
        # The first coefficients are means · (δ, 1) plus an error of covariance `first_cov`. The unknown δ
        # has the moments `known`, which are zero without a prior.
        if prior is None:
            self.first_cov = np.diag(np.repeat(one_step_variance, widths))
            self.constant = 0.0
            self.means = np.column_stack([np.eye(size)[:, z.any(axis=0)], np.zeros(size)])
            self.known = np.zeros((self.means.shape[1],) * 2)
        else:
            self._start_from(prior, min(one_step_variance.min(), 0.5))
        self.gains = gains_for(periods, count, size, count, size)
        self.paths = paths_for(periods, count, size, False, False, True)
        self.seen = ~np.isnan(y)
        self.by_sigma = Derivative(np.empty((count, count)), np.empty((count, count)))
        self.by_drift = Derivative(np.empty((size, max(widths))), np.empty((size, max(widths))))
        #: After `deviance`, the least share of a one-step variance that the other equations left unexplained.
        self.least_share = 1.0

    def _start_from(self, prior: DensePrior, one_step_variance: float) -> None:
        """A vague prior would cancel in the filter's covariance, so its wide directions become unknowns."""
        basis = linalg.block_diag(*[one.root[0] / one.unit for one in self.regressions])
        mean = basis @ prior.mean - np.concatenate([one.fit[0] for one in self.regressions])
        deviations = np.sqrt(prior.cov.diagonal())
        units = np.where(deviations > 0, deviations, 1.0)
        values, vectors = np.linalg.eigh(prior.cov / np.outer(units, units))
        directions, lengths, _ = np.linalg.svd(basis * deviations @ (vectors * np.sqrt(values.clip(0))))
        wide = lengths > 1
        mean = directions.T @ mean
        rest = lengths[wide] ** 2 - one_step_variance
        self.first_cov = directions * np.where(wide, one_step_variance, lengths**2) @ directions.T
        self.means = np.column_stack([directions[:, wide], directions @ (mean * ~wide)])
        rows = np.column_stack([-np.eye(len(rest)), mean[wide]]) / np.sqrt(rest)[:, None]
        self.known = rows.T @ rows
        self.constant = np.log(rest).sum()

    def deviance(self, sigma: Floats, drift: Floats) -> float:
        """-2 llf but for a constant, or infinity. It also sets `by_sigma` and `by_drift`."""
        periods, count = self.y.shape
        size, sets = self.means.shape
        gains = self.gains
        self.basis.Q[:] = drift
        augmented = AugmentedFilter(self.basis, self.means.T.copy())
        augmented.P[:] = self.first_cov
        u = np.zeros((sets, periods, count))
        u[-1][self.seen] = self.y[self.seen]
        by_period = u.transpose(1, 0, 2)
        flat = u.reshape(sets, -1)
        if not augmented.run(self.y, self.z, sigma[None], by_period, gains, self.paths):
            self.least_share = 0.0
            return np.inf
        pivots = gains.panels.diagonal(whole_vectors(size), 1, 2)[self.seen]  # of C⁻¹
        self.least_share = float((pivots * self.paths.errors_se[self.seen]).max(initial=1.0) ** -2)

        start = fit_start(flat, self.known)
        if start is None:
            return np.inf

        # A missing value leaves a 1 on the diagonal of its period's D.
        D = np.diag(self.seen.sum(axis=0) - float(periods))
        scratch = np.empty(2 * (gains.panels[0].size + sets * count))
        self.by_drift = Derivative(*np.zeros((2, *drift.shape)))
        backward(
            self.basis.offsets,
            gains,
            by_period,
            np.zeros((sets, size)),
            np.zeros((size, whole_vectors(size))),
            D,
            self.by_drift,
            scratch,
        )
        unknown = u[:-1].reshape(-1, count)
        self.by_sigma = Derivative(D - unknown.T @ unknown, u[-1].T @ u[-1])
        return float(self.constant + start.squares + 2 * (start.half_log_determinant - np.log(pivots).sum()))

    def llf(self, deviance: float) -> float:
        return sum(one.llf(0.0, self.diffuse)[0] for one in self.regressions) - deviance / 2
