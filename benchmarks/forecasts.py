"""Joint forecasts: the band of a chain's total, a portfolio's risk, a VAR a year ahead, and a total's cost.

The data are read from ../shared/data: Walmart's stores, the stocks of 2010, and FRED-MD.
"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import tvpdist
from benchmarks import common
from benchmarks.contests import MACRO
from tvpdist.evaluation.baselines import iterated
from tvpdist.evaluation.bvar import minnesota_bvar
from tvpdist.memory import size_text
from tvpdist.readers.own_lags import OwnLags

RELEASED = {"shared": False, "outliers": False}


def walmart(quick: bool) -> Iterator[list[Any]]:
    """Each store's sales on a constant and the holiday flag. The noise is estimated once."""
    table = pd.read_csv(common.SHARED_DATA / "walmart.csv")
    table = table[table["Store"] <= 8] if quick else table
    model = tvpdist.TVPSUR.from_long(table, "Store", "Date", "Weekly_Sales", ["Holiday_Flag"])
    for weeks in (52, 39):
        for name, options in {"`shared=False, outliers=False`": RELEASED, "the default": {}}.items():
            backtest = model.backtest(-weeks, estimator="bayes", horizon=4, **options)
            independent = backtest.errors.sum(axis=1).abs() < 1.96 * np.hypot.reduce(
                backtest.errors_se, axis=1
            )
            joint = [backtest.at(h).scores["total_coverage"].iloc[0] for h in (1, 4)]
            yield [weeks, name, *(f"{share:.0%}" for share in (independent.mean(), *joint))]


def ledoit_wolf(returns: np.ndarray) -> np.ndarray:
    """The sample covariance, shrunk towards a multiple of the identity (Ledoit and Wolf, 2004)."""
    centred = returns - returns.mean(axis=0)
    periods, count = centred.shape
    sample = centred.T @ centred / periods
    target = np.trace(sample) / count * np.eye(count)
    error = (np.mean(np.square(centred).sum(axis=1) ** 2) - np.square(sample).sum()) / periods
    share = min(error / np.square(sample - target).sum(), 1.0)
    return share * target + (1 - share) * sample


def portfolio(quick: bool) -> Iterator[list[Any]]:
    """The noise is estimated to June. Each later day's weights of least variance rest on all earlier days."""
    table = pd.read_csv(common.SHARED_DATA / "sp500_2010_returns.csv", index_col=0, parse_dates=True)
    first, table = int((table.index.month <= 6).sum()), table.reset_index(drop=True)
    size = 10 if quick else 100
    for start in range(1, 3 * size, size):
        stocks = list(table.columns[start : start + size])
        data = table[["SP500", *stocks]]
        model = tvpdist.TVPSUR.from_wide(data[:first], stocks, ["SP500"])
        state = model.filter(model.estimate_noise(estimator="bayes")).state
        earned = []
        for day in range(first, len(data)):
            market = data["SP500"][:day]
            forecast = state.forecast({"SP500": [market.mean()]}, x_cov={"SP500": market.var()})
            covariances = np.array([forecast.cov(), ledoit_wolf(data[stocks][:day].to_numpy())])
            weights = np.linalg.solve(covariances, np.ones(size))
            earned.append(weights @ data.loc[day, stocks].to_numpy() / weights.sum(axis=1))
            state = state.update(data[day : day + 1])
        risks = np.sqrt(252) * np.std(earned, axis=0, ddof=1)
        yield [f"{start} to {start + size - 1}", *(f"{risk:.1%}" for risk in risks)]


def horizons(quick: bool) -> Iterator[list[Any]]:
    """VARs of 4 lags from 1960, scored from 1990 on. The noise is estimated every ten years.

    These are the MSEs of `backtest(horizon=12)`, from the filter's coefficients alone: a back-test's standard
    errors would take minutes for the largest VAR.
    """
    calls = {"`outliers=False`": RELEASED, "the default": {}, '`constant="lags"`': {"constant": "lags"}}
    for count in (3,) if quick else (3, 7, 20):
        table = common.fred_md()[MACRO[:count]].dropna()
        model = tvpdist.TVPSUR.from_var(table, 4)
        panel, first = model._panel, len(table[:"1989"]) - 4
        y, x = panel.read()
        rival = minnesota_bvar(panel, first, 12, np.zeros(count, bool))
        for name, options in calls.items():
            known = []
            for origin in range(first, len(y), 120):
                past = tvpdist.TVPSUR.from_var(table[: origin + 4], 4)
                noise = past.estimate_noise(estimator="bayes", **options)
                known.append(model.filter(noise, se=False).params[origin - 1 : -1][:120])
            means = iterated(panel.layout, x[first:], np.concatenate(known), 12, OwnLags.of_var(panel.layout))
            ratios = [
                np.square(y[first + step :] - means[step]).sum(axis=0)
                / np.square(rival[step].errors).sum(axis=0)
                for step in (0, 2, 11)
            ]
            yield [count, name, *(f"{gmean(ratio):.2f}" for ratio in ratios)]


def cost(quick: bool) -> Iterator[list[Any]]:
    """Three coefficients a series, 12 periods of data, and 13 steps ahead."""
    rng = np.random.default_rng(0)
    for count in (1000,) if quick else (100_000,):
        x = np.c_[np.ones(25), rng.normal(size=(25, 2))]
        model = tvpdist.TVPSUR(rng.normal(size=(12, count)), x[:12])
        factors = tvpdist.FactorCovariance(rng.normal(size=(count, 2)), np.ones(count))
        for name, sigma in (("diagonal", np.ones(count)), ("2 factors", factors)):
            forecast = model.filter(tvpdist.Noise(sigma, 0.01), se=False).forecast(x[12:])
            cells = []
            with common.peak_memory() as peak:
                for call, arguments in ((forecast.total, ()), (forecast.sample, (20,))):
                    before = time.perf_counter()
                    call(*arguments)
                    cells.append(common.seconds_text(time.perf_counter() - before))
            yield [f"{count:,}", name, *cells, size_text(peak.total)]


PARTS = {
    "walmart": (walmart, ["weeks scored", '`"bayes"`', "variances added", "`total()`", "4 weeks ahead"]),
    "portfolio": (portfolio, ["stocks", "`forecast(x, x_cov=).cov()`", "Ledoit and Wolf"]),
    "horizons": (horizons, ["series", '`"bayes"`', "1 month", "3", "12"]),
    "cost": (cost, ["series", "Σ", "`total()`", "`sample(20)`", "peak memory"]),
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", choices=PARTS)
    options = parser.parse_args()
    print(common.hardware(), end="\n\n")
    rows, header = PARTS[options.part]
    with warnings.catch_warnings(action="ignore"):
        common.print_table(header, rows(options.quick))


if __name__ == "__main__":
    main()
