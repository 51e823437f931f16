"""What the user is told of outliers: those that lost weight, and those that should have."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.errors import warn
from tvpdist.panel.layout import counted
from tvpdist.panel.timeline import time_text
from tvpdist.report.tables import short

if TYPE_CHECKING:
    from tvpdist.run.finished import Run

#: An error of so many standard deviations is no draw from a normal, whatever the sample's size.
_UNREASONABLE = 10.0
#: An error below this share of the fitted value is rounding, however small its standard deviation.
_ROUNDING = 1e-9
_NAMED = 3


def outlier_facts(run: "Run") -> list[tuple[str, str]]:
    """For the summary: how many values lost weight, and those that lost most."""
    if not run.noise.outliers:
        return []
    weights = run.weights()
    periods, equations = np.nonzero(weights < 1)
    beyond = f"beyond {run.noise.outliers:g} standard deviations"
    if not len(periods):
        return [("Outliers", f"no value is {beyond}")]
    facts = [("Outliers", f"{counted(len(periods), 'value')} {beyond} lost weight; the least weights:")]
    for place in np.argsort(weights[periods, equations], kind="stable")[:_NAMED]:
        period = periods[place]
        equation = equations[place]
        name = short(run.panel.layout.equations[equation])
        facts.append(("", f"{name} at {time_text(run.time[period])}: {weights[period, equation]:.2g}"))
    return facts


def warn_of_far_errors(run: Any, first: int = 0) -> None:
    """For a run or a stored run whose values all have full weight. Periods before `first` are passed over."""
    if run.noise.outliers:
        return
    count = 0
    worst = (0.0, 0, 0)
    for periods, equations in run.panel.blocks():
        start = max(periods.start, first)
        stop = periods.stop
        if start >= stop:
            continue
        errors = abs(np.asarray(run.paths["errors"][start:stop, equations]))
        deviations = np.asarray(run.paths["errors_se"][start:stop, equations])
        far = errors > _UNREASONABLE * deviations
        if far.any():
            fitted = abs(np.asarray(run.paths["fitted"][start:stop, equations]))
            rows, columns = np.nonzero(far & (deviations > 0) & ~(errors <= _ROUNDING * fitted))
            sizes = errors[rows, columns] / deviations[rows, columns]
            count += len(sizes)
            if len(sizes):
                place = sizes.argmax()
                worst = max(worst, (sizes[place], start + rows[place], equations.start + columns[place]))
    if count:
        size, period, equation = worst
        others = f", and {count - 1:,} more are beyond {_UNREASONABLE:g}" if count > 1 else ""
        warn(
            f"the one-step error of {run.panel.layout.equations[equation]!r} at "
            f"{time_text(run.panel.time[period])} is {size:,.0f} standard deviations{others}. "
            "An outlier pulls the estimates without bound; check the data and the noise, or pass "
            "outliers='auto'"
        )
