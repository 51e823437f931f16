"""Forecasts out of sample on real data: both estimators, with their default call, against simple rivals.

The noise comes from the training part alone, and one-step errors are scored on the rest. MSE is the
geometric mean over series of the ratio to the first rival's. The log score is the mean normal log density of
each series' own forecast. The rivals are refitted in every period.

The data are read from ../shared/data. Munnell's come with the package linearmodels, if it is installed.
"""

import importlib.util
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common

ESTIMATORS = ("ml", "bayes")
MACRO = [
    *("INDPRO", "CPIAUCSL", "FEDFUNDS", "UNRATE", "PAYEMS", "M2SL", "GS10", "RPI", "DPCERA3M086SBEA"),
    *("RETAILx", "CUMFNS", "CES0600000007", "CES0600000008", "HOUST", "WPSFD49207", "PPICMM", "PCEPI"),
    *("S&P 500", "EXUSUKx", "BAAFFM"),
]

#: One-step errors and their variances, each (T, G).
Forecasts = tuple[np.ndarray, np.ndarray]


class Contest(NamedTuple):
    name: str
    #: The model without its last so many periods.
    model: Callable[[int], Any]
    scored: int
    rivals: dict[str, Forecasts]


def least_squares(y: np.ndarray, x: np.ndarray, weight: float = 1.0) -> Forecasts:
    """For y (T, G) and x (T, G, k), from earlier periods with weights that fall by `weight` a period.

    The variance is the equally weighted mean square of the residuals, with degrees of freedom, or with
    falling weights that of the earlier one-step errors.
    """
    periods, count, k = x.shape
    table = np.concatenate([x, y[:, :, None]], axis=2)
    sums, errors, variances = np.zeros((count, k + 1, k + 1)), *np.full((2, periods, count), np.nan)
    squares, weights = np.zeros(count), 0.0
    for t in range(periods):
        if t > k + 1:
            slopes = np.linalg.solve(sums[:, :k, :k], sums[:, :k, k:])[:, :, 0]
            errors[t] = y[t] - (x[t] * slopes).sum(axis=1)
            if weight == 1:
                variances[t] = (sums[:, k, k] - (slopes * sums[:, :k, k]).sum(axis=1)) / (t - k)
            elif weights:
                variances[t] = squares / weights
            squares, weights = weight * squares + errors[t] ** 2, weight * weights + 1
        sums = weight * sums + table[t, :, :, None] * table[t, :, None, :]
    return errors, variances


def on_shared(name: str, y: pd.DataFrame, x: pd.DataFrame, scored: int, weighted: bool) -> Contest:
    table, design = y.join(x), np.column_stack([np.ones(len(x)), x])[:, None].repeat(y.shape[1], axis=1)
    rivals = {"OLS": least_squares(y.to_numpy(), design)}
    if weighted:
        rivals["weighted, 0.98"] = least_squares(y.to_numpy(), design, 0.98)
    return Contest(
        name, lambda cut: tvpdist.TVPSUR.from_wide(table[: len(table) - cut], x=list(x)), scored, rivals
    )


def industries(last: int) -> Contest:
    monthly = {"nrows": 1182, "index_col": 0, "na_values": [-99.99]}
    returns = pd.read_csv(common.SHARED_DATA / "49_Industry_Portfolios.CSV", skiprows=11, **monthly)
    factors = pd.read_csv(common.SHARED_DATA / "F-F_Research_Data_Factors.CSV", skiprows=3, **monthly)
    returns.index = factors.index = pd.period_range("1926-07", periods=len(returns), freq="M")
    y = returns.sub(factors.pop("RF"), axis=0).rename(columns=str.strip)["1969-07":]
    return on_shared(
        f"49 industries, to {last}", y, factors["1969-07":], int((y.index.year > last).sum()), True
    )


def stocks() -> Contest:
    y = pd.read_csv(common.SHARED_DATA / "sp500_2010_returns.csv", index_col=0, parse_dates=True)
    scored, y = int((y.index.month > 6).sum()), y.reset_index(drop=True)
    return on_shared("386 stocks, to June", y, y.pop("SP500").to_frame(), scored, False)


def autoregression(name: str, table: pd.DataFrame, lags: int, scored: int) -> Contest:
    values = table.to_numpy()
    own = [np.ones_like(values[lags:]), *(values[lags - lag : -lag] for lag in range(1, lags + 1))]
    rivals = {"AR": least_squares(values[lags:], np.stack(own, axis=2))}
    return Contest(name, lambda cut: tvpdist.TVPSUR.from_var(table[: len(table) - cut], lags), scored, rivals)


def macro(count: int) -> Contest:
    table = common.fred_md()[MACRO[:count]].dropna()
    table = (table - table[:"1989"].mean()) / table[:"1989"].std()
    return autoregression(f"FRED-MD, {count} series, to 1989", table, 4, int((table.index.year > 1989).sum()))


def munnell_table() -> pd.DataFrame | None:
    package = importlib.util.find_spec("linearmodels")
    if package is None or package.origin is None:
        return None
    table = pd.read_csv(Path(package.origin).parent / "datasets" / "munnell" / "munnell.csv.bz2")
    return table[["STATE", "YR", "UNEMP"]].join(np.log(table[["GSP", "P_CAP", "PC", "EMP"]]))


def munnell(table: pd.DataFrame) -> Contest:
    names, wide = ["P_CAP", "PC", "EMP", "UNEMP"], table.pivot(index="YR", columns="STATE")
    y = wide["GSP"].to_numpy()
    x = np.stack([np.ones_like(y), *(wide[name] - wide[name].mean() for name in names)], axis=2)

    def model(cut: int) -> Any:
        return tvpdist.TVPSUR.from_long(
            table[table["YR"] <= table["YR"].max() - cut], "STATE", "YR", "GSP", names
        )

    return Contest("Munnell's 48 states, all but 5 years", model, 5, {"OLS": least_squares(y, x)})


def estimate(model: Any, estimator: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return model.estimate_noise(estimator=estimator, progress=False)


def scores(contest: Contest, estimators: tuple[str, ...]) -> Iterator[list[str]]:
    entries = dict(contest.rivals)
    for estimator in estimators:
        results = contest.model(0).filter(
            estimate(contest.model(contest.scored), estimator), se=False, progress=False
        )
        errors = results.forecasts_error.to_numpy()
        entries[f'`"{estimator}"`'] = errors, results.to_xarray()["errors_se"].to_numpy() ** 2
    first = None
    for name, forecasts in entries.items():
        errors, variances = (part[-contest.scored :] for part in forecasts)
        logs = np.log((errors**2).mean(axis=0)).mean()
        density = -0.5 * (np.log(2 * np.pi * variances) + errors**2 / variances).mean()
        label, first = ("", first) if first is not None else (contest.name, logs)
        yield [label, name, f"{np.exp(logs - first):.3f}", f"{density:.3f}"]


def error_shares(states: pd.DataFrame | None, estimators: tuple[str, ...]) -> Iterator[list[str]]:
    """On whole samples: how much of its one-step variance the equation with the least error gives to that."""
    grunfeld = Path(__file__).parents[1] / "examples" / "grunfeld.csv"
    models = {"Grunfeld": tvpdist.TVPSUR.from_long(grunfeld, "firm", "year", "invest", ["value", "capital"])}
    models |= {} if states is None else {"Munnell": munnell(states).model(0)}
    for name, model in models.items():
        for estimator in estimators:
            results = model.filter(estimate(model, estimator), progress=False)
            shares = (
                results.volatility.to_numpy()[-1] ** 2 / results.to_xarray()["errors_se"][-1].to_numpy() ** 2
            )
            lost = f"{len(results.noise.estimation.zero_sigma)} of {len(shares)}"
            yield [name, f'`"{estimator}"`', lost, f"{shares.min():.2g}", f"{np.median(shares):.2g}"]


def monetary_shock(estimators: tuple[str, ...]) -> Iterator[list[str]]:
    table = pd.read_csv(common.SHARED_DATA / "primiceri.csv", index_col=0)
    values = table.to_numpy()
    design = np.column_stack([np.ones(len(table) - 2), values[1:-1], values[:-2]])
    squares = np.linalg.lstsq(design, values[2:])[1]
    yield ["OLS", *(f"{value:.2g}" for value in np.sqrt(squares / (len(design) - design.shape[1])))]
    model = tvpdist.TVPSUR.from_var(table, 2)
    for estimator in estimators:
        volatility = model.filter(estimate(model, estimator), progress=False).volatility
        yield [f'`"{estimator}"`', *(f"{value:.2g}" for value in np.sqrt((volatility**2).mean()))]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--estimator", choices=ESTIMATORS, help="only this one")
    options, states = parser.parse_args(), munnell_table()
    estimators = (options.estimator,) if options.estimator else ESTIMATORS
    if not common.SHARED_DATA.is_dir():
        print(f"The contests need the data in {common.SHARED_DATA}")
        return
    contests = [partial(industries, 1989), partial(industries, 2004)]
    contests += [*(partial(macro, count) for count in (3, 7, 20)), stocks]
    contests += [] if states is None else [partial(munnell, states)]
    with common.threads(1):
        rows = (
            row
            for contest in (contests[2:3] if options.quick else contests)
            for row in scores(contest(), estimators)
        )
        common.print_table(["data, training part", "forecast", "MSE", "log score"], rows, "One step ahead")
        header = ["data", "estimator", "equations without error", "least share", "median share"]
        common.print_table(
            header, error_shares(states, estimators), "The errors' share of the one-step variance"
        )
        header = ["", "inflation", "unemployment", "T-bill"]
        common.print_table(header, monetary_shock(estimators), "Primiceri's VAR: root mean error variance")


if __name__ == "__main__":
    main()
