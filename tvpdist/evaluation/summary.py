"""One screen about a back-test: the verdict in words, the scores of all equations, and those of each."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tvpdist.arrays import Flags, Floats
from tvpdist.evaluation.scores import LEVEL
from tvpdist.panel.layout import counted
from tvpdist.panel.timeline import time_text
from tvpdist.report.tables import Summary, TextTable, laid_out, number, short

_ROWS = 12
_SIGNIFICANT = 0.05
#: An MSE so many times the best baseline's is never called close.
_FAR_WORSE = 2.0

#: Each score as an array (1 + G, forecasters): all equations together first, and the model first.
Scores = dict[str, Floats]


def summarise(
    table: pd.DataFrame,
    time: pd.Index,
    facts: Sequence[tuple[str, str]],
    observed: int,
    votes: Flags,
    horizon: int,
    later: Mapping[int, pd.DataFrame],
) -> Summary:
    """`table` has the scores at this `horizon`, and `later` those at any further ones."""
    scores, names = _unpacked(table)
    count = int(scores["nobs"][0, 0])
    sample = f"{counted(count, 'forecast')} in {counted(len(time), 'period')}"
    if count < observed:
        sample += f"; not {counted(observed - count, 'value')} that some forecaster could not predict"
    verdict = [*_verdict(scores, names), *_of_total(scores, int(votes.sum()))]
    tables = [_overall(scores, names, votes)]
    if later:
        longest = max(later)
        _, headline = _verdict(*_unpacked(later[longest]))[0]
        verdict.append((f"At {longest} steps", headline))
        tables.append(_by_horizon({horizon: table, **later}))
    if len(votes) > 1:
        tables.append(_by_equation(scores, names, table.index.unique("equation").tolist(), votes))
    kind = "one-step forecasts" if horizon == 1 else f"forecasts {horizon} steps ahead"
    title = f"Back-test: {kind}, {short(time_text(time[0]), 32)} to {short(time_text(time[-1]), 32)}"
    return laid_out(title, [*verdict, *facts, ("Scored", sample)], tables)


def _unpacked(table: pd.DataFrame) -> tuple[Scores, list[str]]:
    """The scores, and the forecasters' names."""
    names = table.index.unique("forecaster").tolist()
    return {key: table[key].to_numpy(float).reshape(-1, len(names)) for key in table}, names


def _verdict(scores: Scores, names: Sequence[str]) -> list[tuple[str, str]]:
    """The model against whichever baseline did best by each score."""
    intervals = f"{scores['coverage'][0, 0]:.1%} of the outcomes lie in the {LEVEL:.0%} intervals"
    if len(names) == 1:
        return [("Intervals", intervals)]
    return [
        ("Forecasts", _mse_verdict(scores, names)),
        ("Densities", _log_score_verdict(scores, names)),
        ("Intervals", intervals),
    ]


def _mse_verdict(scores: Scores, names: Sequence[str]) -> str:
    mse = scores["mse"][0]
    best = 1 + int(np.argmin(mse[1:]))
    ratio = mse[0] / mse[best]
    far_worse = mse[0] > _FAR_WORSE * mse[best]
    if far_worse:
        size = f"MSE {ratio:.3g} times as high"
    else:
        size = f"MSE {abs(ratio - 1):.1%} {'higher' if ratio > 1 else 'lower'}"
    statistic = scores["dm_mse"][0, best]
    p_value = scores["dm_mse_p"][0, best]
    return _judged(size, 1 - ratio, names[best], statistic, p_value, far_worse)


def _log_score_verdict(scores: Scores, names: Sequence[str]) -> str:
    log_score = scores["log_score"][0]
    best = 1 + int(np.argmax(log_score[1:]))
    gain = log_score[0] - log_score[best]
    size = f"log score {abs(gain):.3f} {'higher' if gain > 0 else 'lower'}"
    statistic = scores["dm_log_score"][0, best]
    p_value = scores["dm_log_score_p"][0, best]
    return _judged(size, gain, names[best], statistic, p_value)


def _of_total(scores: Scores, series: int) -> list[tuple[str, str]]:
    if series == 1:
        return []
    coverage = scores["total_coverage"][0, 0]
    log_score = scores["joint_log_score"][0, 0]
    if np.isnan(coverage):
        return [("Together", "not scored; a large model is, if it is given a horizon, such as 1")]
    covered = f"{coverage:.1%} of the series' totals lie in their {LEVEL:.0%} intervals"
    return [("Together", f"{covered}; the joint log score is {number(log_score, '.3f')}")]


def _judged(
    size: str, gain: float, baseline: str, statistic: float, p_value: float, far_worse: bool = False
) -> str:
    """One equation that is far off can turn the mean MSE against the test. That is no clear verdict.

    A few huge errors, as of a VAR that explodes, swell the test's variance as much as its mean. So the test
    cannot find them significant, however large they are.
    """
    against = f"the best baseline, {short(baseline)}: {size}"
    clear = p_value < _SIGNIFICANT and gain * statistic > 0
    if far_worse and not clear:
        return f"WORSE than {against}, but from too few periods for the test to be sure"
    if np.isnan(p_value):
        return f"no test is possible against {against}"
    if not clear:
        verdict = "too close to call against"
    elif gain > 0:
        verdict = "BETTER than"
    else:
        verdict = "WORSE than"
    p_text = "p<0.001" if p_value < 0.001 else f"p={p_value:.3f}"
    return f"{verdict} {against} ({p_text})"


def _overall(scores: Scores, names: Sequence[str], votes: Flags) -> TextTable:
    mse = scores["mse"][1:][votes & (scores["nobs"][1:, 0] > 0)]
    rows = [["", "MSE ratio", "p", "log score", "p", f"{LEVEL:.0%} covers", "model's MSE is lower in"]]
    for j, name in enumerate(names):
        overall = {key: values[0, j] for key, values in scores.items()}
        cells = [
            number(overall[key], ".3f") for key in ("mse_ratio", "dm_mse_p", "log_score", "dm_log_score_p")
        ]
        wins = f"{(mse[:, 0] < mse[:, j]).sum():,} of {counted(len(mse), 'equation')}" if j else ""
        rows.append([short(name), *cells, number(overall["coverage"], ".1%"), wins])
    return TextTable(
        "Overall: a low MSE and a high log score are good; p tests the difference from the model",
        rows if len(mse) > 1 else [row[:-1] for row in rows],
    )


def _by_horizon(tables: Mapping[int, pd.DataFrame]) -> TextTable:
    horizons = list(tables)
    shown = np.unique(np.linspace(0, len(horizons) - 1, _ROWS + 1).round().astype(int))
    rows = [["steps", "best baseline", "MSE over its", "p", "log score", f"{LEVEL:.0%} covers", "of totals"]]
    for horizon in (horizons[place] for place in shown):
        scores, names = _unpacked(tables[horizon])
        overall = {key: values[0] for key, values in scores.items()}
        against = ["", "", ""]
        if len(names) > 1:
            best = 1 + int(np.argmin(overall["mse"][1:]))
            ratio = overall["mse"][0] / overall["mse"][best]
            against = [
                short(names[best]),
                number(ratio, ".3f" if ratio < 1000 else ".3g"),
                number(overall["dm_mse_p"][best], ".3f"),
            ]
        coverages = [number(overall[key][0], ".1%") for key in ("coverage", "total_coverage")]
        rows.append([str(horizon), *against, number(overall["log_score"][0], ".3f"), *coverages])
    return TextTable("The model at each horizon", rows, names=2)


def _by_equation(
    scores: Scores, names: Sequence[str], equations: Sequence[object], votes: Flags
) -> TextTable:
    mse = scores["mse"]
    shown = 1 + np.flatnonzero(votes)
    title = "The model's MSE over each baseline's (* p < 0.05)"
    if len(shown) > _ROWS:
        shown = shown[scores["nobs"][shown, 0] > 0]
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
        log_score = number(scores["log_score"][i, 0], ".3f")
        coverage = number(scores["coverage"][i, 0], ".1%")
        rows.append([short(equations[i]), number(np.sqrt(mse[i, 0])), *cells, log_score, coverage])
    return TextTable(title, rows)
