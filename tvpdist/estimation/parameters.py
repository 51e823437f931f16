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
        self.kind, identity = kind, np.eye(values.shape[1])
        sizes = (traces.diagonal(axis1=1, axis2=2) * visible).clip(0)
        sizes = np.sqrt(sizes.sum(axis=1, keepdims=True) * visible if kind == "scalar" else sizes)
        inverse = reciprocal(sizes)[:, :, None]
        if kind == "full":
            lengths, axes = np.linalg.eigh(traces * inverse * inverse.mT)
            lengths = np.sqrt(lengths * (lengths > _RANK_TOLERANCE))[:, None, :]
            self.basis, whiten = inverse * axes * reciprocal(lengths), sizes[:, :, None] * axes * lengths
            variances, axes = np.linalg.eigh(whiten.mT @ values @ whiten)
            start = axes * np.sqrt(variances.clip(0) + _NUDGE)[:, None, :] @ axes.mT * (lengths.mT > 0)
        else:
            self.basis, variances = inverse * identity, values.diagonal(axis1=1, axis2=2) * sizes**2
            start = np.sqrt(variances + _NUDGE) * (sizes > 0)
            start = (start.max(axis=1, keepdims=True) if kind == "scalar" else start)[:, None, :]
        self.shape, self.start = start.shape, start.ravel()

    def roots(self, theta: Floats) -> Floats:
        theta = theta.reshape(self.shape)
        return self.basis @ theta if self.kind == "full" else self.basis * theta

    def gradient(self, by_roots: Floats) -> Floats:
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
