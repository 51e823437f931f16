"""The likelihood of a whole system in standard form, with its derivatives by sigma and the drift."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from tvpdist.arrays import Floats
from tvpdist.estimation.kernels.joint import Derivative, Sample, backward, forward, passes_for
from tvpdist.estimation.standard import ERROR_FLOOR, Belief, Standard


class JointLikelihood:
    """`regressions` are standard forms of one regression each. Drifts are of the coefficients of z."""

    def __init__(self, regressions: Sequence[Standard], belief: Belief | None, spread: Floats) -> None:
        """`spread` is about each equation's one-step variance."""
        #: What the search adds to sigma.
        self.floor = np.diag(ERROR_FLOOR * spread)
        self.regressions, self.diffuse = regressions, belief is None
        widths = [one.z.shape[2] for one in regressions]
        y, z = (
            np.column_stack([one.y[0] for one in regressions]),
            np.hstack([one.z[0] for one in regressions]),
        )
        self.sample = Sample(np.ascontiguousarray(y), z, np.cumsum([0, *widths]))
        (periods, count), size = y.shape, z.shape[1]
        if belief is None:
            self.spread, self.constant = np.diag(np.repeat(spread, widths)), 0.0
            self.means = np.column_stack([np.eye(size)[:, z.any(axis=0)], np.zeros(size)])
            self.known = np.zeros((self.means.shape[1],) * 2)
        else:
            self._start_from(belief, min(spread.min(), 0.5))
        self.kept = passes_for(periods, count, size, self.means.shape[1])
        self.by_sigma = Derivative(np.empty((count, count)), np.empty((count, count)))
        self.by_drift = Derivative(np.empty((size, max(widths))), np.empty((size, max(widths))))
        #: After `deviance`, the least share of a one-step variance that the other equations left unexplained.
        self.least_share = 1.0

    def _start_from(self, belief: Belief, spread: float) -> None:
        """A vague prior would cancel in the filter's covariance, so its wide directions become unknowns."""
        basis = linalg.block_diag(*[one.root[0] / one.unit for one in self.regressions])
        mean = basis @ belief.mean - np.concatenate([one.fit[0] for one in self.regressions])
        deviations = np.sqrt(belief.cov.diagonal())
        units = np.where(deviations > 0, deviations, 1.0)
        values, vectors = np.linalg.eigh(belief.cov / np.outer(units, units))
        directions, lengths, _ = np.linalg.svd(basis * deviations @ (vectors * np.sqrt(values.clip(0))))
        wide, mean = lengths > 1, directions.T @ mean
        rest = lengths[wide] ** 2 - spread
        self.spread = directions * np.where(wide, spread, lengths**2) @ directions.T
        self.means = np.column_stack([directions[:, wide], directions @ (mean * ~wide)])
        rows = np.column_stack([-np.eye(len(rest)), mean[wide]]) / np.sqrt(rest)[:, None]
        self.known, self.constant = rows.T @ rows, np.log(rest).sum()

    def deviance(self, sigma: Floats, drift: Floats) -> float:
        """-2 llf but for a constant, or infinity. It also sets `by_sigma` and `by_drift`."""
        logs, self.least_share = forward(
            self.sample, sigma, drift, self.spread.copy(), self.means.copy(), self.kept
        )
        errors = self.kept.errors.reshape(-1, self.means.shape[1])
        if not np.isfinite(logs):
            return np.inf
        root, failed = linalg.lapack.dpotrf(errors.T @ errors + self.known, clean=True)
        if failed:
            return np.inf
        squares, root[-1, -1] = root[-1, -1] ** 2, 1.0
        errors[:] = errors @ linalg.lapack.dtrtri(root)[0]
        backward(self.sample, self.kept, self.by_sigma, self.by_drift)
        return float(logs + self.constant + squares + 2 * np.log(root.diagonal()).sum())

    def llf(self, deviance: float) -> float:
        return sum(one.llf(0.0, self.diffuse)[0] for one in self.regressions) - deviance / 2
