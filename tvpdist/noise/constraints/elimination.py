"""Solving linear constraints for some of the coefficients, by Gauss-Jordan elimination on sparse rows."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.panel.layout import listed

#: A sum below this share of its terms is rounding error.
_CANCELLED = 1e-12
#: The key of a constant term, beside the coefficients' positions.
CONSTANT = -1
_ARRAYS = ("dependent", "values", "rows", "columns", "weights")


class Constraint(NamedTuple):
    """Σ terms[j] β_j + terms[CONSTANT] = 0. The `name` is for messages."""

    terms: Mapping[int, float]
    name: str


@dataclass(frozen=True, eq=False)
class Constraints:
    """β[dependent] = values + W β, where W has `weights` at (`rows`, `columns`), all on free coefficients.

    Equivalently β = origin + basis α, where α holds the free coefficients.
    """

    size: int
    dependent: Ints
    values: Floats
    rows: Ints
    columns: Ints
    weights: Floats
    #: As they were stated, for a summary.
    stated: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.dependent)

    @cached_property
    def free(self) -> Ints:
        return np.setdiff1d(np.arange(self.size), self.dependent)

    @cached_property
    def origin(self) -> Floats:
        origin = np.zeros(self.size)
        origin[self.dependent] = self.values
        return origin

    @cached_property
    def basis(self) -> sparse.csr_array:
        """(K, free)."""
        rows = np.concatenate([self.free, self.dependent[self.rows]])
        columns = np.searchsorted(self.free, np.concatenate([self.free, self.columns]))
        weights = np.concatenate([np.ones(len(self.free)), self.weights])
        return sparse.csr_array((weights, (rows, columns)), (self.size, len(self.free)))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """R, of full row rank, in R β = values."""
        rows = np.concatenate([np.arange(len(self)), self.rows])
        columns = np.concatenate([self.dependent, self.columns])
        weights = np.concatenate([np.ones(len(self)), -self.weights])
        return sparse.csr_array((weights, (rows, columns)), (len(self), self.size))

    @cached_property
    def involved(self) -> Ints:
        """The coefficients that some constraint holds."""
        return np.union1d(self.dependent, self.columns)

    def each(self) -> Iterator[Constraint]:
        """To be eliminated again, with others or otherwise."""
        return matrix_rows(self.matrix, self.values, repeat(", ".join(self.stated)))

    def checksum(self) -> int:
        """By which a store tells one set of constraints from another."""
        return zlib.crc32(b"".join(values.tobytes() for values in self.arrays().values()))

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _ARRAYS}

    def to_document(self) -> dict[str, Any]:
        return {"size": self.size, "stated": list(self.stated), **self.arrays()}

    @classmethod
    def from_document(cls, document: Any) -> "Constraints":
        try:
            kinds = (np.int64, float, np.int64, np.int64, float)
            arrays: list[Any] = [
                np.array(document[name], kind) for name, kind in zip(_ARRAYS, kinds, strict=True)
            ]
            return cls(int(document["size"]), *arrays, stated=tuple(document["stated"]))  # type: ignore[misc]
        except (KeyError, TypeError, ValueError):
            raise InputError("'constraints' is not a record that tvpdist wrote; remove the key") from None


def matrix_rows(matrix: sparse.csr_array, values: Floats, names: Iterable[str]) -> Iterator[Constraint]:
    """The constraints `matrix` β = `values`."""
    for row, (value, name) in enumerate(zip(values.tolist(), names, strict=False)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = dict(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))
        yield Constraint(terms | {CONSTANT: -value}, name)


def eliminated(
    constraints: Iterable[Constraint], size: int, stated: Iterable[str] = (), leftmost: bool = False
) -> Constraints:
    """Those that follow from others are dropped. Raises InputError if some contradict each other.

    Each is solved for the coefficient of the largest weight, or for the `leftmost`.
    """
    elimination = _Elimination(leftmost)
    for constraint in constraints:
        elimination.add(constraint)
    dependent = sorted(elimination.solved)
    solved = [elimination.solved[j] for j in dependent]
    entries = [(row, j, terms[j]) for row, terms in enumerate(solved) for j in sorted(terms) if j != CONSTANT]
    rows, columns, weights = np.array(entries, float).reshape(-1, 3).T
    return Constraints(
        size,
        np.array(dependent, np.int64),
        np.array([terms.get(CONSTANT, 0.0) for terms in solved]),
        rows.astype(np.int64),
        columns.astype(np.int64),
        weights.copy(),
        tuple(stated),
    )


class _Elimination:
    def __init__(self, leftmost: bool) -> None:
        self._leftmost = leftmost
        #: Each dependent coefficient as a sum of free ones and a constant.
        self.solved: dict[int, dict[int, float]] = {}
        #: The names of the constraints that went into each of these sums.
        self._sources: dict[int, frozenset[str]] = {}
        #: For a free coefficient, the dependent ones whose sums may have it.
        self._users: dict[int, set[int]] = defaultdict(set)

    def add(self, constraint: Constraint) -> None:
        terms = _substituted(constraint.terms, self.solved)
        sources = frozenset([constraint.name]).union(*(self._sources.get(j, ()) for j in constraint.terms))
        coefficients = [j for j in terms if j != CONSTANT]
        if not coefficients:
            if terms:
                raise _contradiction(constraint.name, sources)
            return
        pivot = min(coefficients) if self._leftmost else max(coefficients, key=lambda j: (abs(terms[j]), j))
        weight = terms.pop(pivot)
        solution = {j: -term / weight for j, term in terms.items()}
        users = self._users.pop(pivot, set())
        for user in users:
            self.solved[user] = _substituted(self.solved[user], {pivot: solution})
            self._sources[user] |= sources
        self.solved[pivot] = solution
        self._sources[pivot] = sources
        for j in solution:
            self._users[j].update(users, [pivot])


def _substituted(terms: Mapping[int, float], solved: Mapping[int, Mapping[int, float]]) -> dict[int, float]:
    """The sum with each solved coefficient replaced by its solution, and without what cancels."""
    sums: dict[int, float] = defaultdict(float)
    sizes: dict[int, float] = defaultdict(float)
    for j, term in terms.items():
        for free, weight in solved.get(j, {j: 1.0}).items():
            sums[free] += term * weight
            sizes[free] += abs(term * weight)
    return {j: total for j, total in sums.items() if abs(total) > _CANCELLED * sizes[j]}


def _contradiction(name: str, sources: frozenset[str]) -> InputError:
    if others := sorted(sources - {name}):
        return InputError(
            f"the constraint {name!r} contradicts {listed(others)}; correct or drop one of them"
        )
    return InputError(f"the constraint {name!r} cannot hold, whatever the coefficients are")
