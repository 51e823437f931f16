"""Replaying the past: each period is forecast with a noise and a filter that have seen only earlier ones."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.errors import InputError, warn
from tvpdist.evaluation.backtest import MODEL, Backtest
from tvpdist.evaluation.baselines import DECAY, WINDOW, own_regressions
from tvpdist.evaluation.contest import Contest, Terms
from tvpdist.evaluation.refits import Refits
from tvpdist.evaluation.scores import scored
from tvpdist.memory import require
from tvpdist.noise import Noise, Prior, checked, record_of
from tvpdist.noise.record import read_forgetting
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.readers.own_lags import OwnLags, own_lags
from tvpdist.report.labels import equation_index, first_period
from tvpdist.report.summary import model_text
from tvpdist.run.options import Settings, count
from tvpdist.store.backtests import BacktestFolder

# Six forecasters' errors, deviations and losses, and the tests' sums. A further horizon adds errors.
_BYTES_PER_FORECAST = 300
_BYTES_PER_LATER_FORECAST = 150


def replay(
    panel: Panel,
    prior: Prior | None,
    start: Any,
    setup: Settings,
    estimation: Mapping[str, Any],
    refit_every: int | None = None,
    noise: Noise | None = None,
    window: int | None = None,
    decay: float | None = None,
    horizon: int | None = None,
) -> Backtest:
    """`estimation` holds the settings of `estimate_noise`, which a given `noise` has no use for."""
    terms = _terms(panel, start, horizon, window, decay)
    first, periods = terms.first, len(panel)
    origins = range(first, periods, periods if refit_every is None else count("refit_every", refit_every))
    each = _BYTES_PER_FORECAST + _BYTES_PER_LATER_FORECAST * (terms.horizon - 1)
    needed = each * (periods - first) * len(panel.layout.equations)
    require(needed, setup.resources.memory, "scoring the forecasts", "start later, or take fewer equations")
    settings = dict(estimation)
    scaled = noise or Noise(np.ones(len(panel.layout.equations)), 0.0, settings.pop("scale", None))
    scale = checked(scaled, panel.layout, periods).scale
    if noise is not None and (estimation or refit_every is not None):
        option = min(estimation, default="refit_every")
        raise InputError(f"a noise that is given is not estimated, so it does not go with {option}")
    lags = _iterated_lags(panel, terms.horizon)
    contest = Contest.of(panel, terms, lags, setup.resources.executor)
    refits = Refits(panel, prior, origins, noise or settings, scale, horizon, lags, contest.votes)
    folder = None if setup.store is None else BacktestFolder(setup.store, refits.inputs())
    with _warning_once():
        forecasts, last = refits.forecasts(replace(setup, store=None), folder)
    kind = "each series' own AR" if panel.lags else "least squares for each equation"
    weights = f"expanding, rolling over {terms.window:,} periods, and weighted with decay {terms.decay:g}"
    facts = [
        ("Model", model_text(panel, prior, record_of(last).start is not None)),
        ("Noise", _estimated(last, panel, origins) if noise is None else _given(noise, panel.head(first))),
        ("Baselines", f"{kind}: {weights}"),
    ]
    backtests = []
    for step, own in enumerate(forecasts):
        rivals, remarks = contest.against(own, step)
        forecasters = {MODEL: own} | rivals
        time = panel.time[first + step :]
        if not scored(forecasters)[:, contest.votes].any():
            remedy = "a shorter horizon" if step else "another start"
            raise InputError(
                f"there is nothing to score from {time_text(time[0])} on: no value is both observed and "
                f"forecast from the periods before it; choose {remedy}"
            )
        described = facts + [("", remark) for remark in remarks]
        equations, y = equation_index(panel.layout), contest.y[step:]
        backtests.append(Backtest(time, equations, y, forecasters, last, described, contest.votes, step + 1))
    return replace(backtests[0], _later=backtests[1:])


def _terms(panel: Panel, start: Any, horizon: int | None, window: int | None, decay: float | None) -> Terms:
    first = first_period(panel.time, start)
    if first == 0:
        raise InputError(f"start must leave some periods to learn from; {start!r} leaves none")
    horizon = 1 if horizon is None else count("horizon", horizon)
    if horizon > len(panel) - first:
        raise InputError(f"horizon is {horizon:,}, but only {len(panel) - first:,} periods follow the start")
    # By default the window is no longer than the periods to learn from, but twice the coefficients at least.
    widest = int(own_regressions(panel.head(1)).layout.widths.max())
    window = max(min(WINDOW, first), 2 * widest) if window is None else count("window", window, least=widest)
    return Terms(first, horizon, window, DECAY if decay is None else read_forgetting(decay, "decay"))


def _iterated_lags(panel: Panel, horizon: int) -> OwnLags | None:
    """The lags of y that a forecast so far ahead must not read from the data."""
    if horizon == 1:
        return None
    if panel.lags:
        return OwnLags.of_var(panel.layout)
    lags = None if panel.formulas is None else own_lags(panel.formulas)
    if lags is None or not lags.reach(horizon):
        return None
    lags.require_plain(panel.layout.own, horizon)
    return lags.with_added(panel.layout)


@contextmanager
def _warning_once() -> Iterator[None]:
    """Refits would repeat a warning, each time with other equations. Its opening words tell its kind."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for each in {str(each.message)[:24]: each for each in reversed(caught)}.values():
        warnings.warn(each.message, stacklevel=5)


def _estimated(last: Noise, panel: Panel, origins: range) -> str:
    assert last.estimation is not None
    when = "once, on the periods" if len(origins) == 1 else f"{len(origins):,} times, first on the periods"
    text = f"estimated {when} up to {time_text(panel.time[origins[0] - 1])}, by {last.estimation.method}"
    return text + "; variances follow past errors" * (last.estimation.volatility is not None)


def _given(noise: Noise, past: Panel) -> str:
    """How to describe a given noise. One that has seen the scored periods flatters the model."""
    if noise.estimation is None or noise.estimation.nobs <= past.counts().observed:
        return "given" if noise.forgetting is None else f"given, with forgetting {noise.forgetting:g}"
    fault = "estimated from more observations than lie before the start, so the scores are too good"
    warn(f"the noise was {fault}; leave it out, and the back-test estimates it", UserWarning)
    return f"given, and {fault}"
