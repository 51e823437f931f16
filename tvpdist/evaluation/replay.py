"""Replaying the past: each period is forecast with a noise and a filter that have seen only earlier ones."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.estimation import estimate_noise
from tvpdist.estimation.standard import partitions
from tvpdist.evaluation.backtest import MODEL, Backtest
from tvpdist.evaluation.baselines import DECAY, WINDOW, baselines, own_regressions
from tvpdist.evaluation.scores import OneStep, scored
from tvpdist.memory import require
from tvpdist.methods.protocol import Job
from tvpdist.noise import Noise, Prior, checked, record_of, with_scale
from tvpdist.noise.record import read_forgetting
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.progress import Progress
from tvpdist.report.labels import equation_index, first_period
from tvpdist.report.summary import model_text
from tvpdist.run.finished import execute
from tvpdist.run.options import Settings, count

# Four forecasters' errors, deviations and losses, and the tests' sums.
_BYTES_PER_FORECAST = 200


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
) -> Backtest:
    """`estimation` holds the settings of `estimate_noise`, which a given `noise` has no use for."""
    first, periods = first_period(panel.time, start), len(panel)
    if first == 0:
        raise InputError(f"start must leave some periods to learn from; {start!r} leaves none")
    origins = range(first, periods, periods if refit_every is None else count("refit_every", refit_every))
    window, decay = _window(panel, first, window), DECAY if decay is None else read_forgetting(decay, "decay")
    needed = _BYTES_PER_FORECAST * (periods - first) * len(panel.layout.equations)
    require(needed, setup.resources.memory, "scoring the forecasts", "start later, or take fewer equations")
    if noise is None:
        with _warning_once():
            own, noise = _refitted(panel, prior, origins, estimation, setup)
        when = (
            "once, on the periods" if len(origins) == 1 else f"{len(origins):,} times, first on the periods"
        )
        assert noise.estimation is not None
        origin = f"estimated {when} up to {time_text(panel.time[first - 1])}, by {noise.estimation.method}"
        origin += "; variances follow past errors" * (noise.estimation.volatility is not None)
    else:
        checked(noise, panel.layout, periods)
        if estimation or refit_every is not None:
            option = min(estimation, default="refit_every")
            raise InputError(f"a noise that is given is not estimated, so it does not go with {option}")
        own, origin = _forecasts(panel, prior, noise, first, setup), _given(noise, panel.head(first))
    rivals, remarks = _able(own, baselines(panel, first, window, decay, setup.resources.executor))
    y = np.hstack([panel.read(slice(first, None), part)[0] for part in partitions(panel)])
    if not scored({MODEL: own} | rivals).any():
        raise InputError(
            f"there is nothing to score from {time_text(panel.time[first])} on: no value is both observed "
            "and forecast from the periods before it; choose another start"
        )
    kind = "each series' own AR" if panel.lags else "least squares for each equation"
    weights = f"expanding, rolling over {window:,} periods, and weighted with decay {decay:g}"
    facts = [
        ("Model", model_text(panel, prior, record_of(noise).start is not None)),
        ("Noise", origin),
        ("Baselines", f"{kind}: {weights}"),
    ]
    facts += [("", remark) for remark in remarks]
    return Backtest(panel.time[first:], equation_index(panel.layout), y, {MODEL: own} | rivals, noise, facts)


def _window(panel: Panel, first: int, given: int | None) -> int:
    """By default no longer than the periods to learn from, but twice the coefficients at least."""
    widest = int(own_regressions(panel.head(1)).layout.widths.max())
    return max(min(WINDOW, first), 2 * widest) if given is None else count("window", given, least=widest)


def _refitted(
    panel: Panel, prior: Prior | None, origins: range, estimation: Mapping[str, Any], setup: Settings
) -> tuple[OneStep, Noise]:
    """The forecasts, and the last noise. Each noise filters from the sample's beginning."""
    settings, progress, resources = dict(estimation), setup.progress, setup.resources
    if (scale := settings.pop("scale", None)) is not None:
        scale = checked(
            Noise(np.ones(len(panel.layout.equations)), 0.0, scale), panel.layout, len(panel)
        ).scale
    inner = setup if len(origins) == 1 else replace(setup, progress=Progress(False))
    parts = []
    progress.stage("Back-testing", len(origins))
    try:
        for origin in origins:
            stop = min(origin + origins.step, len(panel))
            noise = estimate_noise(
                panel.head(origin),
                **settings,
                prior=prior,
                scale=_head(scale, origin),
                executor=resources.executor,
                memory=resources.memory,
                progress=inner.progress,
            )
            noise = with_scale(noise, _head(scale, stop))
            parts.append(_forecasts(panel.head(stop), prior, noise, origin, inner))
            progress.advance()
    finally:
        progress.close()
    return OneStep(*map(np.concatenate, zip(*parts, strict=True))), noise


@contextmanager
def _warning_once() -> Iterator[None]:
    """Refits would repeat a warning, each time with other equations. Its opening words tell its kind."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for each in {str(each.message)[:24]: each for each in reversed(caught)}.values():
        warnings.warn(each.message, stacklevel=5)


def _head(scale: Floats | None, periods: int) -> Floats | None:
    return None if scale is None else scale[:periods]


def _forecasts(panel: Panel, prior: Prior | None, noise: Noise, first: int, setup: Settings) -> OneStep:
    run = execute(panel, prior, noise, Job("filter", se=False), setup)
    return OneStep(*(run.read(name, slice(first, None)).copy() for name in ("errors", "errors_se")))


def _given(noise: Noise, past: Panel) -> str:
    """How to describe a given noise. One that has seen the scored periods flatters the model."""
    if noise.estimation is None or noise.estimation.nobs <= past.counts().observed:
        return "given" if noise.forgetting is None else f"given, with forgetting {noise.forgetting:g}"
    fault = "estimated from more observations than lie before the start, so the scores are too good"
    warnings.warn(f"the noise was {fault}; leave it out, and the back-test estimates it", stacklevel=4)
    return f"given, and {fault}"


def _able(model: OneStep, rivals: dict[str, OneStep]) -> tuple[dict[str, OneStep], list[str]]:
    """All are scored on the same values, so a baseline that forecasts less than half of them is left out."""
    wanted = model.usable()
    kept = {name: each for name, each in rivals.items() if 2 * (each.usable() & wanted).sum() >= wanted.sum()}
    lost = [name for name in rivals if name not in kept]
    return kept, [f"left out, for too few periods to fit: {', '.join(lost)}"] * bool(lost)
