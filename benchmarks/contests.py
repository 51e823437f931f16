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
from benchmarks import common, coverage, rivals

ESTIMATORS = ("ml", "bayes")
MACRO = [
    *("INDPRO", "CPIAUCSL", "FEDFUNDS", "UNRATE", "PAYEMS", "M2SL", "GS10", "RPI", "DPCERA3M086SBEA"),
    *("RETAILx", "CUMFNS", "CES0600000007", "CES0600000008", "HOUST", "WPSFD49207", "PPICMM", "PCEPI"),
    *("S&P 500", "EXUSUKx", "BAAFFM"),
]


class Contest(NamedTuple):
    name: str
    model: Any
    #: The number of periods at the end that are scored.
    scored: int
    #: The names to print for the back-test's baselines.
    baselines: dict[str, str]
    rivals: dict[str, Callable[[], rivals.Forecasts]]


def industries(last: int) -> Contest:
    monthly = {"nrows": 1182, "index_col": 0, "na_values": [-99.99]}
    returns = pd.read_csv(common.SHARED_DATA / "49_Industry_Portfolios.CSV", skiprows=11, **monthly)
    factors = pd.read_csv(common.SHARED_DATA / "F-F_Research_Data_Factors.CSV", skiprows=3, **monthly)
    returns.index = factors.index = pd.period_range("1926-07", periods=len(returns), freq="M")
    table = returns.sub(factors.pop("RF"), axis=0).rename(columns=str.strip).join(factors)["1969-07":]
    model, scored = tvpdist.TVPSUR.from_wide(table, x=list(factors)), int((table.index.year > last).sum())
    return Contest(
        f"49 industries, to {last}", model, scored, {"expanding": "OLS", "weighted": "weighted, 0.98"}, {}
    )


def stocks() -> Contest:
    table = pd.read_csv(common.SHARED_DATA / "sp500_2010_returns.csv", index_col=0, parse_dates=True)
    first, table = int((table.index.month <= 6).sum()), table.reset_index(drop=True)
    vasicek = partial(
        rivals.vasicek, table.drop(columns="SP500").to_numpy(), table["SP500"].to_numpy(), first
    )
    model = tvpdist.TVPSUR.from_wide(table, x=["SP500"])
    return Contest(
        "386 stocks, to June", model, len(table) - first, {"expanding": "OLS"}, {"Vasicek": vasicek}
    )


def macro(count: int) -> Contest:
    table = common.fred_md()[MACRO[:count]].dropna()
    table, scored = (
        (table - table[:"1989"].mean()) / table[:"1989"].std(),
        int((table.index.year > 1989).sum()),
    )
    rival = {"Koop-Korobilis": partial(rivals.koop_korobilis, table.to_numpy(), 4, -scored)}
    model = tvpdist.TVPSUR.from_var(table, 4)
    return Contest(f"FRED-MD, {count} series, to 1989", model, scored, {"expanding": "AR"}, rival)


def munnell_table() -> pd.DataFrame | None:
    package = importlib.util.find_spec("linearmodels")
    if package is None or package.origin is None:
        return None
    table = pd.read_csv(Path(package.origin).parent / "datasets" / "munnell" / "munnell.csv.bz2")
    return table[["STATE", "YR", "UNEMP"]].join(np.log(table[["GSP", "P_CAP", "PC", "EMP"]]))


def munnell(table: pd.DataFrame) -> Contest:
    names, wide = ["P_CAP", "PC", "EMP", "UNEMP"], table.pivot(index="YR", columns="STATE")
    y, x = wide["GSP"].to_numpy(), np.stack([wide[name] for name in names], axis=2)
    rival = {"pooled differences": partial(rivals.pooled_differences, y, x, len(y) - 5)}
    model = tvpdist.TVPSUR.from_long(table, "STATE", "YR", "GSP", names)
    return Contest("Munnell's 48 states, all but 5 years", model, 5, {"expanding": "OLS"}, rival)


def estimate(model: Any, estimator: str) -> Any:
    return model.estimate_noise(estimator=estimator, progress=False)


def scores(contest: Contest, estimators: tuple[str, ...]) -> Iterator[list[str]]:
    tables = {
        name: contest.model.backtest(-contest.scored, estimator=name, progress=False).scores.loc["overall"]
        for name in estimators
    }
    columns, table = ["mse", "log_score", "coverage"], tables[estimators[0]]
    entries = {label: table.loc[name, columns].tolist() for name, label in contest.baselines.items()}
    for name, rival in contest.rivals.items():
        errors, variances = rival()
        density = -0.5 * (np.log(2 * np.pi * variances) + errors**2 / variances).mean()
        covered = (errors**2 < 1.959964**2 * variances).mean()
        entries[name] = [np.exp(np.log((errors**2).mean(axis=0)).mean()), density, covered]
    entries |= {f'`"{name}"`': table.loc["model", columns].tolist() for name, table in tables.items()}
    for place, (name, (mse, density, covered)) in enumerate(entries.items()):
        ratio = mse / table.loc["expanding", "mse"]
        yield [contest.name * (place == 0), name, f"{ratio:.3f}", f"{density:.3f}", f"{covered:.1%}"]


def costs(contests: list[Callable[[], Contest]]) -> Iterator[list[str]]:
    """The time of `estimate_noise` on whole samples."""
    models = {"11 × 20, k = 4": coverage.simulate(11, 20, 0.01, 0.0, 0)[0]}
    models |= {contest.name.rpartition(",")[0]: contest.model for contest in (make() for make in contests)}
    models |= {f"{G:,} × 120, k = 4": coverage.simulate(G, 120, 0.01, 0.0, 0)[0] for G in (2_000, 20_000)}
    for name, model in models.items():
        ml, bayes = (common.timed(partial(estimate, model, estimator))[0] for estimator in ESTIMATORS)
        yield [name, common.seconds_text(ml), common.seconds_text(bayes), f"{bayes / ml:.1f}"]


def error_shares(states: pd.DataFrame | None, estimators: tuple[str, ...]) -> Iterator[list[str]]:
    """On whole samples: how much of its one-step variance the equation with the least error gives to that."""
    grunfeld = Path(__file__).parents[1] / "examples" / "grunfeld.csv"
    models = {"Grunfeld": tvpdist.TVPSUR.from_long(grunfeld, "firm", "year", "invest", ["value", "capital"])}
    models |= {} if states is None else {"Munnell": munnell(states).model}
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
    parser.add_argument("--cost", action="store_true", help="time the estimators instead")
    warnings.filterwarnings("ignore", "maximum likelihood")
    options, states = parser.parse_args(), munnell_table()
    estimators = (options.estimator,) if options.estimator else ESTIMATORS
    if not common.SHARED_DATA.is_dir():
        print(f"The contests need the data in {common.SHARED_DATA}")
        return
    contests = [partial(industries, 1989), partial(industries, 2004)]
    contests += [*(partial(macro, count) for count in (3, 7, 20)), stocks]
    contests += [] if states is None else [partial(munnell, states)]
    with common.threads(1):
        if options.cost:
            common.print_table(["data", '`"ml"`', '`"bayes"`', "ratio"], costs(contests), "Estimation time")
            return
        rows = (
            row
            for contest in (contests[2:3] if options.quick else contests)
            for row in scores(contest(), estimators)
        )
        common.print_table(
            ["data, training part", "forecast", "MSE", "log score", "in 95% interval"], rows, "One step ahead"
        )
        header = ["data", "estimator", "equations without error", "least share", "median share"]
        common.print_table(
            header, error_shares(states, estimators), "The errors' share of the one-step variance"
        )
        header = ["", "inflation", "unemployment", "T-bill"]
        common.print_table(header, monetary_shock(estimators), "Primiceri's VAR: root mean error variance")


if __name__ == "__main__":
    main()
