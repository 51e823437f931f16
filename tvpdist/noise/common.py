"""The part of a drift or of a start that all equations share. Algorithms take it as a root C, (K, c)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.linalg.roots import upper_roots
from tvpdist.noise.labelling import labelled
from tvpdist.noise.matrices import check_finite, check_variances, covariances, numbers
from tvpdist.noise.names import Labels, Names, blocks_in_order, distinct_labels
from tvpdist.panel.layout import INTERCEPTS, Layout, listed

_FORMS = "variances by regressor, such as {'price': 0.01}, a (k, k) matrix, or one number"


@dataclass(frozen=True, eq=False)
class CommonCovariance:
    """11ᵀ ⊗ covariance: regressors of one name move alike in every equation that has them."""

    #: One variance for every regressor, k variances, or (k, k).
    covariance: Floats
    #: None to go by position.
    regressors: Labels | None = None

    def placed(self, names: Names, layout: Layout, what: str) -> Floats | None:
        known = layout.columns.levels[1]
        matrix = self.covariance
        if matrix.ndim < 2:
            matrix = np.diag(np.full(len(known), matrix) if matrix.ndim == 0 else matrix)
        root = np.zeros((len(known), len(matrix)))
        root[self._positions(layout, what)] = upper_roots(matrix[None])[0]
        return _without_zero_columns(root[layout.columns.codes[1]])

    def shown(self, names: Names) -> Any:
        """In the form in which it was given."""
        if self.regressors is None:
            return self.covariance if self.covariance.ndim else float(self.covariance)
        index = pd.Index(self.regressors)
        if self.covariance.ndim == 1:
            return pd.Series(self.covariance, index)
        return pd.DataFrame(self.covariance, index, index)

    def to_document(self) -> Any:
        if self.regressors is None:
            return self.covariance
        return {"regressors": list(self.regressors), "covariance": self.covariance}

    def _positions(self, layout: Layout, what: str) -> list[int]:
        """Where its regressors are among all those of the model."""
        known = layout.columns.levels[1].tolist()
        if self.regressors is None:
            alike = len(set(layout.regressors)) == 1
            if self.covariance.ndim and not alike:
                raise InputError(f"the equations have different regressors, so {what} must be given by name")
            if self.covariance.ndim and len(self.covariance) != len(known):
                raise InputError(
                    f"{what} must have {len(known)} variances or shape {(len(known),) * 2} to suit the "
                    f"regressors {listed(known)}; got shape {self.covariance.shape}"
                )
            return list(range(len(known)))
        places = {str(name): place for place, name in enumerate(known)}
        for name, synonym in (INTERCEPTS, INTERCEPTS[::-1]):
            if name in places and synonym not in places:
                places[synonym] = places[name]
        if unknown := [name for name in self.regressors if str(name) not in places]:
            raise InputError(
                f"{what} names {listed(unknown)}, but the model's regressors are {listed(known)}"
            )
        return [places[str(name)] for name in self.regressors]


@dataclass(frozen=True, eq=False)
class CommonRoot:
    """root rootᵀ, with a row for each coefficient in the order of the noise's drift. Rows may all differ."""

    root: Floats

    def placed(self, names: Names, layout: Layout, what: str) -> Floats | None:
        rows = np.asarray(blocks_in_order(np.arange(len(self.root), dtype=float), names, layout), np.int64)
        if len(rows) != layout.offsets[-1]:
            raise InputError(f"the root of {what} must have {layout.offsets[-1]} rows; got {len(rows)}")
        return _without_zero_columns(self.root[rows])

    def shown(self, names: Names) -> Any:
        """The covariance of the mean coefficients, by regressor. Without names, the root itself."""
        designs = names.designs or ()
        regressors = [name for design in designs for name in design]
        if len(designs) == 1:
            regressors *= len(self.root) // len(regressors)
        if len(regressors) != len(self.root):
            return self.root
        means = pd.DataFrame(self.root).groupby(pd.Index(regressors), sort=False).mean()
        return means @ means.T

    def to_document(self) -> Any:
        return {"root": self.root}


Common = CommonCovariance | CommonRoot


def read_common(value: Any, what: str = "common_drift") -> Common:
    """From what a user gives, or from what `to_document` wrote."""
    if isinstance(value, CommonCovariance | CommonRoot):
        return value
    if isinstance(value, Mapping) and set(value) == {"root"} and not np.isscalar(value["root"]):
        root = numbers(value["root"], f"the root of {what}")
        check_finite(root, f"the root of {what}")
        if root.ndim != 2:
            raise InputError(f"the root of {what} must be a matrix; got shape {root.shape}")
        return CommonRoot(root)
    if isinstance(value, Mapping) and set(value) == {"regressors", "covariance"}:
        return _checked(value["covariance"], distinct_labels(value["regressors"], "regressors"), what)
    if isinstance(value, Mapping) and not value:
        return _checked(0.0, None, what)
    _, plain, _, names = labelled(None, value, None)
    if names.parts:
        raise InputError(f"{what} is the same for all equations, and must be {_FORMS}")
    return _checked(plain, names.designs[0] if names.designs else None, what)


def _checked(value: Any, regressors: Labels | None, what: str) -> CommonCovariance:
    array = numbers(value, what)
    square = array.ndim < 2 or array.shape == (len(array),) * 2
    if not square or not array.size or (regressors is not None and array.shape[:1] != (len(regressors),)):
        raise InputError(f"{what} must be {_FORMS}; got shape {array.shape}")
    if array.ndim == 2:
        return CommonCovariance(numbers(covariances(array[None], lambda _: what)[0], what), regressors)
    check_variances(array.reshape(-1), lambda j: what if regressors is None else f"{what} of {regressors[j]}")
    return CommonCovariance(array, regressors)


def _without_zero_columns(root: Floats) -> Floats | None:
    used = root.any(axis=0)
    return np.ascontiguousarray(root[:, used]) if used.any() else None
