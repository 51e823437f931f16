"""What later data must know of the sample that they follow."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import recent, var_columns, var_history
from tvpdist.readers.reading import Reading

if TYPE_CHECKING:
    from tvpdist.readers.formula import Formulas

#: Enough dates to tell a calendar by.
DATES_KEPT = 32


@dataclass(frozen=True, eq=False)
class Past:
    """A model's names and latest periods, and how its data were read."""

    layout: Layout
    #: Its periods, or the latest of them.
    time: pd.Index
    recipe: dict[str, Any] = field(default_factory=dict)
    #: A VAR's latest series and exogenous regressors.
    history: Floats | None = None
    formulas: "Formulas | None" = None

    @classmethod
    def of(cls, panel: Panel) -> "Past":
        history = var_history(panel) if panel.lags else None
        return cls(panel.layout, panel.time, panel.recipe, history, panel.formulas)._counting(len(panel))

    @property
    def periods(self) -> int:
        """How many there have been. The states of formats 1 and 2 count from their last."""
        return int(self.recipe.get("periods", 1))

    @property
    def own(self) -> "Past":
        """Without the regressors that components add, which later data do not give."""
        return replace(self, layout=self.layout.own)

    @property
    def gaps(self) -> str | None:
        return self.recipe.get("reading", {}).get("gaps")

    @property
    def inputs(self) -> Layout:
        """The layout of what later data give: a VAR's only regressors there are its exogenous ones."""
        if self.history is None:
            return self.layout
        names = var_columns(self.layout).exogenous_names or ("const",)
        return Layout(self.layout.equations, [names] * len(self.layout.equations))

    @property
    def takes_tables(self) -> bool:
        return "x" in self.recipe or self.history is not None or self.formulas is not None

    def reading_with(self, options: dict[str, Any]) -> "Past":
        """With these reading options in place of those that the model's tables had."""
        return replace(
            self, recipe=self.recipe | {"reading": Reading.carried(self.recipe.get("reading", {}), options)}
        )

    def after(self, later: Panel) -> "Past":
        """The past once the periods of `later` have come."""
        history = self.history
        if history is not None:
            y, x = later.read_raw()
            new = np.column_stack([y, x[:, var_columns(self.layout).exogenous]])
            history = recent(self.layout, np.concatenate([history, new]))
        # Where no calendar tells the later times, they are steps counted from 1.
        restarts = later.time.name == "step" and self.time.name != "step"
        time = later.time if restarts else self.time.append(later.time)[-DATES_KEPT:]
        past = replace(self, layout=later.layout, time=time, history=history, formulas=later.formulas)
        return past._counting(self.periods + len(later))

    def _counting(self, periods: int) -> "Past":
        """Seasons go by the number of periods where the times follow no calendar, and newcomers always."""
        return replace(self, recipe=self.recipe | {"periods": periods})
