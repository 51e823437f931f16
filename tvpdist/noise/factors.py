"""An error covariance made of a few common factors and a diagonal."""

from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.matrices import check_finite, check_variances, numbers


class FactorCovariance:
    """The error covariance diag(specific) + loadings loadingsᵀ.

    Parameters
    ----------
    loadings : (G, r) array
        Each equation's loadings on r common factors.
    specific : G variances
        What the factors leave of each error's variance.
    """

    def __init__(self, loadings: Any, specific: Any) -> None:
        tables = [part for part in (loadings, specific) if isinstance(part, pd.DataFrame | pd.Series)]
        self._equations = tables[0].index if tables else None
        if len(tables) == 2 and not specific.index.equals(loadings.index):
            if not specific.index.is_unique or set(specific.index) != set(loadings.index):
                raise InputError("loadings and specific must be indexed by the same equations")
            specific = specific.loc[loadings.index]
        columns = numbers(loadings, "loadings")
        self.loadings: Floats = columns[:, None] if columns.ndim == 1 else columns
        self.specific: Floats = numbers(specific, "specific")
        if self.loadings.ndim != 2 or self.specific.shape != self.loadings.shape[:1]:
            raise InputError(
                "FactorCovariance expects loadings of shape (G, r) and G specific variances; "
                f"got shapes {columns.shape} and {self.specific.shape}"
            )
        check_finite(self.loadings, "loadings")
        check_variances(self.specific, lambda i: f"specific[{i}]")

    @property
    def shape(self) -> tuple[int, int]:
        """(G, G)."""
        return len(self.specific), len(self.specific)

    def diagonal(self) -> Floats:
        """The G error variances.

        Returns
        -------
        numpy.ndarray
        """
        return self.specific + np.einsum("ij,ij->i", self.loadings, self.loadings)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        """The G × G matrix."""
        dense = self.loadings @ self.loadings.T
        np.fill_diagonal(dense, self.diagonal())
        return np.asarray(dense, dtype=dtype)

    def __repr__(self) -> str:
        return "FactorCovariance(equations={}, factors={})".format(*self.loadings.shape)


def as_factors(sigma: Floats | FactorCovariance) -> FactorCovariance | None:
    """A diagonal sigma has no factors. None for any other matrix."""
    if isinstance(sigma, FactorCovariance):
        return sigma
    variances = error_variances(sigma)
    if np.count_nonzero(sigma) > np.count_nonzero(variances):
        return None
    return FactorCovariance(np.empty((len(variances), 0)), variances)


def dense_sigma(sigma: Floats | FactorCovariance) -> Floats:
    """The G × G matrix of sigma, in any of its forms."""
    matrix = np.asarray(sigma)
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def error_variances(sigma: Floats | FactorCovariance) -> Floats:
    """The diagonal of sigma, in any of its forms."""
    return sigma if isinstance(sigma, np.ndarray) and sigma.ndim == 1 else sigma.diagonal()
