"""Covariance matrices as unconstrained parameters in which the deviance is nearly round.

A covariance is B Θ Θᵀ Bᵀ, where B whitens the trace in its derivative. Then the deviance has a curvature
near 2 in every entry of Θ, the data can just tell a variance of 1 from zero, and zero is an ordinary point.
"""

import numpy as np

from tvpdist.arrays import Flags, Floats

# The gradient vanishes at Θ = 0, whether or not that is a maximum, so a search starts a little way off.
_NUDGE = 0.1
_ZERO = 1e-6
_RANK_TOLERANCE = 1e-11


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 0 for 0."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


class Parameters:
    """For a stack (n, k, k) of "full", "diagonal" or "scalar" covariances, near `values`.

    Rows and columns that are not `visible`, (n, k), stay zero.
    """

    def __init__(self, kind: str, values: Floats, traces: Floats, visible: Flags) -> None:
        self.kind = kind
        sizes = (traces.diagonal(axis1=1, axis2=2) * visible).clip(0)
        if kind == "scalar":
            sizes = sizes.sum(axis=1, keepdims=True) * visible
        sizes = np.sqrt(sizes)
        if kind == "full":
            self.basis, start = _full_basis(values, traces, sizes)
        else:
            self.basis, start = _diagonal_basis(values, sizes)
        if kind == "scalar":
            start = start.max(axis=2, keepdims=True)
        self.shape = start.shape
        #: The Θ of `values`, nudged off zero, as a vector.
        self.start = start.ravel()

    def roots(self, theta: Floats) -> Floats:
        """B Θ, whose products with their transposes are the covariances."""
        theta = theta.reshape(self.shape)
        return self.basis @ theta if self.kind == "full" else self.basis * theta

    def gradient(self, by_roots: Floats) -> Floats:
        """The derivatives by Θ, from those by the roots."""
        if self.kind == "full":
            return (self.basis.mT @ by_roots).ravel()
        return (self.basis * by_roots).sum(axis=1 if self.kind == "diagonal" else (1, 2)).ravel()

    def values(self, theta: Floats) -> Floats:
        """The covariances, with what has converged to zero made exactly zero."""
        if self.kind == "full":
            axes, lengths, _ = np.linalg.svd(theta.reshape(self.shape))
            roots = self.roots(axes * (lengths * (lengths**2 > _ZERO))[:, None, :])
        else:
            roots = self.roots(theta * (theta**2 > _ZERO))
        return roots @ roots.mT


def _diagonal_basis(values: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """B, and the diagonal of the first Θ as (n, 1, k). `sizes` are the roots of the traces' diagonal."""
    basis = reciprocal(sizes)[:, :, None] * np.eye(values.shape[1])
    variances = values.diagonal(axis1=1, axis2=2) * sizes**2
    start = np.sqrt(variances + _NUDGE) * (sizes > 0)
    return basis, start[:, None, :]


def _full_basis(values: Floats, traces: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """B, and the first Θ, which is symmetric. Directions in which the trace vanishes are left out."""
    inverse = reciprocal(sizes)[:, :, None]
    eigenvalues, axes = np.linalg.eigh(traces * inverse * inverse.mT)
    lengths = np.sqrt(eigenvalues * (eigenvalues > _RANK_TOLERANCE))[:, None, :]
    basis = inverse * axes * reciprocal(lengths)
    trace_root = sizes[:, :, None] * axes * lengths
    variances, axes = np.linalg.eigh(trace_root.mT @ values @ trace_root)
    start = axes * np.sqrt(variances.clip(0) + _NUDGE)[:, None, :] @ axes.mT * (lengths.mT > 0)
    return basis, start
