"""Simple rules that are hard to beat: pooled differences in a panel, and last season's value."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.evaluation.baselines import forecast_in_partitions, iterated, map_partitions, past_variances
from tvpdist.evaluation.forecasts import Forecasts, Horizons
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor
from tvpdist.readers.own_lags import OwnLags

#: Until there are so many differences for each pooled coefficient, the rule is "no change".
_VALUES_PER_COEFFICIENT = 5
#: The periods in a season, by the mean days in a period: hours, days, working days, weeks, months, quarters.
_SEASONS = {1 / 24: 24, 1.0: 7, 1.42: 5, 7.0: 52, 30.4: 12, 91.3: 4}
#: The least correlation between changes that lie a season apart.
_LEAST_SEASONALITY = 0.2


class _Pooled(NamedTuple):
    #: (T, 1 + k): the common change and the slopes, from the periods before each.
    coefficients: Floats
    first: int
    horizon: int
    lags: OwnLags | None


def is_panel(panel: Panel) -> bool:
    """Whether several equations have the same regressors, as a VAR's do not."""
    return len(panel.layout.equations) > 1 and not panel.lags and len(set(panel.layout.regressors)) == 1


def pooled_differences(
    panel: Panel, first: int, horizon: int, lags: OwnLags | None, executor: Executor
) -> Horizons:
    """Δy = c + Δx b, with one c and b for all series, by least squares on all earlier periods."""
    products = np.sum(map_partitions(_products, panel, None, executor), axis=0).cumsum(axis=0)
    # The normal equations XᵀX b = Xᵀy after each period, solved with the columns of X at unit length.
    xtx = products[:-1, :-1, :-1]
    xty = products[:-1, :-1, -1:]
    units = np.sqrt(xtx.diagonal(axis1=1, axis2=2))[:, :, None]
    varying = (units > 0).sum(axis=(1, 2))
    units = np.where(units > 0, units, 1.0)
    inverse = np.linalg.pinv(xtx / units / units.mT, 1e-12, hermitian=True)
    solved = inverse @ (xty / units) / units
    enough = xtx[:, 0, 0] >= _VALUES_PER_COEFFICIENT * varying
    # A period's forecast has the coefficients of the period before.
    coefficients = np.pad(solved[:, :, 0] * enough[:, None], ((1, 0), (0, 0)))
    request = _Pooled(coefficients, first, horizon, lags)
    (horizons,) = forecast_in_partitions(_by_differences, panel, request, executor, whole=lags is not None)
    return horizons


def season_of(panel: Panel, y: Floats, first: int) -> int | None:
    """The periods in the model's longest season that has passed by the `first` forecast; or else in the
    calendar's, if the changes of y (T, G) repeat with it.
    """
    seasons = [round(period) for period, _ in panel.layout.components.seasons]
    if passed := [season for season in seasons if season < first]:
        return max(passed)
    season = _calendar_season(panel.time)
    if season is not None and _repeats_after(y, season):
        return season
    return None


def _calendar_season(time: pd.Index) -> int | None:
    dates = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 3:
        return None
    days = (dates[-1] - dates[0]) / pd.Timedelta(days=1) / (len(dates) - 1)
    for usual_days, season in _SEASONS.items():
        if abs(days / usual_days - 1) < 0.05:
            return season
    return None


def _repeats_after(y: Floats, season: int) -> bool:
    """Whether the changes of y (T, G) are clearly correlated with those a season before."""
    if len(y) < season + 6:
        return False
    changes = np.diff(y, axis=0)
    counts = np.isfinite(changes).sum(axis=0).clip(1)
    centred = np.nan_to_num(changes - np.nansum(changes, axis=0) / counts)
    # One outlier must not hide a season.
    limit = 3 * abs(centred).sum(axis=0) / counts
    centred = centred.clip(-limit, limit)
    later = centred[season:]
    earlier = centred[:-season]
    norms = np.linalg.norm(later, axis=0) * np.linalg.norm(earlier, axis=0)
    if not norms.any():
        return False
    correlation = np.mean((later * earlier).sum(axis=0)[norms > 0] / norms[norms > 0])
    return bool(correlation > max(_LEAST_SEASONALITY, 2 / np.sqrt(len(later))))


def last_season(y: Floats, season: int, first: int, horizon: int) -> Horizons:
    """The latest known value of y (T, G) that lies a whole number of seasons before."""
    found = []
    for step in range(horizon):
        back = season * (step // season + 1)
        errors = np.full(y.shape, np.nan)
        errors[back:] = y[back:] - y[:-back]
        found.append(_with_past_errors(errors[step:], step, first))
    return found


def completed_by(rule: Forecasts, baseline: Forecasts) -> Forecasts:
    """A rule with the baseline's forecasts where it has none, so that it costs the others no scored value."""
    usable = rule.usable()
    errors = np.where(usable, rule.errors, baseline.errors)
    deviations = np.where(usable, rule.deviations, baseline.deviations)
    return rule._replace(errors=errors, deviations=deviations)


def _products(panel: Panel, _: None) -> Floats:
    """(T, k + 2, k + 2): each period's sums of products of (1, Δx, Δy) over these equations."""
    y, x = panel.read()
    levels = np.dstack([x.reshape(*y.shape, -1), y])
    changes = np.dstack([np.ones(y.shape), np.diff(levels, axis=0, prepend=np.nan)])
    changes[np.isnan(changes).any(axis=2)] = 0.0
    return changes.mT @ changes


def _by_differences(panel: Panel, request: _Pooled) -> list[Horizons]:
    """Each series goes on from its last observation. All origins are forecast, for the errors' past sizes."""
    y, x = panel.read()
    periods, count = y.shape
    common = request.coefficients[:, :1]
    slopes = request.coefficients[:, 1:]
    last = _last_observed(y)
    series = np.arange(count)
    explained = np.einsum("tik,tk->ti", x.reshape(periods, count, -1)[last, series], slopes)
    elapsed = np.arange(periods)[:, None] - last
    level = np.where(last >= 0, y[last, series] - explained, np.nan) + common * elapsed
    levels = [level + common * step for step in range(request.horizon)]
    forecasts = iterated(panel.layout, x, np.tile(slopes, count), request.horizon, request.lags, levels)
    horizons = []
    for step, forecast in enumerate(forecasts):
        horizons.append(_with_past_errors(y[step:] - forecast, step, request.first))
    return [horizons]


def _last_observed(y: Floats) -> Ints:
    """(T, G): the latest period before each in which the series has a value, or -1."""
    seen = np.where(np.isnan(y), -1, np.arange(len(y))[:, None])
    return np.pad(np.maximum.accumulate(seen)[:-1], ((1, 0), (0, 0)), constant_values=-1)


def _with_past_errors(errors: Floats, step: int, first: int) -> Forecasts:
    """For errors by origin. Each has the mean square of those that were known when its forecast was made."""
    variances = np.pad(past_variances(errors), ((step, 0), (0, 0)), constant_values=np.nan)
    return Forecasts(errors[first:], np.sqrt(variances[first : len(errors)]))
