"""Choosing whom a model is compared with, and which series count."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats
from tvpdist.errors import InputError
from tvpdist.estimation.standard import partitions
from tvpdist.evaluation import rivals
from tvpdist.evaluation.baselines import baselines
from tvpdist.evaluation.bvar import minnesota_bvar
from tvpdist.evaluation.forecasts import Forecasts, Horizons
from tvpdist.evaluation.votes import voters, without_false_certainty
from tvpdist.panel.layout import listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.parallel.executor import Executor
from tvpdist.readers.own_lags import OwnLags


class Terms(NamedTuple):
    """Of a back-test: the first period to forecast, how far ahead, and the recent baselines' memories."""

    first: int
    horizon: int
    window: int
    decay: float


@dataclass(frozen=True, eq=False)
class Contest:
    #: (n, G): the values from the first period on.
    y: Floats
    least_squares: dict[str, Horizons]
    rules: dict[str, Horizons]
    #: What each of the `rules` is, in words.
    descriptions: dict[str, str]
    votes: Flags
    #: Sentences about the series that have no vote.
    remarks: list[str]

    @classmethod
    def of(cls, panel: Panel, terms: Terms, lags: OwnLags | None, executor: Executor) -> "Contest":
        first, horizon = terms.first, terms.horizon
        whole = np.hstack([panel.read(equations=part)[0] for part in partitions(panel)])
        y = whole[first:].copy()
        found = baselines(panel, first, terms.window, terms.decay, executor, horizon, lags)
        rules: dict[str, Horizons] = {}
        descriptions = {}
        if rivals.is_panel(panel):
            rules["differences"] = rivals.pooled_differences(panel, first, horizon, lags, executor)
            descriptions["differences"] = "least squares on the changes of all series together"
        if season := rivals.season_of(panel, whole, first):
            rules["seasonal"] = rivals.last_season(whole, season, first, horizon)
            descriptions["seasonal"] = f"the value {season} periods before"
        votes = voters(y, [each[0] for each in (found | rules).values()])
        names = listed(compress(panel.layout.equations, ~votes))
        silent = f"constant, or fitted to rounding error: {names}"
        if not votes.any():
            start = time_text(panel.time[first])
            raise InputError(f"there is nothing to score from {start} on, since each series is {silent}")
        if panel.lags:
            rules["bvar"] = minnesota_bvar(panel, first, horizon, votes)
            descriptions["bvar"] = "a constant VAR with Minnesota's prior"
        remarks = [] if votes.all() else [f"no vote in the overall scores, being {silent}"]
        return cls(y, found, rules, descriptions, votes, remarks)

    def against(self, model: Forecasts, step: int) -> tuple[dict[str, Forecasts], list[str]]:
        """The baselines at the horizon `step` + 1, and remarks on them.

        All are scored on the same values, so one that forecasts less than half of the model's is left out.
        """
        wanted = model.usable() & self.votes
        every = {
            name: without_false_certainty(each[step], self.y[step:])
            for name, each in (self.least_squares | self.rules).items()
        }
        able = {
            name: each for name, each in every.items() if 2 * (each.usable() & wanted).sum() >= wanted.sum()
        }
        stand_in = next((able[name] for name in self.least_squares if name in able), None)
        remarks = []
        for name in self.rules:
            if name in able:
                able[name] = able[name] if stand_in is None else rivals.completed_by(able[name], stand_in)
                remarks.append(f"{name}: {self.descriptions[name]}")
        if lost := [name for name in every if name not in able]:
            remarks.append(f"left out, for too few periods or too little variation to fit: {', '.join(lost)}")
        return able, remarks + self.remarks
