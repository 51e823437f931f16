"""An estimation says what it will cost before it starts, and how far it has come."""

import sys

import numpy as np
import pandas as pd
import pytest

from tvpdist import TVPSUR, progress


def var():
    return TVPSUR.from_var(pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3))).add_prefix("s"), 1)


@pytest.mark.parametrize("estimator", ["ml", "bayes"])
def test_the_cost_comes_first(estimator, capsys):
    var().fit(estimator=estimator, progress=True)
    assert capsys.readouterr().err.splitlines()[0] == "Estimating the noise will take less than a second"


def test_a_single_long_task_reports_its_rounds(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0.0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.0)
    var().estimate_noise(estimator="bayes", progress=True)
    assert "Learning what the equations have in common: 2 of 13" in capsys.readouterr().err


@pytest.mark.parametrize(("seconds", "terminal"), [(200, True), (200, False), (2, True)])
def test_by_default_only_a_long_wait_at_a_terminal_is_announced(seconds, terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    progress.Progress().forewarn("This", seconds)
    assert capsys.readouterr().err == (
        "This will take about 3 min 20 s\n" if seconds > 10 and terminal else ""
    )
