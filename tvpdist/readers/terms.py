"""One side of a formula on one entity's rows, by formulaic. Rows are labelled by their period's position."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.layout import Label, listed

try:
    import formulaic
    from formulaic.transforms import TRANSFORMS, stateful_transform
except ImportError:
    raise InputError("formulas need the formula extra: pip install 'tvpdist[formula]'") from None

Typing = Callable[[pd.DataFrame], pd.DataFrame]

_NAME = re.compile(
    r"""`(?P<quoted>[^`]+)`|\bQ\(\s*(["'])(?P<q>.+?)\2|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])(?P<name>[^\W\d]\w*)(?P<call>\s*\()?(?P<keyword>\s*=(?!=))?"
)


class Parsed(NamedTuple):
    text: Any
    sides: tuple[Any, Any]
    #: The names on each side that may be columns.
    left: list[str]
    right: list[str]
    #: Those that must be.
    columns: list[str]
    functions: list[str]


def parsed(text: Any) -> Parsed:
    with _explained(f"the formula {text!r}"):
        whole = formulaic.Formula(text)
    sides = getattr(whole, "lhs", None), getattr(whole, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"the formula {text!r} must have the form 'y ~ x'")
    names: tuple[list[str], list[str]] = [], []
    columns = list[str]()
    functions = list[str]()
    for side, variables in zip(sides, names, strict=True):
        for factor in (factor for term in side or () for factor in term.factors):
            if factor.eval_method.value == "lookup":
                columns.append(factor.expr)
                variables.append(factor.expr)
            elif factor.eval_method.value == "python":
                for found in _NAME.finditer(factor.expr):
                    name = found["quoted"] or found["q"] or found["name"]
                    if not name or found["keyword"]:
                        continue
                    if found["call"]:
                        functions.append(name)
                    else:
                        variables.append(name)
    return Parsed(text, sides, *names, columns, functions)


def callers(formulas: Iterable[Parsed], scope: Mapping[str, Any]) -> dict[str, Any]:
    """What the names in some formulas mean if they are no columns. formulaic's own come first."""
    names = {name for formula in formulas for name in (*formula.left, *formula.right, *formula.functions)}
    found = {name: scope[name] for name in names if name in scope}
    found = {name: value for name, value in found.items() if not isinstance(value, pd.Series | pd.DataFrame)}
    return found | {name: TRANSFORMS[name] for name in names if name in TRANSFORMS}


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns that one side makes, and formulaic's record of how."""

    values: pd.DataFrame
    spec: Any
    context: Mapping[str, Any]
    whose: str

    def continued(self, rows: pd.DataFrame, typed: Typing) -> "Terms":
        """With the transforms that were learnt, for the earlier `rows` and later ones."""
        with _explained(self.whose):
            values = self._through_gaps(rows, typed)
            if values is None:
                values, _ = _matrix(self.spec, typed(rows), self.context)
        again = values.reindex(self.values.index)
        changed = ~np.isclose(again, self.values, rtol=1e-9, atol=0).all(axis=0)
        if changed.any():
            raise InputError(
                f"{self.whose} cannot be applied to later data, since they change the earlier values of "
                f"{listed(values.columns[changed])}; center(), scale() and poly() keep what they learnt"
            )
        return replace(self, values=values)

    def on(self, rows: pd.DataFrame, typed: Typing) -> pd.DataFrame:
        """The columns for any consecutive rows, with the transforms that were learnt."""
        with _explained(self.whose):
            return _matrix(self.spec, typed(rows), self.context)[0]

    def _through_gaps(self, rows: pd.DataFrame, typed: Typing) -> pd.DataFrame | None:
        """With empty rows for absent periods, so that a shift or a difference is by periods and not by rows.

        None if there are none, or if some function cannot bear them.
        """
        periods = range(rows.index[0], rows.index[-1] + 1)
        if len(periods) > len(rows):
            with suppress(ValueError, TypeError, formulaic.errors.FormulaicError):
                values = _matrix(self.spec, typed(rows.reindex(periods)), self.context)[0]
                return values if len(values) else None
        return None


def learnt(
    formula: Parsed, rows: pd.DataFrame, typed: Typing, context: Mapping[str, Any], name: Label | None
) -> tuple[Terms, Terms]:
    """Both sides, whose transforms and categories are learnt from the rows that exist."""
    whose = f"the formula {formula.text!r}" + ("" if name is None else f" of {name!r}")
    table = typed(rows)
    sides = []
    for column in formula.columns:
        if table[column].dtype.kind in "mM" or isinstance(table[column].dtype, pd.PeriodDtype):
            raise InputError(
                f"{whose}: {column!r} holds dates, not numbers; use a number made from it, such as "
                f"I({column}.dt.year), or categories, such as C({column}.dt.month)"
            )
    for side in formula.sides:
        with _explained(whose):
            terms = Terms(*_matrix(side, table, context), context, whose)
            values = terms._through_gaps(rows, typed)
        sides.append(terms if values is None else replace(terms, values=values))
    if any(kind.value == "categorical" for kind, _ in sides[0].spec.encoder_state.values()):
        raise InputError(f"{whose} must have numbers on its left")
    return sides[0], sides[1]


def _matrix(spec: Any, rows: pd.DataFrame, context: Mapping[str, Any]) -> tuple[pd.DataFrame, Any]:
    """The rows in which every term has a value, and the spec with what it learnt."""

    def lag(data: Any, offset: int = 1) -> pd.Series:
        return pd.Series(data, rows.index).reindex(rows.index - offset).set_axis(rows.index)

    options = {} if isinstance(spec, formulaic.ModelSpec) else {"na_action": "drop"}
    matrix = spec.get_model_matrix(rows, context={**context, **_SKIPPING, "lag": lag}, **options)
    return pd.DataFrame(matrix).astype(float), matrix.model_spec


def _skipping_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """formulaic's means and deviations are NaN if any value is."""

    @stateful_transform
    def skipping(data: Any, *args: Any, _state: Any = None, **options: Any) -> np.ndarray:
        values = data.to_numpy(float, na_value=np.nan) if isinstance(data, pd.Series) else np.asarray(data)
        known = ~np.isnan(values.reshape(len(values), -1).sum(axis=1))
        if not _state and known.any():
            transform(values[known], *args, _state=_state, **options)
        return transform(values, *args, _state=_state, **options)

    return skipping


_SKIPPING = {name: _skipping_missing(TRANSFORMS[name]) for name in ("center", "scale", "standardize")}


@contextmanager
def _explained(whose: str) -> Iterator[None]:
    """A formula is the user's code, and may fail in any way."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            yield
    except formulaic.errors.DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise InputError(
            f"{whose} meets a category that it has no coefficient for: {levels[0] if levels else warning}"
        ) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"{whose} cannot be evaluated: {reason}") from error
