"""One screen about a back-test: the verdict in words, the scores of all equations, and those of each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.evaluation.scores import LEVEL
from tvpdist.panel.timeline import time_text
from tvpdist.report.tables import Summary, TextTable, laid_out, many, number, short

_ROWS = 12
_SIGNIFICANT = 0.05

#: Each score as an array (1 + G, forecasters): all equations together first, and the model first.
Scores = dict[str, Floats]


def summarise(
    table: pd.DataFrame, time: pd.Index, facts: Sequence[tuple[str, str]], observed: int
) -> Summary:
    assert isinstance(table.index, pd.MultiIndex)
    equations, names = (list(level) for level in table.index.levels)
    scores = {key: table[key].to_numpy(float).reshape(len(equations), -1) for key in table}
    count = int(scores["nobs"][0, 0])
    sample = f"{many(count, 'forecast')} in {many(len(time), 'period')}"
    if count < observed:
        sample += f"; not {many(observed - count, 'value')} that some forecaster could not predict"
    tables = [_overall(scores, names)]
    if len(equations) > 2:
        tables.append(_by_equation(scores, names, equations))
    title = (
        f"Back-test: one-step forecasts, {short(time_text(time[0]), 32)} to {short(time_text(time[-1]), 32)}"
    )
    return laid_out(title, [*_verdict(scores, names), *facts, ("Scored", sample)], tables)


def _verdict(scores: Scores, names: Sequence[str]) -> list[tuple[str, str]]:
    """The model against whichever baseline did best by each score."""
    mse, log_score, lines = scores["mse"][0], scores["log_score"][0], []
    if len(names) > 1:
        best = 1 + int(np.argmin(mse[1:]))
        change = mse[0] / mse[best] - 1
        size = f"MSE {abs(change):.1%} {'higher' if change > 0 else 'lower'}"
        lines.append(("Forecasts", _judged(size, -change, names[best], *_test(scores, "mse", best))))
        best = 1 + int(np.argmax(log_score[1:]))
        change = log_score[0] - log_score[best]
        size = f"log score {abs(change):.3f} {'higher' if change > 0 else 'lower'}"
        lines.append(("Densities", _judged(size, change, names[best], *_test(scores, "log_score", best))))
    return [
        *lines,
        ("Intervals", f"{scores['coverage'][0, 0]:.1%} of the outcomes lie in the {LEVEL:.0%} intervals"),
    ]


def _test(scores: Scores, score: str, rival: int) -> tuple[float, float]:
    return scores[f"dm_{score}"][0, rival], scores[f"dm_{score}_p"][0, rival]


def _judged(size: str, gain: float, rival: str, statistic: float, chance: float) -> str:
    """One equation that is far off can turn the mean MSE against the test. That is no clear verdict."""
    against = f"the best baseline, {short(rival)}: {size}"
    if np.isnan(chance):
        return f"no test is possible against {against}"
    clear = chance < _SIGNIFICANT and gain * statistic > 0
    verdict = ("BETTER than" if gain > 0 else "WORSE than") if clear else "too close to call against"
    return f"{verdict} {against} (p{'<0.001' if chance < 0.001 else f'={chance:.3f}'})"


def _overall(scores: Scores, names: Sequence[str]) -> TextTable:
    count, mse = int((scores["nobs"][1:, 0] > 0).sum()), scores["mse"]
    rows = [["", "MSE ratio", "p", "log score", "p", f"{LEVEL:.0%} covers", "model's MSE is lower in"]]
    for j, name in enumerate(names):
        own = {key: values[0, j] for key, values in scores.items()}
        cells = [number(own[key], ".3f") for key in ("mse_ratio", "dm_mse_p", "log_score", "dm_log_score_p")]
        wins = f"{(mse[1:, 0] < mse[1:, j]).sum():,} of {many(count, 'equation')}" if j else ""
        rows.append([short(name), *cells, number(own["coverage"], ".1%"), wins])
    return TextTable(
        "Overall: a low MSE and a high log score are good; p tests the difference from the model",
        rows if count > 1 else [row[:-1] for row in rows],
    )


def _by_equation(scores: Scores, names: Sequence[str], equations: Sequence[object]) -> TextTable:
    mse, shown = scores["mse"], np.arange(1, len(equations))
    title = "The model's MSE over each baseline's (* p < 0.05)"
    if len(shown) > _ROWS:
        shown = shown[scores["nobs"][1:, 0] > 0]
        shown = shown[np.argsort(scores["mse_ratio"][shown, 0], kind="stable")]
    if len(shown) > _ROWS:
        title += f", in its best and worst {_ROWS // 2} of {len(shown):,} equations"
        shown = np.r_[shown[: _ROWS // 2], shown[-_ROWS // 2 :]]
    rows = [
        ["equation", "RMSE", *(f"{short(name)} " for name in names[1:]), "log score", f"{LEVEL:.0%} covers"]
    ]
    for i in shown.tolist():
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = mse[i, 0] / mse[i, 1:]
        marks = np.where(scores["dm_mse_p"][i, 1:] < _SIGNIFICANT, "*", " ")
        cells = [number(ratio, ".3f") + mark for ratio, mark in zip(ratios, marks, strict=True)]
        own = number(scores["log_score"][i, 0], ".3f"), number(scores["coverage"][i, 0], ".1%")
        rows.append([short(equations[i]), number(np.sqrt(mse[i, 0])), *cells, *own])
    return TextTable(title, rows)
