"""Replaying the past: each period is forecast with a noise and a filter that have seen only earlier ones."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.errors import InputError, warn
from tvpdist.evaluation.backtest import MODEL, Backtest
from tvpdist.evaluation.baselines import DECAY, WINDOW, baseline_regressions
from tvpdist.evaluation.comparison import BacktestOptions, Comparison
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
    options = _read_options(panel, start, horizon, window, decay)
    first = options.first
    periods = len(panel)
    equations = equation_index(panel.layout)
    between_refits = periods if refit_every is None else count("refit_every", refit_every)
    origins = range(first, periods, between_refits)
    bytes_per_value = _BYTES_PER_FORECAST + _BYTES_PER_LATER_FORECAST * (options.horizon - 1)
    needed = bytes_per_value * (periods - first) * len(equations)
    require(needed, setup.resources.memory, "scoring the forecasts", "start later, or take fewer equations")

    settings = dict(estimation)
    # A scale is checked as part of a noise, so one that comes alone is put into a placeholder.
    noise_with_scale = noise or Noise(np.ones(len(equations)), 0.0, settings.pop("scale", None))
    scale = checked(noise_with_scale, panel.layout, periods).scale
    if noise is not None and (estimation or refit_every is not None):
        option = min(estimation, default="refit_every")
        raise InputError(f"a noise that is given is not estimated, so it does not go with {option}")

    lags = _iterated_lags(panel, options.horizon)
    comparison = Comparison.of(panel, options, lags, setup.resources.executor)
    votes = comparison.votes
    refits = Refits(panel, prior, origins, noise or settings, scale, horizon, lags, votes)
    folder = None if setup.store is None else BacktestFolder(setup.store, refits.inputs())
    with warnings.catch_warnings(record=True, action="always") as caught:
        horizons, last_noise = refits.forecasts(replace(setup, store=None), folder)
    _warn_once_of_each_kind(caught)

    if noise is None:
        noise_text = _estimated_noise_text(last_noise, panel, origins)
    else:
        noise_text = _given_noise_text(noise, panel.head(first))
    facts = [
        ("Model", model_text(panel, prior, record_of(last_noise).start is not None)),
        ("Noise", noise_text),
        ("Baselines", _baselines_text(panel, options)),
    ]
    backtests = []
    for step, forecasts in enumerate(horizons):
        baselines, remarks = comparison.against(forecasts, step)
        forecasters = {MODEL: forecasts} | baselines
        time = panel.time[first + step :]
        if not scored(forecasters)[:, votes].any():
            remedy = "a shorter horizon" if step else "another start"
            raise InputError(
                f"there is nothing to score from {time_text(time[0])} on: no value is both observed and "
                f"forecast from the periods before it; choose {remedy}"
            )
        backtest = Backtest(
            _time=time,
            _equations=equations,
            _y=comparison.y[step:],
            _forecasters=forecasters,
            _noise=last_noise,
            _facts=facts + [("", remark) for remark in remarks],
            _votes=votes,
            _horizon=step + 1,
        )
        backtests.append(backtest)
    return replace(backtests[0], _later=backtests[1:])


def _read_options(
    panel: Panel, start: Any, horizon: int | None, window: int | None, decay: float | None
) -> BacktestOptions:
    first = first_period(panel.time, start)
    if first == 0:
        raise InputError(f"start must leave some periods to learn from; {start!r} leaves none")
    horizon = 1 if horizon is None else count("horizon", horizon)
    if horizon > len(panel) - first:
        raise InputError(f"horizon is {horizon:,}, but only {len(panel) - first:,} periods follow the start")
    # By default the window is no longer than the periods to learn from, but twice the coefficients at least.
    widest = int(baseline_regressions(panel.head(1)).layout.widths.max())
    window = max(min(WINDOW, first), 2 * widest) if window is None else count("window", window, least=widest)
    decay = DECAY if decay is None else read_forgetting(decay, "decay")
    return BacktestOptions(first, horizon, window, decay)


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


def _warn_once_of_each_kind(caught: Sequence[warnings.WarningMessage]) -> None:
    """Refits would repeat a warning, each time with other equations. Its opening words tell its kind."""
    earliest = {str(warning.message)[:24]: warning for warning in reversed(caught)}
    for warning in earliest.values():
        warn(str(warning.message), warning.category)


def _baselines_text(panel: Panel, options: BacktestOptions) -> str:
    kind = "each series' own AR" if panel.lags else "least squares for each equation"
    rolling = f"rolling over {options.window:,} periods"
    return f"{kind}: expanding, {rolling}, and weighted with decay {options.decay:g}"


def _estimated_noise_text(last: Noise, panel: Panel, origins: range) -> str:
    assert last.estimation is not None
    when = "once, on the periods" if len(origins) == 1 else f"{len(origins):,} times, first on the periods"
    text = f"estimated {when} up to {time_text(panel.time[origins[0] - 1])}, by {last.estimation.method}"
    if last.estimation.volatility is not None:
        text += "; variances follow past errors"
    return text


def _given_noise_text(noise: Noise, past: Panel) -> str:
    """It also warns of a noise that has seen the scored periods, since that flatters the model."""
    if noise.estimation is None or noise.estimation.nobs <= past.counts().observed:
        return "given" if noise.forgetting is None else f"given, with forgetting {noise.forgetting:g}"
    fault = "estimated from more observations than lie before the start, so the scores are too good"
    warn(f"the noise was {fault}; leave it out, and the back-test estimates it", UserWarning)
    return f"given, and {fault}"
