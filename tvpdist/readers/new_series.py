"""Later data whose series are not quite the model's: some have left, and others are new."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.errors import InputError
from tvpdist.panel.align import stand_ins
from tvpdist.panel.labelled import Labelled
from tvpdist.panel.layout import INTERCEPTS, Label, Layout, as_label, listed
from tvpdist.panel.panel import Panel
from tvpdist.readers.new_arrays import is_by_equation
from tvpdist.readers.past import Past

OPTION = "add_equations=True (--add-equations)"


def require_joining(past: Past, new: Sequence[Label], add: bool, whose: str) -> None:
    """Refuse new series, unless they were asked for and the model can take them."""
    if not new:
        return
    lacking = f"{whose} has {listed(new)}, which the model lacks"
    if past.history is not None:
        raise InputError(f"{lacking}; no series can join a VAR, since every equation would gain its lags")
    if past.formulas is not None:
        raise InputError(f"{lacking}; no series can join a model with formulas, so build that model again")
    if not add:
        raise InputError(f"{lacking}; {OPTION} lets new series join the model")


def names_of(layout: Layout, y: Labelled, add: bool) -> Sequence[Label] | None:
    """Those of y's columns. Where neither it nor the model has any, further columns count on."""
    first = layout.equations[0]
    if (
        y.columns is not None
        or not add
        or not stand_ins(layout.equations)
        or y.width <= len(layout.equations)
    ):
        return y.columns
    return [i if isinstance(first, int) else f"{str(first)[:-1]}{i}" for i in range(y.width)]


def layout_of_arrays(
    past: Past, names: Sequence[Label] | None, x: Any, add: bool
) -> tuple[Layout, list[Label]]:
    """The model's inputs and then the new series among the `names` of y; and the series that y lacks."""
    layout = past.inputs
    if names is None or (stand_ins(layout.equations) and not add):
        return layout, []
    given = set(map(str, names))
    left = [name for name in layout.equations if str(name) not in given]
    if len(left) == len(layout.equations) and (len(left) == 1 or stand_ins(names) or not add):
        return layout, []  # no name is the model's, so they go by position or are refused
    known = set(map(str, layout.equations))
    new = [name for name in names if str(name) not in known]
    require_joining(past, new, add, "y")
    if new:
        designs = [_regressors_of(layout, name, x) for name in new]
        layout = Layout([*layout.equations, *new], [*layout.regressors, *designs])
    return layout, left


def _regressors_of(layout: Layout, name: Label, x: Any) -> tuple[Label, ...]:
    """A new series has the regressors of some of the model's equations."""
    designs = list(dict.fromkeys(layout.regressors))
    if len(designs) > 1:
        table: Any = None
        with suppress(KeyError, TypeError, IndexError):
            table = x[name]
        labels = table.keys() if hasattr(table, "keys") else ()
        given = {as_label(label) for label in labels}
        designs = [design for design in designs if {*design, *INTERCEPTS} == {*given, *INTERCEPTS}]
    if not designs:
        raise InputError(
            f"the new series {name!r} must have the regressors of some equation of the model, to start from "
            "what is known of them; give x as a dict with a table for each series"
        )
    return designs[0]


def with_blanks(layout: Layout, x: Any, left: Sequence[Label], periods: int) -> Any:
    """An x that goes by equation, with NaN for the series that have left and that it lacks."""
    if not left:
        return x
    if isinstance(x, pd.DataFrame) and x.columns.nlevels == 2:
        x = {name: x[name] for name in x.columns.unique(0)}
    elif isinstance(x, pd.DataFrame) and periods == 1 and x.index.isin(layout.equations).all():
        x = dict(x.iterrows()) if x.index.dtype.kind == "O" else x
    if not isinstance(x, Mapping) or not is_by_equation(layout, x):
        return x
    given = set(map(str, x))
    lacking = [name for name in left if str(name) not in given]
    return dict(x) | {
        name: np.full((periods, layout.widths[layout.position(name)]), np.nan) for name in lacking
    }


def with_observed_newcomers(panel: Panel, known: int) -> Panel:
    """Without the new series that have no value yet, and with notes on those that come and go."""
    names = panel.layout.equations
    notes = list(panel.notes)
    left = [] if panel.absent is None else np.flatnonzero(panel.absent[-1, :known]).tolist()
    if left:
        notes.append(f"The new data end without {listed(names[i] for i in left)}, taken as unobserved.")
    if len(names) == known:
        return replace(panel, notes=tuple(notes))
    observed = ~np.isnan(panel.read(equations=slice(known, None))[0]).all(axis=0)
    new = np.arange(known, len(names))
    if not observed.all():
        notes.append(f"No value yet, so not added: {listed(names[i] for i in new[~observed])}.")
        kept = np.append(np.arange(known), new[observed])
        absent = None if panel.absent is None else panel.absent[:, kept]
        panel = replace(panel.select(kept), rows=panel.rows, absent=absent)
    if observed.any():
        notes.append(f"New series: {listed(names[i] for i in new[observed])}.")
    return replace(panel, notes=tuple(notes))
