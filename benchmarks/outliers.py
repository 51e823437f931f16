"""What the weights for outliers gain on dirty data, and what they cost on clean data.

Each part runs the default call, `estimator="bayes"`, beside the same with `outliers=False`. The real data are
read from ../shared/data.
"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tvpdist
from benchmarks import common, coverage

SETTINGS: dict[str, dict[str, Any]] = {"no weights": {"outliers": False}, "default": {}}
LAGS, HORIZONS = 4, (1, 3, 12)
TRAINING_DAYS = 504
#: A day's return beyond this is taken for a split: it is neither scored nor part of the market.
SPLIT = 0.3


def estimated(model: Any, settings: dict[str, Any]) -> Any:
    return model.estimate_noise(estimator="bayes", progress=False, **settings)


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def macro_series() -> pd.DataFrame:
    table = pd.read_csv(common.SHARED_DATA / "fred_md_2024.csv").iloc[1:]
    table.index = pd.to_datetime(table["sasdate"]).dt.to_period("M").rename("date")
    growth = 100 * np.log(table[["INDPRO", "PAYEMS", "DPCERA3M086SBEA", "CPIAUCSL"]]).diff()
    return growth.join(table[["UNRATE", "FEDFUNDS", "GS10"]]).loc["1960-01":"2023-12"]


def autoregression(values: np.ndarray) -> np.ndarray:
    """Forecasts of one series from least squares on all its past."""
    lagged = [values[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]
    params = np.linalg.lstsq(np.column_stack([np.ones(len(lagged[0])), *lagged]), values[LAGS:])[0]
    path = list(values[-LAGS:])
    for _ in range(max(HORIZONS)):
        path.append(params[0] + params[1:] @ path[: -LAGS - 1 : -1])
    return np.array(path[LAGS:])


def pandemic() -> Iterator[list[str]]:
    """The VAR is fitted to 2019, and only updated after that."""
    table = macro_series()
    values = table.to_numpy()
    first = len(table[:"2019-12"])
    origins = range(first, len(table))
    rival = np.array([np.column_stack([autoregression(own[:at]) for own in values.T]) for at in origins])
    for name, settings in SETTINGS.items():
        model = tvpdist.TVPSUR.from_var(table[:first], LAGS)
        state = model.filter(estimated(model, settings), progress=False).state
        forecasts = []
        for origin in origins:
            forecasts.append(state.forecast(steps=max(HORIZONS)).mean.to_numpy())
            state = state.update(table[origin : origin + 1])
        for since in ("2020-01", "2021-07"):
            ratios = []
            for horizon in HORIZONS:
                targets = np.arange(first + horizon - 1, len(table))
                targets = targets[table.index[targets] >= since]
                made = targets - first - horizon + 1
                ours = values[targets] - np.array(forecasts)[made, horizon - 1]
                theirs = values[targets] - rival[made, horizon - 1]
                ratios.append(geometric_mean((ours**2).mean(axis=0) / (theirs**2).mean(axis=0)))
            yield [name, since, *(f"{ratio:.2f}" for ratio in ratios)]


def weighted_betas(returns: np.ndarray, market: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Least squares with an intercept for each column, with these weights by day. NaN is left out."""
    weights = weights[:, None] * np.isfinite(returns)
    centred = market[:, None] - market @ weights / weights.sum(axis=0)
    return (weights * centred * np.nan_to_num(returns)).sum(axis=0) / (weights * centred**2).sum(axis=0)


def raw_stocks(count: int | None) -> Iterator[list[str]]:
    """The hedging error is the mean square of a return less yesterday's beta times the market's."""
    prices = pd.read_csv(common.SHARED_DATA / "stock_prices_2003.csv", index_col=0).to_numpy()
    raw = prices[1:] / prices[:-1] - 1
    clean = np.where(abs(raw) < SPLIT, raw, np.nan)
    market = np.nanmean(clean, axis=1)
    raw, clean = raw[:, :count], clean[:, :count]
    days = range(TRAINING_DAYS, len(raw))

    def hedging_errors(betas: Any) -> np.ndarray:
        return np.nanmean((clean[days] - np.array(betas) * market[days, None]) ** 2, axis=0)

    def filtered(returns: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
        x = np.column_stack([np.ones(len(market)), market])
        noise = estimated(tvpdist.TVPSUR(returns[:TRAINING_DAYS], x[:TRAINING_DAYS]), settings)
        params = tvpdist.TVPSUR(returns, x).filter(noise, se=False, progress=False).params
        return hedging_errors(params.to_numpy()[TRAINING_DAYS - 1 : -1, 1::2])

    ols = hedging_errors(
        [weighted_betas(clean[t - 252 : t], market[t - 252 : t], np.ones(252)) for t in days]
    )
    # Welch (2022) holds each return between -2 and 4 times the market's, and lets it fade by 2/252 a day.
    bounds = np.sort(np.outer([-2.0, 4.0], market), axis=0)[:, :, None]
    held = raw.clip(*bounds)
    welch = [weighted_betas(held[:t], market[:t], np.exp(-2 / 252 * np.arange(t)[::-1])) for t in days]
    yield ["Welch's betas", f"{geometric_mean(hedging_errors(welch) / ols):.4f}", ""]
    for name, settings in SETTINGS.items():
        on_raw = filtered(raw, settings)
        worst = (on_raw / filtered(clean, settings)).max()
        yield [name, f"{geometric_mean(on_raw / ols):.4f}", f"{worst:.3f}"]


def discounted_dlm(y: np.ndarray, x: np.ndarray, discount: float, variance_discount: float) -> np.ndarray:
    """Each value's log density in West and Harrison's regression with an unknown, discounted variance."""
    mean = np.zeros((y.shape[1], x.shape[1]))
    variance = y[:20].var(axis=0)
    cov = 100 * variance[:, None, None] * np.diag(1 / (x[:20] ** 2).mean(axis=0))
    freedom = 1.0
    densities = []
    for values, row in zip(y, x, strict=True):
        cov = cov / discount
        freedom *= variance_discount
        pull = cov @ row
        spread = pull @ row + variance
        error = values - mean @ row
        densities.append(stats.t.logpdf(error, freedom, scale=np.sqrt(spread)))
        change = (freedom + error**2 / spread) / (freedom + 1)
        mean = mean + pull * (error / spread)[:, None]
        cov = change[:, None, None] * (cov - pull[:, :, None] * pull[:, None, :] / spread[:, None, None])
        variance = variance * change
        freedom += 1
    return np.array(densities)


def densities(count: int | None) -> Iterator[list[str]]:
    """The DLM's discounts are the best of a grid on the training days."""
    table = pd.read_csv(common.SHARED_DATA / "sp500_2010_returns.csv", index_col=0, parse_dates=True)
    first = int((table.index.month <= 6).sum())
    x = np.column_stack([np.ones(len(table)), table.pop("SP500")])
    y = table.to_numpy()[:, :count]
    grid = [
        discounted_dlm(y, x, one, other) for one in (0.98, 0.99, 1.0) for other in (0.85, 0.9, 0.95, 0.98)
    ]
    best = max(grid, key=lambda scores: scores[20:first].mean())
    yield ["discounted DLM, Student t", f"{best[first:].mean():.3f}", ""]
    for name, settings in SETTINGS.items():
        backtest = tvpdist.TVPSUR(y, x).backtest(first, estimator="bayes", progress=False, **settings)
        scores = backtest.scores.loc["overall"].loc["model"]
        yield [name, f"{scores['log_score']:.3f}", f"{scores['coverage']:.1%}"]


def clean_data(designs: list[tuple[int, int, int]]) -> Iterator[list[Any]]:
    """The time is the processor's, for estimating and smoothing."""
    for equations, periods, panels in designs:
        warm = coverage.simulate(equations, periods, 0.001, 0.0, 0)[0]
        warm.smooth(estimated(warm, {}), progress=False)  # loads the kernels
        for drift in (0.001, 0.1):
            figures = np.zeros((len(SETTINGS), 3))
            for seed in range(panels):
                model, _, paths = coverage.simulate(equations, periods, drift, 0.0, seed)
                for row, settings in zip(figures, SETTINGS.values(), strict=True):
                    began = time.process_time()
                    row[:2] += coverage.measure(model, estimated(model, settings), paths)
                    row[2] += time.process_time() - began
            covered = (f"{share:.1%}" for share in figures[:, 0] / panels)
            squares, seconds = figures[1, 1:] / figures[0, 1:]
            yield [equations, periods, drift, *covered, f"{squares**0.5:.3f}", f"{seconds:.2f}"]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=["pandemic", "splits", "densities", "clean"], help="only this part")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    count = 20 if options.quick else None
    designs = [(20, 60, 1)] if options.quick else [(300, 120, 1), (20, 500, 2), (11, 20, 20), (1, 250, 40)]
    parts = {
        "pandemic": (
            "A VAR through the pandemic: MSE over the AR's",
            ["", "targets from", *(f"{horizon} ahead" for horizon in HORIZONS)],
            pandemic(),
        ),
        "splits": (
            "452 stocks with unadjusted splits",
            ["", "hedging error over clean OLS's", "worst stock, raw over clean"],
            raw_stocks(count),
        ),
        "densities": ("386 stocks, one day ahead", ["", "log score", "in 95% interval"], densities(count)),
        "clean": (
            "Clean normal data: the default over no weights",
            ["G", "T", "drift", "covered, no weights", "covered, default", "error of the paths", "time"],
            clean_data(designs),
        ),
    }
    with common.threads(1):
        for name, (title, header, rows) in parts.items():
            if options.only in (None, name) and (name == "clean" or common.SHARED_DATA.is_dir()):
                common.print_table(header, rows, title)


if __name__ == "__main__":
    main()
