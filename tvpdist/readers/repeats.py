"""What to tell a user whose table has two rows for one period: the column in which they differ."""

import shlex
from collections.abc import Sequence

import pandas as pd

from tvpdist.panel.layout import listed
from tvpdist.readers.dates import role_in_time
from tvpdist.readers.names import cell_text
from tvpdist.readers.numbers import looks_like_number
from tvpdist.readers.roles import Part
from tvpdist.readers.table import Table

_NAME_ENTITY = "if it has a row per entity and period, name the entity (from_long, --entity)"


def repeat_advice(part: Part, rows: Sequence[int]) -> str:
    """The end of the message about these two rows. The table is read again, for its other columns."""
    table, long = part.table, part.entity is not None
    taken = {part.time, part.entity, *table.used}
    if table.index is not None and table.columns.names[table.index] == "":
        taken.add(table.index)
    columns = [column for column in range(len(table.columns.names[:200])) if column not in taken]
    found = []
    for frame in table.raw(columns) if columns else ():
        found.append(frame[frame.index.isin(rows)])
        if frame.index[-1] >= max(rows):
            break
    advice = ""
    if found and len(pair := pd.concat(found).map(cell_text)) == 2:
        variables = [column for column in part.values.values() if column in columns]
        # Without a y named, a column of codes has been taken for one.
        advice = telling_apart(table, pair.drop(columns=variables) if long else pair, long)
    return advice or ("" if long else f"; {_NAME_ENTITY}")


def telling_apart(table: Table, pair: pd.DataFrame, long: bool) -> str:
    """How to choose between two rows, given as text. Words, and then whole numbers, may be their labels."""
    names = table.columns.names
    differing = [at for at in pair if at >= 0 and pair[at].iloc[0] != pair[at].iloc[1]]
    words = [at for at in differing if not any(map(looks_like_number, pair[at]))]
    codes = [at for at in differing if all(map(str.isdigit, pair[at]))]
    if not (labels := words + codes):
        return ""
    column = next((at for at in labels if role_in_time(names[at]) not in (None, "year")), labels[0])
    name, values = names[column], pair[column].tolist()
    found = f"; they differ in the column {name!r} ({listed(values)})"
    if role_in_time(name) is not None:
        return f"{found}: if that is part of the time, add it (time=[..., {name!r}], a second --time)"
    choice = f"{name}={values[0]}"
    keep = f"keep one with where={{{name!r}: {values[0]!r}}} (--where {shlex.quote(choice)})"
    if long:
        return f"{found}: {keep}, or add it to the entity (entity=[..., {name!r}], a second --entity)"
    return f"{found}: {keep}, or name the entity (from_long, --entity)"
