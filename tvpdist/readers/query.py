"""What is asked of some tables."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from tvpdist.panel.frames import is_foreign
from tvpdist.panel.labelled import is_instance
from tvpdist.panel.layout import Label

#: The name of one column, or of several that make a time or an entity together.
Key = Label | list[Label] | None

#: Between the parts of a name that several columns or header rows make.
JOINER = "/"


@dataclass(frozen=True, eq=False)
class Query:
    time: Key = None
    entity: Key = None
    #: Without any, every column of numbers that has no other role.
    ys: list[Label] = field(default_factory=list)
    xs: list[Label] = field(default_factory=list)
    intercept: bool = True
    #: For later data, the model's equations and times.
    equations: Sequence[Label] | None = None
    after: pd.Index | None = None
    #: Whether a long table may have further entities, which then follow those equations.
    newcomers: bool = False
    #: False for a forecast, whose tables need no y.
    responses: bool = True
    #: Whether the columns of the option `where` must be there. Later tables may have been selected already.
    where: bool = True

    @property
    def keys(self) -> tuple[Key, Key]:
        return self.time, self.entity

    @property
    def variables(self) -> list[Label]:
        return self.ys + self.xs

    @property
    def regressors(self) -> tuple[Label, ...]:
        return ("const", *self.xs) if self.intercept else tuple(self.xs)


def several(key: Any) -> list[Any]:
    """The names in a key."""
    if key is None:
        return []
    return list(key) if isinstance(key, list) else [key]


def key_name(key: Any) -> Any:
    """The name of the one column that holds a key."""
    return JOINER.join(map(str, key)) if isinstance(key, list) else key


def are_tables(data: Any) -> bool:
    """Whether `data` is a table or a path, or a list of them, and not an array."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return (
        isinstance(first, str | os.PathLike | pd.DataFrame)
        or is_instance(first, "dask.dataframe", "DataFrame")
        or (is_foreign(first) and not hasattr(first, "dtype") and not hasattr(first, "type"))
    )
