"""Choosing whom a model is compared with, and which series count."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.errors import InputError
from tvpdist.estimation.standard import partitions
from tvpdist.evaluation.baselines import baselines
from tvpdist.evaluation.bvar import minnesota_bvar
from tvpdist.evaluation.forecasts import Forecasts, Horizons
from tvpdist.evaluation.rules import completed_by, is_panel, last_season, pooled_differences, season_of
from tvpdist.evaluation.votes import voters, without_false_certainty
from tvpdist.panel.layout import listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.parallel.executor import Executor
from tvpdist.readers.own_lags import OwnLags


class BacktestOptions(NamedTuple):
    #: The position of the first period to forecast.
    first: int
    horizon: int
    #: The length of the rolling baseline's window, and the weighted baseline's decay.
    window: int
    decay: float


@dataclass(frozen=True, eq=False)
class Comparison:
    """The forecasts of all baselines, at every horizon."""

    #: (n, G): the values from the first period on.
    y: Floats
    least_squares: dict[str, Horizons]
    #: The baselines that suit only some models: pooled differences, last season's value, a BVAR.
    rules: dict[str, Horizons]
    #: What each of the `rules` is, in words.
    descriptions: dict[str, str]
    #: (G,): the series that count in the overall scores.
    votes: Flags
    #: Sentences about the series that have no vote.
    remarks: list[str]

    @classmethod
    def of(
        cls, panel: Panel, options: BacktestOptions, lags: OwnLags | None, executor: Executor
    ) -> "Comparison":
        first = options.first
        horizon = options.horizon
        all_y = np.hstack([panel.read(equations=part)[0] for part in partitions(panel)])
        y = all_y[first:].copy()
        least_squares = baselines(panel, first, options.window, options.decay, executor, horizon, lags)
        rules: dict[str, Horizons] = {}
        descriptions = {}
        if is_panel(panel):
            rules["differences"] = pooled_differences(panel, first, horizon, lags, executor)
            descriptions["differences"] = "least squares on the changes of all series together"
        if season := season_of(panel, all_y, first):
            rules["seasonal"] = last_season(all_y, season, first, horizon)
            descriptions["seasonal"] = f"the value {season} periods before"
        one_step = [horizons[0] for horizons in (least_squares | rules).values()]
        votes = voters(y, one_step)
        without_vote = listed(compress(panel.layout.equations, ~votes))
        reason = f"constant, or fitted to rounding error: {without_vote}"
        if not votes.any():
            start = time_text(panel.time[first])
            raise InputError(f"there is nothing to score from {start} on, since each series is {reason}")
        if panel.lags:
            rules["bvar"] = minnesota_bvar(panel, first, horizon, votes)
            descriptions["bvar"] = "a constant VAR with Minnesota's prior"
        remarks = [] if votes.all() else [f"no vote in the overall scores, being {reason}"]
        return cls(y, least_squares, rules, descriptions, votes, remarks)

    def against(self, model: Forecasts, step: int) -> tuple[dict[str, Forecasts], list[str]]:
        """The baselines at the horizon `step` + 1, and remarks on them.

        All are scored on the same values, so one that forecasts less than half of the model's is left out.
        """
        wanted = model.usable() & self.votes
        kept = {}
        left_out = []
        for name, horizons in (self.least_squares | self.rules).items():
            forecasts = without_false_certainty(horizons[step], self.y[step:])
            if 2 * (forecasts.usable() & wanted).sum() >= wanted.sum():
                kept[name] = forecasts
            else:
                left_out.append(name)
        fallback = next((kept[name] for name in self.least_squares if name in kept), None)
        remarks = []
        for name in self.rules:
            if name not in kept:
                continue
            if fallback is not None:
                kept[name] = completed_by(kept[name], fallback)
            remarks.append(f"{name}: {self.descriptions[name]}")
        if left_out:
            names = ", ".join(left_out)
            remarks.append(f"left out, for too few periods or too little variation to fit: {names}")
        return kept, remarks + self.remarks
