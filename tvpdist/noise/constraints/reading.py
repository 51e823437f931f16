"""Constraints as users give them: strings, a pair (R, q), and regressors with one coefficient for all."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tvpdist.errors import InputError
from tvpdist.noise.constraints.elimination import Constraint, Constraints, eliminated, matrix_rows
from tvpdist.noise.constraints.text import Vocabulary, absence
from tvpdist.noise.matrices import check_finite, numbers
from tvpdist.panel.layout import Layout, counted, listed

_FORMS = "strings such as 'stocks + bonds = 1' or 'a[x] = b[x]', or a pair (R, q)"


class Statement(NamedTuple):
    """What one argument says."""

    description: str
    constraints: list[Constraint]


def read_constraints(
    layout: Layout, constraints: Any = (), common: Any = (), earlier: Constraints | None = None
) -> Constraints | None:
    """These, together with the `earlier` ones. None if they constrain nothing."""
    statements = _statements(layout, constraints, common)
    stated = [statement.description for statement in statements]
    each = chain.from_iterable(statement.constraints for statement in statements)
    if earlier is not None:
        stated = [*earlier.stated, *stated]
        each = chain(earlier.each(), each)
    return eliminated(each, int(layout.offsets[-1]), stated) or None


def _statements(layout: Layout, constraints: Any, common: Any) -> list[Statement]:
    vocabulary = Vocabulary(layout)
    names = list(common) if pd.api.types.is_list_like(common) else [common] * (common is not None)
    statements = [_common(vocabulary, name) for name in names]
    if constraints is None or isinstance(constraints, str):
        constraints = [constraints] * (constraints is not None)
    if not isinstance(constraints, list | tuple):
        raise InputError(f"constraints must be {_FORMS}; got {constraints!r:.60}")
    if all(isinstance(text, str) for text in constraints):
        return statements + [Statement(text, list(vocabulary.constraints(text))) for text in constraints]
    if len(constraints) != 2 or any(isinstance(part, str) for part in constraints):
        raise InputError(f"constraints must be {_FORMS}; got {constraints!r:.60}")
    rows = list(_rows(layout, *constraints))
    return [*statements, Statement(f"R β = q with {counted(len(rows), 'row')}", rows)]


def _common(vocabulary: Vocabulary, name: Any) -> Statement:
    if str(name) not in vocabulary.regressors:
        raise InputError(
            "in common=, " + absence("the model has", "regressor", str(name), vocabulary.regressors)
        )
    columns = vocabulary.layout.columns
    code = columns.levels[1].get_loc(vocabulary.regressors[str(name)])
    first, *others = np.flatnonzero(columns.codes[1] == code).tolist()
    description = f"common {name}"
    return Statement(description, [Constraint({j: 1.0, first: -1.0}, description) for j in others])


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
