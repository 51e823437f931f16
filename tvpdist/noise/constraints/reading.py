"""Constraints as users give them: strings, a pair (R, q), and regressors with one coefficient for all."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tvpdist.errors import InputError
from tvpdist.noise.constraints.elimination import Constraint, Constraints, eliminated, matrix_rows
from tvpdist.noise.constraints.text import Vocabulary, absence
from tvpdist.noise.given import Noise, changed, record_of
from tvpdist.noise.matrices import check_finite, numbers
from tvpdist.panel.layout import Layout, counted, listed

_FORMS = "strings such as 'stocks + bonds = 1' or 'a[x] = b[x]', or a pair (R, q)"


class Request(NamedTuple):
    """The arguments of one call, as they were given to a model of this layout."""

    layout: Layout
    constraints: Any = ()
    common: Any = ()

    @classmethod
    def of(cls, layout: Layout, constraints: Any, common: Any) -> "Request":
        """To be read again later, whatever becomes of the caller's lists and arrays."""
        if isinstance(constraints, Iterator):
            constraints = list(constraints)
        return cls(layout, deepcopy(constraints), _as_list(common))


class _Statement(NamedTuple):
    description: str
    constraints: list[Constraint]


def read_constraints(layout: Layout, requests: Iterable[Request]) -> Constraints | None:
    """None if they constrain nothing. The model may have gained components since a request was made."""
    vocabulary = Vocabulary(layout)
    statements = [statement for request in requests for statement in _statements(vocabulary, request)]
    each = chain.from_iterable(statement.constraints for statement in statements)
    stated = [statement.description for statement in statements]
    constraints = eliminated(each, int(layout.offsets[-1]), stated)
    return constraints if len(constraints) else None


def with_constraints(noise: Noise, constraints: Constraints | None) -> Noise:
    """A noise takes a model's constraints into runs and states. Those of an earlier model are dropped."""
    return noise if record_of(noise).constraints is constraints else changed(noise, constraints=constraints)


def _statements(vocabulary: Vocabulary, request: Request) -> Iterator[_Statement]:
    common = _as_list(request.common)
    constraints = _as_list(request.constraints)
    yield from (_common(vocabulary, name) for name in common)
    if all(isinstance(text, str) for text in constraints):
        yield from (_Statement(text, list(vocabulary.constraints(text))) for text in constraints)
        return
    pair = isinstance(request.constraints, list | tuple) and len(constraints) == 2
    if not pair or any(isinstance(part, str) for part in constraints):
        raise InputError(f"constraints must be {_FORMS}; got {request.constraints!r:.60}")
    rows = list(_rows(request.layout, *constraints))
    if request.layout != vocabulary.layout:
        rows = _moved(rows, request.layout, vocabulary.layout)
    yield _Statement(f"R β = q with {counted(len(rows), 'row')}", rows)


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if pd.api.types.is_list_like(given) and not sparse.issparse(given) else [given]


def _common(vocabulary: Vocabulary, name: Any) -> _Statement:
    """One coefficient for all equations that have the regressor, or each wave of the season."""
    columns = vocabulary.layout.columns
    description = f"common {name}"
    constraints = []
    for regressor in vocabulary.layout.components.waves_named(name) or [str(name)]:
        if regressor not in vocabulary.regressors:
            why = absence("the model has", "regressor", regressor, vocabulary.regressors)
            raise InputError(f"in common=, {why}")
        code = columns.levels[1].get_loc(vocabulary.regressors[regressor])
        first, *others = np.flatnonzero(columns.codes[1] == code).tolist()
        constraints += [Constraint({j: 1.0, first: -1.0}, description) for j in others]
    return _Statement(description, constraints)


def _moved(rows: list[Constraint], given: Layout, layout: Layout) -> list[Constraint]:
    """The rows for another layout, in which the coefficients are found by name."""
    places = dict(enumerate(layout.columns.get_indexer(given.columns).tolist()))
    if lost := {j for terms, _ in rows for j in terms if places.get(j, 0) < 0}:
        raise InputError(f"R constrains {listed(given.columns[sorted(lost)])}, which the model no longer has")
    return [Constraint({places.get(j, j): term for j, term in terms.items()}, name) for terms, name in rows]


def _rows(layout: Layout, matrix: Any, values: Any) -> Iterator[Constraint]:
    size = int(layout.offsets[-1])
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and matrix.columns.nlevels == 2:
        if unknown := [column for column in matrix.columns if column not in layout.columns]:
            raise InputError(f"R has the column {listed(unknown)}, which is no coefficient of the model")
        matrix = matrix.reindex(columns=layout.columns, fill_value=0.0)
    if not sparse.issparse(matrix):
        matrix = np.atleast_2d(numbers(matrix, "R"))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise InputError(f"R must have {size:,} columns, one for each coefficient; got shape {matrix.shape}")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    values = numbers(values, "q")
    count = matrix.shape[0]
    if values.ndim and values.size != count:
        raise InputError(f"q must have {counted(count, 'value')}, one for each row of R; got {values.size}")
    if not np.isfinite(matrix.data).all():
        raise InputError("R must be finite")
    check_finite(values, "q")
    matrix.sum_duplicates()
    return matrix_rows(matrix, np.full(count, values.ravel()), (f"row {row} of R" for row in range(count)))
