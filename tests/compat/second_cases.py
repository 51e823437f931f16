"""The jobs and reports of release 9a35ea1 that are frozen in second_release/.

A resume compares the data and the noise with the stored ones bit for bit, so no number here may change.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import tvpdist
from tests.compat.cases import LATER, Autoregression, Regressions, draws
from tests.compat.frozen import SECOND_RELEASE, Numbers
from tests.compat.program import ESTIMATED

#: The options that ask for the estimator which that release called "bayes".
RELEASED_BAYES = {
    "estimator": "bayes",
    "outliers": False,
    "shared": False,
}


class Drifting(Regressions):
    """Regressions whose slopes follow random walks, and whose errors double in size halfway."""

    def __init__(self, count, periods):
        super().__init__([2] * count, periods)
        rows = periods + LATER
        slopes = 1 + np.cumsum(0.2 * draws(41, rows, count), axis=0)
        errors = draws(42, rows, count) + draws(43, rows, 1)
        errors[rows // 2 :] *= 2
        regressor = np.column_stack([table["a"] for table in self.x.values()])
        self.y = pd.DataFrame(slopes * regressor + errors, self.y.index, self.y.columns).round(2)


class Persistent(Autoregression):
    """Three monthly series, each of which follows its own past and that of the next."""

    def __init__(self, lags, periods):
        super().__init__(lags, periods)
        values = draws(44, len(self.series), 3) + draws(45, len(self.series), 1)
        for row in range(1, len(values)):
            values[row] = (values[row] + 0.5 * values[row - 1] + 0.2 * np.roll(values[row - 1], 1)).round(2)
        self.series = pd.DataFrame(values, self.series.index, ["e0", "e1", "e2"])


SYSTEMS = {
    "long": Regressions([2, 3, 2, 3], 40),
    "wide": Regressions([2] * 100, 12),
    "drifting": Drifting(6, 40),
    "var": Persistent(2, 40),
}


@dataclass(frozen=True)
class Route:
    """A job on one of the SYSTEMS, with the noise in second_release/noises/NOISE.json."""

    system: str
    noise: str
    job: str
    options: dict = field(default_factory=dict)
    every: int = 8

    def run(self, folder=SECOND_RELEASE, **storing):
        noise = tvpdist.Noise.load(folder / "noises" / f"{self.noise}.json")
        job = getattr(SYSTEMS[self.system].model(), self.job)
        return job(noise, **self.options, **storing)

    def stored(self, store, folder=SECOND_RELEASE):
        return self.run(folder, store=store, checkpoint_every=self.every)


_TWO = {"stripes": 2}
_FINE = {"tolerance": 1e-10, **_TWO}
ROUTES = {
    "covariance-filter": Route("long", "dense", "filter"),
    "covariance-smoother": Route("long", "dense", "smooth"),
    "orthogonal-smoother": Route("long", "dense", "smooth", {"arithmetic": "orthogonal"}),
    "stripes-filter": Route("long", "dense", "filter", _TWO),
    "stripes-smoother": Route("long", "dense", "smooth", _TWO),
    "partitions-filter": Route("long", "diagonal", "filter", _TWO),
    "partitions-smoother": Route("long", "diagonal", "smooth", _TWO),
    "window": Route("long", "dense", "rolling", {"window": 10}),
    "forgetting-filter": Route("long", "forgetting", "filter"),
    "forgetting-smoother": Route("long", "forgetting", "smooth"),
    "forgetting-stripes": Route("long", "forgetting", "smooth", _TWO),
    "factor-filter": Route("wide", "factor", "filter", _FINE, every=4),
    "factor-smoother": Route("wide", "factor", "smooth", _FINE, every=4),
    "factor-window": Route("wide", "factor", "rolling", {"window": 5, **_TWO}, every=4),
    "factor-forgetting": Route("wide", "factor-forgetting", "filter", _FINE, every=4),
    "volatility-filter": Route("drifting", "bayes", "filter"),
    "volatility-partitions": Route("drifting", "bayes-diagonal", "smooth", _TWO),
    "moving-sigma-filter": Route("var", "bayes-var", "filter"),
    "moving-sigma-smoother": Route("var", "bayes-var", "smooth"),
}

#: The noises that were estimated: the system, and the options besides RELEASED_BAYES.
ESTIMATES = {
    "bayes": ("drifting", {"volatility": 0.9}),
    "bayes-diagonal": ("drifting", {"sigma": "diagonal"}),
    "bayes-factor": ("drifting", {"factors": 1, "volatility": "constant"}),
    "bayes-forgetting": ("drifting", {"forgetting": 0.95}),
    "bayes-var": ("var", {"volatility": 0.9, "correlation_decay": 0.95}),
}
#: The places where `fit_stored` was stopped.
ESTIMATION_STOPS = ("population", "noise")


def fit_stored(stop, store, **options):
    """Only a panel of over 2,000 equations learns its population from a sample, and stores it."""
    if stop == "noise":
        return SYSTEMS["drifting"].model().fit(**options, volatility=0.9, store=store)
    x = np.column_stack([np.ones(8), draws(46, 8)])
    y = (x[:, 1:] * (1 + draws(47, 2001) / 2) + draws(48, 8, 2001)).round(1)
    return tvpdist.TVPSUR(y, x).fit("diagonal", **options, volatility=0.9, store=store)


def of_run(name, results):
    numbers = Numbers()
    numbers.results(f"{name}/run", results)
    numbers.add(f"{name}/run/volatility", results.volatility)
    return numbers


def of_state(name, state):
    numbers = Numbers()
    system = SYSTEMS[ROUTES[name].system]
    updated = state.update(*system.following())
    numbers.estimates(f"{name}/state/saved", state)
    numbers.estimates(f"{name}/state/updated", updated)
    numbers.forecast(f"{name}/state/forecast", updated.forecast(**system.future()))
    return numbers


def of_appended(name, results):
    numbers = Numbers()
    appended = results.append(*SYSTEMS[ROUTES[name].system].later())
    numbers.estimates(f"{name}/appended/paths", appended)
    numbers.add(f"{name}/appended/llf", appended.llf, 10.0)
    return numbers


def estimated(name):
    system, options = ESTIMATES[name]
    return SYSTEMS[system].model().estimate_noise(**RELEASED_BAYES, **options)


def of_estimate(name, results):
    numbers = Numbers()
    numbers.estimates(f"estimate/{name}/paths", results, tolerance=ESTIMATED)
    numbers.add(f"estimate/{name}/volatility", results.volatility, results.volatility, ESTIMATED)
    numbers.add(f"estimate/{name}/llf", results.llf, 10.0, ESTIMATED)
    return numbers


def of_var_reports(results):
    """Those of the route "moving-sigma-smoother"."""
    numbers = Numbers()
    tables = {
        "cholesky": results.impulse_responses(4),
        "generalised": results.impulse_responses(4, at=[20, -1], generalized=True),
        "unit": results.impulse_responses(4, orthogonalized=False),
        "decomposition": results.variance_decomposition(5),
        "cholesky decomposition": results.variance_decomposition(5, at=20, generalized=False),
        "connectedness": results.connectedness(6),
        "diagnostics": results.diagnostics(),
    }
    for name, table in tables.items():
        numbers.add(f"reports/{name}", table, 100.0 if name == "connectedness" else 10.0)
        numbers.labels(f"reports/{name}/labels", table)
    forecast = results.forecast(steps=5)
    numbers.forecast("reports/forecast", forecast)
    numbers.add("reports/forecast/interval", forecast.conf_int(0.1), 10.0)
    return numbers


def backtests(folder=SECOND_RELEASE):
    """The back-tests by name, each with its tolerance."""
    drifting = SYSTEMS["drifting"].model()
    given = tvpdist.Noise.load(folder / "noises" / "dense.json")
    yield "given", SYSTEMS["long"].model().backtest(-12, noise=given, window=12, decay=0.9), 1e-8
    yield "ml", drifting.backtest(-8, refit_every=4), ESTIMATED
    yield "bayes", drifting.backtest(-8, **RELEASED_BAYES), ESTIMATED
    yield "bayes-var", SYSTEMS["var"].model().backtest(-8, **RELEASED_BAYES), ESTIMATED


FORECASTERS = ["model", "expanding", "rolling", "weighted"]
SCORES = ["nobs", "mse", "mse_ratio", "log_score", "coverage", "dm_mse", "dm_log_score", "dm_mse_p"]


def of_backtests(folder=SECOND_RELEASE):
    numbers = Numbers()
    for name, backtest, tolerance in backtests(folder):
        errors = [backtest.errors, backtest.errors_se]
        numbers.add(f"backtest/{name}/errors", errors, backtest.errors_se, tolerance)
        scores = backtest.scores[SCORES].query("forecaster in @FORECASTERS")
        numbers.add(f"backtest/{name}/scores", scores, 10.0, tolerance)
        numbers.labels(f"backtest/{name}/labels", scores)
    return numbers
